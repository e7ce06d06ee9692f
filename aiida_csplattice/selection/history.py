"""What a campaign has learnt so far, as selection and fitting see it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.selection.space import mixing_species

_STRUCTURES_PER_SPECIES = 5  # with fewer, a potential is mostly its prior: one repulsive cell makes all mixing look bad


@dataclass(frozen=True)
class Observation:
    """One ended relaxation, one imported energy, or one competing phase of another lattice."""

    start: Ordering | None
    """The canonical ordering that was relaxed; None for imported data and competing phases."""
    ordering: Ordering | None
    """The canonical ordering that it became; None if it failed or is off the lattice."""
    counts: tuple[int, ...]
    """Atoms of each of the lattice's elements."""
    energy: float | None
    """In eV for those atoms; None if the relaxation failed."""
    on_hull: bool = True
    """False for energies on another scale, which may guide the fit but stay off the hull."""
    in_fit: bool = True
    predicted: float | None = None
    """What the potential predicted for the start when it was chosen, in eV/atom."""
    std: float | None = None
    """The standard deviation of that prediction, in eV/atom."""

    @property
    def failed(self) -> bool:
        """Whether the relaxation gave no energy."""
        return self.energy is None

    @property
    def left_lattice(self) -> bool:
        """Whether a start on the lattice relaxed to something that is not on it."""
        return self.start is not None and self.ordering is None and not self.failed

    def to_dict(self) -> dict[str, Any]:
        """Return the observation as plain JSON values."""
        return {
            **vars(self),
            "start": self.start.key if self.start else None,
            "ordering": self.ordering.key if self.ordering else None,
            "counts": [int(count) for count in self.counts],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Observation:
        """Rebuild an observation from `to_dict`."""
        fields = {**stored, "counts": tuple(stored["counts"])}
        for name in ("start", "ordering"):
            fields[name] = Ordering.from_key(stored[name]) if stored[name] else None
        return cls(**fields)


def training_set(lattice: Lattice, history: Sequence[Observation]) -> tuple[list[Ordering], np.ndarray]:
    """Return the distinct orderings to fit, and their energies in eV per canonical cell.

    Where one ordering has several energies, those on the hull's scale come first, and of those
    the lowest: it is the one that the hull holds.
    """
    best: dict[Ordering, tuple[bool, float]] = {}
    for seen in history:
        if seen.in_fit and seen.ordering is not None and seen.energy is not None:
            entry = (not seen.on_hull, seen.energy / sum(seen.counts))
            best[seen.ordering] = min(entry, best.get(seen.ordering, entry))
    orderings = list(best)
    per_atom = np.array([energy for _, energy in best.values()], dtype=np.float64)
    return orderings, per_atom * element_counts(lattice, orderings).sum(axis=1)


def is_informed(lattice: Lattice, history: Sequence[Observation]) -> bool:
    """Return whether the fit has enough distinct orderings for a campaign to stop on its word."""
    fitted = {seen.ordering for seen in history if seen.ordering is not None and seen.in_fit}
    return len(fitted) >= _STRUCTURES_PER_SPECIES * mixing_species(lattice)


def known_orderings(history: Sequence[Observation]) -> list[Ordering]:
    """Return the distinct orderings that have an energy on the hull's scale."""
    return list(
        dict.fromkeys(
            seen.ordering for seen in history if seen.ordering is not None and seen.on_hull and not seen.failed
        )
    )


def spent_orderings(history: Sequence[Observation]) -> set[Ordering]:
    """Return what is never proposed again: every start, and every ordering that is known."""
    starts = {seen.start for seen in history if seen.start is not None}
    return starts.union(known_orderings(history))


def failed_starts(history: Sequence[Observation]) -> list[Ordering]:
    """Return the starts that failed, and that no other attempt or import has made good."""
    settled = spent_orderings([seen for seen in history if not seen.failed])
    starts = (seen.start for seen in history if seen.start is not None)
    return [start for start in dict.fromkeys(starts) if start not in settled]
