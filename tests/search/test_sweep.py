"""The sweep against brute force."""

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.search import chain_tables
from aiida_csplattice.search.run import new_problem
from aiida_csplattice.search.settings import SearchSettings
from aiida_csplattice.search.sweep import run
from aiida_csplattice.search.sweep.layout import build_layout
from support.lattices import LATTICES
from support.searching import every_ordering, heights_above_hull, ising, mixed, random_expansion, random_train, searched

CASES = {
    **LATTICES,
    "six": named_lattice("bcc", ["Cr", "Mo", "Nb", "Ta", "V", "W"], 3.2),
    "binary": named_lattice("bcc", ["Nb", "W"], 3.2),
}
SIZES = {"bcc": 7, "fcc": 11, "hcp": 12, "carbide": 5, "oxide": 7, "six": 4}


def swept(potential, max_atoms, **settings):
    return searched(potential, "sweep", max_atoms, **settings)


def assert_equals_brute_force(potential, max_atoms, window_meV, composition=None):
    lattice = potential.lattice
    every = every_ordering(lattice, max_atoms)
    inside = CompositionWindow.parse(composition, lattice).contains(element_counts(lattice, every))
    every = [ordering for ordering, wanted in zip(every, inside, strict=True) if wanted]
    heights = dict(zip(every, heights_above_hull(potential, every), strict=True))
    found = swept(potential, max_atoms, window_meV=window_meV, composition=composition)
    assert sorted(found.orderings) == sorted(o for o in every if heights[o] <= window_meV / 1000)
    assert found.above_hull == pytest.approx([heights[o] for o in found.orderings], abs=1e-8)
    assert found.energies == pytest.approx(potential.energies(found.orderings), abs=1e-9)
    assert (found.exhaustive_up_to, found.truncated) == (max_atoms, False)
    return found


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize(("seed", "shells"), [(0, (4, 2)), (3, (3, 3, 2))], ids=["triplets", "quadruplets"])
def test_expansions_equal_brute_force(name, seed, shells):
    found = assert_equals_brute_force(random_expansion(CASES[name], seed, shells), SIZES[name], 15.0)
    assert "sweep" in found.methods


def test_clusters_of_five_and_six_sites_equal_brute_force():
    potential = random_expansion(CASES["fcc"], 2, (2, 2, 2, 2, 2))
    assert max(len(cluster.sites) for cluster in potential.terms().clusters) == 6
    assert_equals_brute_force(potential, 9, 8.0)


@pytest.mark.parametrize(("name", "max_atoms"), [("bcc", 5), ("binary", 9), ("hcp", 8), ("carbide", 4)])
@pytest.mark.parametrize("limits", [None, (1, 4096), (1, 27)], ids=["one table", "two segments", "many segments"])
def test_tensor_trains_equal_brute_force(name, max_atoms, limits, monkeypatch):
    if limits:
        monkeypatch.setattr(chain_tables, "WHOLE_TABLE", limits[0])
        monkeypatch.setattr(chain_tables, "SEGMENT_TABLE", limits[1])
    assert_equals_brute_force(random_train(CASES[name], 3), max_atoms, 10.0)


@pytest.mark.parametrize(
    ("name", "composition"), [("bcc", "MoTa2W"), ("bcc", "Mo>=0.5,W<=0.2"), ("fcc", "Cu3Au"), ("carbide", "C=0.25:0.4")]
)
def test_composition_windows_equal_brute_force(name, composition):
    assert_equals_brute_force(random_expansion(CASES[name], 4), SIZES[name], 10.0, composition)


@pytest.mark.parametrize("name", SIZES)
def test_a_window_that_holds_everything_lists_each_ordering_once(name):
    found = swept(random_expansion(CASES[name], 5), SIZES[name], window_meV=1e5, max_candidates=100_000)
    assert sorted(found.orderings) == sorted(every_ordering(CASES[name], SIZES[name]))


