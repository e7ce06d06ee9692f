"""The kernels and the absolute free energies in small cells, against sums over all their states."""

import numpy as np
import pytest

from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import hermite
from aiida_csplattice.potentials.mixing import random_energy
from aiida_csplattice.thermo.phases.cells import Cells
from aiida_csplattice.thermo.questions.fillings import allowed_filling
from aiida_csplattice.thermo.sampling import groups, interactions
from aiida_csplattice.thermo.sampling.absolute import absolute_free_energy
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.records import ENERGY, Weights
from aiida_csplattice.thermo.sampling.runs import Sampler
from aiida_csplattice.thermo.sampling.sites import MixingSites
from aiida_csplattice.thermo.sampling.statistics import standard_errors
from support.lattices import LATTICES
from support.potentials import random_expansion, random_low_rank
from support.thermo import boltzmann, every_state

FLAT = np.diag([2.5, 2.5, 15])
TWO = [[0, 0, 0.5], [0.5, 0.5, 0.5]]
SQUARE = Lattice.create(FLAT, TWO[:1], [["Ag", "Au", "Cu"]], geometry="sheet")
SIX = Lattice.create(FLAT, TWO[:1], [["Ag", "Au", "Cu", "Ni", "Pd", "Pt"]], geometry="sheet")
SHARED = Lattice.create(FLAT * 1.4, TWO, [["Al", "Mg"], ["Al", "Mg", "Va"]], geometry="sheet")
RING = Lattice.create(FLAT * 1.6, [*TWO, [0.5, 0, 0.5]], [["Al", "Mg"], ["Mg", "Zn"], ["Al", "Zn"]], geometry="sheet")
CROWDED = Lattice.create(FLAT, [[0, 0, 0.5], [0, 0, 0.6]], [["Pt"], ["O", "Va"]], geometry="slab", min_distance=2.6)
DOPED = Lattice.create(FLAT * 1.4, TWO, [["Li", "Mg"], ["O", "Va"]], geometry="sheet", charges="Li=1,Mg=2,O=-2")
REDOX = Lattice.create(FLAT * 1.4, TWO, [["Fe", "Li"], ["O", "Va"]], geometry="sheet", charges="Li=1,Fe=2:3,O=-2")

# The lattice, a composition, its atoms in the cell, and whether the potential is of low rank.
CASES = {
    "fcc": (LATTICES["fcc"], "AuCu3", 16, False),
    "bcc of low rank": (named_lattice("bcc", ["Mo", "Ta"], 3.2), "MoTa", 16, True),
    "ternary": (SQUARE, "Ag2Au3Cu4", 9, False),
    "ternary of low rank": (SQUARE, "AgAuCu", 9, True),
    "six species": (SIX, "AgAuCuNiPdPt", 6, False),
    "two sublattices": (LATTICES["carbide"], "Nb2Ti2C3", 14, False),
    "shared species": (SHARED, "Al4Mg3Va", 7, False),
    "a ring of sublattices": (RING, "AlMgZn", 12, False),
    "exclusions": (CROWDED, "OVa3", 20, False),
    "charges": (DOPED, "Li2Mg2O3", 14, False),
    "a range of charges": (REDOX, "Li2Fe2O3", 14, False),
}


def potential_on(lattice, low_rank, shells=(1, 1)):
    rng = np.random.default_rng(3)
    return random_low_rank(lattice, rng, width=0.15) if low_rank else random_expansion(lattice, rng, shells)


def start_of(potential, composition, atoms, sampler):
    mixture = Occupancies.from_composition(potential.lattice, composition)
    model = Model(potential, MixingSites(potential.lattice, mixture.shares > 0))
    return allowed_filling(sampler, Cells(model, [], mixture.ncells(atoms)).main, mixture)


def fields_of(cell, by_element):
    """The fields that give each atom of an element this log weight."""
    sites = cell.model.sites
    by_name = dict(zip(sites.lattice.elements, by_element, strict=True))
    return np.array([*(by_name.get(name, 0.0) for name in sites.species), 0.0])[sites.species_of][cell.basis]


