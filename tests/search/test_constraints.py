"""Every method on slabs, ionic crystals and sites that exclude each other, against a filtered brute force."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from ase.data import atomic_numbers
from ase.neighborlist import neighbor_list

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.search.structures import search
from support.searching import every_ordering, heights_above_hull, misses, random_expansion, random_train, searched

FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
FLUORITE = Lattice.create(5.1 * FCC, [[0, 0, 0], [0.25] * 3, [0.75] * 3], [["Y", "Zr"], ["O", "Va"], ["O", "Va"]])
ROCK_SALT = Lattice.create(4.2 * FCC, [[0, 0, 0], [0.5] * 3], [["Li", "Mn", "Va"], ["F", "O"]])
TRIANGLES = [[2.6, 0, 0], [1.3, 1.3 * 3**0.5, 0], [0, 0, 18]]
SQUARE = Lattice.create(np.diag([2.6, 2.6, 15]), [[0, 0, 0.5]], [["Au", "Cu"]])
# Each with the size for brute force, and its rule in other terms: of the atoms by element, and the shortest distance.
CASES = {
    "doped": (FLUORITE.with_charges("Zr=4,Y=3,O=-2"), 5, lambda n, _: 2 * n("O") == 4 * n("Zr") + 3 * n("Y")),
    "mixed valence": (
        ROCK_SALT.with_charges("Li=1,Mn=3:4,O=-2,F=-1"),
        5,
        lambda n, _: 3 * n("Mn") <= 2 * n("O") + n("F") - n("Li") <= 4 * n("Mn"),
    ),
    "split sites": (
        Lattice.create(4.5 * np.eye(3), [[0, 0, 0], [0.5, 0.5, 0.4], [0.5, 0.5, 0.6]], [["I"], *[["Ag", "Va"]] * 2]),
        5,
        lambda _, distance: distance > 1,
    ),
    "adsorbates": (
        Lattice.create(TRIANGLES, [[0, 0, 0.45], [1 / 3, 1 / 3, 0.57]], [["Pt"], ["Br", "I", "Va"]], min_distance=3),
        7,
        lambda _, distance: distance > 2.62,
    ),
    "layer": (SQUARE, 10, lambda *_: True),
}


@cache
def allowed_orderings(name):
    lattice, max_atoms, _ = CASES[name]
    every = every_ordering(replace(lattice, charges=(), exclusions=np.zeros((0, 2, 4), dtype=int)), max_atoms)
    counts = element_counts(lattice, every)
    return [ordering for ordering, row in zip(every, counts, strict=True) if obeys(name, ordering, row)]


def obeys(name, ordering, counts):
    lattice, _, rule = CASES[name]
    distance = np.inf
    if lattice.has_exclusions:
        atoms = to_atoms(lattice, ordering)
        distance = neighbor_list("d", atoms[atoms.numbers != atomic_numbers["Pt"]], 3.0).min(initial=np.inf)
    return rule(dict(zip(lattice.elements, counts, strict=True)).get, distance) and (
        lattice.pbc[2] or ordering.hnf[3:] == (0, 0, 1)
    )


def steep(lattice, seed):
    """An expansion with a slope of electronvolts across the allowed compositions, as in a fit that saw only those."""
    potential = random_expansion(lattice, seed, (3, 2))
    return ClusterExpansion(potential.space, potential.parameters * 2)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("make", "seed"), [(steep, 0), (steep, 1), (random_train, 2)])
@pytest.mark.slow
def test_a_sweep_equals_a_filtered_brute_force(name, make, seed):
    lattice, max_atoms, _ = CASES[name]
    potential, every = make(lattice, seed), allowed_orderings(name)
    heights = dict(zip(every, heights_above_hull(potential, every), strict=True))
    for window in (20, 1e5):
        found = searched(potential, "sweep", max_atoms, window_meV=window)
        assert sorted(found.orderings) == sorted(o for o in every if heights[o] <= window / 1000)
        assert found.above_hull == pytest.approx([heights[o] for o in found.orderings], abs=1e-8)


@pytest.mark.parametrize(("name", "max_atoms"), list(zip(CASES, [18, 12, 14, 14, 18], strict=True)))
@pytest.mark.parametrize("method", ["anneal", "grow", "auto"])
@pytest.mark.slow
def test_each_method_returns_allowed_orderings_only_and_annealing_the_exact_hull(name, max_atoms, method):
    lattice = CASES[name][0]
    potential = steep(lattice, 3)
    found = searched(potential, method, max_atoms, effort=1.0 if method == "anneal" else 0.15, max_candidates=100)
    counts = element_counts(lattice, found.orderings)
    assert all(obeys(name, ordering, row) for ordering, row in zip(found.orderings, counts, strict=True))
    assert set(found.methods) - {"known"}
    if method == "anneal":
        exact = searched(potential, "sweep", max_atoms, window_meV=0)
        assert misses(lattice, found, exact) == pytest.approx(0, abs=5e-5)


def test_annealing_reaches_every_neutral_composition_of_a_large_cell():
    lattice = CASES["doped"][0]
    found = searched(steep(lattice, 0), "anneal", 48, effort=0.5, window_meV=1e4, composition="Y<=0.1")
    oxygen, yttrium, zirconium = element_counts(lattice, found.orderings).T
    assert np.array_equal(2 * oxygen, 3 * yttrium + 4 * zirconium)
    assert {(2, 6), (2, 10), (2, 14), (4, 12)} <= set(zip(yttrium.tolist(), zirconium.tolist(), strict=True))


def test_charges_and_a_linear_constraint_are_the_same_search():
    potential = steep(FLUORITE, 0)
    stored = search(steep(CASES["doped"][0], 0), 12, 10)
    for given in ({"charges": {"Zr": 4, "Y": 3, "O": -2}}, {"composition": "O=2*Zr+1.5*Y"}):
        found = search(potential, 12, 10, **given)
        assert {atoms.info["ordering"] for atoms in found} == {atoms.info["ordering"] for atoms in stored}


def test_a_square_layer_has_nineteen_orderings_to_four_atoms():
    found = search(random_expansion(SQUARE, 0), 4, 1e4)
    assert np.bincount([len(atoms) for atoms in found]).tolist() == [0, 2, 2, 4, 11]
    assert all(atoms.cell.lengths()[2] == pytest.approx(15) and not atoms.pbc[2] for atoms in found)


def test_a_formula_with_few_free_sites_gets_its_large_cell():
    rng = np.random.default_rng(0)
    sites = (np.indices((5, 5, 4)).reshape(3, -1).T + rng.uniform(0, 0.1, (100, 3))) / [5, 5, 4]
    lattice = Lattice.create(np.diag([12, 12.5, 10]), sites, [["Al", "Va"]] + [["O"]] * 99)
    potential = random_expansion(lattice, 0, (2,))
    found = search(potential, window_meV=1000, composition="AlO297")
    assert {atoms.get_chemical_formula() for atoms in found} == {"AlO297"}
    assert len(found) == 13  # the sublattices of index three
    with pytest.raises(InputError, match="has 298 atoms"):
        search(potential, 128, composition="AlO297")
    with pytest.raises(InputError, match="the limit is 256"):
        search(random_expansion(SQUARE, 0), 257)
