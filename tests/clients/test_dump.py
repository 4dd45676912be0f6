"""A dump of Cottle is PostgreSQL's dump of the same database, and restores into either."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from servers import PG_BIN, run


def dump(database):
    text = database.tool("pg_dump", "--restrict-key=key")
    return [line for line in text.splitlines() if not line.startswith("-- Dumped from")]


def copy(source, target, form, folder):
    workers = "2" if form == "directory" else "1"
    source.tool("pg_dump", "--format", form, "--jobs", workers, "--file", folder / "dump")
    if form == "plain":
        target.psql((folder / "dump").read_text())
    else:
        target.tool("pg_restore", "--exit-on-error", folder / "dump")


def test_the_dump_is_the_same_text(rich):
    assert dump(rich[0]) == dump(rich[1])


@pytest.mark.parametrize("form", ["plain", "custom"])
@pytest.mark.parametrize("into", [0, 1], ids=["cottle", "postgresql"])
def test_a_dump_restores(rich, form, into, tmp_path):
    restored, reference = rich[into].sibling(), rich[1].sibling()
    copy(rich[0], restored, form, tmp_path)
    copy(rich[1], reference, form, tmp_path)
    assert dump(restored) == dump(reference)


@pytest.mark.parametrize("form", ["plain", "custom", "directory"])
def test_a_dump_among_writers_is_of_one_moment(database, peer, form, tmp_path):
    database.psql("""
        CREATE TABLE account (id int PRIMARY KEY, balance int);
        CREATE TABLE deposit (account int REFERENCES account, amount int);
        INSERT INTO account SELECT n, 0 FROM generate_series(0, 999) n""")
    writing, dumped = threading.Event(), threading.Event()

    def write():
        with database.connect() as connection:
            for n in range(100_000):
                with connection.transaction():
                    connection.execute("UPDATE account SET balance = balance + 1 WHERE id = %s", [n % 1000])
                    connection.execute("INSERT INTO deposit VALUES (%s, 1)", [n % 1000])
                writing.set()
                if dumped.is_set():
                    break

    restored = peer.sibling()
    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write) for _ in range(2)]
        try:
            assert writing.wait(120)
            copy(database, restored, form, tmp_path)
        finally:
            dumped.set()
        for writer in writers:
            writer.result()
    with restored.connect() as connection:
        balance, deposits = connection.execute("SELECT sum(balance), (SELECT count(*) FROM deposit) FROM account").fetchone()
    assert balance == deposits > 0


def test_an_owner_who_is_no_superuser_dumps_a_schema_beside_others(database, peer):
    def dump_as_owner(target):
        target.psql("""
            CREATE USER tenant; CREATE SCHEMA AUTHORIZATION tenant; CREATE TABLE others (id serial);
            SET ROLE tenant; CREATE TABLE own (id serial PRIMARY KEY); INSERT INTO own DEFAULT VALUES""")
        text = run(PG_BIN / "pg_dump", target.url.replace("postgres@", "tenant@"), "--schema=tenant", "--restrict-key=key")
        target.psql("DROP OWNED BY tenant; DROP USER tenant")
        return [line for line in text.splitlines() if not line.startswith("-- Dumped from")]

    assert dump_as_owner(database) == dump_as_owner(peer.sibling())


@pytest.mark.parametrize("into", [0, 1], ids=["cottle", "postgresql"])
def test_a_schema_that_uses_every_extension_restores(server, peer, into, tmp_path):
    ours, theirs = server.sibling(), peer.sibling()
    for database in ours, theirs:
        database.psql("""
            CREATE EXTENSION citext; CREATE EXTENSION pgcrypto; CREATE SCHEMA tools; CREATE EXTENSION "uuid-ossp" SCHEMA tools;
            CREATE TABLE member (id uuid DEFAULT tools.uuid_generate_v4(), email citext UNIQUE CHECK (email LIKE '%@%'),
                aliases citext[], token bytea DEFAULT gen_random_bytes(8));
            CREATE VIEW ann AS SELECT digest(email, 'sha1') FROM member WHERE email = 'ANN@example.org';
            CREATE VIEW blind AS SELECT max(email), min(strpos(email, 'EX')), count(*) FILTER (WHERE email::text = 'x') FROM member
                WHERE email IN ('ann@EXAMPLE.org', 'b') AND email BETWEEN 'a' AND 'B' AND 'x' <> email AND email !~ '^B'
                    AND email = ANY (aliases || email) AND email IN (SELECT email FROM member) AND email <> id::text;
            INSERT INTO member VALUES (tools.uuid_nil(), 'Ann@example.org', '{A}', NULL)""")
    restored, reference = (server, peer)[into].sibling(), peer.sibling()
    copy(ours, restored, "plain", tmp_path)
    copy(theirs, reference, "plain", tmp_path)
    assert dump(restored) == dump(reference)
    copy(theirs, moved_in := server.sibling(), "plain", tmp_path)
    assert {database.psql("TABLE ann; TABLE blind") for database in (restored, moved_in)} == {theirs.psql("TABLE ann; TABLE blind")}