@pytest.mark.parametrize("canonical", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_means_and_free_energies_equal_the_exact_sum(case, canonical):
    lattice, composition, atoms, low_rank = CASES[case]
    potential = potential_on(lattice, low_rank, (2,) if case == "exclusions" else (1, 1))
    sampler = Sampler(np.random.default_rng(0), threads=1)
    beta = 2.0 if lattice is RING else 12.0  # whose sublattices differ by whole eV
    start = start_of(potential, composition, atoms, sampler)
    cell, own = start.cell, element_counts(lattice, [start.cell.ordering(start.labels)])[0]
    states = every_state(lattice, hermite(cell.matrix), own if canonical else None)
    energies, counts = potential.linearise(states)[0] * cell.ncells, element_counts(lattice, states)
    mixing = np.isin(lattice.elements, cell.model.sites.species)
    by_element = beta * np.linalg.lstsq(counts, energies, rcond=None)[0] * mixing + 0.3 * np.arange(len(own)) * mixing
    chances, action = boltzmann(beta * energies - counts @ by_element)

    weights = Weights(beta, fields_of(cell, by_element))
    # The longer run shows whether Li2O, which lies on both limits of the charge, is ever reached.
    sweeps = 200_000 if lattice is REDOX else 40_000
    run = sampler.run(start, weights, sweeps, sampler.rng, canonical=canonical, blocks=4000).after(100)
    (error,) = standard_errors(run.means[:, [ENERGY]])
    assert run.means[:, ENERGY].mean() == pytest.approx(chances @ energies, abs=4.5 * error + 1e-5)
    assert run.last[:, ENERGY].var() == pytest.approx(chances @ (energies - chances @ energies) ** 2, rel=0.15)
    amounts = cell.model.sites.element_amounts(run.expected.mean(axis=0) @ cell.model.sites.slot_species / cell.size)
    allowed = 4.5 * standard_errors(run.expected @ cell.model.sites.slot_species).max() + 1e-6
    assert amounts * cell.size == pytest.approx(chances @ counts, abs=allowed)
    if not canonical:
        found = absolute_free_energy(sampler, run.end, weights, 20_000)
        assert found.value == pytest.approx(action / cell.size, abs=4 * found.error + 1e-3)
        assert found.error < 0.01


@pytest.mark.parametrize("canonical", [True, False])
@pytest.mark.parametrize("kind", ["expansion", "large clusters", "whole train", "halved train"])
@pytest.mark.parametrize(
    ("name", "composition"),
    [("bcc", "MoTaW"), ("bcc", "MoW3"), ("hcp", "TiZr"), ("carbide", "NbTiC"), ("oxide", "MgO2")],
)
def test_the_running_energy_is_that_of_the_potential(name, composition, kind, canonical, monkeypatch):
    potential, sampler = potential_on(LATTICES[name], "train" in kind, (3, 2, 1)), Sampler(np.random.default_rng(1))
    if kind == "halved train":
        monkeypatch.setattr(interactions, "TRAIN_ENTRIES", 250)
    if kind == "large clusters":
        monkeypatch.setattr(groups, "GROUP_ENTRIES", 9)
    mixture = Occupancies.from_composition(potential.lattice, composition)
    model = Model(potential, MixingSites(potential.lattice, mixture.shares > 0))
    start = allowed_filling(sampler, Cells(model, [], 216 // model.sites.count).main, mixture)
    cell = start.cell
    fields = 20.0 * potential.terms().points[model.sites.in_lattice][:, : model.sites.most_labels][cell.basis]
    run = sampler.run(start, Weights(20.0, fields), 3, sampler.rng, canonical=canonical)
    energies = potential.linearise([cell.ordering(frame) for frame in run.frames])[0] * cell.ncells
    assert len({start.energy, *energies}) > 1
    assert run.last[:, ENERGY] == pytest.approx(energies, abs=1e-6 * cell.size)


@pytest.mark.parametrize("low_rank", [False, True])
def test_the_random_alloy_is_the_mean_over_independent_sites(low_rank):
    potential, shares = potential_on(SQUARE, low_rank, (2, 2)), np.array([[0.2, 0.3, 0.5]])
    states = every_state(SQUARE, (3, 0, 3, 0, 0, 1))
    chances = np.prod(shares ** element_counts(SQUARE, states), axis=1)
    assert random_energy(potential, shares) == pytest.approx(chances @ potential.linearise(states)[0], abs=1e-10)
