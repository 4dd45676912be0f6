import psycopg
import pytest
import servers


@pytest.mark.parametrize("mode", ["session", "transaction"])
def test_clients_share_one_connection_and_see_nothing_of_each_other(database, mode):
    port = servers.free_port()
    with servers.folder(servers.UNPRIVILEGED) as home:
        (home / "pgbouncer.ini").write_text(
            f"[databases]\npostgres = host=127.0.0.1 port={database.port} dbname={database.name} user=postgres\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            f"pool_mode = {mode}\ndefault_pool_size = 1\n"
        )
        with servers.serving(port, "pgbouncer", home / "pgbouncer.ini", user=servers.UNPRIVILEGED) as pooled:
            with pooled.connect() as first:
                first.execute("CREATE TABLE t (n int); SET TimeZone = 'Asia/Tokyo'")
                with pytest.raises(psycopg.errors.DivisionByZero), first.transaction():
                    first.execute("INSERT INTO t VALUES (1)")
                    first.execute("SELECT 1 / %s", [0])
                backend, zone = first.execute("SELECT pg_backend_pid(), current_setting('TimeZone')").fetchone()
                assert zone == "Asia/Tokyo"
            with pooled.connect() as second:
                row = second.execute("SELECT pg_backend_pid(), current_setting('TimeZone'), count(*) FROM t").fetchone()
                assert row == (backend, "UTC", 0)
