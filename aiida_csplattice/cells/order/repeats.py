"""The orderings of a large cell that repeat a small one. Annealing seldom finds them, and the lowest often is one."""

from collections.abc import Iterator

import numpy as np

from aiida_csplattice.cells.crystal import CellContent
from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.order.counting import count_distinct
from aiida_csplattice.cells.order.enumeration import Enumeration
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.sites import transform_sites
from aiida_csplattice.lattice.supercell_choice import fitting_operations
from aiida_csplattice.lattice.supercells import distinct_supercells, hnf_matrix, supercell_sites, wrap_sites

#: The most primitive cells of a small cell. Larger ones have too many shapes and orderings to list.
_LARGEST = 16


def repeating_rows(cell: Cell, most: int) -> Iterator[np.ndarray]:
    """Yield batches of rows that repeat smaller cells with the same occupancies, the smallest first, up to `most`."""
    content, lattice = cell.content, cell.lattice
    common_factor = int(np.gcd.reduce([content.ncells, *np.concatenate(content.filling)]))
    sites = supercell_sites(cell.hnf, lattice.nsites)[cell.free]
    smallest = content.ncells // common_factor
    for ncells in range(smallest, min(_LARGEST, content.ncells - 1) + 1, smallest):
        if content.ncells % ncells:
            continue
        filling = [counts * ncells // content.ncells for counts in content.filling]
        small_content = CellContent(content.crystal, content.given, ncells, filling)
        for hnf in distinct_supercells(lattice, ncells):
            operations = fitting_operations(lattice, cell.supercell, Ordering(hnf, b""))
            if not len(operations):
                continue
            small = Cell.of_content(small_content, hnf_matrix(hnf))
            most -= count_distinct(small)[0]
            if most < 0 or not Enumeration(small).is_possible:
                return
            places = small.places[wrap_sites(hnf, lattice.nsites, transform_sites(lattice, sites)[operations[0]])]
            yield from (rows[:, places] for rows, _ in Enumeration(small) if len(rows))
