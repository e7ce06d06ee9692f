"""VASP runs in a folder: which files tell of one run, and which run is the result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.entries import Entry, Skipped
from aiida_csplattice.io.limits import MAX_RUN_BYTES, MB
from aiida_csplattice.io.names import natural_order, run_label, structure_format
from aiida_csplattice.io.outcar import parse_outcar
from aiida_csplattice.io.structures import parsing
from aiida_csplattice.io.text import check_size, open_bytes, read_text, reason_of
from aiida_csplattice.io.vasprun import parse_vasprun

#: Two runs in a folder are stages of one calculation if no atom is further apart (Å) and the cells are as alike.
_SAME_ATOM, _SAME_CELL = 1.0, 0.2


def read_vasp_folder(outputs: Sequence[Path]) -> Iterator[Entry | Skipped]:
    """Yield one result for each run among a folder's output files. Of a calculation's stages, the last counts."""
    by_label: dict[str, list[Path]] = {}
    for path in sorted(outputs, key=lambda path: structure_format(path) != "vasprun"):
        by_label.setdefault(run_label(path), []).append(path)
    order = sorted(by_label, key=lambda label: (not label, "static" in label, natural_order(label)))
    results = [_read_run(by_label[label]) for label in order]
    for index, result in enumerate(results):
        later = [other for other in results[index + 1 :] if _same_calculation(result, other)]
        yield Skipped(result.origin, f"it is an earlier stage of {Path(later[-1].origin).name}") if later else result


def read_vasp_file(path: Path, kind: str | None) -> Entry | Skipped:
    """Read a ``vasprun`` or an ``outcar``."""
    try:
        with parsing("VASP output"), open_bytes(path, MAX_RUN_BYTES) as stream:
            blocks = _blocks(path, stream)
            record = parse_vasprun(blocks) if kind == "vasprun" else parse_outcar(_lines(blocks))
            if fault := record.fault():
                return Skipped(str(path), fault)
            if record.mesh is None:
                record = replace(record, mesh=_mesh_beside(path))
            return Entry(record.final, record.energy, str(path), record.settings(), record.start)
    except InputError as error:
        return Skipped(str(path), reason_of(error, path))


def _read_run(paths: Sequence[Path]) -> Entry | Skipped:
    """The first file that gives a result. An OUTCAR can save a run whose vasprun.xml was damaged or cannot tell."""
    failures = []
    for path in paths:
        result = read_vasp_file(path, structure_format(path))
        if isinstance(result, Entry):
            return result
        failures.append(result)
    return failures[0]


def _same_calculation(first: Entry | Skipped, second: Entry | Skipped) -> bool:
    if not (isinstance(first, Entry) and isinstance(second, Entry)):
        return False
    a, b = first.atoms, second.atoms
    if not np.array_equal(a.numbers, b.numbers):
        return False
    moves = a.get_scaled_positions() - b.get_scaled_positions()
    moved = np.linalg.norm((moves - moves.round()) @ a.cell[:], axis=1).max()
    return bool(moved < _SAME_ATOM and np.linalg.norm(a.cell[:] - b.cell[:]) < _SAME_CELL * np.linalg.norm(a.cell[:]))


def _mesh_beside(path: Path) -> list[int] | None:
    """The mesh in the folder's KPOINTS, since the OUTCAR of VASP 5 does not state one that was given there."""
    try:
        lines = read_text(path.with_name("KPOINTS"), limit=MB).split("\n")
        regular = int(lines[1].split()[0]) == 0 and lines[2].strip()[:1].lower() in ("g", "m")
        mesh = [int(word) for word in lines[3].split()[:3]]
    except (ValueError, IndexError):
        return None
    return mesh if regular and len(mesh) == 3 else None


def _blocks(path: Path, stream: IO[bytes]) -> Iterator[bytes]:
    total = 0
    while block := stream.read(MB):
        total += len(block)
        check_size(path, total, MAX_RUN_BYTES)
        yield block


def _lines(blocks: Iterator[bytes]) -> Iterator[str]:
    rest = ""
    for block in blocks:
        *lines, rest = (rest + block.decode("latin-1")).split("\n")
        if len(rest) > MB:
            raise InputError("it is not a text file")
        yield from lines
    yield rest
