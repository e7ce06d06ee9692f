"""The calculation function that sets the lattice constant."""

from typing import Any

import numpy as np
from aiida.engine import calcfunction

from aiida_csplattice.data.lattice import LatticeData
from aiida_csplattice.data.records import atoms_of


@calcfunction
def ScaleLattice(lattice: LatticeData, **nodes: Any) -> dict[str, LatticeData]:
    """Return the `lattice` whose constant is the mean of those of the relaxed pure `elements`."""
    parent = lattice.get_lattice()
    crystals = [atoms_of(structure) for structure in nodes["elements"].values()]
    volumes = np.array([atoms.get_volume() / len(atoms) for atoms in crystals])
    return {"lattice": LatticeData(parent.scaled(float(np.cbrt(volumes * parent.nsites / parent.volume).mean())))}
