"""The part of a result's error that comes from the potential, which is usually the larger part.

To first order, a change of the potential changes a phase's free energy by the mean change of its energy. So the
posterior of a few frames' energies gives the error of a free energy.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.base import Posterior
from aiida_csplattice.potentials.mixing import EndMemberZero
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium
from aiida_csplattice.thermo.phases.solver import Solver
from aiida_csplattice.thermo.phases.state import LatticeState, State

#: A transition's error compares the states at so many times its temperature, and at that share of it.
_EITHER_SIDE = 1.1
#: The frames of a state whose energies are taken.
_FRAMES = 2


class Doubt(NamedTuple):
    """The error of a mixing energy in eV per unit, as a `Posterior` has it. Each lattice has its own `noise`."""

    factor: np.ndarray
    noise: np.ndarray

    @property
    def std(self) -> float:
        """The standard deviation."""
        return float(np.hypot(np.linalg.norm(self.factor), np.linalg.norm(self.noise)))


def _width(alloy: Alloy) -> int:
    """The columns of a `factor` that an alloy's energy and its vibrational entropy take."""
    posteriors = [alloy.potential.uncertainty, alloy.entropy and alloy.entropy.expansion.uncertainty]
    return sum(each.factor.shape[1] for each in posteriors if each)


class PotentialError:
    """The posteriors of a solver's potentials, for their phases. A compound's energy is taken to be exact.

    The potentials were fitted apart, so each has its own columns of a `factor`. Among the phases of one lattice, the
    errors of its end members cancel and are left out. Against another source they count in full.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        alloys = [lattice.alloy for lattice in solver.lattices]
        self.zeros = {alloy: EndMemberZero(alloy.potential, alloy.ground_states) for alloy in alloys}
        ends = np.cumsum([0, *map(_width, self.zeros)])
        self._columns = dict(zip(self.zeros, map(slice, ends, ends[1:]), strict=False))
        self._width = int(ends[-1])
        self.is_known = self._width > 0
        self._of_state: dict[State, Doubt] = {}

    def of_state(self, state: State) -> Doubt:
        """Return the doubt about a state's mixing energy, less T times any vibrational entropy."""
        factor, noise = np.zeros(self._width), np.zeros(len(self.zeros))
        if not isinstance(state, LatticeState) or not _width(state.source):
            return Doubt(factor, noise)
        if state not in self._of_state:
            alloy = state.source
            frames = [state.end.cell.ordering(frame) for frame in state.frames[-_FRAMES:]]
            known = self._of_energies(alloy, frames)
            own_factor, own_noise = known.factor.mean(axis=0), known.noise.mean()
            if alloy.entropy is not None:
                fitted = alloy.entropy.of_mixing if self.solver.has_one_source else alloy.entropy
                entropy, kt = fitted.spread(frames), 1 / state.conditions[0]
                own_factor = np.append(own_factor, -kt * entropy.factor.mean(axis=0))
                own_noise = np.hypot(own_noise, kt * entropy.noise.mean())
            units_per_cell = alloy.sites.count * alloy.units_per_site
            factor[self._columns[alloy]] = own_factor / units_per_cell
            noise[list(self.zeros).index(alloy)] = own_noise / units_per_cell
            self._of_state[state] = Doubt(factor, noise)
        return self._of_state[state]

    def _of_energies(self, alloy: Alloy, frames: list[Ordering]) -> Posterior:
        """In eV per primitive cell."""
        if self.solver.has_one_source:
            return self.zeros[alloy].posterior(frames)
        known = alloy.potential.posterior(frames)
        atoms = alloy.potential.atom_counts(frames) / [frame.ncells for frame in frames]
        return Posterior(known.mean * atoms, known.factor * atoms[:, None], np.hypot(known.noise, known.margin) * atoms)

    def of(self, equilibrium: Equilibrium) -> Doubt:
        """Return the doubt about an equilibrium's mixing free energy."""
        factors, noises = zip(*(self.of_state(phase.state) for phase in equilibrium.phases), strict=True)
        return Doubt(equilibrium.amounts @ np.array(factors), equilibrium.amounts @ np.array(noises))

    def of_transition(self, beta: float, x: np.ndarray) -> float:
        """Return the relative error of a transition's temperature.

        By Clausius and Clapeyron, it is the relative error of the difference in energy between the two sides.
        """
        if not self.is_known:
            return 0.0
        hot, cold = self.solver.read(beta / _EITHER_SIDE, x), self.solver.read(beta * _EITHER_SIDE, x)
        above, below = self.of(hot), self.of(cold)
        difference = Doubt(above.factor - below.factor, above.noise - below.noise)
        return min(difference.std / (abs(hot.energy - cold.energy) + 1e-12), 1.0)
