"""The crystal structures that the elements are known to have, at room temperature and pressure."""

from ase import Atoms
from ase.data import atomic_numbers, reference_states

from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.mapping import MappingLimits, map_structure
from aiida_csplattice.lattice.named import NAMES
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice

_SIMPLE = ("bcc", "fcc", "hcp", "sc", "diamond", "bct", "rhombohedral")
# Wide enough for the c/a of zinc, and too narrow for one simple lattice to pass as another.
_SAME_LATTICE = MappingLimits(max_strain=0.12, max_displacement=0.1)


def known_structure(element: str) -> str | None:
    """Return the name of an element's known structure, or None if it is too complex to build from a table."""
    state = reference_states[atomic_numbers[element]] or {}
    # The table lists the chains of Se and Te as hcp, with a basis of None.
    return state["symmetry"] if state.get("symmetry") in _SIMPLE and state.get("basis", ()) is not None else None


def pure_elements(lattice: Lattice) -> list[str]:
    """Return the elements that can fill a bulk lattice alone. No bulk phase competes with a slab or a sheet."""
    if not lattice.pbc[2]:
        return []
    counts = element_counts(lattice, end_members(lattice))
    alone = counts[(counts > 0).sum(axis=1) == 1].any(axis=0)
    return [element for element, is_alone in zip(lattice.elements, alone, strict=True) if is_alone]


def other_ground_states(lattice: Lattice) -> dict[str, tuple[str, Atoms]]:
    """Return the name and crystal of each of `pure_elements`' known structure, where the lattice is not it."""
    found = {}
    for element in pure_elements(lattice):
        name = known_structure(element)
        if name is None or name == lattice.name:
            continue
        from ase.build import bulk  # slow to load, and most campaigns never get here

        if lattice.name in NAMES or map_structure(lattice, bulk(element), limits=_SAME_LATTICE).ordering is None:
            found[element] = name, bulk(element)
    return found
