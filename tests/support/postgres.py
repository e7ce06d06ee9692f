"""A throw-away PostgreSQL server from pgtest, which also works as root."""

import os
import shlex
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

from support.services import missing

_START_SECONDS = 120  # pgtest's own five are too few on a busy machine


def _pg_ctl():
    found = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    if found is None:
        missing("PostgreSQL's pg_ctl is not on PATH")
    return Path(found).resolve()


def _as_postgres(pg_ctl, folder):
    """PostgreSQL refuses to run as root, so root hands the folder and the command to the user `postgres`."""
    wrapper = folder / "pg_ctl"
    quoted = shlex.quote(str(folder))
    wrapper.write_text(
        f"#!/bin/sh\nchown -R postgres {quoted} && cd {quoted}\n"
        f'LC_ALL=C exec runuser -u postgres -- {shlex.quote(str(pg_ctl))} "$@"\n'
    )
    wrapper.chmod(0o755)
    return wrapper


@contextmanager
def postgres_storage(repository):
    """Yield the `storage_config` of an empty `core.psql_dos` profile whose files go in `repository`."""
    import psycopg
    from pgtest.pgtest import PGTest

    class Server(PGTest):
        def _wait_for_server_ready(self, _):
            super()._wait_for_server_ready(_START_SECONDS)

    pg_ctl = _pg_ctl()
    # Not under pytest's folder, which only its owner may enter.
    with tempfile.TemporaryDirectory() as folder:
        command = _as_postgres(pg_ctl, Path(folder)) if os.geteuid() == 0 else pg_ctl
        (Path(folder) / "server").mkdir()
        with Server(pg_ctl=str(command), base_dir=str(Path(folder) / "server")) as server:
            # AiiDA would make the database in the locale en_US, which a slim system lacks.
            with psycopg.connect(server.url, autocommit=True) as connection:
                connection.execute("CREATE DATABASE aiida ENCODING 'UTF8' LOCALE 'C' TEMPLATE template0")
            yield {
                "database_engine": "postgresql_psycopg",
                "database_hostname": "localhost",
                "database_port": server.port,
                "database_name": "aiida",
                "database_username": server.username,
                "database_password": "unused",
                "repository_uri": Path(repository).as_uri(),
            }
