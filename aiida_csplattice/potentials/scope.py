"""What a potential's training data held: which species they mixed, and which disordered cells."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.lattice.supercells import site_indices
from aiida_csplattice.potentials.shares import active_sublattices, mixings, species_shares
from aiida_csplattice.potentials.values import checked_numbers

if TYPE_CHECKING:
    from aiida_csplattice.potentials.clusters.orbits import Orbit

#: Sites with a choice of species, from which a cell can stand for a random alloy. The smallest usual SQS has as many.
DISORDERED_SITES = 16
# The most short-range order of such a cell, in each of two shells. That of a random cell of 32 sites is about 0.1.
_MOST_ORDER = 0.25
_SHELLS = 2


@dataclass(frozen=True)
class Scope:
    """The kinds of structure that a potential was fitted to.

    Attributes:
        mixtures: Each set of species that one structure has on its sites with a choice, with its names sorted.
        disordered: The atom fractions of each large cell that has almost no short-range order.
    """

    mixtures: tuple[tuple[str, ...], ...]
    disordered: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, lattice: Lattice, orderings: Sequence[Ordering]) -> Self:
        """Describe the training `orderings`."""
        names = np.concatenate(active_sublattices(lattice))
        present = np.hstack(species_shares(lattice, orderings)) > 0
        mixtures = {tuple(sorted(set(names[row].tolist()))) for row in np.unique(present, axis=0)}
        counts = element_counts(lattice, _disordered(lattice, orderings))
        fractions = (counts / counts.sum(axis=1, keepdims=True)).round(3)
        return cls(tuple(sorted(mixtures)), tuple(map(tuple, fractions.tolist())))

    def never_together(self, species: Collection[str]) -> list[str]:
        """Return the pairs of `species` that no one structure holds, as names such as ``Ag-Cu``."""
        seen = {pair for mixture in self.mixtures for pair in combinations(mixture, 2)}
        return ["-".join(pair) for pair in combinations(sorted(species), 2) if pair not in seen]

    def has_only_binaries(self, species: Collection[str]) -> bool:
        """Return whether there are three `species` or more, and structures mix two of them at the most."""
        most = max((len(set(mixture).intersection(species)) for mixture in self.mixtures), default=0)
        return most == 2 < len(species)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {"mixtures": list(map(list, self.mixtures)), "disordered": list(map(list, self.disordered))}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], lattice: Lattice) -> Self:
        """Undo `to_dict`, raising `ValueError` for what does not fit the lattice."""
        mixtures = tuple(tuple(map(str, mixture)) for mixture in stored["mixtures"])
        disordered = [checked_numbers(row, (len(lattice.elements),), "disordered") for row in stored["disordered"]]
        return cls(mixtures, tuple(tuple(row.tolist()) for row in disordered))


def _disordered(lattice: Lattice, orderings: Sequence[Ordering]) -> list[Ordering]:
    """Return the large, mixed orderings that have almost no short-range order."""
    mixed = mixings(lattice, orderings).sum(axis=1) > 0
    large = [
        ordering
        for ordering, is_mixed in zip(orderings, mixed, strict=True)
        if is_mixed and ordering.ncells * len(lattice.active) >= DISORDERED_SITES
    ]
    pairs = _shortest_pairs(lattice) if large else []
    return [cell for cell in large if all(_short_range_order(lattice, cell, pair) <= _MOST_ORDER for pair in pairs)]


def _shortest_pairs(lattice: Lattice) -> list["Orbit"]:
    # Imported here, since `status` reads a stored scope and should start quickly.
    from aiida_csplattice.potentials.clusters.orbits import orbits_within

    radius = min(shell_radii(lattice, _SHELLS, basis)[-1] for basis in lattice.active)
    return sorted(orbits_within(lattice, 2, radius), key=lambda orbit: orbit.diameter)[:_SHELLS]


def _short_range_order(lattice: Lattice, ordering: Ordering, pair: "Orbit") -> float:
    """Return Cramér's V of the species at a pair's two ends. With two species, it is the Warren-Cowley |alpha|."""
    ends = ordering.array.ravel()[site_indices(ordering.hnf, lattice.nsites, pair.clusters)].reshape(-1, 2)
    joint = np.zeros(pair.shape)
    np.add.at(joint, (ends[:, 0], ends[:, 1]), 1 / len(ends))
    first, second = joint.sum(axis=1), joint.sum(axis=0)
    independent = np.outer(first, second)
    possible = independent > 0
    freedom = min(np.count_nonzero(first), np.count_nonzero(second)) - 1
    return float(np.sqrt(np.sum((joint - independent)[possible] ** 2 / independent[possible]) / max(freedom, 1)))
