"""Read the sites of a lattice from a file of any supported format, or from a structure in memory."""

from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.limits import MAX_LATTICE_BYTES
from aiida_csplattice.io.structures.atat import parse_atat
from aiida_csplattice.io.structures.cif import parse_cif
from aiida_csplattice.io.structures.extxyz import parse_frames
from aiida_csplattice.io.structures.json_formats import casm_sites, is_pymatgen, pymatgen_sites
from aiida_csplattice.io.structures.names import text_format
from aiida_csplattice.io.structures.single import parse_poscar
from aiida_csplattice.io.structures.sites import Sites
from aiida_csplattice.io.text import parse_json, read_text
from aiida_csplattice.lattice.parent import Lattice


def read_sites(path: Path) -> Sites | Lattice:
    """Return the sites in a CIF, ``lat.in``, ``prim.json``, pymatgen JSON, POSCAR or extended XYZ file, or the
    lattice that a JSON file stores."""
    text = read_text(path, limit=MAX_LATTICE_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    kind = text_format(path, text)
    values = parse_json(text, str(path)) if kind == "json" else None
    try:
        if kind == "json":
            return _json_sites(values)
        if kind == "cif":
            return _only(parse_cif(text))
        if kind == "xyz":
            return Sites.from_atoms(_only(list(parse_frames(text))))
        return Sites.from_atoms(parse_poscar(text)) if kind == "poscar" else parse_atat(text)
    except InputError as error:
        read_as = " (read as an ATAT lat.in)" if kind is None else ""
        raise InputError(f"{path}{read_as}: {str(error).rstrip('.')}.") from None


def structure_sites(structure: Any) -> Sites:
    """Return the sites of ASE `Atoms` or of a pymatgen `Structure`."""
    if isinstance(structure, Atoms):
        return Sites.from_atoms(structure)
    values = structure.as_dict() if hasattr(structure, "as_dict") else None
    if not (isinstance(values, dict) and is_pymatgen(values)):
        raise InputError(
            f"A lattice is a name such as bcc, a file, ASE Atoms or a pymatgen Structure, not {structure!r:.60}."
        )
    return pymatgen_sites(values.get("structure", values))


def _only(found: list[Any]) -> Any:
    if len(found) != 1:
        raise InputError(f"it holds {len(found)} structures, and a lattice file needs one")
    if isinstance(found[0], InputError):
        raise found[0]
    return found[0]


def _json_sites(values: Any) -> Sites | Lattice:
    if isinstance(values, dict) and ("basis" in values or "lattice_vectors" in values):
        return casm_sites(values)
    if isinstance(values, dict) and "allowed" in values:
        lattice = Lattice.from_dict(values)
        return lattice if values["format_version"] > 1 else Sites(lattice.cell, lattice.positions, lattice.allowed)
    if isinstance(values, dict) and is_pymatgen(values):
        return pymatgen_sites(values.get("structure", values))
    raise InputError("it is neither a CASM prim.json nor a pymatgen structure")
