"""Coexisting phases of real alloys, against plain runs in cells eight times as large, and between seeds.

python benchmarks/equilibrium.py [ALLOY...] [--out DIR]

It needs CSPLATTICE_DATA, and for zirconia the mlip extra. Each check asks `decompose`, with default settings, for a
composition that separates. `plain_runs` then finds each phase's free energy at the reported chemical potentials.
Last, the free energy at 10 K is set against the potential's own hull.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
from plain_runs import PlainPhase, PlainRuns
from real_alloys import potential

from aiida_csplattice.api import Decomposition, Potential, decompose
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.phases.ground_states import ground_states, species_fractions
from aiida_csplattice.thermo.units import MEV, beta_of

#: For each alloy, the number of seeds, and two compositions with their temperatures in K.
CHECKS = {
    "agcu": (10, [("AgCu", 600), ("AgCu", 780)]),
    "lno": (10, [("Li0.1NiO2", 450), ("Li0.87NiO2", 450)]),
    "aucu": (3, [("Cu=0.25", 400), ("Cu=0.88", 480)]),
    "zro": (3, [("ZrO0.05", 500), ("ZrO0.05", 400)]),
    "ysz": (3, [("Zr0.7Y0.3O1.85", 850), ("Zr0.64Y0.36O1.82", 850)]),
    "agaucu": (3, [("Ag5AuCu4", 600), ("Ag4Au2Cu4", 700)]),
    "nbmotaw": (3, [("NbMoTaW", 250), ("Nb2MoTaW2", 300)]),
}
LARGER, SWEEPS, COLD = 8, 120, 10.0
#: A phase is followed up from 0 K if it is ordered, or is within this of a ground state.
NEAR_GROUND = 0.25
#: A plain run has kept its phase if it ends within the first of these of its composition.
#: Within the second, it may have.
SAME_PHASE, NEAR_PHASE = 0.008, 0.012
#: The primitive cells of the orders that the quaternary has.
PARENT_CELLS = {"disordered": 1, "B2": 2, "TaW2 (C11b)": 3}
#: In eV. A parent is heated with its own species favoured by this, so that no other phase comes in its way.
DEEPER = 0.05


class Reference:
    """A potential's plain runs, and its hull at 0 K per mixing site."""

    def __init__(self, model: Potential) -> None:
        self.runs = PlainRuns(model, 1, SWEEPS)
        self.runs.ncells = LARGER * Cells(self.runs.model, []).main.ncells
        self.sites = self.runs.model.sites
        self.grounds = ground_states(model, self.sites, 1)
        energies = model.linearise(self.grounds)[0] / self.sites.count
        self.hull = Hull(species_fractions(self.sites, self.grounds), energies)

    def shares(self, result: Decomposition, suffix: str = "") -> np.ndarray:
        """(phases, species): each species' share of the sites that it can occupy, or with a suffix its error."""
        return np.array([[row[f"x_{name}{suffix}"] for name in self.sites.species] for row in result.free_energies])

    def phases(self, wanted: np.ndarray, is_ordered: bool, beta: float, mu: np.ndarray) -> list[PlainPhase]:
        """Look for a phase by plain runs, on one path after another. Return all that they reach."""
        offsets = np.abs(self.hull.compositions - wanted).max(axis=1)
        nearest, second = offsets.argsort()[:2]
        hot = nearest, self.runs.from_hot
        cold = [(row, partial(self.runs.from_cold, cold_mu=self._where_stable(row))) for row in (nearest, second)]
        if self.grounds[nearest].ncells == 1:  # an end member is at least metastable at any chemical potential
            cold[0] = nearest, partial(self.runs.from_cold, cold_mu=mu)
        is_near = offsets[nearest] < NEAR_GROUND and (is_ordered or self.grounds[nearest].ncells == 1)
        found = []
        for row, path in [*cold, hot] if is_near else [hot, *cold]:
            found.append(path(self.runs.start(self.grounds[row]), beta, mu))
            if np.abs(found[-1].shares - wanted).max() < SAME_PHASE:
                break
        return found

    def from_parents(self, wanted: np.ndarray, ncells: int, beta: float, mu: np.ndarray) -> list[PlainPhase]:
        """Look for a phase from the nearest ground state whose cell is that of its order, or from two end members.

        With many species, the nearest of all ground states has a further order, which is lost with a jump on heating.
        """
        rows = [row for row, ground in enumerate(self.grounds) if ground.ncells == ncells]
        rows.sort(key=lambda row: np.abs(self.hull.compositions[row] - wanted).max())
        found = []
        for row in rows[: 2 if ncells == 1 else 1]:
            cold_mu = self._where_stable(row) + DEEPER * self.hull.compositions[row]
            found.append(self.runs.in_two_legs(self.runs.start(self.grounds[row]), beta, mu, cold_mu))
        return found

    def _where_stable(self, row: int) -> np.ndarray:
        facets = self.hull.facets()
        return facets.chemical_potentials[(facets.vertices == row).any(axis=1)].mean(axis=0)


def best_for(wanted: np.ndarray, reached: list[PlainPhase]) -> PlainPhase:
    """A path that crosses a first-order transition gives too high a level. So of two to one phase, the lower counts."""
    return min(reached, key=lambda phase: (max(np.abs(phase.shares - wanted).max(), NEAR_PHASE), phase.level))


