"""The drivers whose tests are programs of their own."""

import os

from conftest import VALUES
from servers import HERE, run


def test_node_postgres(database):
    run("node", "--test", HERE / "node/driver.test.js", DATABASE_URL=database.url, TZ="UTC")


def test_active_record(server, peer):
    ours, theirs = (run("ruby", HERE / "active_record.rb", each.sibling().url) for each in (server, peer))
    assert "has_title" in theirs
    assert ours == theirs


def test_jdbc(database):
    jdbc(f"jdbc:postgresql://127.0.0.1:{database.port}/{database.name}?user=postgres")


def jdbc(url):
    jar = os.environ.get("JDBC_JAR", "/usr/share/java/postgresql.jar")
    options = ["-cp", jar, "-Duser.timezone=UTC", "-Dfile.encoding=UTF-8", "-XX:TieredStopAtLevel=1"]
    run("java", *options, HERE / "JdbcTest.java", url, stdin="".join(f"{name}\t{text}\n" for name, text in VALUES))
