"""Time annealing against icet's Monte Carlo, on the same expansion and the same supercell of 32 atoms.

icet runs under the chemical potentials of some facets, at annealing's highest temperature, where it rejects least.
The two take turns, so that a machine whose speed drifts treats them alike.

python benchmarks/anneal.py      # needs CSPLATTICE_DATA, and the icet extra
"""

import time

import numpy as np
from ase.units import kB
from mchammer.calculators import ClusterExpansionCalculator
from mchammer.ensembles import SemiGrandCanonicalEnsemble
from search_alloys import EXACT_TO, alloy, timed

from aiida_csplattice.io.models.icet import to_icet, to_icet_atoms
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.search.anneal.task import HOT, Stage, energy_scale
from aiida_csplattice.search.budget import Budget
from aiida_csplattice.search.run import new_problem
from aiida_csplattice.search.settings import SearchSettings

SUPERCELL, SITES = (4, 0, 4, 0, 0, 2), 32
FACETS, ICET_STEPS, TASKS, RUNS = 15, 20_000, 50, 64


def icet_steps(potential: Potential, chemical_potentials: np.ndarray, temperature: float) -> tuple[float, float]:
    """Moves tried and moves made in a CPU second, with nothing written on the way. The `temperature` is in eV."""
    lattice = potential.lattice
    atoms = to_icet_atoms(lattice, Ordering(SUPERCELL, bytes(site % len(lattice.elements) for site in range(SITES))))
    ensemble = SemiGrandCanonicalEnsemble(
        atoms,
        ClusterExpansionCalculator(atoms, to_icet(potential)),
        temperature=temperature / kB,
        chemical_potentials=dict(zip(lattice.elements, chemical_potentials.tolist(), strict=True)),
        ensemble_data_write_interval=ICET_STEPS,
        trajectory_write_interval=ICET_STEPS,
        random_seed=0,
    )
    began = time.process_time()
    ensemble.run(ICET_STEPS)
    rate = ICET_STEPS / (time.process_time() - began)
    return rate, rate * ensemble.data_container.get("acceptance_ratio")[-1]


def own_steps(stage: Stage, rng: np.random.Generator) -> float:
    """Moves made in a CPU second."""
    began = time.process_time()
    return sum(stage.anneal(SUPERCELL, RUNS, rng).steps for _ in range(TASKS)) / (time.process_time() - began)


def main() -> None:
    for name in EXACT_TO:
        potential, rng = alloy(name), np.random.default_rng(0)
        problem = new_problem(potential, SearchSettings(max_atoms=SITES, window_meV=0))
        problem.add(timed(potential, method="sweep", max_atoms=12)[0].orderings, "known")
        shared = Stage.prepare(problem, energy_scale(problem, rng), Budget(), rng)
        shared.anneal(SUPERCELL, 1, rng)
        turns = [
            (*icet_steps(potential, plane, HOT * shared.scale), own_steps(shared, rng))
            for plane in problem.planes(FACETS, rng)
        ]
        tried, made, rate = np.mean(turns, axis=0)
        weighed = rate * SITES * (len(potential.lattice.elements) - 1)
        print(f"{name}, a second: {weighed:.3g} moves weighed and {rate:.3g} made; icet {tried:,.0f} and {made:,.0f}")
        print(f"  ratios {weighed / tried:,.0f} and {rate / made:,.0f}; made against icet's tried, {rate / tried:.0f}")


if __name__ == "__main__":
    main()
