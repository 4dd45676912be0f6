import json

import pytest
import servers

# Pairs of a type and a value's text, as the server writes it.
VALUES = json.loads((servers.HERE / "values.json").read_text())
TYPES = "CREATE TYPE mood AS ENUM ('sad', 'happy'); CREATE DOMAIN positive AS int CHECK (VALUE > 0);"

collect_ignore = ["dialect_suite", "django_site"]


def pytest_addoption(parser):
    parser.addoption("--postgresql", action="store_true", help="test PostgreSQL instead, to check the tests themselves")


@pytest.fixture(scope="session")
def peer():
    with servers.postgresql() as database:
        yield database


@pytest.fixture(scope="session")
def start_server(pytestconfig):
    return servers.postgresql if pytestconfig.option.postgresql else servers.cottle


@pytest.fixture(scope="session")
def server(start_server):
    with start_server() as database:
        yield database


@pytest.fixture
def database(server):
    """A new database with the types that the sample values need."""
    database = server.sibling()
    database.psql(TYPES)
    return database


@pytest.fixture(scope="session")
def rich(server, peer):
    """The same schema and data in the server under test and in PostgreSQL."""
    pair = server.sibling(), peer.sibling()
    for database in pair:
        database.psql((servers.HERE / "rich_schema.sql").read_text())
    return pair
