"""The cells that an alloy is sampled in. A free energy is per site, so each phase may have a cell of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.supercell_choice import (
    cell_count,
    common_supercell,
    ranked_supercells,
    reduced,
    supercell_of_about,
)
from aiida_csplattice.lattice.supercells import hnf_matrix
from aiida_csplattice.thermo.sampling.cell import Cell
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.order import Symmetry

#: The mixing sites of the Ising model's default cell, by dimension. A slower potential gets this times its speed to a
#: power. A plane has fewer, since its edge is long and a run must be as long as the square of that.
_SITES, _SITES_BY_SPEED = {1: 2304, 2: 2304, 3: 4096}, 0.4
#: A cell repeats its unit at least so many times. Each number is tried in turn, and leaves room for fewer orderings.
_REPEATS = (4, 12, 40, 200)
#: A cell is near its size, and nearly cubic, to within this ratio.
_NEAR = 1.4
#: The smaller of the two cells that locate a critical point has about so many mixing sites.
_SMALL_SITES = 230
#: An even cell also fits the usual orders that appear only on heating.
_EVEN = 2 * np.eye(3, dtype=np.int64)


class Cells:
    """The `main` cell, and others for the ground states that do not fit it.

    The main cell is the `matrix` that the user gives, or has exactly `ncells` primitive cells, or else is chosen here.
    It fits as many of the `wishes` as it can, in their order.
    """

    def __init__(
        self, model: Model, wishes: Sequence[Ordering], ncells: int | None = None, matrix: np.ndarray | None = None
    ) -> None:
        self.model = model
        self.is_given = ncells is not None or matrix is not None
        if matrix is not None:
            if not model.fits_in(matrix):
                raise self._too_small(cell_count(matrix))
        elif ncells is not None:
            matrix = self._of_exactly(ncells, wishes)
        else:
            wanted = _SITES[model.dimensions] * model.speed**_SITES_BY_SPEED / model.sites.count
            compounds = [hnf_matrix(wish.hnf) for wish in wishes if wish.ncells > 1]
            matrix = self._of_about(wanted, [*compounds[:1], _EVEN, *compounds[1:]])
        self.main = Cell(model, matrix)
        self.all = [self.main]

    def fitting(self, ordering: Ordering) -> Cell:
        """Return a cell that an ordering repeats in: one that there is, or else a new one of about the same size."""
        for cell in self.all:
            if cell.fits(ordering):
                return cell
        self.all.append(Cell(self.model, self._of_about(self.main.ncells, [hnf_matrix(ordering.hnf), _EVEN])))
        return self.all[-1]

    def pair_for(self, symmetry: Symmetry, ordering: Ordering | None = None) -> tuple[Cell, Cell]:
        """Return a small cell that fits an order and an ordering, and that cell doubled along each direction."""
        wishes = [hnf_matrix(symmetry.supercell), *([hnf_matrix(ordering.hnf)] if ordering else [])]
        small = self._multiple(_SMALL_SITES / self.model.sites.count, wishes, np.inf)
        doubling = np.diag([2 if axis < self.model.dimensions else 1 for axis in range(3)])
        return Cell(self.model, small), Cell(self.model, doubling @ small)

    def _of_about(self, ncells: float, wishes: list[np.ndarray]) -> np.ndarray:
        """A cell that fits the first of the `wishes`, and as many more as leave it near its size and nearly cubic."""
        for repeats in _REPEATS:
            matrix = self._multiple(ncells, wishes, ncells / repeats)
            edges = reduced(self.model.lattice, matrix, self.model.dimensions)[1]
            if max(edges.max() / edges.min(), ncells / cell_count(matrix), cell_count(matrix) / ncells) <= _NEAR:
                break
        return matrix

    def _multiple(self, ncells: float, wishes: list[np.ndarray], largest_unit: float) -> np.ndarray:
        model = self.model
        shape: dict[str, Any] = {"axes": model.axes, "dimensions": model.dimensions}
        unit = common_supercell(model.lattice, wishes, largest_unit, **shape)
        return supercell_of_about(model.lattice, ncells, multiple_of=unit, is_allowed=model.fits_in, **shape)

    def _of_exactly(self, ncells: int, wishes: Sequence[Ordering]) -> np.ndarray:
        model = self.model
        compounds = [wish for wish in wishes if wish.ncells > 1]
        ranked = ranked_supercells(
            model.lattice,
            ncells,
            fits=compounds,
            is_allowed=model.fits_in,
            axes=model.axes,
            dimensions=model.dimensions,
        )
        if not ranked:
            raise self._too_small(ncells)
        return ranked[0]

    def _too_small(self, ncells: int) -> InputError:
        nsites, least = self.model.lattice.nsites, cell_count(self._of_about(1, []))
        return InputError(
            f"A cell of {ncells * nsites} sites is too small for this potential: a site would interact with its own "
            f"periodic image. One of {least * nsites} sites is large enough."
        )
