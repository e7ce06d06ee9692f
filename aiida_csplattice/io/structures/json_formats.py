"""The JSON of pymatgen's structures and of CASM's ``prim.json``, read as plain values so that no code runs."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixScaled

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.sites import Sites, site_species
from aiida_csplattice.io.text import parse_number, parse_species, parsing
from aiida_csplattice.lattice.slabs import fixed_mask


def is_pymatgen(values: Any) -> bool:
    """Whether JSON values are a pymatgen structure, something that holds one, or a list of such."""
    first = values[0] if isinstance(values, list) and values else values
    return isinstance(first, dict) and ("sites" in first or isinstance(first.get("structure"), dict))


def pymatgen_sites(structure: Mapping[str, Any]) -> Sites:
    """Return the sites of a pymatgen `Structure`, given as a plain dictionary."""
    with parsing("pymatgen structure"):
        cell, positions = _array(structure["lattice"]["matrix"]), _array([site["abc"] for site in structure["sites"]])
        shares, states, held = [], defaultdict(set), Atoms([0] * len(positions), cell=cell)
        charges = []
        for index, site in enumerate(structure["sites"]):
            share: dict[str, float] = defaultdict(float)
            charge: dict[str, float] = defaultdict(float)
            for species in site["species"]:
                name, occupancy = parse_species(species["element"]), parse_number(str(species.get("occu", 1)))
                if occupancy < 0:
                    raise InputError(f"{name} has a negative occupancy at site {index + 1}")
                share[name] += occupancy
                if species.get("oxidation_state") is not None:
                    state = parse_number(str(species["oxidation_state"]))
                    states[name].add(state)
                    charge[name] += occupancy * state
            shares.append(share)
            charges.append(charge)
            free = (site.get("properties") or {}).get("selective_dynamics")
            if free is not None:
                held.constraints.append(
                    FixScaled(index, np.logical_not(free["data"] if isinstance(free, dict) else free))
                )
        sites = Sites.from_occupancies(cell, positions, shares, fixed_mask(held), charges)
        return replace(sites, states=dict(states), flat=sum(structure["lattice"].get("pbc", ())) == 2)


def casm_sites(prim: Mapping[str, Any]) -> Sites:
    """Return the sites of a CASM ``prim.json``, of version 0, 1 or 2."""
    with parsing("CASM prim.json"):
        cell, positions = _array(prim["lattice_vectors"]), _array([site["coordinate"] for site in prim["basis"]])
        mode = prim["coordinate_mode"].strip().lower()
        if not mode.startswith(("cart", "frac", "direct")):
            raise InputError(f"coordinate_mode is {prim['coordinate_mode']!r}, not Fractional or Cartesian")
        occupants = [site["occupant_dof" if "occupant_dof" in site else "occupants"] for site in prim["basis"]]
        allowed = [site_species([names] if isinstance(names, str) else names) for names in occupants]
        return Sites(cell, positions @ np.linalg.inv(cell) if mode.startswith("cart") else positions, allowed)


def _array(rows: Any) -> np.ndarray:
    return np.array([[parse_number(str(value)) for value in row] for row in rows])
