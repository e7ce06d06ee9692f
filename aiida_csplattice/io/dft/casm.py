"""CASM's structures and results in JSON: ``structure.json``, and ``properties.calc.json`` of version 0, 1 or 2."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parse_number, parse_species, parsing
from aiida_csplattice.lattice.mapping import MAX_ATOMS
from aiida_csplattice.lattice.parent import VACANCY


def is_casm(values: Any) -> bool:
    """Whether JSON values are a structure of CASM, or hold one as ``casm query -k structure`` writes it."""
    return isinstance(values, dict) and ("atom_type" in values or is_casm(values.get("structure")))


def casm_atoms(values: Mapping[str, Any]) -> Atoms:
    """Return the structure with its own energy. One that a query lists beside it is per primitive cell, and no use."""
    with parsing("CASM structure"):
        info = {"name": values["name"]} if "name" in values else {}
        values = values.get("structure", values)
        counts = [int(count) for count in values.get("atoms_per_type", [1] * len(values["atom_type"]))]
        if sum(counts) > MAX_ATOMS:
            raise InputError(f"it has {sum(counts)} atoms; the limit is {MAX_ATOMS}")
        symbols = [parse_species(str(name)).replace(VACANCY, "X") for name in np.repeat(values["atom_type"], counts)]
        cell = np.array(_first(values, "lattice_vectors", "relaxed_lattice", "lattice"), dtype=float)
        positions = np.array(_first(values, "atom_coords", "relaxed_basis", "basis"), dtype=float)
        mode = str(_first(values, "coordinate_mode", "coord_mode")).strip()
        if not mode.lower().startswith(("cart", "frac", "direct")):
            raise InputError(f"its coordinate mode is {mode!r}, not Fractional or Cartesian")
        properties: dict[str, Any] = next(
            (values[key] for key in ("global_properties", "global_vals", "global_dofs") if key in values), {}
        )
        energy = properties.get("energy", {}).get("value", values.get("relaxed_energy", values.get("energy")))
        if energy is not None:
            (number,) = np.ravel(energy)
            info["energy"] = parse_number(str(number))
        return Atoms(symbols, positions if mode.lower().startswith("cart") else positions @ cell, cell=cell, info=info)


def _first(values: Mapping[str, Any], *keys: str) -> Any:
    return values[next((key for key in keys if key in values), keys[0])]
