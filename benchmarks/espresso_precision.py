"""How far a higher cutoff or a finer mesh moves the margins of the stable phases in `examples/nb-w-dft`.

python benchmarks/espresso_precision.py 50/300/0.3 --against 40/240/0.3    # each is ecutwfc/ecutrho/kspacing
python benchmarks/espresso_precision.py 40/240/0.08 --phases W NbW7

It needs pw.x on PATH, and SSSP efficiency in CSPLATTICE_SSSP. Each phase gets a static run in its relaxed cell. That
is set against its stored energy, or against a second run, so that a cutoff can be tested on a coarse and cheap mesh.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.io import read
from espresso_cutoff import INPUTS, PSEUDOPOTENTIALS

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.relax.plane_waves import cheapest_mesh

RELAXED = Path(__file__).resolve().parents[1] / "examples/nb-w-dft/relaxed.extxyz"
#: The limit of self-consistency in Ry: for the whole cell on a coarse mesh, and for each atom on a fine one.
CONVERGENCE = 5e-6
#: In 1/Å. A finer spacing begins with the density of this one.
COARSE = 0.3


def static_energy(structure: Atoms, settings: str) -> float:
    """Return the energy in meV/atom. A fine mesh begins with the density of a coarse one."""
    ecutwfc, ecutrho, kspacing = map(float, settings.split("/"))
    inputs = INPUTS | {"ecutwfc": ecutwfc, "ecutrho": ecutrho, "tstress": False, "disk_io": "nowf"}
    inputs["conv_thr"] = CONVERGENCE
    atoms = structure.copy()
    with tempfile.TemporaryDirectory() as folder:
        for spacing in [COARSE, kspacing] if kspacing < COARSE else [kspacing]:
            atoms.calc = Espresso(
                profile=EspressoProfile("pw.x", os.environ["CSPLATTICE_SSSP"]),
                directory=folder,
                pseudopotentials=PSEUDOPOTENTIALS,
                input_data=inputs,
                kpts=cheapest_mesh(atoms, spacing),
            )
            energy = atoms.get_potential_energy()
            inputs = inputs | {"startingpot": "file", "conv_thr": CONVERGENCE * len(atoms)}
    return 1000 * energy / len(atoms)


def margins(shares: np.ndarray, energies: np.ndarray) -> list[float]:
    """Return how far each compound lies below the hull of all the other phases."""
    found = []
    for row in range(len(shares)):
        others = np.arange(len(shares)) != row
        found.append(Hull(shares[others], energies[others]).energy_at(shares[row])[0] - energies[row])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("settings")
    parser.add_argument("--against", help="The settings of a second run. Default: the stored energy.")
    parser.add_argument("--phases", nargs="+", help="Formulas. The other phases keep their energies.")
    arguments = parser.parse_args()

    lowest: dict[str, Atoms] = {}
    for atoms in sorted(read(RELAXED, ":"), key=lambda atoms: atoms.get_potential_energy() / len(atoms)):
        lowest.setdefault(atoms.get_chemical_formula(empirical=True), atoms)
    shares = np.array([[atoms.symbols.count(name) / len(atoms) for name in ("Nb", "W")] for atoms in lowest.values()])
    energies = np.array([1000 * atoms.get_potential_energy() / len(atoms) for atoms in lowest.values()])
    changes = np.zeros(len(lowest))
    for row, (formula, atoms) in enumerate(lowest.items()):
        if arguments.phases is None or formula in arguments.phases:
            before = static_energy(atoms, arguments.against) if arguments.against else energies[row]
            changes[row] = static_energy(atoms, arguments.settings) - before
            print(f"{formula}: {changes[row]:+.2f} meV/atom", flush=True)
    stored, moved = margins(shares, energies), margins(shares, energies + changes)
    for formula, before, after in zip(lowest, stored, moved, strict=True):
        if np.isfinite(before):
            print(f"The margin of {formula} goes from {before:.2f} to {after:.2f} meV/atom.")
