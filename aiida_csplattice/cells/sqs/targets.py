"""The correlations that a quasirandom structure is to match, and how much each counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from ase.data import atomic_numbers

from aiida_csplattice.cells.short_range import Shell, first_shells, random_pairs, shells_within
from aiida_csplattice.cells.sqs.kernel import EXACT, Correlations
from aiida_csplattice.cells.sqs.settings import Aim
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.potentials.clusters.orbits import CUTOFF_SLACK, Orbit, orbits_within, point_orbits
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.exclusions import exclusion_penalties

#: The default reach of pairs and of triplets, as shells and as the fewest neighbours. Low symmetry splits shells, and
#: the neighbours then keep the reach near that of a cubic lattice. A surface has half as many.
_NEAR = ((3, 18), (1, 4))
_FAR = ((6, 50), (2, 12))
#: The weight of the clusters between the near and the far reach.
_FAR_WEIGHT = 0.2
#: The weight of a shell whose short-range order the user has set. The other shells give way to it.
_AIMED_WEIGHT = 5.0
#: The extra weight of the pairs that a run is to match exactly.
_FOCUS = 6.0
#: The cost of two atoms that exclude each other. No correlation can make up for it.
_CLASH = 10.0
#: Marks a correlation that is no pair's among the `rewards`.
_NO_PAIR = -1.0


@dataclass(frozen=True, eq=False)
class _Term:
    """Equivalent `clusters`, what each filling of one adds to their correlations, and what those should be."""

    clusters: np.ndarray
    shape: tuple[int, ...]
    table: np.ndarray  #: (fillings, correlations)
    wanted: np.ndarray
    weight: float
    reward: float = _NO_PAIR


@dataclass(frozen=True, eq=False)
class Targets:
    """The `terms` of the objective: one for each of the `orbits`, and then those of the sites that exclude each other.

    ``alphas[shell, a, b]`` is the short-range order to aim at in each of the `shells`.
    """

    cutoffs: tuple[float, ...]
    orbits: list[Orbit]
    terms: list[_Term]
    shells: list[Shell]
    alphas: np.ndarray
    correlations: Correlations
    #: How many orbits of pairs, from the nearest on, have whole numbers as their targets. No further one can match.
    matchable: int

    @classmethod
    def create(
        cls,
        occupancies: Occupancies,
        ncells: int,
        *,
        cutoffs: Sequence[float] | None = None,
        own_cutoffs: Sequence[float] = (),
        aims: Sequence[Aim] = (),
    ) -> Self:
        """Return the targets in `ncells` cells. `own_cutoffs` are a potential's, within which clusters count fully."""
        lattice = occupancies.lattice
        near = list(cutoffs or (own_cutoffs and [*own_cutoffs, 0.0][:2]) or _reach(occupancies, _NEAR))
        far = list(cutoffs or np.maximum(near, _reach(occupancies, _FAR)))
        if aims:  # pairs alone are given, and they do not fix the correlations of larger clusters
            aimed_reach = first_shells(occupancies, max(shell for shell, *_ in aims))[-1].distance
            near, far = [max(near[0], aimed_reach)], [max(far[0], aimed_reach)]
        larger = [orbit for order, cutoff in enumerate(far, start=2) for orbit in orbits_within(lattice, order, cutoff)]
        mixing = [orbit for orbit in larger if occupancies.mixing[orbit.clusters[0, :, 0]].all()]
        ClusterSpace(lattice, tuple(mixing))  # refuses more clusters than can be handled
        if not mixing:
            nearest = first_shells(occupancies, 1)[0].distance
            raise InputError(f"The cutoffs reach no pair of sites that mix. The nearest are {nearest:.3f} Å apart.")
        orbits = [orbit for orbit in point_orbits(lattice) if occupancies.mixing[orbit.clusters[0, 0, 0]]] + mixing
        shells = shells_within(occupancies, far[0] + CUTOFF_SLACK)
        alphas = _alphas(occupancies, shells, aims)

        terms, matched_radius, are_whole = [], 0.0, []
        for orbit in orbits:
            is_near = orbit.order == 1 or orbit.diameter < near[orbit.order - 2] + 10 * CUTOFF_SLACK
            weight, reward = 1.0 if is_near else _FAR_WEIGHT, _NO_PAIR
            chances = _random_chances(occupancies, orbit)
            if orbit.order == 2:
                reward, matched_radius = weight * max(orbit.diameter / 2 - matched_radius, 0), orbit.diameter / 2
                are_whole.append(not aims and _are_whole(orbit, ncells * len(orbit.clusters) * chances))
            if orbit.order == 2 and aims:
                shell = int(np.argmin([abs(each.distance - orbit.diameter) for each in shells]))
                chances = _ordered_chances(occupancies, orbit, chances, alphas[shell])
                weight = _AIMED_WEIGHT if shell + 1 in [number for number, *_ in aims] else weight
                reward = _NO_PAIR  # a given order can seldom be met exactly
            table = _correlation_table(occupancies, orbit)
            per_cluster = table / (ncells * len(orbit.clusters))
            terms.append(_Term(orbit.clusters, orbit.shape, per_cluster, chances.ravel() @ table, weight, reward))
        for penalty in exclusion_penalties(lattice, 1.0):
            table = penalty.table.reshape(-1, 1)
            terms.append(_Term(penalty.sites[None], penalty.table.shape, table, np.zeros(1), _CLASH))
        return cls(
            tuple(map(float, far)), orbits, terms, shells, alphas, _flattened(terms), [*are_whole, False].index(False)
        )

    def focus(self, pairs: int) -> np.ndarray:
        """Return the extra weight of each correlation in a run that is to match so many orbits of pairs first."""
        focus = np.zeros(len(self.correlations.wanted))
        for first, count in self._pair_spans[: min(pairs, self.matchable)]:
            focus[first : first + count] = _FOCUS
        return focus

    def matched_pairs(self, errors: np.ndarray) -> int:
        """Return how many orbits of pairs match exactly, from the nearest on."""
        misses = [np.abs(errors[first : first + count]).max() > EXACT for first, count in self._pair_spans]
        return [*misses, True].index(True)

    def scale(self, focus: np.ndarray) -> float:
        """Return the size of a walk's objective when every correlation is off by one, with random signs."""
        count = sum(len(term.wanted) for term in self.terms[: len(self.orbits)])
        return float(np.linalg.norm((self.correlations.weights + focus)[:count]))

    @property
    def _pair_spans(self) -> np.ndarray:
        return self.correlations.spans[[n for n, orbit in enumerate(self.orbits) if orbit.order == 2]]


