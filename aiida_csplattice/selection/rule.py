"""What a selection rule is given, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.selection.history import is_informed
from aiida_csplattice.selection.prospects import Prospects
from aiida_csplattice.selection.risk import Risk
from aiida_csplattice.selection.settings import SelectionSettings

TOO_FEW = "There are too few structures yet to trust the potential."


@dataclass(frozen=True, eq=False)
class Round:
    """All that one round knows. Masks and indices refer to the `prospects`."""

    potential: Potential
    history: Sequence[Record]
    settings: SelectionSettings
    window: CompositionWindow
    prospects: Prospects
    risk: Risk
    depths: np.ndarray
    """Draws of the depth below the known hull in eV/atom, (draws, prospects)."""

    @property
    def given_up(self) -> np.ndarray:
        """Whether each is at a composition that is no longer worked on, since the lattice does not hold there."""
        return self.risk.lost & self.settings.avoid_collapse

    @property
    def informed(self) -> bool:
        """Whether the fit has enough structures for a rule to stop on its word."""
        return is_informed(self.potential.lattice, self.history)

    def remaining_depth(self, among: np.ndarray) -> tuple[float, float]:
        """Return the mean depth of the deepest of some candidates, and its bound at the settings' confidence."""
        deepest = self.depths.max(axis=1, where=among, initial=0.0)
        return float(deepest.mean()), float(np.quantile(deepest, self.settings.confidence))


class Rule(Protocol):
    """A way to choose candidates and to stop."""

    @property
    def tolerance(self) -> float:
        """The depth in eV/atom that convergence vouches for; 0 if it vouches for none."""

    def still_open(self, among: np.ndarray) -> np.ndarray:
        """Return which of some unrelaxed candidates may be chosen: none, once the stopping rule is met."""

    def choose(self, open_: np.ndarray, count: int) -> list[tuple[int, str]]:
        """Return up to `count` of the open candidates, best first, each with its reason."""

    def failed_ground_states(self) -> np.ndarray:
        """Return which failed starts stand in the way of convergence."""

    def state(self, n_open: int) -> str:
        """Say in a sentence why the rule goes on, or with nothing open, why it stops."""
