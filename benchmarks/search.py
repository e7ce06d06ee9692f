"""Compare the methods on the known-answer alloys to 32 atoms, and search the potential of real Zr-O data.

python benchmarks/search.py [auto] [methods] [oxide]      # needs CSPLATTICE_DATA, and the icet extra
"""

import sys

import numpy as np
from search_alloys import DATA, EXACT_TO, SAME_MEV, alloy, misses, timed

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings

EFFORTS = (0.1, 1.0, 10.0)


def auto() -> None:
    for name in EXACT_TO:
        found, seconds = timed(alloy(name), method="auto", max_atoms=32, time_limit=60, threads=None)
        gaps = misses(name, found, "best_known_32")
        print(
            f"{name}: {np.sum(gaps <= SAME_MEV)} of {len(gaps)} matched, {np.sum(gaps < -SAME_MEV)} beaten, worst miss "
            f"{gaps.max():.3f} meV/atom; exhaustive to {found.exhaustive_up_to}; "
            f"{found.seconds:.0f} s, {seconds:.0f} CPU s"
        )


def methods() -> None:
    for name in EXACT_TO:
        for method in ("grow", "anneal", "sweep", "auto"):
            cells = []
            for effort in EFFORTS:
                found, seconds = timed(alloy(name), method=method, max_atoms=32, effort=effort)
                gaps = misses(name, found, "best_known_32")
                cells.append(f"{np.sum(gaps <= SAME_MEV)} ({gaps.max():.1f}) in {seconds:.1f} s")
            print(f"| {name}, {len(gaps)} | {method} | {' | '.join(cells)} |", flush=True)


def oxide() -> None:
    training = load_training(DATA / "dft/hcp_Zr-O-vacancy_ideal.extxyz", DATA / "lattices/hcp_Zr-O.prim.json")
    lattice, orderings = training.lattice, training.orderings
    potential = fit(lattice, orderings, training.energies, FitSettings())
    counts = element_counts(lattice, orderings)
    size, data = int(counts.sum(axis=1).max()), Hull.from_cells(counts, training.energies)
    predicted = Hull.from_cells(counts, potential.energies(orderings))
    print(potential.description)
    for max_atoms in (size, 24):
        found, seconds = timed(potential, method="auto", max_atoms=max_atoms, window_meV=5)
        heights = dict(zip(found.orderings, 1000 * found.above_hull, strict=True))
        print(f"to {max_atoms} atoms: exhaustive to {found.exhaustive_up_to}, {len(found)} kept, {seconds:.1f} s")
        for row in data.vertices[np.argsort(data.compositions[data.vertices, 0])]:
            height = f"{1000 * predicted.above()[row]:.1f} meV/atom above the fit's hull over the data, not returned"
            if orderings[row] in heights:
                height = f"returned, {heights[orderings[row]]:.1f} meV/atom above the hull"
            print(f"  DFT ground state {to_atoms(lattice, orderings[row]).get_chemical_formula('metal')}: {height}")
        hull = Hull.from_cells(element_counts(lattice, found.orderings), found.energies)
        gap = -1000 * hull.above(predicted.compositions, predicted.energies).min()
        print(f"  no structure of the data is more than {gap:.3f} meV/atom below the searched hull, by the potential")


PARTS = {"auto": auto, "methods": methods, "oxide": oxide}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
