"""What reading data yields, whatever the format."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Any, Self

import numpy as np
from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.limits import MAX_ENERGY_PER_ATOM
from aiida_csplattice.lattice.mapping import MAX_ATOMS

#: Keys that repeat an energy which no calculation gave for that very structure, and what it is instead.
PREDICTED, AFTER_RELAXATION = "predicted_energy", "energy_after_relaxation"
_BORROWED = {PREDICTED: "a potential's prediction", AFTER_RELAXATION: "that of the structure that it relaxed to"}
_REASONS_IN_AN_ERROR = 8


@dataclass(frozen=True, eq=False)
class Entry:
    """One structure, with its energy in eV for the whole cell if it has one.

    `origin` names the file, and after ``#`` the frame or row. `settings` are in the form of `dft_settings`.
    `start` is the structure before relaxation, where the source keeps it.
    """

    atoms: Atoms
    energy: float | None
    origin: str
    settings: dict[str, Any] | None = None
    start: Atoms | None = None

    @property
    def per_atom(self) -> float:
        """The energy in eV/atom; NaN if there is none."""
        return nan if self.energy is None else self.energy / len(self.atoms)


@dataclass(frozen=True)
class Skipped:
    """Something that was left out, and why."""

    origin: str
    reason: str


@dataclass(frozen=True)
class Unfinished:
    """A calculation that was set up and has no result yet."""

    entry: Entry


Finding = Entry | Skipped | Unfinished


@dataclass(frozen=True)
class Reading:
    """What was taken and what was left out. `unfinished` entries have no energy yet, and can become candidates."""

    entries: Sequence[Entry]
    skipped: Sequence[Skipped]
    unfinished: Sequence[Entry] = ()

    @classmethod
    def collect(cls, found: Iterable[Finding], *, need_energy: bool = True) -> Self:
        """Sort what readers found, leaving out entries that no command could use."""
        entries, skipped, unfinished = [], [], []
        for item in found:
            if isinstance(item, Skipped):
                skipped.append(item)
                continue
            entry = _without_vacancies(item if isinstance(item, Entry) else item.entry)
            if not need_energy and _is_absurd(entry):
                entry = replace(entry, energy=None)
            if fault := _fault(entry, need_energy and isinstance(item, Entry)):
                skipped.append(Skipped(entry.origin, fault))
            elif need_energy and isinstance(item, Unfinished):
                unfinished.append(entry)
            else:
                entries.append(entry)
        return cls(entries, skipped, unfinished)


def source_of(origin: str) -> str:
    """Return an origin without its frame or row."""
    name, mark, frame = origin.rpartition("#")
    return name if mark and frame.isdigit() else origin


def without_borrowed_energy(item: Finding) -> Finding:
    """Drop an energy that is not the structure's own. One that has since been computed anew stays."""
    if not isinstance(item, Entry) or item.energy is None:
        return item
    is_borrowed = any(np.array_equal(item.atoms.info.get(key, nan), item.energy) for key in _BORROWED)
    return replace(item, energy=None) if is_borrowed else item


def nothing_usable(what: str, skipped: Sequence[Skipped]) -> InputError:
    """The error for input of which nothing is left, with the first few reasons."""
    lines = [f"  {item.origin}: {item.reason}" for item in skipped[:_REASONS_IN_AN_ERROR]]
    if len(skipped) > len(lines):
        lines.append(f"  and {len(skipped) - len(lines)} more")
    return InputError("\n".join([what, *lines]))


def _without_vacancies(entry: Entry) -> Entry:
    """icet writes a vacancy as an atom of the element X."""
    real = entry.atoms.numbers > 0
    return entry if real.all() else replace(entry, atoms=entry.atoms[real])


def _fault(entry: Entry, need_energy: bool) -> str | None:
    atoms = entry.atoms
    if not 0 < len(atoms) <= MAX_ATOMS:
        return f"it has {len(atoms)} atoms; a structure needs 1 to {MAX_ATOMS}"
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell[:]).all()):
        return "its cell or positions are not finite numbers"
    if abs(np.linalg.det(atoms.cell[:])) < 1e-6:
        return 'it has no periodic cell (in extended XYZ: Lattice="...")'
    if entry.energy is None:
        return _no_energy(atoms) if need_energy else None
    return f"its energy is {entry.energy}" if _is_absurd(entry) else None


def _is_absurd(entry: Entry) -> bool:
    return entry.energy is not None and not abs(entry.energy) <= MAX_ENERGY_PER_ATOM * len(entry.atoms)


def _no_energy(atoms: Atoms) -> str:
    for key, what in _BORROWED.items():
        if key in atoms.info:
            return f"its energy is {what}; to use that, name the file and not its folder"
    alike = [key for key, value in atoms.info.items() if "ener" in key.lower() and isinstance(value, float)]
    if alike:
        return f"it has no 'energy' (eV for the whole cell), only {', '.join(map(repr, alike))}"
    return "it has no energy"
