"""Time mapping against icet's on relaxed DFT structures, and compare fits from relaxed and ideal twins.

python benchmarks/mapping.py [--every N] [--fits]      # needs CSPLATTICE_DATA, and the icet extra
"""

import argparse
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.io import read
from icet.tools import map_structure_to_reference

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.fit.fitting import fit

DATA = Path(os.environ["CSPLATTICE_DATA"])
SETS = {f"bcc_{pair}": "bcc:3.25" for pair in ("Mo-Nb", "Mo-Ta", "Mo-W", "Nb-Ta", "Nb-W", "Ta-W")}
SETS |= {"fcc_Ag-Au-Cu": "fcc:4.0", "hcp_Zr-O-vacancy": str(DATA / "lattices/hcp_Zr-O.prim.json")}


def timed(function: Callable[[Atoms], Any], structures: Sequence[Atoms]) -> tuple[list[Any], float]:
    """The results, and the CPU milliseconds per structure after one call to warm up."""
    function(structures[0])
    began = time.process_time()
    results = [function(atoms) for atoms in structures]
    return results, 1000 * (time.process_time() - began) / len(structures)


def icet_map(lattice: Lattice, atoms: Atoms) -> Atoms | None:
    """icet's ideal structure, or None where it gives up."""
    symbols = [site[0] for site in lattice.allowed]
    reference = Atoms(symbols, scaled_positions=lattice.positions, cell=lattice.cell, pbc=True)
    inert = [site[0] for site in lattice.allowed if len(site) == 1] or None
    try:
        ideal = map_structure_to_reference(atoms, reference, inert_species=inert, suppress_warnings=True)[0]
    except Exception:
        return None
    return ideal[ideal.numbers > 0]


def compare_speed(name: str, every: int) -> None:
    """Print how fast each code maps the relaxed structures, and how often to the ideal twin's ordering."""
    twins = {atoms.info["name"]: atoms for atoms in read(DATA / f"dft/{name}_ideal.extxyz", ":")}
    relaxed = read(DATA / f"dft/{name}_relaxed.extxyz", ":")
    relaxed = [atoms for atoms in relaxed if atoms.info["name"] in twins][::every]
    lattice = load_lattice(SETS[name], structures=relaxed)
    wanted = [map_structure(lattice, twins[atoms.info["name"]]).ordering for atoms in relaxed]
    ours, our_time = timed(partial(map_structure, lattice), relaxed)
    theirs, their_time = timed(partial(icet_map, lattice), relaxed)
    our_right = sum(mapped.ordering == twin for mapped, twin in zip(ours, wanted, strict=True))
    their_right = sum(
        ideal is not None and map_structure(lattice, ideal).ordering == twin
        for ideal, twin in zip(theirs, wanted, strict=True)
    )
    print(f"| {name} | {len(relaxed)} | {our_time:.2f} | {their_time:.2f} | {our_right} | {their_right} |", flush=True)


def compare_fits(name: str) -> None:
    """Print the largest difference, over the ideal file's orderings, between the fits of the two whole files."""
    ideal, relaxed = (load_training(DATA / f"dft/{name}_{kind}.extxyz", SETS[name]) for kind in ("ideal", "relaxed"))
    first, second = (fit(t.lattice, t.orderings, t.energies).energies(ideal.orderings) for t in (ideal, relaxed))
    differences = 1000 * np.abs(first - second) / element_counts(ideal.lattice, ideal.orderings).sum(axis=1)
    print(f"| {name} | {len(ideal.orderings)} | {len(relaxed.orderings)} | {differences.max():.3f} |", flush=True)


def large_cell(repeat: int) -> None:
    """Print the time for a rattled, rotated fcc cube with one vacancy."""
    atoms = bulk("Cu", a=3.7, cubic=True).repeat(repeat)[1:]
    atoms.symbols[np.random.default_rng(0).random(len(atoms)) < 0.3] = "Au"
    atoms.rattle(0.05, seed=0)
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    (mapped,), milliseconds = timed(partial(map_structure, load_lattice("fcc:3.8", ["Au", "Cu", "Va"])), [atoms])
    print(f"| {len(atoms)} | {mapped.ordering.ncells} | {milliseconds:.0f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=1, help="time every Nth structure")
    parser.add_argument("--fits", action="store_true", help="also compare the fits")
    options = parser.parse_args()
    print("| Data | Structures | ms each | icet, ms each | Right | icet, right |")
    for name in SETS:
        compare_speed(name, options.every)
    print("\n| Atoms | Sites | ms |")
    for repeat in (3, 5, 7):
        large_cell(repeat)
    if options.fits:
        print("\n| Data | Orderings, ideal | Orderings, relaxed | Largest difference, meV/atom |")
        for name in SETS:
            compare_fits(name)
