"""Servers on loopback for the tests to talk to."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psycopg

HERE = Path(__file__).parent
COTTLE = os.environ.get("COTTLE", str(HERE.parents[1] / "target/debug/cottle"))
PG_BIN = Path(os.environ["PG_BIN"])
# PostgreSQL and PgBouncer refuse to run as root.
UNPRIVILEGED = "nobody" if os.geteuid() == 0 else None
_numbers = itertools.count(1)


@dataclass(frozen=True)
class Database:
    port: int
    name: str = "postgres"

    @property
    def url(self) -> str:
        return f"postgresql://postgres@127.0.0.1:{self.port}/{self.name}"

    def connect(self, **options: object) -> psycopg.Connection:
        return psycopg.connect(self.url, **{"autocommit": True, **options})

    def sibling(self) -> "Database":
        """A new, empty database on the same server."""
        name = f"test_{next(_numbers)}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return Database(self.port, name)

    def tool(self, program: str, *arguments: str | Path, stdin: str = "") -> str:
        """The output of one of PostgreSQL's programs."""
        return run(PG_BIN / program, "-d", self.url, *arguments, stdin=stdin)

    def psql(self, script: str) -> str:
        return self.tool("psql", "-X", "-q", "-v", "ON_ERROR_STOP=1", stdin=script)


def run(*command: str | Path, stdin: str = "", user: str | None = None, **variables: str) -> str:
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, timeout=600, env=os.environ | variables, user=user, cwd="/"
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def folder(owner: str | None = None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as path:
        if owner:
            shutil.chown(path, owner)
        yield Path(path)


@contextmanager
def serving(port: int, *command: str | Path, user: str | None = None, stop: int = 2) -> Iterator[Database]:
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, user=user, cwd="/")
        try:
            ready = [PG_BIN / "pg_isready", "-q", "-h", "127.0.0.1", "-U", "postgres", "-p", str(port)]
            deadline = time.monotonic() + 120
            while subprocess.run(ready).returncode != 0:
                log.seek(0)
                assert process.poll() is None and time.monotonic() < deadline, log.read()
            yield Database(port)
        finally:
            process.send_signal(stop)
            process.wait()


@contextmanager
def cottle() -> Iterator[Database]:
    port = free_port()
    with folder() as home:
        options = ["--port", str(port), "-c", "shared_buffers=128MB", "-c", "timezone=UTC"]
        with serving(port, COTTLE, "serve", "--data", home / "data", *options) as database:
            yield database


@contextmanager
def postgresql() -> Iterator[Database]:
    port = free_port()
    with folder(UNPRIVILEGED) as home:
        options = ["-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync"]
        run(PG_BIN / "initdb", home / "data", *options, user=UNPRIVILEGED)
        settings = ["-p", str(port), "-h", "127.0.0.1", "-k", "", "-F", "-c", "timezone=UTC"]
        with serving(port, PG_BIN / "postgres", "-D", home / "data", *settings, user=UNPRIVILEGED) as database:
            yield database
