"""Time growth against icet, and repeat the paper's leave-out test on Nb-W.

python benchmarks/growth.py [speed] [leave-out]      # needs CSPLATTICE_DATA, and the icet extra
"""

import resource
import sys
from bisect import bisect_left

from ase.spacegroup import crystal
from search_alloys import DATA, EXACT_TO, alloy, icet_rate, timed

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.protocols import preset
from aiida_csplattice.search.run import search
from aiida_csplattice.search.settings import SearchSettings

RUNS, LEAVE_OUT_RUNS = 30_000, 5000
CUBE = [6.5] * 3 + [90] * 3
LEFT_OUT = {
    "B32 NbW": crystal(["Nb", "W"], [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=227, cellpar=CUBE),
    "D03 NbW3": crystal(
        ["Nb", "W", "W"], [(0, 0, 0), (0.5, 0.5, 0.5), (0.25, 0.25, 0.25)], spacegroup=225, cellpar=CUBE
    ),
}


def speed() -> None:
    for name, model in [*((name, "ce") for name in EXACT_TO), ("quaternary", "lrp")]:
        peer = icet_rate(alloy(name))
        rate = RUNS / timed(alloy(name, model), method="grow", runs=RUNS, window_meV=5)[1]
        print(f"{name}, {model}: {rate:,.0f} runs a second; icet {peer:,.0f} structures; ratio {rate / peer:.1f}")
    print(f"peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def leave_out() -> None:
    training = load_training(DATA / "dft/bcc_Nb-W_ideal.extxyz", "bcc:3.25")
    targets = {name: map_structure(training.lattice, atoms).ordering for name, atoms in LEFT_OUT.items()}
    rows = [row for row, ordering in enumerate(training.orderings) if ordering not in targets.values()]
    known = [training.orderings[row] for row in rows]
    potential = fit(training.lattice, known, training.energies[rows], FitSettings.parse(preset("fit", "paper")))
    print(f"{len(known)} of {len(training.orderings)} orderings in the fit; {potential.description}")

    def first_run(target: Ordering, seed: int) -> int:
        def is_grown(runs: int) -> bool:
            settings = SearchSettings(method="grow", runs=runs, seed=seed, threads=1)
            return target in search(potential, settings, known=known).orderings

        return bisect_left(range(LEAVE_OUT_RUNS + 1), True, lo=1, key=is_grown)

    for name, target in targets.items():
        runs = [first_run(target, seed) for seed in range(5)]
        print(f"{name}: grown at run {', '.join(str(n) if n <= LEAVE_OUT_RUNS else 'none' for n in runs)} (seeds 0-4)")


PARTS = {"speed": speed, "leave-out": leave_out}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
