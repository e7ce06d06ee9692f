"""How large the cells of a search or a campaign are by default."""

from aiida_csplattice.lattice.parent import Lattice

#: p(2×2) is the commonest pattern on a surface, so the default reaches it whatever the slab.
_FEWEST_SURFACE_CELLS = 4


def default_max_atoms(lattice: Lattice, size: int, *, affordable: int) -> int:
    """Return `max_atoms` for a user who gave none.

    In a crystal, the default `size` counts atoms. On a surface or a sheet it counts the sites with a choice of
    species, so that the substrate does not use it up. Beyond four surface cells, it stops at `affordable` atoms.
    """
    if lattice.geometry == "bulk" or not lattice.active:
        return size
    cells = min(size // len(lattice.active), affordable // lattice.nsites)
    if len(lattice.active) * _FEWEST_SURFACE_CELLS <= 2 * size:  # or else the lattice's own cell is large already
        cells = max(cells, _FEWEST_SURFACE_CELLS)
    return max(size, max(cells, 1) * lattice.nsites)
