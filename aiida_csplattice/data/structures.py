"""Structure nodes, and the start or imported record that each carries as its attribute ``csplattice``."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from ase import Atoms

from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.lattice.slabs import fix_atoms, fixed_mask

TAG = "csplattice"
_FIXED = "fixed"  # for each site, whether it is held along x, y and z


def structure_node(atoms: Atoms) -> orm.StructureData:
    """Return an unstored node with the atoms in their order, their periodic directions and which of them are fixed."""
    node = orm.StructureData(ase=Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc))
    if atoms.constraints and (fixed := fixed_mask(atoms)).any():
        node.base.attributes.set(_FIXED, fixed.tolist())
    return node


def tagged_structure(item: Start | Record) -> orm.StructureData:
    """Return an unstored node of the item's crystal, sorted by element, that carries its other fields."""
    atoms = item.crystal
    order = sorted(range(len(atoms)), key=atoms.get_chemical_symbols().__getitem__)
    arranged = Atoms(atoms.numbers[order], atoms.positions[order], cell=atoms.cell, pbc=atoms.pbc)
    fix_atoms(arranged, fixed_mask(atoms)[order])
    node = structure_node(arranged)
    node.base.attributes.set(TAG, item.to_dict())
    return node


def start_of(structure: orm.StructureData) -> Start:
    """Return the start that a node carries, without its atoms."""
    return Start.from_dict(structure.base.attributes.get(TAG))


def record_of(structure: orm.StructureData) -> Record:
    """Return the record that an imported node carries, without its atoms."""
    return Record.from_dict(structure.base.attributes.get(TAG), structure=structure.uuid)


def atoms_from_attributes(attributes: Mapping[str, Any]) -> Atoms:
    """Return the crystal of a `StructureData` from its attributes; far quicker than loading the node."""
    symbols = {kind["name"]: kind["symbols"][0] for kind in attributes["kinds"]}
    sites = attributes["sites"]
    atoms = Atoms(
        [symbols[site["kind_name"]] for site in sites],
        [site["position"] for site in sites],
        cell=attributes["cell"],
        pbc=[attributes[f"pbc{axis}"] for axis in "123"],
    )
    if _FIXED in attributes:
        fix_atoms(atoms, attributes[_FIXED])
    return atoms


def atoms_of(structure: orm.StructureData) -> Atoms:
    """Return a node's crystal, with its periodic directions and fixed atoms."""
    return atoms_from_attributes(structure.base.attributes.all)


def link_label(number: int) -> str:
    """Return the label under which a numbered structure is linked."""
    return f"s{number:05d}"
