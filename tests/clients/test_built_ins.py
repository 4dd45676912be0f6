"""What is built in to both servers has the same OID in both. If a new built-in has not, run types/make-oids."""

import pytest

QUERIES = {
    "functions": "SELECT oid::regprocedure::text, oid FROM pg_proc WHERE pronamespace = 11",
    "operators": "SELECT oid::regoperator::text, oid FROM pg_operator",
    "casts": "SELECT (castsource, casttarget)::text, oid FROM pg_cast",
    "aggregates": "SELECT aggfnoid::regprocedure::text, aggfnoid::oid FROM pg_aggregate",
    "inputs": "SELECT typname || typinput::text, typinput::oid FROM pg_type",
    "receivers": "SELECT typname || typreceive::text, typreceive::oid FROM pg_type",
}


@pytest.mark.parametrize("kind", QUERIES)
def test_oids_are_postgresqls(server, peer, kind):
    with server.connect() as own, peer.connect() as other:
        ours, theirs = (dict(connection.execute(QUERIES[kind]).fetchall()) for connection in (own, other))
    shared = ours.keys() & theirs.keys()
    assert len(shared) > len(ours) / 2
    assert {name: ours[name] for name in shared} == {name: theirs[name] for name in shared}


def test_system_relations_have_postgresqls_columns(server, peer):
    query = """SELECT attrelid::regclass::text, array_agg(attname::text ORDER BY attname) FROM pg_attribute
        JOIN pg_class c ON c.oid = attrelid WHERE c.oid < 16384 AND attnum > 0 GROUP BY 1"""
    with server.connect() as own, peer.connect() as other:
        ours, theirs = (dict(connection.execute(query).fetchall()) for connection in (own, other))
    ours = {name: columns for name, columns in ours.items() if not name.startswith("cottle_")}
    assert ours == {name: theirs.get(name) for name in ours}


def test_settings_are_counted_in_postgresqls_units(server, peer):
    query = "SELECT name, unit FROM pg_settings WHERE vartype = 'integer'"
    with server.connect() as own, peer.connect() as other:
        ours, theirs = (dict(connection.execute(query).fetchall()) for connection in (own, other))
    shared = ours.keys() & theirs.keys()
    assert len(shared) > 20
    assert {name: ours[name] for name in shared} == {name: theirs[name] for name in shared}


@pytest.mark.parametrize("property", ["asc", "desc", "nulls_first", "orderable", "returnable", "clusterable", "can_unique"])
def test_index_properties(rich, property):
    query = f"""SELECT n, pg_index_column_has_property('customer_by_name', n, '{property}'),
        pg_index_has_property('customer_by_name', '{property}'), pg_indexam_has_property(403, '{property}')
        FROM generate_series(0, 4) n"""
    assert rich[0].psql(query) == rich[1].psql(query)
