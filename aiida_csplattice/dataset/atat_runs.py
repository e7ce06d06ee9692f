"""ATAT's run folders: one structure each, with its energy or a marker of its state."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from scipy.optimize import linear_sum_assignment

from aiida_csplattice.dataset.reading import Finding, Skipped, finding
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.dataset.vasp_runs import read_vasp_folder
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.limits import MAX_LATTICE_BYTES
from aiida_csplattice.io.structures.atat import parse_atat
from aiida_csplattice.io.text import parse_number, read_text, reason_of

_FURTHEST_MOVE = 1.0  # Å; an atom without a label that is further from every starting site could be any


def read_atat_run(folder: Path, vasp_outputs: Sequence[Path]) -> Finding:
    """Read one folder. ``error`` leaves it out; with ``wait`` or without ``energy`` it is unfinished.

    Without a relaxed structure, the record's atoms are its `start_atoms`.
    """
    origin = str(folder)
    if (folder / "error").exists():
        return Skipped(origin, "ATAT marked the run with an 'error' file")
    name = "str.out"
    try:
        start = parse_atat(read_text(folder / name, limit=MAX_LATTICE_BYTES)).to_atoms()
        if (folder / "wait").exists() or not (folder / "energy").exists():
            return finding(start, origin, purpose="user")
        name = "energy"
        words = read_text(folder / name, limit=MAX_LATTICE_BYTES).split()
        if len(words) != 1:
            raise InputError(f"it holds {len(words)} words, where one number is needed" if words else "it is empty")
        energy = parse_number(words[0])
    except InputError as error:
        return Skipped(origin, f"{name}: {reason_of(error, folder / name)}")
    runs = list(read_vasp_folder(vasp_outputs))
    good = [run for run in runs if isinstance(run, Record)]
    if not good and (failed := [run for run in runs if isinstance(run, Skipped)]):  # ATAT writes an energy even then
        return Skipped(origin, f"{Path(failed[-1].origin).name}: {failed[-1].reason}")
    relaxed = _relaxed(folder / "str_relax.out", start) or (good[-1].crystal if good else start)
    if sorted(relaxed.numbers) != sorted(start.numbers):
        return Skipped(origin, "str_relax.out and str.out hold different atoms")
    return finding(relaxed, origin, energy=energy, settings=good[-1].settings if good else None, start_atoms=start)


def _relaxed(path: Path, start: Atoms) -> Atoms | None:
    """ATAT itself needs no ``str_relax.out``, and its scripts often leave one empty or without species."""
    try:
        lines = [line for line in read_text(path, limit=MAX_LATTICE_BYTES).split("\n") if line.strip()]
        head = 4 if lines and len(lines[0].split()) == 6 else 6
        if any(re.search("[A-Za-z]", "".join(line.split()[3:])) for line in lines[head:]):
            return parse_atat("\n".join(lines)).to_atoms()
        atoms = parse_atat("\n".join([*lines[:head], *(f"{line} H" for line in lines[head:])])).to_atoms()
    except InputError:
        return None
    if len(atoms) != len(start):
        return None
    # The scripts sort atoms by element, so each takes the label of the starting site that it is nearest to.
    moves = atoms.get_scaled_positions()[:, None] - start.get_scaled_positions()
    distances = np.linalg.norm((moves - moves.round()) @ atoms.cell[:], axis=2)
    rows, sites = linear_sum_assignment(distances**2)
    atoms.numbers = start.numbers[sites]
    return atoms if distances[rows, sites].max() < _FURTHEST_MOVE else None
