"""What `order` and `sqs` both begin with: a disordered crystal, and perhaps a supercell and a potential."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aiida_csplattice.cells.crystal import DisorderedCrystal
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.disordered import load_disordered
from aiida_csplattice.io.lattices.load import ChargeSpec, has_scale
from aiida_csplattice.io.lattices.supercell import SupercellSpec, load_supercell, structure_cell
from aiida_csplattice.io.models.potential_file import is_potential_file, read_potential
from aiida_csplattice.lattice.supercell_choice import extent
from aiida_csplattice.potentials.base import Potential


@dataclass(frozen=True, eq=False)
class Inputs:
    """The `supercell` is in units of the primitive vectors of the crystal's lattice."""

    crystal: DisorderedCrystal
    supercell: np.ndarray | None
    potential: Potential | None


def read_inputs(
    source: Any,
    composition: str | Mapping[str, Any] | None,
    supercell: SupercellSpec,
    potential: Potential | str | Path | None,
    *,
    charges: ChargeSpec,
    min_distance: float | None,
) -> Inputs:
    """Read a user's arguments. A potential that is the `source`, or that has no source beside it, gives the lattice."""
    if isinstance(source, Potential) or (isinstance(source, str | Path) and is_potential_file(source)):
        if potential is not None:
            raise InputError("Two potentials are given. Give a lattice or a structure beside one of them.")
        source, potential = None, source
    model = None
    if potential is not None:
        model = (potential if isinstance(potential, Potential) else read_potential(potential)).without_guide()
    if source is None:
        if model is None:
            raise InputError("Give a lattice, a structure with occupancies, or a potential.")
        source = replace(model.lattice, given_cell=())  # a stored potential has no file's cell, so none uses one
    crystal = load_disordered(source, composition, charges=charges, min_distance=min_distance)
    if supercell is None:
        return Inputs(crystal, None, model)
    matrix = load_supercell(crystal.lattice, supercell)
    cell = structure_cell(crystal.lattice, supercell)
    if cell is not None and not has_scale(source):
        crystal = _scaled_to(crystal, matrix, cell)
    return Inputs(crystal, matrix, model)


def _scaled_to(crystal: DisorderedCrystal, matrix: np.ndarray, cell: np.ndarray) -> DisorderedCrystal:
    """A lattice that came with no lattice constant takes that of the structure which gave the supercell."""
    dimensions = sum(crystal.lattice.pbc)
    ratio = extent(cell[:dimensions]) / extent(matrix[:dimensions] @ crystal.lattice.cell)
    lattice = crystal.lattice.scaled(ratio ** (1 / dimensions))
    return replace(crystal, occupancies=replace(crystal.occupancies, lattice=lattice))
