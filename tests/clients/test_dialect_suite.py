"""SQLAlchemy's own tests of a dialect: whatever passes on PostgreSQL passes here."""

import re
import subprocess
import sys

from servers import HERE


def passed(database):
    database.psql("CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2")
    url = database.url.replace("postgresql:", "postgresql+psycopg:")
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-rp", "--tb=no", "--dburi", url]
    report = subprocess.run(command, cwd=HERE / "dialect_suite", capture_output=True, text=True).stdout
    # A test's class is named for the server's version.
    return {re.sub(r"_postgresql\+psycopg[_\d]*", "", name) for name in re.findall(r"^PASSED (.*)", report, re.MULTILINE)}


def test_sqlalchemys_suite(server, peer):
    expected = passed(peer.sibling())
    assert len(expected) > 1000
    assert sorted(expected - passed(server.sibling())) == []
