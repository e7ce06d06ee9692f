"""Coexisting phases of real alloys, against plain runs in cells eight times as large, and between seeds.

python benchmarks/equilibrium.py [ALLOY...] [--out DIR]

It needs CSPLATTICE_DATA, and for zirconia the mlip extra. Each check asks `decompose`, with default settings, for a
composition that separates. `plain_runs` then finds each phase's free energy at the reported chemical potentials.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from plain_runs import PlainPhase, PlainRuns
from real_alloys import potential

from aiida_csplattice.api import Decomposition, Potential, decompose
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.phases.ground_states import ground_states, species_fractions
from aiida_csplattice.thermo.units import MEV, beta_of

#: For each alloy, the number of seeds, and two compositions with their temperatures in K.
CHECKS = {
    "agcu": (10, [("AgCu", 600), ("AgCu", 780)]),
    "lno": (10, [("Li0.1NiO2", 450), ("Li0.87NiO2", 450)]),
    "aucu": (3, [("Cu=0.25", 400), ("Cu=0.88", 480)]),
    "zro": (3, [("ZrO0.05", 500), ("ZrO0.05", 700)]),
    "ysz": (3, [("Zr0.9Y0.1O1.95", 1500), ("Zr0.9Y0.1O1.95", 2000)]),
    "agaucu": (3, [("Ag5AuCu4", 600), ("Ag4Au2Cu4", 700)]),
    "nbmotaw": (3, [("NbMoTaW", 360), ("Nb2MoTaW2", 360)]),
}
LARGER, SWEEPS = 8, 120
#: A phase is followed up from 0 K if it is ordered, or is within this of a ground state.
NEAR_GROUND = 0.25


def compositions(result: Decomposition, species: list[str]) -> np.ndarray:
    """(phases, species), in a fixed order."""
    return np.array([[row[f"x_{name}"] for name in species] for row in result.free_energies])


def plain_phases(runs: PlainRuns, model: Potential, result: Decomposition, mu: np.ndarray) -> list[PlainPhase]:
    """Find each phase by plain runs. One that melts or changes on the way is tried from the other end."""
    sites, beta = runs.model.sites, beta_of(result.temperature_K)
    grounds = ground_states(model, sites, 1)
    shares = species_fractions(sites, grounds)
    found = []
    for row, wanted in zip(result.free_energies, compositions(result, sites.species) * sites.room, strict=True):
        offsets = np.abs(shares - wanted).max(axis=1)
        start = runs.start(grounds[offsets.argmin()])
        paths = [runs.from_cold, runs.from_hot]
        is_near = offsets.min() < NEAR_GROUND and (
            row["phase"] != "disordered" or grounds[offsets.argmin()].ncells == 1
        )
        for path in paths if is_near else paths[::-1]:
            phase = path(start, beta, mu)
            if np.abs(phase.shares - wanted).max() < 0.05:
                break
        found.append(phase)
    return found


def coexisting(phases: list[PlainPhase], free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move the chemical potentials of the `free` species until all φ are equal. Return the compositions and errors."""
    differences = np.array([phase.shares[free] - phases[0].shares[free] for phase in phases[1:]])
    inverse = np.linalg.pinv(differences.reshape(len(phases) - 1, free.sum()))
    shift = inverse @ [phase.level - phases[0].level for phase in phases[1:]]
    spread = inverse * np.hypot([phase.level_error for phase in phases[1:]], phases[0].level_error)
    shares = [phase.shares + phase.covariance[:, free] @ shift for phase in phases]
    moved = [np.linalg.norm(phase.covariance[:, free] @ spread, axis=1) for phase in phases]
    return np.array(shares), np.hypot([phase.share_errors for phase in phases], moved)


def check(model: Potential, composition: str, kelvin: float, seeds: int) -> str:
    """Return a row of the table."""
    began = time.process_time()
    results = [decompose(model, composition, kelvin, seed=seed, threads=1) for seed in range(seeds)]
    seconds, first = (time.process_time() - began) / seeds, results[0]
    runs = PlainRuns(model, 1, SWEEPS)
    sites = runs.model.sites
    runs.ncells = LARGER * Cells(runs.model, []).main.ncells
    free = np.array([f"mu_{name}_eV" in first.free_energies[0] for name in sites.species])
    mu = np.array([first.free_energies[0].get(f"mu_{name}_eV", 0.0) for name in sites.species])
    phases = plain_phases(runs, model, first, mu)
    theirs, their_errors = (each / sites.room for each in coexisting(phases, free))

    ours = compositions(first, sites.species)
    errors = np.array([[row[f"x_{name}_std"] for name in sites.species] for row in first.free_energies])
    worst = np.unravel_index(np.abs(ours - theirs).argmax(), ours.shape)
    # The free energy of the first phase at our composition: F = kT φ + μ x, which is level in μ.
    row, x = first.free_energies[0], ours[0] * sites.room
    atoms, beta = sites.element_amounts(x).sum(), beta_of(kelvin)
    miss = MEV * (row["free_energy_eV"] - (phases[0].level / beta + mu @ x) / atoms)
    allowed = np.hypot(row["free_energy_std_meV"], MEV * phases[0].level_error / beta / atoms)

    names = " + ".join(each["phase"] for each in first.free_energies)
    alike = [each for each in results if len(each.free_energies) == len(ours)]
    scatter = np.std([compositions(each, sites.species)[worst] for each in alike], ddof=1)
    stated = np.sqrt(np.mean([each.free_energies[worst[0]][f"x_{sites.species[worst[1]]}_std"] ** 2 for each in alike]))
    energies = [each.free_energy_meV for each in results], [each.free_energy_std_meV**2 for each in results]
    cells = [
        f"{composition}, {kelvin} K",
        names + ("" if len(alike) == seeds else f" in {len(alike)} of {seeds} seeds"),
        f"{ours[worst]:.4f} ± {errors[worst]:.4f}",
        f"{theirs[worst]:.4f} ± {their_errors[worst]:.4f}",
        f"{miss:+.3f} ± {allowed:.3f}",
        f"{scatter:.4f} / {stated:.4f}",
        f"{np.std(energies[0], ddof=1):.3f} / {np.sqrt(np.mean(energies[1])):.3f}",
        f"{seconds:.0f}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("alloys", nargs="*", default=list(CHECKS))
    parser.add_argument("--out", type=Path, default=Path("real-alloys"), help="The folder that keeps the potentials.")
    arguments = parser.parse_args()
    print("| Alloy | Phases | x | x, plain | F less plain | Scatter of x / stated | Of F / stated | CPU s |")
    for alloy in arguments.alloys:
        count, points = CHECKS[alloy]
        for formula, temperature in points:
            print(check(potential(alloy, arguments.out), formula, temperature, count), flush=True)
