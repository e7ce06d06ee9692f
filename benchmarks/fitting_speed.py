"""Time and memory of fits and predictions for a synthetic four-element alloy, beside icet's.

python benchmarks/fitting_speed.py [--sizes 100,400,4000] [--elements Mo,Nb,Ta,W] [--models auto,lrp,icet]

The energies are those of random clusters to quadruplets plus 3 meV/atom of noise, so no short cut for noise-free data
applies. Each fit runs in a process of its own, on one thread, after a small fit has loaded the compiled kernels.
"""

import argparse
import multiprocessing
import resource
import time

import numpy as np
from threadpoolctl import threadpool_limits

from aiida_csplattice.io.models.icet import to_icet_atoms
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import distinct_supercells
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings

CUTOFFS = [5.9, 4.9, 3.3]
NOISE = 0.003
PREDICTED = 30_000


def random_orderings(lattice: Lattice, rng: np.random.Generator, count: int) -> list[Ordering]:
    """Cells of 4 to 16 atoms, each with a composition of its own."""
    orderings = []
    for ncells in rng.integers(4, 17, size=count).tolist():
        cells, shares = distinct_supercells(lattice, ncells), rng.dirichlet(np.ones(len(lattice.elements)))
        labels = rng.choice(len(shares), size=ncells, p=shares).astype(np.uint8).tobytes()
        orderings.append(Ordering(cells[rng.integers(len(cells))], labels))
    return orderings


def alloy(lattice: Lattice, rng: np.random.Generator) -> ClusterExpansion:
    space = ClusterSpace.from_cutoffs(lattice, CUTOFFS)
    parameters = rng.normal(size=space.size)
    for orbit, columns in space.blocks():
        if orbit.order > 1:
            parameters[columns] *= 0.004 * 0.12 ** (orbit.order - 2) * (2.77 / orbit.diameter) ** 3
    return ClusterExpansion(space, parameters)


def time_icet(lattice: Lattice, orderings: list[Ordering], energies: np.ndarray) -> str:
    import icet
    import trainstation

    structures = [to_icet_atoms(lattice, ordering) for ordering in orderings]
    began = time.process_time()
    space = icet.ClusterSpace(structures[0], CUTOFFS, list(lattice.elements))
    vectors = np.array([space.get_cluster_vector(atoms) for atoms in structures])
    trainstation.fit(vectors, energies / [len(atoms) for atoms in structures], fit_method="ardr")
    return f"ARDR with {len(space)} parameters | {time.process_time() - began:.2f} | "


def time_ours(lattice: Lattice, orderings: list[Ordering], energies: np.ndarray, model: str) -> str:
    fit(lattice, orderings[:8], energies[:8], FitSettings(model="lrp"))
    many = random_orderings(lattice, np.random.default_rng(1), PREDICTED)
    began = time.process_time()
    potential = fit(lattice, orderings, energies, FitSettings.parse({"model": model}))
    fitted = time.process_time()
    potential.posterior(many)
    return f"{potential.description} | {fitted - began:.2f} | {time.process_time() - fitted:.2f}"


def measure(elements: list[str], size: int, model: str) -> None:
    lattice, rng = named_lattice("bcc", elements, 3.2), np.random.default_rng(0)
    truth, orderings = alloy(lattice, rng), end_members(lattice) + random_orderings(lattice, rng, size - len(elements))
    energies = truth.energies(orderings) + NOISE * rng.normal(size=size) * truth.atom_counts(orderings)
    with threadpool_limits(1):
        if model == "icet":
            cells = time_icet(lattice, orderings, energies)
        else:
            cells = time_ours(lattice, orderings, energies, model)
    print(
        f"| {size} | {model} | {cells} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} |", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", default="100,400,4000")
    parser.add_argument("--elements", default="Mo,Nb,Ta,W")
    parser.add_argument("--models", default="auto,lrp,icet")
    options = parser.parse_args()
    print(f"| structures | model | result | fit, CPU s | posterior of {PREDICTED}, CPU s | peak GB |", flush=True)
    for count in map(int, options.sizes.split(",")):
        for name in options.models.split(","):
            arguments = (options.elements.split(","), count, name)
            process = multiprocessing.get_context("spawn").Process(target=measure, args=arguments)
            process.start()
            process.join()
