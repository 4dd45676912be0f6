"""An application that PostgreSQL has dumped behaves the same here, also after a kill."""

import signal

import psycopg
import servers

HERE = servers.HERE / "application"
ROLE = "CREATE ROLE shopkeeper;\n"
REQUESTS = [line for line in (HERE / "use.sql").read_text().splitlines() if not line.startswith("--")]


def answer(connection, request):
    try:
        cursor = connection.execute(request)
    except psycopg.Error as error:
        fields = error.diag
        return request, error.sqlstate, fields.table_name, fields.column_name, fields.constraint_name
    return request, cursor.statusmessage, cursor.description and cursor.fetchall()


def compare(ours, theirs, requests):
    with ours.connect() as first, theirs.connect() as second:
        pairs = [(answer(first, request), answer(second, request)) for request in requests]
    assert [pair for pair in pairs if pair[0] != pair[1]] == []


def test_a_restored_application_behaves_the_same(peer, tmp_path):
    original, reference, port = peer.sibling(), peer.sibling(), servers.free_port()
    original.psql(ROLE + (HERE / "schema.sql").read_text())
    dump = original.tool("pg_dump")
    reference.psql(dump)
    command = [servers.COTTLE, "serve", "--data", tmp_path / "data", "--port", str(port), "-c", "shared_buffers=128MB"]
    with servers.serving(port, *command, stop=signal.SIGKILL) as database:
        database.psql(ROLE + dump)
    with servers.serving(port, *command, stop=signal.SIGKILL) as database:
        compare(database, reference, REQUESTS)
    # A kill may leave a gap in a sequence, so these take no numbers.
    with servers.serving(port, *command) as database:
        compare(database, reference, [request for request in REQUESTS if request.startswith(("SELECT", "UPDATE"))])
