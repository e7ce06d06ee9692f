"""What a campaign's composition window means for its lattice and for the size of its cells."""

from contextlib import suppress
from dataclasses import replace

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.constraints import distinct_rows, whole_row
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sizes import default_max_atoms

MAX_FREE_SITES = 128  # a campaign's cells may have more atoms than this only if the rest are spectators
#: In atoms. It holds 3×3 cells of four layers with an adsorbate. DFT on a larger slab is for the user to ask for.
_AFFORDABLE_SLAB = 48


def campaign_region(
    lattice: Lattice, composition: str | None, max_atoms: int, *, is_default: bool = False
) -> tuple[Lattice, int]:
    """Return the lattice and the `max_atoms` that a new campaign runs with, or refuse one with nothing to search.

    On a compound, the window becomes part of the lattice, so that its corners are the end members. A limit that is
    no linear equation does so only if its corners fit in `max_atoms`. A plain alloy keeps its elements as the zero,
    and a slab its clean and its fully covered surface. If `max_atoms` `is_default`, a surface is sized by its sites.
    """
    if not lattice.active:
        raise InputError("No site of the lattice has a choice of species. Name at least two elements.")
    if is_default:
        max_atoms = default_max_atoms(lattice, max_atoms, affordable=_AFFORDABLE_SLAB)
    free = lattice.max_cells(max_atoms) * len(lattice.active)
    if min(max_atoms, free) > MAX_FREE_SITES:
        raise InputError(
            f"max_atoms is {max_atoms}, which makes {free} sites to order. The limit of a campaign is {MAX_FREE_SITES}."
        )
    window = CompositionWindow.parse(composition, lattice)
    max_atoms = window.atoms_needed(lattice, max_atoms)
    if composition is not None and len(set(lattice.allowed)) > 1 and lattice.geometry != "slab":
        lattice = _restricted(lattice, window, max_atoms)
    # A cell of the lattice is the least that a campaign can look at, however full it is.
    members = [member for member in end_members(lattice) if member.ncells == 1]
    return lattice, max(max_atoms, int(element_counts(lattice, members).sum(axis=1).max(initial=0)))


def _restricted(lattice: Lattice, window: CompositionWindow, max_atoms: int) -> Lattice:
    bounded = replace(lattice, composition_limits=distinct_rows(map(whole_row, window.inequalities)))
    with suppress(InputError):  # a corner needs too large a cell, or there are too many
        if element_counts(bounded, end_members(bounded)).sum(axis=1).max() <= max_atoms:
            return bounded
    equations = [row for row in window.rows if tuple(-n for n in row) in window.rows]
    return replace(lattice, composition_limits=distinct_rows([*lattice.composition_limits, *equations]))
