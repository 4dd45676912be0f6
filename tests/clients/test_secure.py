"""Each client logs in with SCRAM over TLS, and verifies the server's certificate."""

import asyncio

import asyncpg
import psycopg
import pytest
import servers
from conftest import TYPES
from servers import COTTLE, HERE, PG_BIN, run
from test_other_languages import jdbc


def certify(folder, name, *options):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", folder / f"{name}.key"]
    run("openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", folder / f"{name}.crt", *options)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """The server's address with a database, and the parameters of a verified connection."""
    home = tmp_path_factory.mktemp("tls")
    certify(home, "authority", "-addext", "keyUsage=keyCertSign")
    extensions = ["-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=CA:FALSE"]
    certify(home, "localhost", "-CA", home / "authority.crt", "-CAkey", home / "authority.key", *extensions)
    run(COTTLE, "shell", "--data", home / "data", "-c", TYPES + "ALTER ROLE postgres PASSWORD 'sécret'")
    settings = ["ssl=on", "require_ssl=on", f"ssl_cert_file={home}/localhost.crt", f"ssl_key_file={home}/localhost.key"]
    port = servers.free_port()
    options = [word for setting in [*settings, "timezone=UTC"] for word in ("-c", setting)]
    with servers.serving(port, COTTLE, "serve", "--data", home / "data", "--port", str(port), *options):
        yield f"localhost:{port}/postgres", f"sslmode=verify-full&sslrootcert={home}/authority.crt"


@pytest.fixture
def url(secure):
    return "postgresql://postgres:s%C3%A9cret@{}?{}".format(*secure)


def test_psql(url):
    def psql(url):
        return run(PG_BIN / "psql", "-XAt", "-d", url, "-c", "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()")

    assert psql(url) == psql(url + "&channel_binding=require") == "t\n"
    with pytest.raises(AssertionError, match="does not match host name"):
        psql(url.replace("localhost:", "127.0.0.1:"))
    for user in ["postgres", "unknown"]:
        with pytest.raises(AssertionError, match=f'password authentication failed for user "{user}"'):
            psql(url.replace("postgres:s%C3%A9cret", f"{user}:wrong"))


def test_psycopg(url):
    with psycopg.connect(url, channel_binding="require") as connection:
        assert connection.pgconn.ssl_in_use
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        psycopg.connect(url, password="wrong")


def test_asyncpg(url):
    async def user():
        connection = await asyncpg.connect(url)
        try:
            return await connection.fetchval("SELECT current_user")
        finally:
            await connection.close()

    assert asyncio.run(user()) == "postgres"


def test_node_postgres(url):
    run("node", "--test", HERE / "node/driver.test.js", DATABASE_URL=url, TZ="UTC")


def test_jdbc(secure, url):
    run(COTTLE, "shell", url, "-c", "DROP TABLE IF EXISTS lines, numbers")
    jdbc("jdbc:postgresql://{}?{}&user=postgres&password=s%C3%A9cret".format(*secure))


def test_the_shell_takes_a_self_signed_certificate_as_its_own_root(tmp_path):
    for name in ["localhost", "other"]:
        certify(tmp_path, name, "-addext", "subjectAltName=DNS:localhost")
    port = servers.free_port()
    options = ["-c", "ssl=on", "-c", f"ssl_cert_file={tmp_path}/localhost.crt", "-c", f"ssl_key_file={tmp_path}/localhost.key"]

    def ask(host, mode, root):
        return run(COTTLE, "shell", f"host={host} port={port} sslmode={mode} sslrootcert={tmp_path}/{root}.crt", "-c", "SELECT")

    with servers.serving(port, COTTLE, "serve", "--data", tmp_path / "data", "--port", str(port), *options):
        assert ask("localhost", "verify-full", "localhost") == ask("127.0.0.1", "verify-ca", "localhost")
        for wrong in [("127.0.0.1", "verify-full", "localhost"), ("localhost", "verify-ca", "other")]:
            with pytest.raises(AssertionError, match="certificate"):
                ask(*wrong)


def test_the_shell(url):
    assert run(COTTLE, "shell", url, "--format=csv", "-c", "SELECT 1 AS n") == "n\n1\n"
    for wrong, complaint in [(url.replace("localhost:", "127.0.0.1:"), "certificate"), (url.replace("%C3%A9", "e"), "password")]:
        with pytest.raises(AssertionError, match=complaint):
            run(COTTLE, "shell", wrong, "-c", "SELECT 1")