@pytest.mark.slow
def test_clusters_and_a_train_together_equal_brute_force():
    assert_equals_brute_force(mixed(CASES["binary"], 1), 8, 10.0)


def test_window_zero_gives_only_vertices_of_a_degenerate_hull():
    # With first neighbours alone, countless orderings tie with mixtures of B2 and a pure element.
    found = swept(ising(CASES["binary"], [0.02]), 14, window_meV=0)
    assert sorted(element_counts(CASES["binary"], found.orderings).tolist()) == [[0, 1], [1, 0], [1, 1]]
    assert not found.truncated


@pytest.mark.parametrize("capacity", [1, 60, 400])
def test_a_crowded_window_keeps_the_lowest_and_says_so(capacity):
    potential, every = random_expansion(CASES["bcc"], 6), every_ordering(CASES["bcc"], 7)
    heights = dict(zip(every, heights_above_hull(potential, every), strict=True))
    vertices = swept(potential, 7, window_meV=0).orderings
    found = swept(potential, 7, window_meV=500, max_candidates=capacity)
    assert found.truncated
    assert capacity // 2 <= len(found) <= max(capacity, len(vertices))
    assert set(vertices) <= set(found.orderings)
    lowest = sorted(every, key=heights.get)
    assert set(lowest[: capacity // 3]) <= set(found.orderings)
    assert found.above_hull == pytest.approx([heights[o] for o in found.orderings], abs=1e-8)


def test_a_flat_potential_stays_bounded():
    found = swept(ising(CASES["binary"], [0.0]), 20, max_candidates=300)
    assert (len(found), found.truncated, found.exhaustive_up_to) == (300, True, 20)


@pytest.mark.parametrize("capacity", [50, 10_000])
def test_threads_and_split_supercells_change_nothing(capacity, monkeypatch):
    potential = random_expansion(CASES["bcc"], 7)
    whole = swept(potential, 10, window_meV=10, max_candidates=capacity)
    monkeypatch.setattr(run, "_TASK_EFFORT", 1e-6)
    monkeypatch.setattr(run, "_MOST_PARTS", 5)
    monkeypatch.setattr(run, "_THREADS_FROM", 0.0)
    one, three = (swept(potential, 10, window_meV=10, max_candidates=capacity, threads=n) for n in (1, 3))
    assert one.orderings == three.orderings
    assert np.array_equal(one.energies, three.energies)
    assert set(one.orderings) == set(whole.orderings)


def test_a_dilute_alloy_of_many_elements_needs_only_small_tables():
    potential = random_expansion(CASES["six"], 0, (2,))
    settings = SearchSettings(max_atoms=24, composition="Mo>=0.875")
    layout = build_layout(potential.lattice, 24, False, new_problem(potential, settings).most_atoms(24))
    assert len(layout.counts) <= 4**5 + 1
    assert_equals_brute_force(potential, 4, 1e3, "Mo>=0.5")


def test_effort_stops_a_sweep_within_a_supercell():
    found = swept(random_expansion(CASES["six"], 0, (2,)), 30, composition="Cr6Mo5Nb5Ta5V5W4", effort=0.05)
    assert found.exhaustive_up_to < 30


def test_a_hopeless_sweep_is_refused_with_the_estimate_and_a_feasible_size():
    with pytest.raises(InputError, match=r"40 atoms .* years .* feasible, within a day, is (2\d|3[0-3]) atoms"):
        swept(random_expansion(CASES["bcc"], 0), 40)


@pytest.mark.parametrize("limit", [{"time_limit": 0.3}, {"effort": 0.1}])
def test_a_limit_returns_the_best_so_far(limit):
    potential = random_expansion(CASES["bcc"], 0)
    found = swept(potential, 40, window_meV=0, **limit)
    assert found.exhaustive_up_to < 40
    complete = swept(potential, max(found.exhaustive_up_to, 1), window_meV=0)
    both = [*complete.orderings, *found.orderings]
    assert heights_above_hull(potential, both)[len(complete) :] == pytest.approx(0, abs=1e-8)
