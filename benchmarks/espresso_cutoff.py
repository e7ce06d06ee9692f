"""How the formation energy of B2 NbW, and the pressures of the elements, depend on pw.x's cutoffs.

python benchmarks/espresso_cutoff.py 30/180 40/240    # needs pw.x on PATH, and SSSP efficiency in CSPLATTICE_SSSP

The three cells are fixed and share one coarse mesh, so only differences between cutoffs have a meaning.
"""

import os
import sys
import tempfile

from ase import Atoms
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.units import GPa

PSEUDOPOTENTIALS = {"Nb": "Nb.pbe-spn-kjpaw_psl.0.3.0.UPF", "W": "W_pbe_v1.2.uspp.F.UPF"}
LATTICE_CONSTANTS = {"Nb2": 3.31, "W2": 3.187, "NbW": 3.245}
INPUTS = {"smearing": "cold", "occupations": "smearing", "degauss": 0.02, "conv_thr": 2e-7, "tstress": True}
KBAR = GPa / 10


def static_run(formula: str, ecutwfc: float, ecutrho: float) -> tuple[float, float]:
    """Return the energy in meV/atom and the pressure in kbar of a cubic cell of two atoms."""
    cell = [LATTICE_CONSTANTS[formula]] * 3
    atoms = Atoms(formula, scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=cell, pbc=True)
    with tempfile.TemporaryDirectory() as folder:
        atoms.calc = Espresso(
            profile=EspressoProfile("pw.x", os.environ["CSPLATTICE_SSSP"]),
            directory=folder,
            pseudopotentials=PSEUDOPOTENTIALS,
            input_data=INPUTS | {"ecutwfc": ecutwfc, "ecutrho": ecutrho},
            kpts=(4, 4, 4),
            koffset=(1, 1, 1),
        )
        return 1000 * atoms.get_potential_energy() / len(atoms), -atoms.get_stress()[:3].mean() / KBAR


if __name__ == "__main__":
    for cutoffs in sys.argv[1:]:
        ecutwfc, ecutrho = map(float, cutoffs.split("/"))
        energy, pressure = {}, {}
        for formula in LATTICE_CONSTANTS:
            energy[formula], pressure[formula] = static_run(formula, ecutwfc, ecutrho)
        formation = energy["NbW"] - (energy["Nb2"] + energy["W2"]) / 2
        print(f"{cutoffs} Ry: {formation:.1f} meV/atom; Nb {pressure['Nb2']:.0f} kbar, W {pressure['W2']:.0f} kbar")
