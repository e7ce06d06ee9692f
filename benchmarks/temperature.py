"""Monte Carlo against exact results, against icet, and on real alloys.

python benchmarks/temperature.py [ising] [gap] [speed] [smol] [disordered] [au-cu] [nbmotaw] [--out DIR]

`speed`, `smol`, `au-cu` and `nbmotaw` need CSPLATTICE_DATA; `speed` the icet extra, and `smol` smol.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.units import kB

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from aiida_csplattice.api import Potential, cool, explore, fit, load_training, make_lattice, phase_diagram, sqs, to_icet
from aiida_csplattice.io.models.icet import to_icet_atoms
from aiida_csplattice.relax.optimiser import optimise
from aiida_csplattice.thermo.cell import Cell
from aiida_csplattice.thermo.mixture import Mixture
from aiida_csplattice.thermo.model import Model
from aiida_csplattice.thermo.sampling import Sampler
from aiida_csplattice.thermo.states import filled
from support.thermo import CRITICAL, KELVIN, J, ising, onsager, yang

CUBE = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]])


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """A call's result and its CPU seconds over all threads."""
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


def transitions(_: Path | None) -> None:
    for name, sign in (("square", -1), ("square", 1), ("sc", -1), ("bcc", -1), ("fcc", -1)):
        result, seconds = timed(cool, ising(name, sign * J), "CuZn")
        found = [
            f"{t['temperature_K'] / KELVIN:.4f} ± {t['std_K'] / KELVIN:.4f} ({t['kind']}, {t['description']})"
            for t in result.transitions
        ]
        print(f"{name}, J {sign:+}: kT/|J| {found}, exact {CRITICAL.get(name)}; {seconds:.0f} CPU s", flush=True)
        if name == "square":
            misses = [r["free_energy_meV"] - 1000 * (onsager(r["temperature_K"]) + 2 * sign * J) for r in result.rows]
            print(f"  free energy within {np.abs(misses).max():.3f} meV/atom of Onsager's", flush=True)


def gap(out: Path | None) -> None:
    result, seconds = timed(phase_diagram, ising("square", J))
    rows = result.boundaries
    misses = [max(abs(r["x_left"] - (x := yang(r["temperature_K"]))), abs(1 - r["x_right"] - x)) for r in rows]
    print(result, f"{seconds:.0f} CPU s; kT/J, and the miss in x against Yang:", sep="\n")
    print(", ".join(f"{row['temperature_K'] / KELVIN:.3f}: {m:.4f}" for row, m in zip(rows, misses, strict=True)))
    if out:
        result.write(out / "square")


