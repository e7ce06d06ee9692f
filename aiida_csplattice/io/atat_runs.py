"""ATAT's run folders: one structure each, with its energy or a marker of its state."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.atat import parse_atat
from aiida_csplattice.io.entries import Entry, Finding, Skipped, Unfinished
from aiida_csplattice.io.limits import MAX_LATTICE_BYTES
from aiida_csplattice.io.text import parse_number, read_text, reason_of
from aiida_csplattice.io.vasp_runs import read_vasp_folder


def read_atat_run(folder: Path, vasp_outputs: Sequence[Path]) -> Finding:
    """Read one folder. ``error`` leaves it out; with ``wait`` or without ``energy`` it is unfinished."""
    origin = str(folder)
    if (folder / "error").exists():
        return Skipped(origin, "ATAT marked the run with an 'error' file")
    try:
        start = _structure(folder / "str.out")
        if (folder / "wait").exists() or not (folder / "energy").exists():
            return Unfinished(Entry(start, None, origin, start=start))
        energy = _energy(folder / "energy")
        relaxed = _relaxed(folder) or start
        if sorted(relaxed.numbers) != sorted(start.numbers):
            raise InputError("str_relax.out and str.out hold different atoms")
        return Entry(relaxed, energy, origin, _settings(vasp_outputs), start)
    except InputError as error:
        return Skipped(origin, str(error))


def _structure(path: Path) -> Atoms:
    try:
        return parse_atat(read_text(path, limit=MAX_LATTICE_BYTES)).to_atoms()
    except InputError as error:
        raise InputError(f"{path.name}: {reason_of(error, path)}") from None


def _relaxed(folder: Path) -> Atoms | None:
    """ATAT itself needs no ``str_relax.out``, and its scripts often leave one empty or without species."""
    try:
        return _structure(folder / "str_relax.out")
    except InputError:
        return None


def _energy(path: Path) -> float:
    try:
        words = read_text(path, limit=MAX_LATTICE_BYTES).split()
        if len(words) != 1:
            raise InputError(f"it holds {len(words)} words, where one number is needed" if words else "it is empty")
        return parse_number(words[0])
    except InputError as error:
        raise InputError(f"energy: {reason_of(error, path)}") from None


def _settings(vasp_outputs: Sequence[Path]) -> dict[str, Any] | None:
    """The settings of the VASP run that was left in the folder. ATAT writes an energy even if that run failed."""
    found = list(read_vasp_folder(vasp_outputs))
    taken = [item for item in found if isinstance(item, Entry)]
    if failed := [item for item in found if isinstance(item, Skipped) and not taken]:
        raise InputError(f"{Path(failed[-1].origin).name}: {failed[-1].reason}")
    return taken[-1].settings if taken else None
