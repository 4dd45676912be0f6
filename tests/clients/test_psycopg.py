import threading

import psycopg
import pytest
from conftest import VALUES
from psycopg.types.composite import CompositeInfo, register_composite
from psycopg.types.enum import EnumInfo, register_enum
from psycopg.types.json import Json, Jsonb
from psycopg.types.multirange import MultirangeInfo, register_multirange
from psycopg.types.range import Range, RangeInfo, register_range


@pytest.fixture
def connection(database):
    with database.connect() as connection:
        register_enum(EnumInfo.fetch(connection, "mood"), connection)
        yield connection


@pytest.mark.parametrize("binary", [False, True])
def test_every_type_as_parameter_and_result(connection, binary):
    for name, text in VALUES:
        cursor = connection.execute(f"SELECT %s::{name}", [text], binary=binary)
        value = cursor.fetchone()[0]
        if isinstance(value, bytes) and name != "bytea":
            # The driver has no binary form for the type, so the server's own goes back as it came.
            oid = cursor.description[0].type_code
            result = connection.pgconn.exec_params(b"SELECT $1::text", [value], [oid], [1])
            assert result.get_value(0, 0).decode() == text
            continue
        value = {"json": lambda it: Json(it, lambda _: text), "jsonb": Jsonb}.get(name, lambda it: it)(value)
        assert connection.execute(f"SELECT %s::{name}::text", [value]).fetchone() == (text,)
        assert connection.execute(f"SELECT %s::{name}", [None], binary=binary).fetchone() == (None,)


@pytest.mark.parametrize("binary", [False, True])
def test_defined_ranges(connection, binary):
    connection.execute("""CREATE TYPE shelf AS RANGE (subtype = text, collation = "en-x-icu")""")
    register_range(RangeInfo.fetch(connection, "shelf"), connection)
    register_multirange(MultirangeInfo.fetch(connection, "shelf_multirange"), connection)
    one, many = connection.execute("SELECT shelf('a', 'C'), multirange(shelf('a', 'C'))", binary=binary).fetchone()
    assert one == Range("a", "C") and list(many) == [one]
    assert connection.execute("SELECT %s::shelf @> 'B'::text", [one]).fetchone() == (True,)


def test_binary_forms_are_postgresqls(connection, peer):
    with peer.connect() as other:
        for name, text in [*VALUES, ("money", "-1234.56")]:
            if name.removesuffix("[]") not in ("mood", "positive"):
                query = [f"SELECT $1::text::{name}".encode(), [text.encode()]]
                ours, theirs = (it.pgconn.exec_params(*query, result_format=1) for it in (connection, other))
                assert (ours.ftype(0), ours.get_value(0, 0)) == (theirs.ftype(0), theirs.get_value(0, 0)), name


def test_composite_types(connection):
    connection.execute("CREATE TYPE pair AS (n int, s text)")
    register_composite(CompositeInfo.fetch(connection, "pair"), connection)
    for binary in (False, True):
        assert connection.execute("SELECT ARRAY[(1, 'a,b')::pair]", binary=binary).fetchone()[0][0].s == "a,b"


def test_prepared_statements_batches_and_pipelines(connection):
    connection.execute("CREATE TABLE t (n int PRIMARY KEY)")
    connection.cursor().executemany("INSERT INTO t VALUES (%s)", [(n,) for n in range(100)])
    with connection.pipeline():
        cursors = [connection.execute("SELECT count(*) FROM t WHERE n < %s", [n], prepare=True) for n in range(20)]
    assert [cursor.fetchone()[0] for cursor in cursors] == list(range(20))
    with pytest.raises(psycopg.errors.UniqueViolation) as caught, connection.pipeline():
        for n in (100, 0, 101):
            connection.execute("INSERT INTO t VALUES (%s)", [n])
    assert caught.value.diag.constraint_name == "t_pkey"
    assert connection.execute("SELECT max(n) FROM t").fetchone() == (99,)


def test_fetch_sizes(connection):
    with connection.transaction(), connection.cursor("numbers", scrollable=True) as cursor:
        cursor.execute("SELECT generate_series(1, %s::int)", [1000])
        assert cursor.fetchmany(2) == [(1,), (2,)]
        cursor.scroll(-1)
        assert sum(n for (n,) in cursor) == 500_499
    assert len(list(connection.cursor().stream("SELECT generate_series(1, 50)"))) == 50


@pytest.mark.parametrize("form", ["text", "binary"])
def test_copy(connection, form):
    rows, cursor = [(1, "a\tb\n"), (2, None)], connection.cursor()
    cursor.execute("CREATE TABLE t (n int, s text)")
    with cursor.copy(f"COPY t FROM STDIN (FORMAT {form})") as copy:
        copy.set_types(["int4", "text"])
        for row in rows:
            copy.write_row(row)
    with cursor.copy(f"COPY t TO STDOUT (FORMAT {form})") as copy:
        copy.set_types(["int4", "text"])
        assert list(copy.rows()) == rows


def test_cancel(connection, database):
    def cancel_once_asleep():
        with database.connect() as watcher:
            asleep = "SELECT FROM pg_stat_activity WHERE pid = %s AND state = 'active'"
            while watcher.execute(asleep, [connection.info.backend_pid]).rowcount == 0:
                pass
        connection.cancel_safe()

    threading.Thread(target=cancel_once_asleep, daemon=True).start()
    with pytest.raises(psycopg.errors.QueryCanceled):
        connection.execute("SELECT pg_sleep(120)")
    assert connection.execute("SELECT 1").fetchone() == (1,)


def test_notifications_and_notices(connection, database):
    notices = []
    connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    connection.execute("LISTEN news; DO $$ BEGIN RAISE NOTICE 'listening'; END $$")
    database.psql("NOTIFY news, 'extra'")
    assert [it.payload for it in connection.notifies(timeout=120, stop_after=1)] == ["extra"]
    assert notices == ["listening"]


def test_recovery_from_errors(connection):
    connection.execute("CREATE TABLE t (n int)")
    with connection.transaction():
        connection.execute("INSERT INTO t VALUES (1)")
        with pytest.raises(psycopg.errors.DivisionByZero), connection.transaction():
            connection.execute("INSERT INTO t VALUES (2), (1 / %s)", [0])
        connection.execute("INSERT INTO t VALUES (3)")
    assert connection.execute("SELECT n FROM t ORDER BY n").fetchall() == [(1,), (3,)]
