import asyncio
import io

import asyncpg
import pytest
from conftest import VALUES


@pytest.fixture
def run(database):
    async def connected(test):
        connection = await asyncpg.connect(database.url)
        try:
            await test(connection)
        finally:
            await connection.close()

    return lambda test: asyncio.run(connected(test))


def test_every_type_as_parameter_and_result(run):
    @run
    async def _(connection):
        for name, text in [*VALUES, ("money", "-$1,234.56")]:
            value = await connection.fetchval(f"SELECT $1::text::{name}", text)
            assert await connection.fetchval(f"SELECT $1::{name}::text", value) == text
        await connection.execute("CREATE TYPE pair AS (m mood, n positive[])")
        assert dict(await connection.fetchval("SELECT $1::pair", ("sad", [1]))) == {"m": "sad", "n": [1]}


def test_prepared_statements_batches_and_cursors(run):
    @run
    async def _(connection):
        await connection.execute("CREATE TABLE t (n int PRIMARY KEY)")
        await connection.executemany("INSERT INTO t VALUES ($1)", [(n,) for n in range(100)])
        with pytest.raises(asyncpg.UniqueViolationError):
            await connection.executemany("INSERT INTO t VALUES ($1)", [(100,), (0,)])
        statement = await connection.prepare("SELECT * FROM t WHERE n >= $1 ORDER BY n")
        assert [it.name for it in statement.get_parameters()] == ["int4"]
        async with connection.transaction():
            assert [row["n"] async for row in statement.cursor(90, prefetch=3)] == list(range(90, 100))
        assert len(await connection.fetchrow("SELECT * FROM t")) == 1
        await connection.execute("ALTER TABLE t ADD s text")
        assert len(await connection.fetchrow("SELECT * FROM t")) == 2


def test_copy(run):
    @run
    async def _(connection):
        await connection.execute("CREATE TABLE t (n int, m mood)")
        await connection.copy_records_to_table("t", records=[(1, "sad"), (2, None)])
        await connection.copy_from_table("t", output=(output := io.BytesIO()), format="csv")
        assert output.getvalue() == b"1,sad\n2,\n"


def test_cancel_and_notifications(run, database):
    @run
    async def _(connection):
        with pytest.raises(TimeoutError):
            await connection.execute("SELECT pg_sleep(120)", timeout=0.05)
        heard = asyncio.Queue()
        await connection.add_listener("news", lambda *arguments: heard.put_nowait(arguments[-1]))
        database.psql("SELECT pg_notify('news', 'extra')")
        assert await asyncio.wait_for(heard.get(), 120) == "extra"


def test_a_pool_resets_its_connections(database):
    async def test():
        async with asyncpg.create_pool(database.url, min_size=1, max_size=1) as pool:
            await pool.execute("SET application_name = 'changed'")
            assert await pool.fetchval("SHOW application_name") == ""

    asyncio.run(test())
