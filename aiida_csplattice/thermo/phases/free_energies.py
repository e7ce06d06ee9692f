"""The free energy of every phase that has been seen on one lattice.

A run gives the slopes of φ but not its level. The levels come from a network: a *link* gives the difference between
two nearby states of one phase, and an *anchor* gives one state's absolute value. Least squares over all of them lets
each state borrow from its neighbours, at other temperatures too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aiida_csplattice.thermo.phases.branches import REACH, Branch, GroundBranch, SampledBranch, distances
from aiida_csplattice.thermo.phases.links import LONGEST_LINK, are_one_phase, difference
from aiida_csplattice.thermo.phases.state import DRAWS, SIMPLE_ORDER, LatticeState, State, scale_at
from aiida_csplattice.thermo.sampling.absolute import Estimate
from aiida_csplattice.thermo.sampling.order import Symmetry, symmetry_of

#: A state is linked to so many of its nearest neighbours, out of so many that are tried.
_LINKS, _TRIED = 6, 10
#: States compete at temperatures that differ from their own by up to this share.
_NEARBY_TEMPERATURES = 0.15
#: Of the sampled branches, so many of those within reach compete, and so many of the lowest beyond.
_NEAR_COMPETITORS, _FAR_COMPETITORS = 40, 10
#: An error of 1 in a state's slopes is as bad as this distance: an extrapolation errs by about a third of its length.
_NOISE_AS_DISTANCE = 10.0
#: A state that is frozen or still drifts is as bad as this distance, which is within every tolerance.
_SUSPECT_AS_DISTANCE = 1.5e-4
#: A state that is frozen, or that has domain walls, gives way to any other whose φ is no more than this above its own.
_HANDICAP = 2e-3
#: No state further than this in x from a ground state can be linked to it directly.
_NEAR_GROUND = 0.05
#: No link or anchor is surer than this, which keeps the least squares well conditioned.
_LEAST_ERROR = 2e-6
#: A link that disagrees with the rest by more standard errors than this loses weight.
_OUTLIER = 3.0


class _Equation(NamedTuple):
    """The level of the state `to`, less that of the state `origin` if there is one, is `value`."""

    origin: int | None
    to: int
    value: float
    errors: np.ndarray
    variance: float


@dataclass(frozen=True, eq=False)
class _Stack:
    """Some sampled branches as arrays, to be evaluated together."""

    branches: list[SampledBranch]
    conditions: np.ndarray
    slopes: np.ndarray
    projections: np.ndarray
    curvatures: np.ndarray
    radii: np.ndarray
    doubts: np.ndarray  #: what each state's own faults are worth, as a distance
    links: np.ndarray  #: (count, 2) rows of the stack, both ways round

    @classmethod
    def of(cls, branches: list[SampledBranch], links: np.ndarray) -> "_Stack":
        rows = [(b.state.conditions, b.state.slopes, b.projection, b.curvatures, b.radii) for b in branches]
        conditions, slopes, projections, curvatures, radii = map(np.array, zip(*rows, strict=True))
        doubts = np.array([_own_doubt(branch.state) for branch in branches])
        return cls(
            branches, conditions, slopes, projections, curvatures, radii, doubts, np.vstack([links, links[:, ::-1]])
        )

    def competing(self, conditions: np.ndarray) -> list[SampledBranch]:
        """Return the nearest branches and the lowest ones, without any that a linked one knows better."""
        steps = conditions - self.conditions
        along = np.einsum("bij,bj->bi", self.projections, steps)
        trusted = np.clip(along, -self.radii, self.radii)
        bent = (self.curvatures * trusted * (along - trusted / 2)).sum(axis=1)
        values = np.array([branch.level for branch in self.branches]) + (self.slopes * steps).sum(axis=1) - bent
        lengths = distances(along, self.curvatures, steps[:, 0] / self.conditions[:, 0])

        # Out of reach, a branch's own curvature says little. So plain distance tells which of two is nearer.
        plain = np.square(steps @ np.linalg.inv(scale_at(conditions))).sum(axis=1)
        is_near = lengths <= REACH
        own, other = self.links.T
        is_outdone = np.zeros(len(values), dtype=bool)
        is_outdone[own[~is_near[own] & (is_near[other] | (plain[other] < plain[own]))]] = True
        rows = np.flatnonzero(~is_outdone)
        lowest_far = [row for row in rows[np.argsort(values[rows])] if not is_near[row]][:_FAR_COMPETITORS]
        doubts = lengths + self.doubts
        nearest = [row for row in rows[np.argsort(doubts[rows])] if is_near[row]][:_NEAR_COMPETITORS]
        return [self.branches[row] for row in (*nearest, *lowest_far)]


def _is_ground_state(state: State, ground: GroundBranch, conditions: np.ndarray) -> bool:
    """Whether a state is of the phase of a ground state whose branch is exact at some conditions."""
    is_near = np.abs(state.slopes[1:] - ground.slopes[1:]).max(initial=0.0) < _NEAR_GROUND
    return is_near and are_one_phase(ground.state_near(conditions), state)


def _own_doubt(state: State) -> float:
    is_suspect = state.order.is_frozen or not state.is_settled
    return _NOISE_AS_DISTANCE / (state.size * state.sweeps) + _SUSPECT_AS_DISTANCE * is_suspect


class FreeEnergies:
    """The `grounds`, and a branch for each state that has been `sampled`."""

    def __init__(self, grounds: Sequence[GroundBranch], rng: np.random.Generator) -> None:
        self.grounds = list(grounds)
        self.sampled: list[SampledBranch] = []
        self._rng = rng
        self._stable_at_zero = {symmetry_of(ground.alloy.lattice, ground.ordering) for ground in grounds}
        self._ground_slopes = np.array([ground.slopes for ground in grounds])
        self._equations: list[_Equation] = []
        self._solved = 0  # the number of equations that the levels were last fitted to
        self._conditions = np.empty((0, self._ground_slopes.shape[1]))
        self._slopes = np.empty_like(self._conditions)
        self._links = np.empty((0, 2), dtype=int)
        self._stacks: dict[float, _Stack | None] = {}
        self._one_phase: dict[tuple[int, int], bool] = {}

    def add(
        self, state: LatticeState, origins: Sequence[Branch] = (), anchor: Estimate | None = None
    ) -> SampledBranch | None:
        """Add a state, linked to its neighbours and to the `origins` that it came from, and with any `anchor`.

        If nothing fixes its level, it is not added, and the result is None.
        """
        number = len(self.sampled)
        parents = [self.sampled.index(each) for each in origins if isinstance(each, SampledBranch)]
        equations = [self._link(other, number, state) for other in self._neighbours(state, parents)]
        for ground in (each for each in origins if isinstance(each, GroundBranch)):
            equations += self._anchor_on_ground(number, state, ground)
        if anchor is not None:
            equations.append(self._anchor(number, anchor))
        if not equations:
            return None

        # Until the next fit, the level is the weighted mean of what each equation says.
        levels, errors = np.zeros(len(equations)), np.zeros((len(equations), DRAWS))
        for row, equation in enumerate(equations):
            levels[row], errors[row] = equation.value, equation.errors
            if equation.origin is not None:
                levels[row] += self.sampled[equation.origin].level
                errors[row] += self.sampled[equation.origin].errors
        weights = 1 / (np.square(errors).mean(axis=1) + _LEAST_ERROR**2)
        weights /= weights.sum()
        handicap = _HANDICAP if state.order.is_frozen else self._handicap_of(state.order.symmetry)
        branch = SampledBranch(state, float(weights @ levels), weights @ errors, handicap)

        self.sampled.append(branch)
        self._equations += equations
        linked = [each.origin for each in equations if each.origin is not None]
        self._links = np.vstack([self._links, *((other, number) for other in linked)])
        self._conditions = np.vstack([self._conditions, state.conditions])
        self._slopes = np.vstack([self._slopes, state.slopes])
        self._stacks.clear()
        return branch

    def add_ground(self, ground: GroundBranch) -> None:
        """Add a perfect crystal that Monte Carlo has come upon."""
        ground.handicap = self._handicap_of(symmetry_of(ground.alloy.lattice, ground.ordering))
        self.grounds.append(ground)
        self._ground_slopes = np.vstack([self._ground_slopes, ground.slopes])

    def anchor(self, branch: SampledBranch, estimate: Estimate) -> None:
        """Add an absolute value of a branch's level."""
        self._equations.append(self._anchor(self.sampled.index(branch), estimate))
        self.fit()

    def linked_to(self, branch: SampledBranch) -> list[SampledBranch]:
        """Return the earlier branches that one was linked to, and that still compete."""
        rows = self._links[self._links[:, 1] == self.sampled.index(branch), 0]
        return [self.sampled[row] for row in rows if not self.sampled[row].is_retired]

    def retire(self, branch: SampledBranch) -> None:
        """Stop a branch from competing. Its links stay."""
        branch.is_retired = True
        self._stacks.clear()

    def fit(self, unless_fewer_than: int = 1) -> None:
        """Fit all levels and their errors to all equations, unless too few of those are new."""
        equations = self._equations
        if len(equations) - self._solved < unless_fewer_than:
            return
        self._solved = len(equations)
        entries = [(row, each.to, 1.0) for row, each in enumerate(equations)]
        entries += [(row, each.origin, -1.0) for row, each in enumerate(equations) if each.origin is not None]
        rows, columns, signs = zip(*entries, strict=True)
        design = sparse.csr_array((signs, (rows, columns)), shape=(len(equations), len(self.sampled)))
        values = np.array([each.value for each in equations])
        precisions = np.array([1 / each.variance for each in equations])

        weights = precisions
        for _ in range(3):
            weighted = sparse.csr_array(design.T * weights)
            normal = splu(sparse.csc_array(weighted @ design), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
            levels = normal.solve(weighted @ values)
            squared_deviations = (design @ levels - values) ** 2 * precisions
            if squared_deviations.max() < _OUTLIER**2:
                break
            weights = precisions / np.maximum(squared_deviations / _OUTLIER**2, 1)
        errors = normal.solve(weighted @ np.array([each.errors for each in equations]))
        for branch, level, own_errors in zip(self.sampled, levels, errors, strict=True):
            branch.level, branch.errors = float(level), own_errors

    def lowest_grounds(self, conditions: np.ndarray, count: int) -> list[GroundBranch]:
        """Return the ground states that would be the most stable at these conditions, were they perfect."""
        levels = self._ground_slopes @ conditions - [ground.entropy for ground in self.grounds]
        return [self.grounds[row] for row in np.argsort(levels, kind="stable")[:count]]

    def competitors(self, conditions: np.ndarray, besides: Sequence[GroundBranch] = ()) -> list[Branch]:
        """Return the branches that may be stable near some conditions: of each phase, the one that is best known there.

        The ground states `besides` are considered too.
        """
        grounds = list(dict.fromkeys([*besides, *self.lowest_grounds(conditions, len(conditions) + 2)]))
        exact = [ground for ground in grounds if ground.distance(conditions) == 0]
        bounds = [ground for ground in grounds if ground not in exact and not ground.was_tried(conditions)]
        stack = self._stack_near(conditions[0])
        sampled = stack.competing(conditions) if stack else []

        kept: list[SampledBranch] = []
        for branch in sampled:
            is_known_better = any(self._is_like(other, branch) for other in kept)
            if not is_known_better and not any(_is_ground_state(branch.state, each, conditions) for each in exact):
                kept.append(branch)
        return [*exact, *kept, *bounds]

    def _handicap_of(self, symmetry: Symmetry) -> float:
        """A long period that is no ground state is taken for domain walls, which noise could make seem stable."""
        return _HANDICAP if symmetry.ncells > SIMPLE_ORDER and symmetry not in self._stable_at_zero else 0.0

    def _is_like(self, kept: SampledBranch, other: SampledBranch) -> bool:
        key = id(kept), id(other)
        if key not in self._one_phase:
            self._one_phase[key] = self._one_phase[key[::-1]] = are_one_phase(kept.state, other.state)
        return self._one_phase[key] and (other.handicap > 0 or not kept.handicap)

    def _stack_near(self, beta: float) -> _Stack | None:
        if beta not in self._stacks:
            rows = np.flatnonzero(np.abs(np.log(self._conditions[:, 0] / beta)) < _NEARBY_TEMPERATURES)
            rows = np.array([row for row in rows if not self.sampled[row].is_retired], dtype=int)
            place = np.full(len(self.sampled), -1)
            place[rows] = np.arange(len(rows))
            links = place[self._links]
            branches = [self.sampled[row] for row in rows]
            self._stacks[beta] = _Stack.of(branches, links[(links >= 0).all(axis=1)]) if branches else None
        return self._stacks[beta]

    def _neighbours(self, state: State, parents: list[int]) -> list[int]:
        """The parents and the nearest states, of those that are of the same phase."""
        steps, changes = state.conditions - self._conditions, self._slopes - state.slopes
        widths = np.abs((steps * changes).sum(axis=1))
        # Another phase at the same conditions has no width, but is far off in its slopes.
        jumps = np.square(changes @ state.scale.T).sum(axis=1)
        nearest = [row for row in np.argsort(widths + jumps)[:_TRIED] if widths[row] < LONGEST_LINK]
        tried = dict.fromkeys([*parents, *nearest])
        return [row for row in tried if are_one_phase(self.sampled[row].state, state)][:_LINKS]

    def _link(self, origin: int, to: int, state: State) -> _Equation:
        found = difference(self.sampled[origin].state, state)
        return self._equation(origin, to, found.value, found.noise, found.own_error)

    def _anchor(self, to: int, estimate: Estimate) -> _Equation:
        return self._equation(None, to, estimate.value, np.zeros(DRAWS), estimate.error)

    def _anchor_on_ground(self, to: int, state: State, ground: GroundBranch) -> list[_Equation]:
        """The link from where a ground state's branch is exact, if that is near."""
        conditions = ground.cooled_until_exact(state.conditions)
        if conditions is None or not are_one_phase(exact := ground.state_near(conditions), state):
            return []
        found = difference(exact, state)
        level = ground.at(conditions)[0] - ground.handicap
        return [self._equation(None, to, level + found.value, found.noise, found.own_error)]

    def _equation(self, origin: int | None, to: int, value: float, noise: np.ndarray, own_error: float) -> _Equation:
        errors = noise + own_error * self._rng.standard_normal(DRAWS)
        variance = float(np.square(noise).mean() + own_error**2 + _LEAST_ERROR**2)
        return _Equation(origin, to, value, errors, variance)
