"""Read one file of any supported format."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_csplattice.dataset.reading import Finding, finding
from aiida_csplattice.dataset.stages import trajectory_results
from aiida_csplattice.dataset.vasp_runs import read_vasp_file
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.casm import casm_atoms, is_casm
from aiida_csplattice.io.dft.espresso import parse_pw_output
from aiida_csplattice.io.limits import MAX_LATTICE_BYTES, MAX_RUN_BYTES
from aiida_csplattice.io.structures.ase_files import read_database
from aiida_csplattice.io.structures.atat import parse_atat
from aiida_csplattice.io.structures.cif import parse_cif
from aiida_csplattice.io.structures.extxyz import parse_frames
from aiida_csplattice.io.structures.json_formats import is_pymatgen
from aiida_csplattice.io.structures.names import text_format
from aiida_csplattice.io.structures.single import as_atoms, parse_poscar
from aiida_csplattice.io.text import decoded, read_blocks, read_json, read_text

VASP_OUTPUTS = ("vasprun", "outcar")
_BINARY = {b"SQLite format 3": "database", b"- of Ulm": "trajectory", b"AFFormat": "trajectory"}
Advance = Callable[[float], None]


def file_format(path: Path) -> str | None:
    """Return a file's format by its opening, or else by its name."""
    head = next(read_blocks(path, MAX_RUN_BYTES), b"")[:20_000]
    if not head.strip():
        raise InputError("it is empty")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook or an archive. Save its table as CSV, or unpack it")
    binary = next((kind for magic, kind in _BINARY.items() if head.startswith(magic)), None)
    return binary or text_format(path, decoded(head) or "")


def read_file(path: Path, kind: str, advance: Advance, *, named: bool) -> Iterator[Finding]:
    """Yield a file's content. JSON of another kind is passed over in a folder, and reported if the user named it."""
    if kind in VASP_OUTPUTS:
        yield read_vasp_file(path, kind)
    elif kind == "xyz":
        for number, atoms in enumerate(parse_frames(read_text(path), advance), start=1):
            yield finding(atoms, f"{path}#{number}")
    elif kind == "database":
        yield from _rows(path, "db", advance)
    elif kind == "trajectory":
        yield from trajectory_results(path)
    elif kind == "espresso":
        final, start = parse_pw_output(read_text(path))
        yield finding(final, str(path), start_atoms=start)
    elif kind == "json":
        yield from _read_json(path, advance, named)
    elif kind == "poscar":
        yield finding(parse_poscar(read_text(path, limit=MAX_LATTICE_BYTES)), str(path))
    elif kind == "cif":
        yield from _each(
            path, parse_cif(read_text(path, limit=MAX_LATTICE_BYTES)), lambda sites: sites.to_atoms(), advance
        )
    else:
        blocks = [block for block in re.split(r"(?im)^[ \t]*end[ \t]*$", read_text(path)) if block.strip()]
        yield from _each(path, blocks, lambda block: parse_atat(block.lstrip("\n")).to_atoms(), advance)


def _each(path: Path, items: list[Any], convert: Callable[[Any], Atoms], advance: Advance) -> Iterator[Finding]:
    for number, item in enumerate(items, start=1):
        origin = f"{path}#{number}" if len(items) > 1 else str(path)
        try:
            yield finding(convert(item), origin)
        except InputError as error:
            yield finding(error, origin)
        advance(number / len(items))


def _rows(path: Path, kind: str, advance: Advance) -> Iterator[Finding]:
    for number, atoms, done in read_database(path, kind=kind):
        yield finding(atoms, f"{path}#{number}")
        advance(done)


def _read_json(path: Path, advance: Advance, named: bool) -> Iterable[Finding]:
    values = read_json(path)
    items = values if isinstance(values, list) else [values]
    if items and is_casm(items[0]):
        return _each(path, items, casm_atoms, advance)
    if is_pymatgen(values):
        return _each(path, items, as_atoms, advance)
    if isinstance(values, dict) and "ids" in values and "nextid" in values:
        return _rows(path, "json", advance)
    if named and isinstance(values, dict) and "supercells" in values:
        raise InputError("it lists CASM's occupations, not structures. Give the project's training_data folder")
    if named:
        raise InputError("it holds no structure of pymatgen or CASM, and no ASE database")
    return []
