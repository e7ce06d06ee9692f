"""Read ``--supercell`` in any of its forms."""

from pathlib import Path
from typing import Any

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.files import read_sites, structure_sites
from aiida_csplattice.io.structures.names import user_path
from aiida_csplattice.lattice.given_supercell import is_written_supercell, matching_supercell, read_supercell
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.slabs import upright

#: ``AxBxC``, three or nine integers as text or as an array, a structure file, ASE `Atoms` or a pymatgen `Structure`.
SupercellSpec = Any


def load_supercell(lattice: Lattice, spec: SupercellSpec) -> np.ndarray:
    """Return the supercell that `spec` stands for, as three integer rows in units of the primitive vectors."""
    cell = structure_cell(lattice, spec)
    if cell is None:
        return read_supercell(lattice, spec)
    try:
        return matching_supercell(lattice, cell)
    except InputError as error:
        name = spec if isinstance(spec, str | Path) else "The structure for the supercell"
        raise InputError(f"{name}: {str(error).rstrip('.')}.") from None


def structure_cell(lattice: Lattice, spec: SupercellSpec) -> np.ndarray | None:
    """Return the cell vectors in Å of a structure or its file, or None if `spec` is made of numbers."""
    if isinstance(spec, list | tuple | np.ndarray | int | float):
        return None
    if isinstance(spec, str) and (is_written_supercell(spec) or not user_path(spec).exists()):
        return None
    sites = read_sites(user_path(spec)) if isinstance(spec, str | Path) else structure_sites(spec)
    return sites.cell if lattice.pbc[2] else upright(sites.cell, sites.positions)[0]
