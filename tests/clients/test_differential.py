"""Seeded random scripts, and their dumps, give PostgreSQL's answers. `make differential` runs many more."""

import os

from servers import HERE, PG_BIN, run

DIFFERENTIAL = os.environ.get("DIFFERENTIAL", str(HERE.parents[1] / "target/debug/differential"))


def test_random_scripts_agree_with_postgresql(server, peer, pytestconfig):
    # Under --postgresql both sides are PostgreSQL, which lacks some of the varied settings.
    vary = [] if pytestconfig.option.postgresql else ["--vary"]
    ports = ["--cottle", str(server.port), "--postgres", str(peer.port)]
    assert "100 scripts, 0 faults" in run(DIFFERENTIAL, *ports, "--programs", PG_BIN, "--scripts", "100", *vary)