def _reach(occupancies: Occupancies, wanted: Sequence[tuple[int, int]]) -> list[float]:
    share = 1.0 if occupancies.lattice.pbc[2] else 0.5
    return [first_shells(occupancies, shells, share * neighbours)[-1].distance for shells, neighbours in wanted]


def _are_whole(orbit: Orbit, pairs: np.ndarray) -> bool:
    """Whether a cell can hold these numbers of each filling of a pair. If its ends are alike, a-b and b-a are one."""
    if len(orbit.swaps) > 1:
        pairs = np.triu(pairs) + np.tril(pairs, -1).T
    return bool(np.allclose(pairs, np.rint(pairs), rtol=0, atol=1e-6))


def _site_functions(species: Sequence[str], shares: np.ndarray) -> np.ndarray:
    """(label, function): the trigonometric basis of ATAT and icet, over the species present by atomic number."""
    present = sorted(np.flatnonzero(shares).tolist(), key=lambda label: atomic_numbers.get(species[label], 0))
    angles = 2 * np.pi * np.arange(len(present)) / len(present)
    functions = np.zeros((len(species), len(species) - 1))
    for n in range(len(present) - 1):
        wave = np.sin if n % 2 else np.cos
        functions[present, n] = -wave((n // 2 + 1) * angles)
    return functions


def _correlation_table(occupancies: Occupancies, orbit: Orbit) -> np.ndarray:
    """(fillings, correlations): the value of each of an orbit's correlations on one cluster."""
    allowed, shares = occupancies.lattice.allowed, occupancies.shares
    functions = [_site_functions(allowed[basis], shares[basis]) for basis in orbit.clusters[0, :, 0]]
    sums = orbit.expand(functions).reshape(orbit.size, -1).T
    means = sums / orbit.products.reshape(orbit.size, -1).sum(axis=1)
    return means[:, sums.any(axis=0)]


def _random_chances(occupancies: Occupancies, orbit: Orbit) -> np.ndarray:
    """The chance of each filling of a cluster in the random alloy."""
    chances = np.ones(())
    for basis, size in zip(orbit.clusters[0, :, 0], orbit.shape, strict=True):
        chances = np.multiply.outer(chances, occupancies.shares[basis, :size])
    return chances


def _ordered_chances(occupancies: Occupancies, orbit: Orbit, random: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """The chance of each filling of a pair at this short-range order. Each site keeps its occupancies."""
    first, second = (occupancies.lattice.element_index[basis] for basis in orbit.clusters[0, :, 0])
    first, second = first[: random.shape[0]], second[: random.shape[1]]
    chances = random * (1 - alphas[np.ix_(first, second)])
    # Pairs of like atoms take up what the unlike ones leave.
    for label, other in np.argwhere((first[:, None] == second) & (random > 0)):
        chances[label, other] += random[label].sum() - chances[label].sum()
    if chances.min() < -1e-9:
        raise InputError(f"No structure of this composition has that short-range order at {orbit.diameter:.3f} Å.")
    return chances


def _alphas(occupancies: Occupancies, shells: Sequence[Shell], aims: Sequence[Aim]) -> np.ndarray:
    """(shell, species, species): the Warren-Cowley parameters to aim at, which are 0 unless they are given."""
    names = occupancies.species
    alphas = np.zeros((len(shells), len(names), len(names)))
    for number, first, second, alpha in aims:
        if first == second or not {first, second} <= set(names):
            raise InputError(f"sro: {first}-{second} is no pair of two of the species {', '.join(names[:-1])}.")
        a, b = names.index(first), names.index(second)
        meet_in = [n for n, shell in enumerate(shells, start=1) if random_pairs(occupancies, shell)[a, b] > 0]
        if number not in meet_in:
            others = f" They are in shells {', '.join(map(str, meet_in))}." if meet_in else ""
            raise InputError(f"sro: {first} and {second} are never neighbours in shell {number}.{others}")
        alphas[number - 1, a, b] = alphas[number - 1, b, a] = alpha
    return alphas


def _flattened(terms: Sequence[_Term]) -> Correlations:
    sizes = np.array([len(term.wanted) for term in terms])
    values = np.vstack([np.pad(term.table, ((0, 0), (0, sizes.max() - len(term.wanted)))) for term in terms])
    spans = np.column_stack([np.cumsum(sizes) - sizes, sizes]).astype(np.uint32)
    # A pair's reward goes with the last of its correlations, so it is earned only when they all match.
    rewards = np.repeat([min(term.reward, 0.0) for term in terms], sizes)
    rewards[np.cumsum(sizes) - 1] = [term.reward for term in terms]
    weights = np.repeat([term.weight for term in terms], sizes)
    return Correlations(values, spans, np.concatenate([term.wanted for term in terms]), weights, rewards)
