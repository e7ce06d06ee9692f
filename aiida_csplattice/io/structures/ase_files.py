"""ASE's databases, in SQLite or JSON, and its trajectories. Neither is changed by reading."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from io import StringIO
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parsing, read_text


def read_database(path: Path, *, kind: str = "db") -> Iterator[tuple[int, Atoms, float]]:
    """Yield each row's ID, its structure with the calculator's energy before its keys, and the share that is done."""
    from ase.db import connect

    with parsing("ASE database"):
        if kind == "db":
            _check_tables(path)
        source = path.resolve() if kind == "db" else StringIO(read_text(path))
        rows = list(connect(source, type=kind, use_lock_file=False, create_indices=False).select(include_data=False))
        for done, row in enumerate(rows, start=1):
            info = dict(row.key_value_pairs) | ({} if row.get("energy") is None else {"energy": float(row.energy)})
            yield row.id, Atoms(row.numbers, row.positions, cell=row.cell, pbc=row.pbc, info=info), done / len(rows)


def read_trajectory(path: Path) -> tuple[list[Atoms], dict[str, Any]]:
    """Return the frames, and what the optimiser or the dynamics that wrote them says of itself."""
    from ase.io.trajectory import TrajectoryReader

    with parsing("ASE trajectory"), TrajectoryReader(str(path)) as reader:
        return list(reader), (reader.description or {}) if len(reader) else {}


def _check_tables(path: Path) -> None:
    """ASE would add its own tables to an SQLite file that lacks them."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
        if not connection.execute("SELECT 1 FROM sqlite_master WHERE type='table' AND name='systems'").fetchone():
            raise InputError("it is not an ASE database")