def coexisting(phases: list[PlainPhase], free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move the chemical potentials of the `free` species until all φ are equal. Return the compositions and errors."""
    differences = np.array([phase.shares[free] - phases[0].shares[free] for phase in phases[1:]])
    inverse = np.linalg.pinv(differences.reshape(len(phases) - 1, free.sum()))
    shift = inverse @ [phase.level - phases[0].level for phase in phases[1:]]
    spread = inverse * np.hypot([phase.level_error for phase in phases[1:]], phases[0].level_error)
    shares = [phase.shares + phase.covariance[:, free] @ shift for phase in phases]
    moved = [np.linalg.norm(phase.covariance[:, free] @ spread, axis=1) for phase in phases]
    return np.array(shares), np.hypot([phase.share_errors for phase in phases], moved)


def check(model: Potential, reference: Reference, composition: str, kelvin: float, seeds: int) -> str:
    """Return a row of the table. The first seed is set against the plain runs."""
    began = time.process_time()
    results = [decompose(model, composition, kelvin, seed=seed, threads=1) for seed in range(seeds)]
    seconds, first = (time.process_time() - began) / seeds, results[0]
    sites, rows, beta = reference.sites, first.free_energies, beta_of(kelvin)
    free = np.array([f"mu_{name}_eV" in rows[0] for name in sites.species])
    mu = np.array([rows[0].get(f"mu_{name}_eV", 0.0) for name in sites.species])
    ours, errors = reference.shares(first), reference.shares(first, "_std")
    reached = []
    for row, shares in zip(rows, ours, strict=True):
        if len(sites.species) - len(reference.runs.model.rules.equations) > 3 and row["phase"] in PARENT_CELLS:
            reached += reference.from_parents(shares * sites.room, PARENT_CELLS[row["phase"]], beta, mu)
        else:
            reached += reference.phases(shares * sites.room, row["phase"] != "disordered", beta, mu)
    phases = [best_for(shares * sites.room, reached) for shares in ours]
    for other in (phase for phase in reached if not any(phase is taken for taken in phases)):
        above = MEV * (other.level - phases[0].level) / beta
        print(f"A plain run also reached {(other.shares / sites.room).round(3)}, {above:+.2f} meV/site higher.")
    theirs, their_errors = (each / sites.room for each in coexisting(phases, free))
    worst = np.unravel_index(np.abs(ours - theirs).argmax(), ours.shape)

    # The free energy of the first phase at our composition: F = kT φ + μ x, which is level in μ.
    x = ours[0] * sites.room
    atoms = sites.element_amounts(x).sum()
    miss = MEV * (rows[0]["free_energy_eV"] - (phases[0].level / beta + mu @ x) / atoms)
    allowed = np.hypot(rows[0]["free_energy_std_meV"], MEV * phases[0].level_error / beta / atoms)

    alike = [each for each in results if len(each.free_energies) == len(rows)]
    scatter = np.std([reference.shares(each)[worst] for each in alike], ddof=1)
    stated = _rms([reference.shares(each, "_std")[worst] for each in alike])
    scatter_of_energy = np.std([each.free_energy_meV for each in results], ddof=1)
    cells = [
        f"{composition}, {kelvin} K",
        " + ".join(row["phase"] for row in rows) + ("" if len(alike) == seeds else f" in {len(alike)} of {seeds}"),
        f"{ours[worst]:.4f} ± {errors[worst]:.4f}",
        f"{theirs[worst]:.4f} ± {their_errors[worst]:.4f}",
        f"{miss:+.3f} ± {allowed:.3f}",
        f"{scatter:.4f} / {stated:.4f}",
        f"{scatter_of_energy:.3f} / {_rms([each.free_energy_std_meV for each in results]):.3f}",
        f"{seconds:.0f}",
    ]
    return f"| {' | '.join(cells)} |"


def against_the_hull(model: Potential, reference: Reference, composition: str) -> str:
    """Say how far the free energy near 0 K is from the hull of the potential's ground states."""
    result, sites = decompose(model, composition, COLD, threads=1), reference.sites
    shares = reference.shares(result) * sites.room
    atoms = np.array([sites.element_amounts(row).sum() for row in shares])
    atom_fractions = np.array([row["atom_fraction"] for row in result.free_energies])
    sites_per_atom = atom_fractions / atoms
    on_hull = reference.hull.energy_at(sites_per_atom @ shares / sites_per_atom.sum())[0] * sites_per_atom.sum()
    ours = atom_fractions @ [row["free_energy_eV"] for row in result.free_energies]
    names = " + ".join(row["phase"] for row in result.free_energies)
    return f"{composition} at {COLD:g} K is {names}, {MEV * (ours - on_hull):+.3f} meV/atom from the hull."


def _rms(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("alloys", nargs="*", default=list(CHECKS))
    parser.add_argument("--out", type=Path, default=Path("real-alloys"), help="The folder that keeps the potentials.")
    arguments = parser.parse_args()
    print("| Alloy | Phases | x | x, plain | F less plain | Scatter of x / stated | Of F / stated | CPU s |")
    for alloy in arguments.alloys:
        fitted = potential(alloy, arguments.out)
        plain, (count, points) = Reference(fitted), CHECKS[alloy]
        for formula, temperature in points:
            print(check(fitted, plain, formula, temperature, count), flush=True)
        print(against_the_hull(fitted, plain, points[0][0]), flush=True)