def speed(_: Path | None) -> None:
    """Tried swaps a second in the equimolar known-answer ternary, on one core."""
    from mchammer.calculators import ClusterExpansionCalculator
    from mchammer.ensembles import CanonicalEnsemble
    from search_alloys import alloy

    potential, rng = alloy("ternary"), np.random.default_rng(0)
    mixture, sampler = Mixture(potential.lattice, "".join(potential.lattice.elements)), Sampler(rng)
    model = Model(potential, mixture.shares > 0)
    for kelvin in (2000, 1000, 500):
        runs, rates, beta = [], [], 1 / (kB * kelvin)
        for cell in (Cell(model, edge * CUBE) for edge in (6, 13)):
            start = sampler.run(cell, filled(sampler, cell, mixture, rng), beta, 1_000_000 // cell.size, rng)
            sweeps = 10_000_000 // cell.size
            run, seconds = timed(sampler.run, cell, start.labels, beta, sweeps, rng)
            runs.append(run)
            rates.append(sweeps * cell.size / seconds)
        atoms, steps = to_icet_atoms(potential.lattice, runs[0].cell.orderings(runs[0].labels)[0]), 150 * 432
        calculator = ClusterExpansionCalculator(atoms, to_icet(potential))
        intervals = {"ensemble_data_write_interval": 432, "trajectory_write_interval": steps}
        ensemble = CanonicalEnsemble(atoms, calculator, temperature=kelvin, random_seed=0, **intervals)
        peer = steps / timed(ensemble.run, steps)[1]
        energies = ensemble.data_container.get("potential")[1:].reshape(10, -1).mean(axis=1) / 432
        print(
            f"{kelvin} K: {rates[0]:.3g} swaps a second in 432 atoms, {rates[1]:.3g} in 4,394; icet {peer:.3g},",
            f"ratio {rates[0] / peer:.0f}. icet's mean energy is {1000 * (energies.mean() - runs[0].energy):.2f}",
            f"± {1000 * np.hypot(energies.std() / 3, runs[0].energy_error):.2f} meV/atom above ours",
            flush=True,
        )


def beside_smol(_: Path | None) -> None:
    """The same ternary in smol, whose coefficients are fitted exactly to random fillings of the cell."""
    from pymatgen.core import Structure
    from search_alloys import alloy
    from smol.cofe import ClusterExpansion, ClusterSubspace
    from smol.moca import Ensemble
    from smol.moca import Sampler as Peer

    potential, rng = alloy("ternary"), np.random.default_rng(0)
    lattice, mixture, sampler = potential.lattice, Mixture(potential.lattice, "MoTaW"), Sampler(rng)
    prim = Structure(lattice.cell, [dict.fromkeys(lattice.elements, 1 / 3)], [[0, 0, 0]])
    space = ClusterSubspace.from_cutoffs(prim, {2: 5.9, 3: 4.9})
    expansion = ClusterExpansion(space, np.ones(len(space)))
    small = Ensemble.from_cluster_expansion(expansion, 4 * CUBE, processor_type="expansion").processor
    fillings = [rng.choice(3, 128, p=rng.dirichlet(np.ones(3))).astype(np.int32) for _ in range(3 * len(space))]
    energies = potential.energies([small.structure_from_occupancy(row).to_ase_atoms() for row in fillings])
    coefficients = np.linalg.lstsq([small.compute_feature_vector(row) for row in fillings], energies)[0]
    ensemble = Ensemble.from_cluster_expansion(ClusterExpansion(space, coefficients), 6 * CUBE)
    cell, steps = Cell(Model(potential, mixture.shares > 0), 6 * CUBE), 400 * 432
    for kelvin in (2000, 1000):
        start = sampler.run(cell, filled(sampler, cell, mixture, rng), 1 / (kB * kelvin), 2000, rng)
        run, seconds = timed(sampler.run, cell, start.labels, 1 / (kB * kelvin), 20_000, rng)
        peer, filling = Peer.from_ensemble(ensemble, temperature=kelvin), rng.permutation(432) % 3
        theirs = steps / timed(peer.run, steps, filling.astype(np.int32), thin_by=432, progress=False)[1]
        ours, miss = 20_000 * 432 / seconds, peer.samples.mean_energy(discard=200) / 432 - run.energy
        print(f"{kelvin} K: {ours:.3g} swaps a second; smol {theirs:.3g}, ratio {ours / theirs:.0f};", end=" ")
        print(f"its mean energy is {1000 * miss:.2f} meV/atom above ours", flush=True)


def emt_energy(atoms: Any) -> float:
    atoms.calc = EMT()
    optimise(atoms, fmax=0.01, max_steps=500)
    return atoms.get_potential_energy() / len(atoms)


def disordered(_: Path | None) -> None:
    """Cu-Au with EMT. The truth is the mean of relaxed random cells of 256 atoms."""
    rng, cells = np.random.default_rng(0), [bulk("Cu", a=3.85, cubic=True).repeat(4) for _ in range(8)]
    for atoms in cells:
        atoms.symbols[rng.permutation(256)[:128]] = "Au"
    zero = np.mean([emt_energy(bulk(element)) for element in ("Au", "Cu")])
    truth = 1000 * (np.array([emt_energy(atoms) for atoms in cells]) - zero)
    print(f"Random AuCu: {truth.mean():.1f} ± {truth.std(ddof=1) / len(truth) ** 0.5:.1f} meV/atom", flush=True)
    for seed in range(5):
        for count in (0, 12):
            result = explore(make_lattice("fcc", ["Au", "Cu"]), EMT(), max_atoms=6, disordered=count, seed=seed)
            found = sqs(result.potential, "AuCu", 4)
            print(f"  seed {seed}, disordered {count}, {len(result.structures)} relaxations:", end=" ")
            print(f"{found.random_energy_meV:.1f} ± {found.random_std_meV:.1f}", flush=True)


def fitted(pattern: str, lattice: str, elements: list[str]) -> Potential:
    from ase.io import read

    paths = sorted(Path(os.environ["CSPLATTICE_DATA"]).glob(f"dft/{pattern}_ideal.extxyz"))
    frames = [atoms for path in paths for atoms in read(path, ":") if set(atoms.symbols) <= set(elements)]
    data = load_training(frames, lattice, elements=elements)
    return fit(data.lattice, data.orderings, data.energies)


def show(result: Any, seconds: float, folder: Path | None) -> None:
    print(result, f"{seconds:.0f} CPU s", sep="\n", flush=True)
    if folder:
        result.write(folder)


def au_cu(out: Path | None) -> None:
    show(*timed(phase_diagram, fitted("fcc_Ag-Au-Cu", "fcc:3.9", ["Au", "Cu"])), out and out / "au-cu")


def nbmotaw(out: Path | None) -> None:
    show(*timed(cool, fitted("bcc_*", "bcc:3.25", ["Mo", "Nb", "Ta", "W"]), "NbMoTaW"), out and out / "nbmotaw")


if __name__ == "__main__":
    parts = {"ising": transitions, "gap": gap, "speed": speed, "smol": beside_smol}
    parts |= {"disordered": disordered, "au-cu": au_cu, "nbmotaw": nbmotaw}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--out", type=Path, help="Keep the tables and figures in this folder.")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.out)
