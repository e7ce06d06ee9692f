"""The charge of each species on each site."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_csplattice.lattice.parent import Lattice

#: A net charge within this share of the cations' charge comes from rounding the occupancies to two digits.
_NEARLY_NEUTRAL = 0.015


@dataclass(frozen=True, eq=False)
class Ions:
    """Charges (basis, label) in units of e. An ion of variable valence may take any from `least` to `most`."""

    nominal: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of_lattice(cls, lattice: Lattice) -> Self | None:
        """Return the charges that a lattice gives its elements, if it has any."""
        if not lattice.charges:
            return None
        # The index -1, of a vacancy, takes the last row.
        ranges = np.array([*((least, most) for _, least, most in lattice.charges), (0.0, 0.0)])
        least, most = np.moveaxis(ranges[lattice.element_index], -1, 0)
        return cls((least + most) / 2, least, most)

    @property
    def balances(self) -> np.ndarray:
        """The condition that a cell can be neutral, as `Occupancies` takes it."""
        return np.array([-self.least, self.most])

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Return the charges with which a crystal of these shares is as nearly neutral as it can be.

        All ions of variable valence move from their nominal charge by the same share of their range.
        """
        net = (shares * self.nominal).sum()
        room = (self.least if net > 0 else self.most) - self.nominal
        available = abs((shares * room).sum())
        return self.nominal + room * min(abs(net) / available, 1.0) if available else self.nominal

    def net_charge(self, shares: np.ndarray) -> float:
        """Return the charge that is left in a primitive cell with these shares."""
        return round(float((shares * self.at(shares)).sum()), 9)

    def is_nearly_neutral(self, shares: np.ndarray) -> bool:
        """Whether the net charge is no more than rounded occupancies explain."""
        cations = (shares * np.abs(self.at(shares))).sum() / 2
        return bool(abs(self.net_charge(shares)) <= _NEARLY_NEUTRAL * cations)
