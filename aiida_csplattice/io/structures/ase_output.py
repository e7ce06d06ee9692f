"""The formats that are written through ASE, and the file names that ask for them."""

import warnings
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ase import Atoms

from aiida_csplattice.io.structures.names import plain_name

#: ASE's name for each format that keeps a crystal's cell and needs no settings. ASE's own guess from a name will not
#: do: it knows no name of a LAMMPS file, and takes every ``*.in`` for FHI-aims.
_FORMATS = {
    **dict.fromkeys(("*.lmp", "*.lammps", "*.lammps-data", "*.data"), "lammps-data"),
    "geometry*.in": "aims",
    "*.cell": "castep-cell",
    "*.cfg": "cfg",
    "*.db": "db",
    "*.gen": "gen",
    "*.pdb": "proteindatabank",
    "*.res": "res",
    "*.struct": "struct",
    "*.traj": "traj",
    "*.xsd": "xsd",
    "*.xsf": "xsf",
}
NAMES = tuple(_FORMATS)
#: In ASE's other formats, several frames are the steps of one structure, with the same atoms.
COLLECTIONS = ("db", "traj")


def ase_format(path: Path) -> str | None:
    """Return ASE's name for the format that a file name asks for, if it is one of these."""
    return next((kind for pattern, kind in _FORMATS.items() if fnmatch(plain_name(path), pattern)), None)


def ase_bytes(kind: str, frames: Sequence[Atoms], elements: Sequence[str]) -> bytes:
    """Return a file of this format. In LAMMPS, the atom types are the `elements`, in that order."""
    from ase.io import write

    options: dict[str, Any] = {"specorder": list(elements), "masses": True} if kind == "lammps-data" else {}
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CASTEP's writer warns that CASTEP is not installed
        path = Path(folder, f"structure.{kind}")
        if kind == "db":
            _write_database(path, frames)
        else:
            write(path, list(frames) if kind in COLLECTIONS else right_handed(frames[0]), format=kind, **options)
        return path.read_bytes()


def _write_database(path: Path, frames: Sequence[Atoms]) -> None:
    """`ase.io.write` would drop each frame's named values, among them the mark of a predicted energy."""
    from ase.db import connect

    with connect(path) as database:
        for atoms in frames:
            numbers = {key: value for key, value in atoms.info.items() if isinstance(value, float) and key != "energy"}
            database.write(atoms, key_value_pairs=numbers, data=atoms.info)


def right_handed(atoms: Atoms) -> Atoms:
    """Return the same crystal in a right-handed cell. VASP refuses another, and LAMMPS and PDB would mirror it."""
    tidy = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True, constraint=atoms.copy().constraints)
    tidy.set_cell(tidy.cell[:] * np.sign(np.linalg.det(tidy.cell[:])), apply_constraint=False)
    tidy.wrap()
    return tidy
