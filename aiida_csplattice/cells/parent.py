"""Find the lattice that an ordered structure decorates, from the structure alone."""

import numpy as np
import spglib
from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import NON_METALS
from aiida_csplattice.lattice.checks import MAX_SITES
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.symmetry import call_spglib

#: In Å. A relaxed atom lies up to this far from the image of its partner in another primitive cell.
_TOLERANCES = (0.05, 0.2, 0.4, 0.7)
#: A mapping that fails is slow, so the likeliest lattices are tried first.
_COMMONEST_FIRST = ("fcc", "bcc", "hcp", "diamond", "sc")
#: The most atoms whose symmetry is searched for. spglib's work grows with their square.
_MOST_ATOMS = 3000


def parent_lattice(atoms: Atoms) -> Lattice:
    """Return the lattice of a structure with no vacancies. Its scale is still to be set.

    An alloy is tried on the lattices that have names. Otherwise metals count as one kind of atom and non-metals as
    another, and the primitive cell of that crystal is the lattice. A site allows the elements found on its like.
    """
    elements = sorted(set(atoms.get_chemical_symbols()))
    is_anion = np.isin(atoms.get_chemical_symbols(), NON_METALS)
    is_compound = is_anion.any() and not is_anion.all()
    searches = (_by_symmetry, _by_name) if is_compound else (_by_name, _by_symmetry)
    for search in searches:
        if (lattice := search(atoms, elements, is_anion)) is not None:
            return lattice
    raise InputError("The structure's lattice is not recognised. Give it with --lattice, as a name or a file.")


def _by_name(atoms: Atoms, elements: list[str], _: np.ndarray) -> Lattice | None:
    lattices = (named_lattice(name, elements) for name in _COMMONEST_FIRST)
    return next((lattice for lattice in lattices if map_structure(lattice, atoms).ordering is not None), None)


def _by_symmetry(atoms: Atoms, _: list[str], is_anion: np.ndarray) -> Lattice | None:
    if len(atoms) > _MOST_ATOMS:
        return None
    crystal = (atoms.cell[:], atoms.get_scaled_positions(), is_anion.astype(int))
    found = [call_spglib(spglib.get_symmetry_dataset, crystal, symprec=tolerance) for tolerance in _TOLERANCES]
    best = min(
        filter(None, found), key=lambda each: (each.mapping_to_primitive.max(), -len(each.rotations)), default=None
    )
    if best is None or best.mapping_to_primitive.max() >= MAX_SITES:
        return None
    symbols, positions, allowed = np.array(atoms.get_chemical_symbols()), [], []
    fractional = atoms.positions @ np.linalg.inv(best.primitive_lattice)
    for site in range(best.mapping_to_primitive.max() + 1):
        members = np.flatnonzero(best.mapping_to_primitive == site)
        offsets = fractional[members] - fractional[members[0]]
        positions.append(fractional[members[0]] + (offsets - np.rint(offsets)).mean(axis=0))
        allowed.append(set(symbols[best.crystallographic_orbits == best.crystallographic_orbits[members[0]]].tolist()))
    lattice = Lattice.create(best.primitive_lattice, positions, allowed, name=best.international)
    return lattice if lattice.active else None
