"""Find an equilibrium: read it from the free energies, and sample wherever they do not yet settle it.

Each round takes the common tangent of what is known, and does the first of these that is needed:

1. It samples each phase on the tangent at the tangent's own conditions, or a step nearer to them.
2. It looks for a phase below the tangent.
3. It makes the phases on the tangent more precise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.branches import REACH, Branch, FrozenStart, GroundBranch, Plane, SampledBranch
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.phases.challengers import disordered_start, perfect_crystal, survivor
from aiida_csplattice.thermo.phases.effort import Effort
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium
from aiida_csplattice.thermo.phases.free_energies import FreeEnergies
from aiida_csplattice.thermo.phases.links import are_one_phase
from aiida_csplattice.thermo.phases.state import State, measure, scale_at
from aiida_csplattice.thermo.phases.tangent import Tangent, common_tangent, lowest
from aiida_csplattice.thermo.sampling.absolute import Estimate, absolute_free_energy
from aiida_csplattice.thermo.sampling.cell import Filling
from aiida_csplattice.thermo.sampling.order import DISORDERED, Symmetry, symmetry_of
from aiida_csplattice.thermo.sampling.runs import Sampler


@dataclass(frozen=True)
class Precision:
    """How near a state must be to stand for one phase and for coexisting phases, as a branch's `distance`.

    If the result `is_reported` in full, its runs are longer and its free energy is made precise.
    """

    alone: float
    coexisting: float
    is_reported: bool = False


#: Enough to say which phase is there, on a map.
MAPPING = Precision(alone=4e-3, coexisting=6e-4)
#: Enough to place a boundary between two phases.
LOCATING = Precision(alone=2e-4, coexisting=4e-4)
REPORTING = Precision(alone=2e-4, coexisting=4e-4, is_reported=True)
_ROUGH = Precision(alone=4e-3, coexisting=2e-3)

_MOST_ROUNDS, _MOST_REFINEMENTS, _MOST_SELECTIONS = 40, 3, 4
#: So many steps may overshoot, or lose their phase, before the equilibrium is given up as too near a critical point.
_MOST_FAILURES = 4
#: A phase that does not survive a step this short is no phase.
_SHORTEST_STEP = 3e-4
#: A search for other phases holds within this distance, and within this share of the temperature.
_CHALLENGE_HOLDS, _CHALLENGE_HOLDS_IN_T = 0.03, 0.02
#: A tangent whose phases miss the composition by more than this has not found it.
_MISS = 0.002
#: The levels are fitted again for coexisting phases, once so many links are new.
_NEW_LINKS = 40


class _Job(NamedTuple):
    """A run to make. `origin` is the branch that its start belongs to, if any."""

    start: Filling
    conditions: np.ndarray
    sweeps: int
    origin: Branch | None


def _kinds_in(equilibrium: Equilibrium) -> frozenset[tuple[Symmetry, bool]]:
    return frozenset((phase.symmetry, phase.state.order.is_frozen) for phase in equilibrium.phases)


class Solver:
    """Equilibria of one alloy. All share one `free_energies`, so each new one costs less, and no two disagree.

    Where a sublattice is frozen, all runs come from the filling `frozen`.
    """

    def __init__(
        self, alloy: Alloy, cells: Cells, effort: Effort, sampler: Sampler, frozen: Filling | None = None
    ) -> None:
        self.alloy = alloy
        self.cells = cells
        self.effort = effort
        self.sampler = sampler
        grounds = [
            GroundBranch(alloy, cells, *each) for each in zip(alloy.ground_states, alloy.ground_slopes, strict=True)
        ]
        self.free_energies = FreeEnergies([FrozenStart(alloy, cells, frozen)] if frozen else grounds, sampler.rng)
        self._ground_of = {ground.ordering: ground for ground in self.free_energies.grounds}
        self._symmetries = {DISORDERED, *(symmetry_of(alloy.lattice, ordering) for ordering in alloy.ground_states)}
        self._found: list[tuple[np.ndarray, np.ndarray]] = []  # the composition and conditions of each equilibrium
        self._challenged: list[tuple[frozenset, np.ndarray]] = []

    def at_composition(self, beta: float, x: np.ndarray, precision: Precision = REPORTING) -> Equilibrium:
        """Return the equilibrium of a composition."""
        return self._settle(self._guess(beta, x), x, precision)

    def at_conditions(self, conditions: np.ndarray, precision: Precision = REPORTING) -> Equilibrium:
        """Return the stable phase at given chemical potentials."""
        return self._settle(conditions, None, precision)

    def read(self, beta: float, x: np.ndarray) -> Equilibrium:
        """Return the equilibrium of a composition as the free energies now give it, with no sampling."""
        tangent = self._tangent(self._guess(beta, x), x)
        return Equilibrium.of(self.alloy, tangent, has_converged=not self._stale(tangent, MAPPING))

    def _settle(self, conditions: np.ndarray, x: np.ndarray | None, precision: Precision) -> Equilibrium:
        failures = refinements = 0
        has_converged = False
        steps: dict[Branch, float] = {}  # the length of each branch's last step
        for _ in range(_MOST_ROUNDS):
            tangent = self._tangent(conditions, x)
            conditions = tangent.conditions
            # Once it has proved hard to get nearer, being roughly there must do. The errors grow to match.
            if stale := self._stale(tangent, precision if failures < _MOST_FAILURES / 2 else _ROUGH):
                if failures >= _MOST_FAILURES:
                    break
                failures += self._approach(stale, conditions, steps)
                continue
            equilibrium = Equilibrium.of(self.alloy, tangent, has_converged=True)
            if self._challenge(equilibrium):
                continue
            if refinements < _MOST_REFINEMENTS and self._refine(equilibrium, precision):
                refinements += 1
                continue
            has_converged = tangent.miss < _MISS and not equilibrium.unproven(self.effort.reported / 2)
            break
        equilibrium = Equilibrium.of(self.alloy, tangent, has_converged=has_converged)
        self._found.append((equilibrium.x, conditions))
        return equilibrium

    def _guess(self, beta: float, x: np.ndarray) -> np.ndarray:
        """The chemical potentials of the nearest equilibrium so far, or else those at 0 K."""
        if not self._found:
            conditions = beta * np.append(1.0, np.zeros(len(x)))
            if self.alloy.sites.frozen:
                self._approach(list(self.free_energies.grounds), conditions, {})
            return conditions
        compositions, known = map(np.array, zip(*self._found, strict=True))
        offsets = np.square(compositions - x).sum(axis=1) + np.square(np.log(known[:, 0] / beta))
        nearest = known[len(known) - 1 - offsets[::-1].argmin()]
        return np.append(beta, nearest[1:] * beta / nearest[0])

    def _tangent(self, conditions: np.ndarray, x: np.ndarray | None) -> Tangent:
        """The tangent of all branches. Which compete depends on the conditions, so the two are found in turn."""
        if x is None:
            return lowest(self.free_energies.competitors(conditions), conditions)
        # The ground states around the composition keep the search bounded.
        around = [self._ground_of[each] for each in self.alloy.ground_states_at(x) if each in self._ground_of]
        competing = self.free_energies.competitors(conditions, around)
        seen = list(competing)
        for _ in range(_MOST_SELECTIONS):
            # What competed before still bounds φ, which keeps the search from going back and forth.
            former = [branch for branch in dict.fromkeys([*seen, *around]) if branch not in competing]
            planes = [Plane(b) for b in former if isinstance(b, SampledBranch) and b.distance(conditions) > REACH]
            grounds = [branch for branch in former if isinstance(branch, GroundBranch)]
            grounds = [ground for ground in grounds if not self.free_energies.was_tried(ground, conditions)]
            tangent = common_tangent([*competing, *planes, *grounds], conditions, x)
            conditions, before = tangent.conditions, competing
            competing = self.free_energies.competitors(
                conditions, [b for b in tangent.branches if isinstance(b, GroundBranch)]
            )
            seen += competing
            level = tangent.branches[0].at(conditions)[0]
            is_undercut = any(branch.at(conditions)[0] < level - 1e-7 for branch in competing if branch not in before)
            if not is_undercut and set(tangent.branches) <= set(competing) and tangent.miss < _MISS:
                return tangent
        if any(isinstance(branch, Plane) for branch in tangent.branches):
            return common_tangent([*competing, *around], conditions, x)
        return tangent

    def _stale(self, tangent: Tangent, precision: Precision) -> list[Branch]:
        tolerance = precision.alone if len(tangent.branches) == 1 else precision.coexisting
        allowed = [
            tolerance + (min(branch.blur, _ROUGH.alone) if isinstance(branch, SampledBranch) else 0.0)
            for branch in tangent.branches
        ]
        lengths = [branch.distance(tangent.conditions) for branch in tangent.branches]
        return list(compress(tangent.branches, np.greater(lengths, allowed)))

    def _approach(self, stale: Sequence[Branch], conditions: np.ndarray, steps: dict[Branch, float]) -> int:
        """Sample some phases nearer to the conditions. Return how many did not survive that, or had overshot.

        A branch that has made one of the `steps` already has overshot. It goes half as far, a quarter of the distance.
        """
        jobs, lengths = list[_Job](), dict[Branch, float]()
        for branch in (each for each in stale if isinstance(each, SampledBranch)):
            target = branch.step_towards(conditions, steps.get(branch, np.inf) / 4)
            lengths[branch] = max(branch.distance(target), _SHORTEST_STEP / 4)
            jobs.append(_Job(branch.state.end, target, self.effort.ordinary, branch))
        if not jobs:  # a ground state is often on the tangent only until a sampled phase has come near
            grounds = [branch for branch in stale if isinstance(branch, GroundBranch)]
            lengths = dict.fromkeys(grounds, 0.0)
            jobs = [_Job(ground.filling, conditions, self.effort.ordinary, ground) for ground in grounds]
        has_overshot = any(job.origin in steps for job in jobs)
        steps.update(lengths)
        return has_overshot + self._sample(jobs)

    def _challenge(self, equilibrium: Equilibrium) -> bool:
        """Look for other phases, unless that was done nearby. Return whether any was found."""
        conditions = equilibrium.conditions
        if self._was_challenged(equilibrium):
            return False
        self._challenged.append((_kinds_in(equilibrium), conditions))
        known = self.free_energies.competitors(conditions)
        grounds = self.free_energies.lowest_grounds(conditions, len(conditions) + 2)
        starts: list[tuple[Filling, GroundBranch | None]] = [
            (ground.filling, ground) for ground in grounds if ground.distance(conditions) > 0
        ]
        starts.append((disordered_start(equilibrium, self.cells.main, self.sampler.rng), None))

        def probe(start: Filling, rng: np.random.Generator) -> Filling | None:
            return survivor(self.alloy, self.sampler, start, equilibrium, known, rng)

        ends = self.sampler.map(probe, [start for start, _ in starts])
        survivors = [(end, ground) for end, (_, ground) in zip(ends, starts, strict=True) if end]
        self._sample([_Job(end, conditions, self.effort.ordinary, ground) for end, ground in survivors])
        return bool(survivors)

    def _was_challenged(self, equilibrium: Equilibrium) -> bool:
        symmetries = _kinds_in(equilibrium)
        earlier = np.array([conditions for theirs, conditions in self._challenged if theirs == symmetries])
        if not len(earlier):
            return False
        conditions = equilibrium.conditions
        steps = earlier - conditions
        scaled = steps @ np.linalg.inv(scale_at(conditions))
        covariance = sum(phase.state.covariance for phase in equilibrium.phases)
        # Even phases that hardly respond to the chemical potentials may be overtaken within a few kT.
        lengths = np.einsum("si,ij,sj->s", steps, covariance, steps) + _CHALLENGE_HOLDS * np.square(scaled / 2).sum(1)
        return bool(((lengths < _CHALLENGE_HOLDS) & (np.abs(scaled[:, 0]) < _CHALLENGE_HOLDS_IN_T)).any())

    def _refine(self, equilibrium: Equilibrium, precision: Precision) -> bool:
        """Make longer runs or better anchors where the result needs them. Return whether any was made."""
        phases, effort = equilibrium.phases, self.effort
        sampled = [phase.branch for phase in phases if isinstance(phase.branch, SampledBranch)]
        if not sampled or (len(phases) == 1 and not precision.is_reported):
            return False
        if len(phases) > 1 and not equilibrium.is_established:  # which no precision would change
            return False

        jobs = []
        unproven = equilibrium.unproven(effort.reported / 2)
        for branch in sampled:
            state, wanted = branch.state, effort.reported if precision.is_reported else 0.0
            if len(phases) > 1 and state.noise[:, 1:].std(axis=0).max() > effort.x_error:
                wanted = max(wanted, min(4 * state.sweeps, effort.longest))
            if any(phase.branch is branch for phase in unproven):
                jobs.append(_Job(state.end, equilibrium.conditions, int(max(wanted, effort.reported)), branch))
            elif state.sweeps < wanted / 2:
                jobs.append(_Job(state.end, equilibrium.conditions, int(wanted), branch))
        if jobs:
            self._sample(jobs)
            return True

        self.free_energies.fit(unless_fewer_than=_NEW_LINKS)
        errors = np.array([phase.branch.errors for phase in phases])
        errors_that_matter = errors if precision.is_reported else errors - errors.mean(axis=0)
        if np.sqrt(np.square(errors_that_matter).mean(axis=1)).max() <= effort.level_error:
            return False
        vaguest = max(sampled, key=lambda branch: float(np.square(branch.errors).mean()))
        self.free_energies.anchor(vaguest, self._absolute(vaguest.state, effort.ordinary))
        return True

    def _sample(self, jobs: Sequence[_Job]) -> int:
        """Make runs and add their states. Return how many of the phases that were followed did not survive."""

        def run(job: _Job, rng: np.random.Generator) -> State:
            doublings = self.effort.doublings if job.sweeps == self.effort.ordinary else 0
            return measure(self.alloy, self.sampler, job.start, job.conditions, job.sweeps, doublings, rng)

        failures = 0
        for job, state in zip(jobs, self.sampler.map(run, jobs), strict=True):
            branch = self._add(state, job.origin)
            if isinstance(job.origin, GroundBranch):
                job.origin.tried.append(branch)
            elif isinstance(job.origin, SampledBranch):
                failures += not self._has_survived(job.origin, branch)
        return failures

    def _add(self, state: State, origin: Branch | None) -> SampledBranch:
        ground = self._new_ground(state) or self.free_energies.lowest_grounds(state.conditions, 1)[0]
        branch = self.free_energies.add(state, list(dict.fromkeys([origin or ground, ground])))
        if branch is None:
            branch = self.free_energies.add(state, anchor=self._absolute(state, max(self.effort.ordinary // 3, 2)))
        assert branch is not None
        return branch

    def _new_ground(self, state: State) -> GroundBranch | None:
        """Add the perfect crystal of a state whose order none of the ground states has, and return it.

        It may be a ground state that is too large for the search. Its phase then gets an exact free energy too.
        """
        symmetry = state.order.symmetry
        if symmetry in self._symmetries or self.alloy.sites.frozen or state.order.is_frozen:
            return None
        ordering = perfect_crystal(self.alloy, self.sampler, state)
        if ordering is None or ordering in self._ground_of:
            return None
        self._symmetries.add(symmetry)
        self._ground_of[ordering] = GroundBranch(self.alloy, self.cells, ordering, self.alloy.slopes_of(ordering))
        self.free_energies.add_ground(self._ground_of[ordering])
        return self._ground_of[ordering]

    def _has_survived(self, parent: SampledBranch, child: SampledBranch) -> bool:
        """Judge a step, and set how far the next may go."""
        if are_one_phase(parent.state, child.state):
            child.reach = min(2 * parent.reach, REACH)
            return True
        length = parent.distance(child.state.conditions)
        parent.reach = length / 9
        if length < _SHORTEST_STEP:
            self.free_energies.retire(parent)
        return False

    def _absolute(self, state: State, sweeps: int) -> Estimate:
        weights = self.alloy.weights(state.end.cell, state.conditions)
        found = absolute_free_energy(self.sampler, state.end, weights, sweeps)
        return Estimate(self.alloy.grand_potential(state.conditions, found.value), found.error)
