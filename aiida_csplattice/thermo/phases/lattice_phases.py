"""The phases of one lattice: their free energies, and the runs that make those known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.branches import REACH, Branch, FrozenStart, GroundBranch, SampledBranch
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.phases.challengers import disordered_start, perfect_crystal, survivor
from aiida_csplattice.thermo.phases.effort import Effort
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase
from aiida_csplattice.thermo.phases.free_energies import FreeEnergies
from aiida_csplattice.thermo.phases.links import are_one_phase, is_blind_to
from aiida_csplattice.thermo.phases.state import LatticeState, measure, scale_at
from aiida_csplattice.thermo.phases.tangent import lowest
from aiida_csplattice.thermo.sampling.absolute import Estimate, absolute_free_energy
from aiida_csplattice.thermo.sampling.cell import Filling
from aiida_csplattice.thermo.sampling.order import DISORDERED
from aiida_csplattice.thermo.sampling.runs import Sampler

#: A phase that does not survive a step this short is no phase.
_SHORTEST_STEP = 3e-4
#: A level that is this little above its ground state's moves no boundary.
_NEGLIGIBLE_EXCESS = 1e-4
#: A search for other phases holds within this distance, and within this share of the temperature.
_CHALLENGE_HOLDS, _CHALLENGE_HOLDS_IN_T = 0.03, 0.02


class _Job(NamedTuple):
    """A run to make. `origin` is the branch that its start belongs to, if any."""

    start: Filling
    conditions: np.ndarray
    sweeps: int
    origin: Branch | None


def _is_too_high(branch: SampledBranch, origin: GroundBranch) -> bool:
    """A run only ever lowers the free energy. So one that has left its ground state must end below it."""
    has_left = np.abs(branch.state.slopes[1:] - origin.slopes[1:]).max(initial=0.0) * branch.state.size > 1
    excess = branch.level - origin.at(branch.state.conditions)[0]
    return bool(has_left and not branch.handicap and excess > _NEGLIGIBLE_EXCESS)


class LatticePhases:
    """Where a sublattice is frozen, all runs come from the filling `frozen`."""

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
        self._orderings = {ground.ordering for ground in self.free_energies.grounds}
        self._symmetries = {DISORDERED, *alloy.ground_symmetries}
        self._challenged: list[tuple[frozenset, np.ndarray]] = []

    def owns(self, branch: Branch) -> bool:
        """Whether a branch is of this lattice."""
        if isinstance(branch, SampledBranch):
            return branch.state.source is self.alloy
        return isinstance(branch, GroundBranch) and branch.alloy is self.alloy

    def approach(self, stale: Sequence[Branch], conditions: np.ndarray, steps: dict[Branch, float]) -> int:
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

    def challenge(self, equilibrium: Equilibrium) -> bool:
        """Look for other phases, unless that was done nearby. Return whether any was found."""
        conditions = equilibrium.conditions
        kinds = frozenset((phase.kind, phase.state.order.is_frozen) for phase in equilibrium.phases)
        own = equilibrium.on(self.alloy) or self._most_stable(conditions)
        if self._was_challenged(kinds, conditions, list(dict.fromkeys([*equilibrium.phases, *own]))):
            return False
        self._challenged.append((kinds, conditions))
        known = self.free_energies.competitors(conditions)
        grounds = self.free_energies.lowest_grounds(conditions, len(conditions) + 2)
        starts: list[tuple[Filling, GroundBranch | None]] = [
            (ground.filling, ground) for ground in grounds if ground.distance(conditions) > 0
        ]
        starts.append((disordered_start(own, self.cells.main, self.sampler.rng), None))

        def probe(start: Filling, rng: np.random.Generator) -> Filling | None:
            return survivor(self.alloy, self.sampler, start, equilibrium, known, rng)

        ends = self.sampler.map(probe, [start for start, _ in starts])
        survivors = [(end, ground) for end, (_, ground) in zip(ends, starts, strict=True) if end]
        self._sample([_Job(end, conditions, self.effort.ordinary, ground) for end, ground in survivors])
        return bool(survivors)

    def lengthen(self, equilibrium: Equilibrium, unproven: Sequence[Phase], *, is_reported: bool) -> bool:
        """Make longer runs of the phases that are too vague or `unproven`. Return whether any was made."""
        effort, jobs = self.effort, []
        for phase in equilibrium.on(self.alloy):
            if not isinstance(branch := phase.branch, SampledBranch):
                continue
            state, wanted = branch.state, effort.reported if is_reported else 0.0
            if len(equilibrium.phases) > 1 and state.noise[:, 1:].std(axis=0).max() > effort.x_error:
                wanted = max(wanted, min(4 * state.sweeps, effort.longest))
            if phase in unproven:
                jobs.append(_Job(state.end, equilibrium.conditions, int(max(wanted, effort.reported)), branch))
            elif state.sweeps < wanted / 2:
                jobs.append(_Job(state.end, equilibrium.conditions, int(wanted), branch))
        if jobs:
            self._sample(jobs)
        return bool(jobs)

    def anchor(self, branch: SampledBranch) -> None:
        """Measure a branch's level absolutely."""
        self.free_energies.anchor(branch, self._absolute(branch.state, self.effort.ordinary))

    def _most_stable(self, conditions: np.ndarray) -> list[Phase]:
        """The phase that this lattice would have at some conditions, were it the only one."""
        tangent = lowest(self.free_energies.competitors(conditions), conditions)
        return Equilibrium.of(tangent, has_converged=False).phases

    def _was_challenged(self, kinds: frozenset, conditions: np.ndarray, phases: list[Phase]) -> bool:
        earlier = np.array([theirs for their_kinds, theirs in self._challenged if their_kinds == kinds])
        if not len(earlier):
            return False
        steps = earlier - conditions
        scaled = steps @ np.linalg.inv(scale_at(conditions))
        covariance = sum(phase.state.covariance for phase in phases)
        # Even phases that hardly respond to the chemical potentials may be overtaken within a few kT.
        lengths = np.einsum("si,ij,sj->s", steps, covariance, steps) + _CHALLENGE_HOLDS * np.square(scaled / 2).sum(1)
        return bool(((lengths < _CHALLENGE_HOLDS) & (np.abs(scaled[:, 0]) < _CHALLENGE_HOLDS_IN_T)).any())

    def _sample(self, jobs: Sequence[_Job]) -> int:
        """Make runs and add their states. Return how many of the phases that were followed did not survive."""
        failures = 0
        for job, state in zip(jobs, self.sampler.map(self._measure, jobs), strict=True):
            branch = self._instead_of_blind(self._add(state, job.origin), job.sweeps)
            if isinstance(job.origin, GroundBranch):
                job.origin.tried.append(branch)
                if _is_too_high(branch, job.origin):
                    self.anchor(branch)
            elif isinstance(job.origin, SampledBranch):
                failures += not self._has_survived(job.origin, branch)
        return failures

    def _instead_of_blind(self, new: SampledBranch, sweeps: int) -> SampledBranch:
        """A weak order hardly changes the slopes, so a cell that it does not fit shows its phase as disordered.

        Such a state gives way to the ordered one that it is linked to. If it is the `new` one, the ordered cell runs
        in its place. Return the branch that then stands for the new conditions.
        """
        linked = self.free_energies.linked_to(new)
        ordered = [other for other in linked if not other.handicap and is_blind_to(new.state, other.state.order)]
        if ordered:
            self.free_energies.retire(new)
            job = _Job(ordered[0].state.end, new.state.conditions, sweeps, ordered[0])
            new = self._add(self._measure(job, self.sampler.rng), job.origin)
        for other in self.free_energies.linked_to(new):
            if not new.handicap and is_blind_to(other.state, new.state.order):
                self.free_energies.retire(other)
        return new

    def _measure(self, job: _Job, rng: np.random.Generator) -> LatticeState:
        doublings = self.effort.doublings if job.sweeps == self.effort.ordinary else 0
        return measure(self.alloy, self.sampler, job.start, job.conditions, job.sweeps, doublings, rng)

    def _add(self, state: LatticeState, origin: Branch | None) -> SampledBranch:
        ground = self._new_ground(state) or self.free_energies.lowest_grounds(state.conditions, 1)[0]
        branch = self.free_energies.add(state, list(dict.fromkeys([origin or ground, ground])))
        if branch is None:
            branch = self.free_energies.add(state, anchor=self._absolute(state, self.effort.first_anchor))
        assert branch is not None
        return branch

    def _new_ground(self, state: LatticeState) -> GroundBranch | None:
        """Add the perfect crystal of a state whose order none of the ground states has, and return it.

        It may be a ground state that is too large for the search. Its phase then gets an exact free energy too.
        """
        symmetry = state.order.symmetry
        if symmetry in self._symmetries or self.alloy.sites.frozen or state.order.is_frozen:
            return None
        ordering = perfect_crystal(self.alloy, self.sampler, state)
        if ordering is None or ordering in self._orderings:
            return None
        self._symmetries.add(symmetry)
        self._orderings.add(ordering)
        ground = GroundBranch(self.alloy, self.cells, ordering, self.alloy.slopes_of(ordering))
        self.free_energies.add_ground(ground)
        return ground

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

    def _absolute(self, state: LatticeState, sweeps: int) -> Estimate:
        weights = self.alloy.weights(state.end.cell, state.conditions)
        found = absolute_free_energy(self.sampler, state.end, weights, sweeps)
        return Estimate(
            self.alloy.grand_potential(state.conditions, found.value), found.error / self.alloy.units_per_site
        )
