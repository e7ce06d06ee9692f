"""Vibrations and thermal averages, against exact sums and against Ising models whose coupling is J - T s."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB

from aiida_csplattice.api import InputError, cool, decompose, phase_diagram, vibrational_entropy
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import hermite
from aiida_csplattice.temperature.sources import source_settings
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.questions.fillings import allowed_filling
from aiida_csplattice.thermo.sampling import interactions
from aiida_csplattice.thermo.sampling.absolute import absolute_free_energy
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.records import ENERGY, Weights
from aiida_csplattice.thermo.sampling.runs import Sampler
from aiida_csplattice.thermo.sampling.sites import MixingSites
from aiida_csplattice.thermo.sampling.statistics import standard_errors
from support.ideal import brass, brass_ties, ideal
from support.lattices import LATTICES
from support.potentials import random_expansion, random_low_rank
from support.thermo import CRITICAL, KELVIN, J, boltzmann, every_state, ising, onsager, yang
from support.vibrations import as_property, vibrating, vibrating_brass

FLAT = np.diag([2.5, 2.5, 15])
CROWDED = Lattice.create(FLAT, [[0, 0, 0.5], [0, 0, 0.6]], [["Pt"], ["O", "Va"]], geometry="slab", min_distance=2.6)
SQUARE = Lattice.create(FLAT, [[0, 0, 0.5]], [["Ag", "Au", "Cu"]], geometry="sheet")
#: Each bond between like atoms loses this many kB, and each other bond gains as much.
S = 0.1


def softened(name, coupling=J, entropy=S, std=0.0):
    """The Ising model whose coupling at T is ``coupling - kT * entropy``. Its elements have 7.6 and 8.4 kB more."""
    static = ising(name, coupling)
    return vibrating(static, replace(static, parameters=np.array([8.0, 0.4, -entropy])), std)


def without_vibrations(kelvin):
    """The temperature at which the plain Ising model has the same weights."""
    return KELVIN / (KELVIN / kelvin - S)


@pytest.mark.parametrize("case", ["fcc", "ternary", "halved train", "exclusions"])
def test_a_run_has_the_exact_static_energy_entropy_and_free_energy(case, monkeypatch):
    lattice, composition, atoms = {"fcc": (LATTICES["fcc"], "AuCu3", 16), "exclusions": (CROWDED, "OVa3", 20)}.get(
        case, (SQUARE, "AgAuCu", 9)
    )
    rng, beta, shells = np.random.default_rng(3), 12.0, (2,) if case == "exclusions" else (1, 1)
    potential = random_expansion(lattice, rng, shells)
    if case == "halved train":
        monkeypatch.setattr(interactions, "TRAIN_ENTRIES", 100)
        potential = random_low_rank(lattice, rng, width=0.15)
    entropy = random_expansion(lattice, rng, shells)
    entropy = replace(entropy, parameters=np.where(np.abs(entropy.parameters) < 0.05, 15, 0.3) * entropy.parameters)

    mixture, sampler = Occupancies.from_composition(lattice, composition), Sampler(rng, threads=1)
    model = Model(potential, MixingSites(lattice, mixture.shares > 0), entropy)
    start = allowed_filling(sampler, Cells(model, [], mixture.ncells(atoms)).main, mixture)
    cell, sites = start.cell, model.sites
    states = every_state(lattice, hermite(cell.matrix))
    energies, entropies = (each.linearise(states)[0] * cell.ncells for each in (potential, entropy))
    counts = element_counts(lattice, states)
    by_element = beta * np.linalg.lstsq(counts, energies, rcond=None)[0] * np.isin(lattice.elements, sites.species)
    chances, action = boltzmann(beta * energies - entropies - counts @ by_element)
    static_chances = boltzmann(beta * energies - counts @ by_element)[0]

    by_name = dict(zip(lattice.elements, by_element, strict=True))
    fields = np.array([*(by_name.get(name, 0.0) for name in sites.species), 0.0])[sites.species_of][cell.basis]
    run = sampler.run(start, Weights(beta, fields), 40_000, rng, blocks=2000).after(50)
    errors = standard_errors(np.column_stack([run.means[:, ENERGY], run.entropy]))
    assert run.means[:, ENERGY].mean() == pytest.approx(chances @ energies, abs=4.5 * errors[0])
    assert run.entropy.mean() == pytest.approx(chances @ entropies, abs=4.5 * errors[1])
    assert abs((chances - static_chances) @ entropies) > 10 * errors[1]
    last = potential.linearise([cell.ordering(frame) for frame in run.frames[-5:]])[0] * cell.ncells
    assert run.last[-5:, ENERGY] == pytest.approx(last, abs=1e-3)
    found = absolute_free_energy(sampler, run.end, Weights(beta, fields), 10_000)
    assert found.value == pytest.approx(action / cell.size, abs=4 * found.error + 1e-3)


@pytest.mark.slow
def test_the_gap_is_yangs_at_the_shifted_temperatures():
    critical = KELVIN / (1 / CRITICAL["square"] + S)
    kelvins = critical * np.array([1.12, 0.95, 0.85])
    rows = phase_diagram(softened("square"), temperatures=kelvins.tolist(), atoms=1024).boundaries
    assert [row["temperature_K"] for row in rows] == pytest.approx(kelvins[1:])
    assert [row["x_left"] for row in rows] == pytest.approx(
        [yang(without_vibrations(t)) for t in kelvins[1:]], abs=0.01
    )


def test_a_dilute_solubility_gains_the_impuritys_entropy():
    diagram = phase_diagram(softened("sc"), temperatures=[100])
    assert diagram.boundaries[0]["x_left"] == pytest.approx(np.exp(-12 * (KELVIN / 100 - S)), rel=0.01)
    assert "rough below the Debye temperature, about 300 K" in diagram.notes[0]


@pytest.mark.slow
def test_cooling_gives_onsagers_free_energy_and_the_averages_that_follow_from_it():
    potential = softened("square", -J, -S, std=0.01)
    volume = as_property(replace(ising("square", J), parameters=np.array([12.0, 1.0, 0.25])), "volume", "A3")
    critical = KELVIN / (1 / CRITICAL["square"] + S)
    kelvins = (critical * np.array([1.5, 1.2, 0.85, 0.4])).tolist()
    result = cool(replace(potential, properties={"volume": volume}), "CuZn", temperatures=kelvins, atoms=1024)
    for row in result.rows:
        kelvin = row["temperature_K"]
        plain = without_vibrations(kelvin)
        # The slope of Onsager's -ln Z by the coupling gives the mean of s s' over a bond.
        colder, hotter = (onsager(plain * factor) / (kB * plain * factor) for factor in (0.999, 1.001))
        bond = (colder - hotter) / (KELVIN / plain * 0.002) / 2
        reduced = onsager(plain) / (kB * plain) - 2 * KELVIN / plain
        assert row["free_energy_meV"] == pytest.approx(1000 * kB * kelvin * reduced, abs=0.2)
        assert row["energy_meV"] == pytest.approx(2000 * J * (bond - 1), abs=0.5)
        assert row["vibrational_entropy_kB"] == pytest.approx(2 * S * (bond - 1), abs=0.005)
        assert row["volume_A3"] == pytest.approx(12 + 0.5 * bond, abs=0.012)
        assert row["potential_std_meV"] == pytest.approx(1000 * kB * kelvin * 0.02 * (1 - bond), rel=0.1)
    (transition,) = result.transitions
    assert transition["temperature_K"] == pytest.approx(critical, rel=0.03)


def test_a_crystal_that_only_vibrations_favour_is_a_candidate_and_is_found():
    potential = softened("sc", coupling=0.002, entropy=0.6)
    sites = MixingSites(potential.lattice, np.ones((1, 2), dtype=bool))
    assert [each.ncells for each in Alloy(potential, sites, 1).ground_states] == [1, 1, 2]
    (hot,) = decompose(potential, "CuZn", 1000, atoms=216).phases
    assert hot["phase"].startswith("CuZn (")


@pytest.mark.parametrize("order", [1, -1])
def test_lattices_and_a_compound_share_one_zero_of_entropy(order):
    potentials, compound = vibrating_brass(700)
    rows = phase_diagram(potentials[::order], compounds=[compound], temperatures=[700], atoms=512).boundaries
    ties = [[row["x_left"], row["x_right"]] for row in rows]
    assert np.array(ties) == pytest.approx(np.array(brass_ties(700)), abs=0.005)


@pytest.mark.extended
def test_the_default_range_holds_an_elements_change_of_lattice_with_its_error():
    elements = ["Ti", "Zr"]
    cold = vibrating(ideal("hcp", elements, [-7.0, -8.0]), ideal("hcp", elements, [8.0, 8.0]))
    hot = vibrating(ideal("bcc", elements, [-6.94, -7.92]), ideal("bcc", elements, [8.5, 8.5]), 0.02)
    points = phase_diagram([cold, hot], atoms=128).special_points
    assert [point["kind"] for point in points] == ["polymorphic"] * 2
    assert [point["temperature_K"] for point in points] == pytest.approx([0.16 / kB, 0.12 / kB], rel=0.01)
    assert all(point["potential_std_K"] > 0.02 * point["temperature_K"] for point in points)


def test_sources_with_unlike_vibrations_are_refused():
    (fcc, hcp), compound = brass()
    with pytest.raises(InputError, match="fcc has those of EMT; hcp has none"):
        phase_diagram([vibrating(fcc, fcc), hcp])
    with pytest.raises(InputError, match="harmonic_entropy_kB"):
        phase_diagram(vibrating(fcc, fcc, calculator="own:Model"), compounds=[compound])


def test_a_compound_gets_its_own_entropy_or_is_named():
    potential = vibrating(ideal("bcc", ["Au", "Cu"], [0.0, 0.0]), ideal("bcc", ["Au", "Cu"], [8.5, 7.0]))
    stable, unstable = bulk("Cu"), bulk("Au", "sc", a=2.7)
    stable.info["energy"] = unstable.info["energy"] = -0.1
    found = source_settings([potential], [stable, unstable])
    entropies = {each["name"]: each["entropy"] for each in found["compounds"]}
    assert entropies == pytest.approx({"Cu (fcc)": vibrational_entropy(stable, "emt").entropy, "Au (sc)": 8.5})
    assert "Au (sc) has no vibrational entropy by EMT (imaginary modes" in found["notes"][-1]
