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
