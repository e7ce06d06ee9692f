"""The orderings that selection weighs, and what the potential believes about them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Posterior, Potential
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.selection.history import failed_starts, spent_orderings
from aiida_csplattice.selection.outcome import Choice
from aiida_csplattice.selection.space import atom_fractions

_UNCOVERED_DEPTH = 0.02  # eV/atom; what a composition that no known phases can make is taken to gain
_LEAST_STD = 1e-7  # eV/atom; keeps a potential that fits exactly from dividing by zero


@dataclass(frozen=True, eq=False)
class Prospects:
    """Unrelaxed candidates, running jobs and failed starts, against the known hull. Energies are in eV/atom."""

    orderings: list[Ordering]
    methods: list[str]
    offered: np.ndarray
    """False for orderings that the search did not find, which count towards the remaining depth alone."""
    running: np.ndarray
    failed: np.ndarray
    compositions: np.ndarray
    natoms: np.ndarray
    posterior: Posterior
    hull: Hull

    @property
    def fresh(self) -> np.ndarray:
        """Whether each may be chosen."""
        return self.offered & ~self.running & ~self.failed

    @cached_property
    def depth(self) -> np.ndarray:
        """How far each is predicted to lie below the known hull."""
        return -self.hull.above(self.compositions, self.posterior.mean)

    @cached_property
    def std(self) -> np.ndarray:
        """The standard deviation of each prediction, as the draws have it."""
        return np.maximum(self.posterior.drawn_std, _LEAST_STD)

    @cached_property
    def chance(self) -> np.ndarray:
        """The probability that each lies below the known hull."""
        return ndtr(self.depth / self.std)

    @cached_property
    def gain(self) -> np.ndarray:
        """The expected lowering of the known hull at each one's own composition."""
        density = np.exp(-0.5 * (self.depth / self.std) ** 2) / np.sqrt(2 * np.pi)
        return np.maximum(self.depth * self.chance + self.std * density, 0.0)

    def describe(self, index: int) -> str:
        """Say where one is predicted, relative to the known hull."""
        depth, std = 1e3 * self.depth[index], 1e3 * self.std[index]
        return f"predicted {abs(depth):.1f} ± {std:.1f} meV/atom {'below' if depth > 0 else 'above'} the known hull"

    def odds(self, index: int) -> str:
        """Say where one is predicted, and how likely it is to lower the known hull."""
        return f"{self.describe(index)}, with a chance of {self.chance[index]:.0%} to lower it"

    def choice(self, index: int, reason: str) -> Choice:
        """Return the record of choosing one."""
        numbers = (float(values[index]) for values in (self.posterior.mean, self.std, self.gain))
        return Choice(self.orderings[index], reason, self.methods[index], *numbers)


def gather_prospects(
    potential: Potential,
    candidates: Candidates,
    history: Sequence[Record],
    running: Sequence[Ordering],
    *,
    unoffered: Sequence[Ordering],
    window: CompositionWindow,
    max_atoms: int,
) -> Prospects | None:
    """Return all that is admissible and has no energy yet, or None if there is nothing."""
    spent, started, failed = spent_orderings(history), set(running), failed_starts(history)
    methods = dict(zip(candidates.orderings, candidates.methods, strict=True))
    # Not in the order of the energies, where rounding breaks ties: each ordering's draws follow from its place.
    every = sorted(
        {*(o for o in [*methods, *unoffered] if o not in spent), *running, *failed}, key=lambda o: (o.ncells, o)
    )
    counts = element_counts(potential.lattice, every)
    orderings = [o for o, keep in zip(every, window.admits(counts, max_atoms), strict=True) if keep]
    if not orderings:
        return None
    compositions, natoms = atom_fractions(potential.lattice, orderings)
    posterior = potential.posterior(orderings)
    return Prospects(
        orderings=orderings,
        methods=[methods.get(o, "earlier" if o in started or o in spent else "enumerate") for o in orderings],
        offered=np.array([o in methods for o in orderings]),
        running=np.array([o in started for o in orderings]),
        failed=np.array([o in spent and o not in started for o in orderings]),
        compositions=compositions,
        natoms=natoms,
        posterior=posterior,
        hull=_known_hull(*hull_points(potential.lattice, history, window), compositions, posterior.mean),
    )


def hull_points(
    lattice: Lattice, history: Sequence[Record], window: CompositionWindow
) -> tuple[np.ndarray, np.ndarray]:
    """Return the compositions and energies per atom of what is on the hull's scale and in the window.

    Phases outside the window are left out: a user who fixes a composition wants its best ordering even if that
    would rather decompose.
    """
    kept = [seen for seen in history if seen.competes]
    counts = np.array([seen.amounts(lattice.elements) for seen in kept], dtype=float).reshape(-1, len(lattice.elements))
    inside, natoms = window.contains(counts), counts.sum(axis=1)
    return (counts / natoms[:, None])[inside], (np.array([seen.energy for seen in kept]) / natoms)[inside]


def _known_hull(known: np.ndarray, energies: np.ndarray, compositions: np.ndarray, predicted: np.ndarray) -> Hull:
    """Return the known hull, stretched over candidates beyond its range by stand-ins just above their corners."""
    outside = np.ones(len(predicted), dtype=bool)
    if len(known):
        hull = Hull(known, energies)
        outside = np.isnan(hull.energy_at(compositions))
        if not outside.any():
            return hull
    points = np.vstack([known, compositions[outside]])
    heights = np.concatenate([energies, predicted[outside] + _UNCOVERED_DEPTH])
    kept = np.union1d(np.arange(len(known)), Hull(points, heights).end_members)
    return Hull(points[kept], heights[kept])
