"""What holds for every method, and what auto adds."""

import json

import numpy as np
import pytest
from ase.io import read

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.errors import InputError
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.canonical import canonical, canonical_many
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.terms import Terms
from aiida_csplattice.search.anneal.kernels import anneal_runs
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.search.growth.kernels import grow_runs
from aiida_csplattice.search.sweep.walk import walk
from support.lattices import LATTICES, random_ordering
from support.searching import PlainPotential, ising, misses, mixed, random_expansion, searched

METHODS = ["auto", "grow", "sweep", "anneal"]
BCC = LATTICES["bcc"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_the_result_depends_on_the_seed_and_not_on_the_threads(method):
    potential = random_expansion(BCC, 0)
    one, three, other = (
        searched(potential, method, 24, effort=0.5, threads=threads, seed=seed)
        for threads, seed in [(1, 1), (3, 1), (1, 2)]
    )
    assert (one.orderings, one.methods, one.exhaustive_up_to) == (
        three.orderings,
        three.methods,
        three.exhaustive_up_to,
    )
    assert np.array_equal(one.energies, three.energies)
    assert (one.orderings == other.orderings) == (method == "sweep")


@pytest.mark.slow
def test_auto_is_exhaustive_as_far_as_it_says_and_anneals_beyond():
    potential = random_expansion(BCC, 0)
    found = searched(potential, "auto", 24, effort=1.0, window_meV=1)
    assert 8 <= found.exhaustive_up_to < 24
    assert "not about DFT" in found.notes[0]
    assert misses(BCC, found, searched(potential, "sweep", found.exhaustive_up_to, window_meV=0)).max() < 1e-8
    sizes = {
        method: [o.ncells for o, m in zip(found.orderings, found.methods, strict=True) if m == method]
        for method in METHODS
    }
    assert max(sizes["sweep"]) <= found.exhaustive_up_to < min(sizes["anneal"])
    assert list(found.orderings) == canonical_many(BCC, list(dict.fromkeys(found.orderings)))
    assert np.all(np.diff(found.above_hull) > -1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("composition", [None, "AuCu"])
@pytest.mark.slow
def test_a_potential_without_interactions_fills_the_room_and_no_more(method, composition):
    found = searched(ising(LATTICES["fcc"], [0.0]), method, 30, effort=0.2, max_candidates=8, composition=composition)
    assert (len(found), found.truncated) == (8, True)
    assert any("more than the 8 orderings" in note for note in found.notes)


@pytest.mark.parametrize("method", METHODS)
def test_lattices_at_the_edges(method):
    lattice_gas = Lattice.create(3 * np.eye(3), [[0, 0, 0]], [["Cu", "Va"]])
    found = searched(random_expansion(lattice_gas, 0), method, 6, effort=0.1)
    assert element_counts(lattice_gas, found.orderings).min() >= 1
    pure = named_lattice("hcp", ["Ti"], 3.0)
    found = searched(PlainPotential(pure, Terms(-15.0, np.zeros((2, 1)))), method, 6)
    assert (found.energies.tolist(), found.exhaustive_up_to) == ([-15.0], 6)


def test_a_large_known_ordering_shapes_the_hull_but_is_no_candidate():
    potential = random_expansion(BCC, 0)
    large, small = (searched(potential, "sweep", size, window_meV=0) for size in (10, 4))
    found = searched(potential, "sweep", 4, window_meV=0, known=large.orderings)
    assert set(found.orderings) == {o for o in large.orderings if o.ncells <= 4} < set(small.orderings)


def test_known_orderings_may_come_in_any_setting():
    potential, known = random_expansion(BCC, 0), random_ordering(BCC, np.random.default_rng(0), 9)
    found = searched(potential, "grow", 9, window_meV=1000, runs=1, known=[known, known])
    assert found.methods[found.orderings.index(canonical(BCC, known))] == "known"
    assert len(set(found.orderings)) == len(found)


@pytest.mark.parametrize(
    ("name", "max_atoms", "composition", "message"),
    [
        ("hcp", 1, None, "has 2 atoms"),
        ("fcc", 6, "Cu7Au", "has 8 atoms"),
        ("carbide", 4, "Ti2NbC2", "has 5 atoms"),
        ("fcc", 8, "Cu>=0.6,Au>=0.6", "is empty"),
    ],
)
def test_a_search_that_could_find_nothing_is_refused(name, max_atoms, composition, message):
    with pytest.raises(InputError, match=message):
        searched(random_expansion(LATTICES[name], 0), "auto", max_atoms, composition=composition)


def test_a_window_of_one_composition_gives_that_composition_only():
    found = searched(ising(LATTICES["fcc"], [-0.02]), "auto", 8, composition="Cu>=0.5,Au>=0.5")
    counts = element_counts(LATTICES["fcc"], found.orderings)
    assert len(found) > 0
    assert np.array_equal(counts[:, 0], counts[:, 1])


@pytest.mark.parametrize("count", [0, 1000])
def test_candidates_survive_storage(count):
    whole = searched(random_expansion(LATTICES["carbide"], 0), "auto", 6)
    found = Candidates(
        whole.orderings[:count],
        whole.energies[:count],
        whole.above_hull[:count],
        whole.methods[:count],
        6,
        True,
        0.5,
        whole.notes,
    )
    arrays, meta = found.to_arrays()
    back = Candidates.from_arrays(arrays, json.loads(json.dumps(meta)))
    assert all(
        np.array_equal(*pair) if isinstance(pair[0], np.ndarray) else pair[0] == pair[1]
        for pair in zip(vars(found).values(), vars(back).values(), strict=True)
    )
    with pytest.raises(InputError, match="format version 99"):
        Candidates.from_arrays(arrays, {**meta, "format_version": 99})


def test_the_sweep_gives_the_known_ternary_hull(data_dir):
    training = load_training(data_dir / "known_answer/ternary_train.extxyz", "bcc:3.2")
    potential = fit(training.lattice, training.orderings, training.energies, FitSettings(cutoffs=(5.9, 4.9)))
    found = searched(potential, "sweep", 16, window_meV=0)
    hull = Hull.from_cells(element_counts(training.lattice, found.orderings), found.energies)
    exact = read(data_dir / "known_answer/ternary_exact_16.extxyz", ":")
    fractions = [[atoms.symbols.count(name) / len(atoms) for name in training.lattice.elements] for atoms in exact]
    assert hull.energy_at(fractions) == pytest.approx([a.get_potential_energy() / len(a) for a in exact], abs=5e-5)


def test_the_search_returns_the_ground_states_of_real_zirconium_oxides(data_dir):
    training = load_training(data_dir / "dft/hcp_Zr-O-vacancy_ideal.extxyz", data_dir / "lattices/hcp_Zr-O.prim.json")
    lattice, orderings = training.lattice, training.orderings
    potential, counts = fit(lattice, orderings, training.energies, FitSettings()), element_counts(lattice, orderings)
    found = set(searched(potential, "auto", 15).orderings)
    assert {orderings[row] for row in Hull.from_cells(counts, potential.energies(orderings)).vertices} <= found
    missed = [row for row in Hull.from_cells(counts, training.energies).vertices if orderings[row] not in found]
    assert counts[missed].tolist() in ([], [[6, 8]])  # the default fit puts Zr4O3 far above its hull


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_that_is_over_at_once_still_gives_the_end_members(method):
    found = searched(random_expansion(BCC, 0), method, 64, time_limit=1e-9, threads=2)
    assert (found.methods, found.exhaustive_up_to) == (("known",) * 3, 0)


def test_one_compilation_serves_every_lattice_and_potential():
    for lattice in LATTICES.values():
        for method in ("sweep", "grow", "anneal"):
            searched(mixed(lattice, 0), method, 2, runs=1)
    assert [len(kernel.signatures) for kernel in (walk, grow_runs, anneal_runs)] == [1, 1, 1]
