"""A table that PostgreSQL partitions over two Cottle servers with postgres_fdw."""

import psycopg
import pytest


def test_a_table_over_two_servers(server, start_server, peer):
    with start_server() as second, peer.sibling().connect() as front:
        shards = [server.sibling(), second]
        front.execute("CREATE EXTENSION postgres_fdw; CREATE TABLE item (id int, name text, price numeric) PARTITION BY HASH (id)")
        for number, shard in enumerate(shards):
            shard.psql("CREATE TABLE item (id int PRIMARY KEY, name text DEFAULT 'unnamed', price numeric(8, 2))")
            front.execute(f"""
                CREATE SERVER shard{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '127.0.0.1', port '{shard.port}',
                    dbname '{shard.name}', batch_size '50', use_remote_estimate '{number == 0}', async_capable 'true');
                CREATE USER MAPPING FOR postgres SERVER shard{number} OPTIONS (user 'postgres');
                CREATE FOREIGN TABLE item{number} PARTITION OF item FOR VALUES WITH (MODULUS 2, REMAINDER {number})
                    SERVER shard{number} OPTIONS (table_name 'item')""")
        front.execute("INSERT INTO item SELECT n, 'item ' || n, n FROM generate_series(1, 1000) n")
        counts = [int(shard.psql("\\t\nSELECT count(*) FROM item")) for shard in shards]
        assert sum(counts) == 1000 and min(counts) > 0

        # The first update runs on the shards. The volatile function makes PostgreSQL write row by row, by ctid.
        assert front.execute("UPDATE item SET price = price * 2 WHERE id <= 10").rowcount == 10
        assert front.execute("UPDATE item SET name = 'x' WHERE id <= 20 AND random() < 2 RETURNING id").rowcount == 20
        assert front.execute("DELETE FROM item WHERE id > 900 AND random() < 2").rowcount == 100
        with pytest.raises(psycopg.errors.UniqueViolation), front.transaction():
            front.execute("DELETE FROM item WHERE id > 1")
            front.execute("INSERT INTO item VALUES (1)")
        front.execute("ANALYZE item; SET enable_partitionwise_aggregate = on; SET enable_partitionwise_join = on")
        totals = front.execute("SELECT count(*), sum(price), count(*) FILTER (WHERE name = 'x') FROM item").fetchone()
        assert totals == (900, 405_505, 20)
        assert front.execute("SELECT count(*) FROM item a JOIN item b USING (id) WHERE a.price < 10").fetchone() == (4,)

        front.execute("CREATE SCHEMA imported; IMPORT FOREIGN SCHEMA public FROM SERVER shard1 INTO imported")
        assert front.execute("SELECT count(*) FROM imported.item").fetchone()[0] > 0
