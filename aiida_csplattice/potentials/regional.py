"""The error that a guide leaves in each region of compositions.

A guide can be excellent for one chemistry and poor for another, and a fit's noise is an average over both. So each
region gets a further error, which the training structures in it must disprove. A region holds the orderings that have
at least some share of one species, which keeps the regions few however many species there are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.shares import active_sublattices, mixings, species_shares
from aiida_csplattice.potentials.values import checked_numbers

# The shares at which regions begin. A narrower region would cost runs to test, and hold few orderings.
_EDGES = np.linspace(0, 0.65, 14)
_ROUNDING = 1e-9  # of a share that lies on an edge
# The errors that a region may have, in eV per site that has a choice of species, and their prior probabilities.
# A region with no training structure gets their root mean square, which is 21 meV.
_ERRORS = np.array([0.0, 0.002, 0.005, 0.01, 0.02, 0.04])
_PRIOR = np.array([0.45, 0.05, 0.05, 0.1, 0.1, 0.25])
# What a structure counts for as evidence. Its left-out error flatters, since the fit's prior was tuned with it, and
# since a guide makes much the same error for all structures of one composition.
_CREDIT = 0.5
_LIKELY = 0.8  # the quantile of a region's error that a campaign must rule out before it stops
_TAIL = 8.0  # degrees of freedom of the errors' Student distribution, so that one strained cell condemns no region


@dataclass(frozen=True, eq=False)
class RegionalErrors:
    """Errors in eV per primitive cell, with a row for each species of each sublattice and a column for each edge.

    `stds` are the root mean squares, which error bars need. Once a region has passed a few tests, they come from a
    small chance of a large error. The `likely` errors leave that chance out, or a campaign would test it without end.
    """

    stds: np.ndarray
    likely: np.ndarray

    @classmethod
    def estimate(cls, lattice: Lattice, orderings: Sequence[Ordering], errors: np.ndarray, stds: np.ndarray) -> Self:
        """Weigh each possible error by the `errors` and `stds` of orderings that were predicted from the others."""
        tested = np.isfinite(errors)
        possible = _ERRORS * len(lattice.active)
        variances = stds[tested, None] ** 2 + np.outer(_mixed(lattice, orderings)[tested], possible**2)
        squares = errors[tested, None] ** 2 / variances
        log_likelihoods = -np.log(variances) / 2 - (_TAIL + 1) / 2 * np.log1p(squares / _TAIL)

        evidence = np.einsum("nse,np->sep", _inside(lattice, orderings)[tested], log_likelihoods)
        chances = softmax(np.log(_PRIOR) + _CREDIT * evidence, axis=-1)
        spread = np.sqrt(chances @ possible**2)
        quantile = possible[np.argmax(np.cumsum(chances, axis=-1) >= _LIKELY, axis=-1)]
        return cls(spread, np.minimum(quantile, spread))

    def variances(self, lattice: Lattice, orderings: Sequence[Ordering]) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole variance of each ordering and its likely part, from the worst region that it lies in."""
        inside, mixed = _inside(lattice, orderings), _mixed(lattice, orderings)
        whole = np.max(inside * self.stds, axis=(1, 2))
        likely = np.max(inside * self.likely, axis=(1, 2))
        return whole**2 * mixed, likely**2 * mixed

    def scaled(self, factor: float) -> Self:
        """Return the errors with `factor` times the variance."""
        return type(self)(np.sqrt(factor) * self.stds, np.sqrt(factor) * self.likely)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {"stds_eV": self.stds.tolist(), "likely_eV": self.likely.tolist()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], lattice: Lattice) -> Self:
        """Undo `to_dict`, raising `ValueError` for what does not fit the lattice."""
        shape = (sum(map(len, active_sublattices(lattice))), len(_EDGES))
        stds, likely = (checked_numbers(stored[name], shape, name) for name in ("stds_eV", "likely_eV"))
        if (likely < 0).any() or (likely > stds).any():
            raise ValueError("a region's likely error must lie between 0 and its standard deviation")
        return cls(stds, likely)


def _inside(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return (orderings, species, edges): whether each ordering lies in each region."""
    shares = np.hstack(species_shares(lattice, orderings))
    return shares[:, :, None] >= _EDGES - _ROUNDING


def _mixed(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return how much of a region's variance each ordering has. An end member has none: its energy is the zero."""
    return np.minimum(mixings(lattice, orderings).sum(axis=1), 1.0)
