"""Read the sites of a lattice from a file of any supported format."""

from pathlib import Path
from typing import Any

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.atat import parse_atat
from aiida_csplattice.io.entries import Entry
from aiida_csplattice.io.extxyz import read_xyz
from aiida_csplattice.io.limits import MAX_LATTICE_BYTES
from aiida_csplattice.io.names import text_format
from aiida_csplattice.io.sites import Sites
from aiida_csplattice.io.structures import casm_sites, is_pymatgen, parse_cif, parse_poscar, pymatgen_sites
from aiida_csplattice.io.text import parse_json, read_text
from aiida_csplattice.lattice.parent import Lattice


def read_sites(path: Path) -> Sites:
    """Return the sites in a CIF, ``lat.in``, ``prim.json``, pymatgen JSON, POSCAR or extended XYZ file."""
    text = read_text(path, limit=MAX_LATTICE_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    kind = text_format(path, text)
    values = parse_json(text, str(path)) if kind == "json" else None
    frames = list(read_xyz(path)) if kind == "xyz" else []
    try:
        if kind == "json":
            return _json_sites(values)
        if kind == "cif":
            return _only(parse_cif(text))
        if kind == "xyz":
            frame = _only(frames)
            if not isinstance(frame, Entry):
                raise InputError(frame.reason)
            return Sites.from_atoms(frame.atoms)
        return Sites.from_atoms(parse_poscar(text)) if kind == "poscar" else parse_atat(text)
    except InputError as error:
        read_as = " (read as an ATAT lat.in)" if kind is None else ""
        raise InputError(f"{path}{read_as}: {str(error).rstrip('.')}.") from None


def _only(found: list[Any]) -> Any:
    if len(found) != 1:
        raise InputError(f"it holds {len(found)} structures, and a lattice file needs one")
    return found[0]


def _json_sites(values: Any) -> Sites:
    if isinstance(values, dict) and ("basis" in values or "lattice_vectors" in values):
        return casm_sites(values)
    if isinstance(values, dict) and "allowed" in values:
        lattice = Lattice.from_dict(values)
        return Sites(np.array(lattice.cell), np.array(lattice.positions), lattice.allowed)
    if isinstance(values, dict) and is_pymatgen(values):
        return pymatgen_sites(values.get("structure", values))
    raise InputError("it is neither a CASM prim.json nor a pymatgen structure")
