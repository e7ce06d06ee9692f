"""The part of a result's error that comes from the potential, which is usually the larger part.

To first order, a change of the potential changes a phase's free energy by the mean change of its energy. So the
posterior of a few frames' energies gives the error of a free energy.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.potentials.mixing import EndMemberZero
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium
from aiida_csplattice.thermo.phases.solver import Solver
from aiida_csplattice.thermo.phases.state import State

#: A transition's error compares the states at so many times its temperature, and at that share of it.
_EITHER_SIDE = 1.1
#: The frames of a state whose energies are taken.
_FRAMES = 2


class Doubt(NamedTuple):
    """The error of a mixing energy in eV per mixing site, as a `Posterior` has it."""

    factor: np.ndarray
    noise: float

    @property
    def std(self) -> float:
        """The standard deviation."""
        return float(np.hypot(np.linalg.norm(self.factor), self.noise))


class PotentialError:
    """The posterior of an alloy's potential, for its phases. All errors are 0 if it has none."""

    def __init__(self, alloy: Alloy) -> None:
        self.alloy = alloy
        self.zero = EndMemberZero(alloy.potential)
        self._of_state: dict[State, Doubt] = {}

    def of_state(self, state: State) -> Doubt:
        """Return the doubt about a state's mixing energy."""
        if self.alloy.potential.uncertainty is None:
            return Doubt(np.zeros(0), 0.0)
        if state not in self._of_state:
            known = self.zero.posterior([state.end.cell.ordering(frame) for frame in state.frames[-_FRAMES:]])
            count = self.alloy.sites.count
            self._of_state[state] = Doubt(known.factor.mean(axis=0) / count, float(known.noise.mean()) / count)
        return self._of_state[state]

    def of(self, equilibrium: Equilibrium) -> Doubt:
        """Return the doubt about an equilibrium's mixing free energy."""
        factors, noises = zip(*(self.of_state(phase.state) for phase in equilibrium.phases), strict=True)
        return Doubt(equilibrium.amounts @ np.array(factors), float(equilibrium.amounts @ noises))

    def of_transition(self, solver: Solver, beta: float, x: np.ndarray) -> float:
        """Return the relative error of a transition's temperature.

        By Clausius and Clapeyron, it is the relative error of the difference in energy between the two sides.
        """
        if self.alloy.potential.uncertainty is None:
            return 0.0
        hot, cold = solver.read(beta / _EITHER_SIDE, x), solver.read(beta * _EITHER_SIDE, x)
        above, below = self.of(hot), self.of(cold)
        difference = Doubt(above.factor - below.factor, above.noise - below.noise)
        return min(difference.std / (abs(hot.energy - cold.energy) + 1e-12), 1.0)
