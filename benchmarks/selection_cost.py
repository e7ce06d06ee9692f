"""The CPU time of one round's propose and select under `balanced`, by the number of elements and of records.

python benchmarks/selection_cost.py
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.selection.history import training_set
from aiida_csplattice.selection.propose import propose
from aiida_csplattice.selection.select import Request, select
from aiida_csplattice.selection.space import random_orderings
from support.alloys import random_expansion
from support.loop import observe, settings_for

MAX_ATOMS = 16
NOISE = 2e-3  # eV/atom
ELEMENTS = ["Cr", "Mo", "Nb", "Ta", "V", "W"]


def time_round(nelements: int, observations: int) -> tuple[int, int, float, float]:
    """Return the candidates, the exhaustive size and the seconds of the second of two rounds on a random bcc alloy."""
    lattice, rng = named_lattice("bcc", ELEMENTS[:nelements], 3.2), np.random.default_rng(0)
    anywhere = CompositionWindow.parse(None, lattice)
    some = random_orderings(lattice, anywhere, rng, max_atoms=MAX_ATOMS, tries=max(observations // 4, 32))
    orderings = list(dict.fromkeys(end_members(lattice) + [some[i] for i in rng.permutation(len(some))]))[:observations]
    energies = random_expansion(lattice, 0).energies(orderings) + [NOISE * o.ncells * rng.normal() for o in orderings]
    history = [observe(lattice, *pair) for pair in zip(orderings, energies.tolist(), strict=True)]
    potential = fit(lattice, *training_set(lattice, history), FitSettings.parse({"model": "ce"}))
    for seed in range(2):
        began = process_time()
        candidates = propose(potential, history, settings_for(), max_atoms=MAX_ATOMS, seed=seed, threads=1)
        proposed = process_time()
        select(potential, candidates, history, settings_for(), Request(count=8, max_atoms=MAX_ATOMS, seed=seed))
    return len(candidates), candidates.exhaustive_up_to, proposed - began, process_time() - proposed


if __name__ == "__main__":
    print("| Elements | Records | Candidates | Exhaustive to | Propose, s | Select, s |\n|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for size in [(2, 30), (3, 50), (3, 400), (3, 4000), (4, 400), (6, 400)]:
            print("| {} | {} | {} | {} | {:.1f} | {:.2f} |".format(*size, *time_round(*size)), flush=True)
