"""Find an equilibrium: read it from the free energies, and sample wherever they do not yet settle it.

Each round takes the common tangent of what is known, and does the first of these that is needed:

1. It samples each phase on the tangent at the tangent's own conditions, or a step nearer to them.
2. It looks for a phase below the tangent.
3. It makes the phases on the tangent more precise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from aiida_csplattice.thermo.phases.branches import REACH, Branch, GroundBranch, Plane, SampledBranch
from aiida_csplattice.thermo.phases.compounds import CompoundBranch
from aiida_csplattice.thermo.phases.crystals import Crystals
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase
from aiida_csplattice.thermo.phases.lattice_phases import LatticePhases
from aiida_csplattice.thermo.phases.state import State
from aiida_csplattice.thermo.phases.tangent import Tangent, common_tangent, lowest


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
#: A tangent whose phases miss the composition by more than this has not found it.
_MISS = 0.002
#: The levels are fitted again for coexisting phases, once so many links are new.
_NEW_LINKS = 40


class Solver:
    """Equilibria among the phases of some `lattices` and some `compounds`. The first lattice has the lead `alloy`.

    All equilibria share the lattices' free energies, so each new one costs less, and no two disagree.
    """

    def __init__(self, lattices: Sequence[LatticePhases], compounds: Sequence[CompoundBranch] = ()) -> None:
        self.lattices = list(lattices)
        self.compounds = list(compounds)
        self.alloy = lattices[0].alloy
        self.sampler = lattices[0].sampler
        grounds = [ground for lattice in lattices for ground in lattice.free_energies.grounds]
        self.crystals = Crystals([*grounds, *compounds])
        self._found: list[tuple[np.ndarray, np.ndarray]] = []  # the composition and conditions of each equilibrium

    @property
    def has_one_source(self) -> bool:
        """Whether all phases are of one lattice."""
        return len(self.lattices) == 1 and not self.compounds

    def lattice_of(self, phase: Phase) -> LatticePhases:
        """Return the lattice of a phase that is no compound."""
        return next(lattice for lattice in self.lattices if lattice.alloy is phase.state.source)

    def states_at(self, beta: float) -> list[State]:
        """Return every run of a temperature that counts as a phase."""
        sampled = (branch for lattice in self.lattices for branch in lattice.free_energies.sampled)
        sound = (branch.state for branch in sampled if not (branch.is_retired or branch.handicap))
        return [state for state in sound if state.conditions[0] == beta]

    def fit(self, unless_fewer_than: int = 1) -> None:
        """Fit the levels of each lattice's free energies again, unless too few of its links are new."""
        for lattice in self.lattices:
            lattice.free_energies.fit(unless_fewer_than)

    def at_composition(self, beta: float, x: np.ndarray, precision: Precision = REPORTING) -> Equilibrium:
        """Return the equilibrium of a composition."""
        return self._settle(self._guess(beta, x), x, precision)

    def at_conditions(self, conditions: np.ndarray, precision: Precision = REPORTING) -> Equilibrium:
        """Return the stable phase at given chemical potentials."""
        return self._settle(conditions, None, precision)

    def read(self, beta: float, x: np.ndarray) -> Equilibrium:
        """Return the equilibrium of a composition as the free energies now give it, with no sampling."""
        tangent = self._tangent(self._guess(beta, x), x)
        return Equilibrium.of(tangent, has_converged=not self._stale(tangent, MAPPING))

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
            equilibrium = Equilibrium.of(tangent, has_converged=True)
            if sum(lattice.challenge(equilibrium) for lattice in self.lattices):
                continue
            if refinements < _MOST_REFINEMENTS and self._refine(equilibrium, precision):
                refinements += 1
                continue
            has_converged = tangent.miss < _MISS and not self._unproven(equilibrium)
            break
        equilibrium = Equilibrium.of(tangent, has_converged=has_converged)
        self._found.append((equilibrium.x, conditions))
        return equilibrium

    def _guess(self, beta: float, x: np.ndarray) -> np.ndarray:
        """The chemical potentials of the nearest equilibrium so far, or else those at 0 K."""
        if not self._found:
            conditions = beta * np.append(1.0, np.zeros(len(x)))
            if self.alloy.sites.frozen:
                self._approach(self.crystals.all, conditions, {})
            return conditions
        compositions, known = map(np.array, zip(*self._found, strict=True))
        offsets = np.square(compositions - x).sum(axis=1) + np.square(np.log(known[:, 0] / beta))
        nearest = known[len(known) - 1 - offsets[::-1].argmin()]
        return np.append(beta, nearest[1:] * beta / nearest[0])

    def _competitors(self, conditions: np.ndarray, besides: Sequence[Branch] = ()) -> list[Branch]:
        """The branches of all sources that may be stable near some conditions. The crystals `besides` count too."""
        found: list[Branch] = []
        for lattice in self.lattices:
            grounds = [each for each in besides if isinstance(each, GroundBranch) and lattice.owns(each)]
            found += lattice.free_energies.competitors(conditions, grounds)
        return [*found, *self.compounds]

    def _tangent(self, conditions: np.ndarray, x: np.ndarray | None) -> Tangent:
        """The tangent of all branches. Which compete depends on the conditions, so the two are found in turn."""
        if x is None:
            return lowest(self._competitors(conditions), conditions)
        # The crystals around the composition keep the search bounded.
        around = [] if self.alloy.sites.frozen else self.crystals.around(x)
        competing = self._competitors(conditions, around)
        seen = list(competing)
        for _ in range(_MOST_SELECTIONS):
            # What competed before still bounds φ, which keeps the search from going back and forth.
            former = [branch for branch in dict.fromkeys([*seen, *around]) if branch not in competing]
            planes = [Plane(b) for b in former if isinstance(b, SampledBranch) and b.distance(conditions) > REACH]
            grounds = [b for b in former if isinstance(b, GroundBranch) and not b.was_tried(conditions)]
            tangent = common_tangent([*competing, *planes, *grounds], conditions, x)
            conditions, before = tangent.conditions, competing
            competing = self._competitors(conditions, tangent.branches)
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
        """Sample some phases nearer to the conditions. Return how many did not survive that, or had overshot."""
        by_lattice = [(lattice, list(filter(lattice.owns, stale))) for lattice in self.lattices]
        return sum(lattice.approach(own, conditions, steps) for lattice, own in by_lattice if own)

    def _unproven(self, equilibrium: Equilibrium) -> list[Phase]:
        return equilibrium.unproven(min(lattice.effort.reported for lattice in self.lattices) / 2)

    def _refine(self, equilibrium: Equilibrium, precision: Precision) -> bool:
        """Make longer runs or better anchors where the result needs them. Return whether any was made."""
        phases, is_reported = equilibrium.phases, precision.is_reported
        sampled = {phase.branch: phase for phase in phases if isinstance(phase.branch, SampledBranch)}
        if not sampled or (len(phases) == 1 and not is_reported):
            return False
        if len(phases) > 1 and not equilibrium.is_established:  # which no precision would change
            return False
        unproven = self._unproven(equilibrium)
        if sum(lattice.lengthen(equilibrium, unproven, is_reported=is_reported) for lattice in self.lattices):
            return True

        self.fit(unless_fewer_than=_NEW_LINKS)
        errors = np.array([phase.branch.errors for phase in phases])
        errors_that_matter = errors if is_reported else errors - errors.mean(axis=0)
        vaguest = max(sampled, key=lambda branch: float(np.square(branch.errors).mean()))
        lattice = self.lattice_of(sampled[vaguest])
        if np.sqrt(np.square(errors_that_matter).mean(axis=1)).max() <= lattice.effort.level_error:
            return False
        lattice.anchor(vaguest)
        return True
