"""How far an insulator's energy on each protocol's mesh is from that on a denser one, in static runs of pw.x.

python benchmarks/dft_insulator_mesh.py MgO ZrO2 ZnO    # needs pw.x on PATH, and SSSP in $CSPLATTICE_SSSP
"""

import argparse
import os
import tempfile
from pathlib import Path

from ase import Atoms
from ase.build import bulk
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.units import Ry

from aiida_csplattice.protocols import preset
from aiida_csplattice.relax.chemistry import Chemistry
from aiida_csplattice.relax.plane_waves import k_mesh

# Zincblende ZnO has about the narrowest gap that is taken for an insulator's.
CRYSTALS = {
    "MgO": bulk("MgO", "rocksalt", a=4.25),
    "ZrO2": bulk("ZrO2", "fluorite", a=5.12),
    "ZnO": bulk("ZnO", "zincblende", a=4.62),
}
REFERENCE_SPACING = 0.14  # 1/Å


def energy(atoms: Atoms, spacing: float) -> float:
    """Return the energy in meV/atom."""
    folder = Path(os.environ["CSPLATTICE_SSSP"])
    files = {path.name.replace("_", ".").partition(".")[0].capitalize(): path.name for path in folder.iterdir()}
    width = Chemistry("insulator").gaussian_width or 0.0
    system = {"ecutwfc": 40, "ecutrho": 240, "occupations": "smearing", "degauss": width / Ry}
    with tempfile.TemporaryDirectory() as scratch:
        calculator = Espresso(
            profile=EspressoProfile("pw.x", pseudo_dir=folder),
            directory=scratch,
            pseudopotentials=files,
            input_data={"control": {"disk_io": "none"}, "system": system},
            kpts=k_mesh(atoms, spacing),
        )
        return 1000 * calculator.get_potential_energy(atoms) / len(atoms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("crystals", nargs="+", choices=CRYSTALS)
    for name in parser.parse_args().crystals:
        atoms = CRYSTALS[name]
        reference = energy(atoms, REFERENCE_SPACING)
        for protocol in ("fast", "balanced", "stringent"):
            spacing = preset("espresso", protocol)["insulator_kspacing"]
            error = energy(atoms, spacing) - reference
            print(f"{name}, {protocol}, mesh {k_mesh(atoms, spacing)}: {error:+.3f} meV/atom", flush=True)


if __name__ == "__main__":
    main()
