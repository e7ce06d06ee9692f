"""Fit the real DFT of the six bcc binaries, and list the orderings that the search puts below each data set's hull.

python benchmarks/paper_binaries.py
"""

import os
from pathlib import Path

import numpy as np

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.naming.symmetry import classify
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.search.run import search
from aiida_csplattice.search.settings import SearchSettings

SHOWN = 4


def main() -> None:
    print("| Alloy | New vertices | The deepest: meV/atom below the data's hull | The three-atom cells among them |")
    print("|---|---|---|---|")
    for path in sorted(Path(os.environ["CSPLATTICE_DATA"], "dft").glob("bcc_*_ideal.extxyz")):
        data = load_training(path, "bcc:3.25")
        potential = fit(data.lattice, data.orderings, data.energies)
        found = search(potential, SearchSettings(method="sweep", max_atoms=16, window_meV=0))
        new = [ordering for ordering in found.orderings if ordering not in set(data.orderings)]
        counts, known = element_counts(data.lattice, new), element_counts(data.lattice, data.orderings)
        atoms = counts.sum(axis=1)
        depths = -Hull.from_cells(known, data.energies).above(counts / atoms[:, None], potential.energies(new) / atoms)
        stds = potential.stds(new) / atoms
        names = [to_atoms(data.lattice, ordering).get_chemical_formula() for ordering in new]
        below = [i for i in np.argsort(-depths) if depths[i] > 0]
        texts = {i: f"{names[i]} {1000 * depths[i]:.1f} ± {1000 * stds[i]:.1f}" for i in below}
        small = [f"{texts[i]} ({classify(to_atoms(data.lattice, new[i])).symbol})" for i in below if atoms[i] == 3]
        deepest = ", ".join(texts[i] for i in below[:SHOWN])
        print(f"| {'-'.join(data.lattice.elements)} | {len(below)} | {deepest} | {', '.join(small)} |", flush=True)


if __name__ == "__main__":
    main()
