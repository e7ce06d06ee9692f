"""The distinct orderings of a cell, against brute force with spglib's symmetry, published counts and pymatgen."""

from collections import Counter
from itertools import product
from math import comb
from pathlib import Path

import numpy as np
import pytest
import spglib
from ase.io import read
from ase.neighborlist import neighbor_list
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Lattice, Structure
from sympy.utilities.iterables import multiset_permutations

from aiida_csplattice.api import InputError, order, write_potential
from aiida_csplattice.cells.order.counting import count_distinct
from aiida_csplattice.dataset.importing import read_data
from support.profiles import csplattice
from support.thermo import J, ising

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def rocksalt(cations, anion="O2-"):
    return Structure.from_spacegroup("Fm-3m", Lattice.cubic(4.2), [cations, anion], [[0, 0, 0], [0.5, 0.5, 0.5]])


def spinel(tetrahedral, octahedral):
    sites = [[0, 0, 0], [0.625, 0.625, 0.625], [0.387, 0.387, 0.387]]
    cubic = Structure.from_spacegroup("Fd-3m", Lattice.cubic(8.1), [tetrahedral, octahedral, "O"], sites)
    return cubic.get_primitive_structure()


LISCO2 = rocksalt({"Li+": 0.5, "Sc3+": 0.5})
HCP = Structure(Lattice.hexagonal(3, 4.7), [{"Ti": 0.5, "Zr": 0.5}] * 2, [[1 / 3, 2 / 3, 0.25], [2 / 3, 1 / 3, 0.75]])
# Two positions 0.9 Å apart, of which at most one holds Li.
SPLIT = Structure(Lattice.cubic(4), ["Cl", {"Li": 0.25}, {"Li": 0.25}], [[0, 0, 0], [0.5, 0.5, 0.39], [0.5, 0.5, 0.61]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def brute_force(structure, multiples, least_distance=0.0):
    """The sorted multiplicities, from every labelling and every operation that spglib finds in the supercell."""
    cell = structure * multiples
    kinds = [list(dict.fromkeys(cell.species_and_occu)).index(site.species) for site in cell]
    symmetry = spglib.get_symmetry((cell.lattice.matrix, cell.frac_coords, kinds))
    images = cell.frac_coords @ symmetry["rotations"].transpose(0, 2, 1) + symmetry["translations"][:, None]
    offsets = images[:, :, None] - cell.frac_coords
    permutations = np.abs(offsets - offsets.round()).sum(axis=-1).argmin(axis=-1)
    groups = [np.flatnonzero(np.equal(kinds, kind)) for kind in set(kinds)]
    fillings = []
    for sites in groups:
        counts = [round(share * len(sites)) for share in cell[sites[0]].species.values()]
        labels = np.repeat(np.arange(len(counts) + 1), [len(sites) - sum(counts), *counts])
        fillings.append(list(multiset_permutations(labels.tolist())))
    close = (cell.distance_matrix < least_distance) & ~np.eye(len(cell), dtype=bool)
    classes, labels = Counter(), np.zeros(len(cell), dtype=np.uint8)
    for choice in product(*fillings):
        labels[np.concatenate(groups)] = np.concatenate(choice)
        if not close[np.ix_(labels > 0, labels > 0)].any():
            classes[min(map(bytes, labels[permutations]))] += 1
    return sorted(classes.values())


@pytest.mark.parametrize(("supercell", "distinct"), [("1x1x2", 8), ("1x1x3", 34), ("1x2x2", 153), ("2x2x2", 404_582)])
def test_rocksalt_has_the_published_counts(supercell, distinct):
    cells = order(LISCO2, supercell, keep="all", charges="none")
    sites = 4 * np.prod(list(map(int, supercell.split("x"))))
    assert (len(cells), count_distinct(cells.cell)) == (distinct, (distinct, True))
    assert cells.multiplicities.sum() == cells.orderings == comb(sites, sites // 2)


@pytest.mark.parametrize(
    ("structure", "multiples", "least_distance"),
    [
        (HCP, (2, 3, 1), 0),
        (HCP, (2, 2, 1), 0),
        (spinel({"Mg": 0.5, "Al": 0.5}, {"Mg": 0.25, "Al": 0.75}), (1, 1, 2), 0),
        (rocksalt({"Mg": 0.5, "Ni": 0.25, "Co": 0.25}, "O"), (1, 1, 2), 0),
        (rocksalt({"Ti": 0.5, "Zr": 0.25}, {"C": 0.75}), (1, 1, 1), 0),
        (SPLIT, (2, 2, 2), 1.0),
    ],
    ids=["hcp 2x3x1", "hcp 2x2x1", "spinel", "three species", "vacancies", "split sites"],
)
def test_the_multiplicities_are_those_of_brute_force(structure, multiples, least_distance):
    cells, expected = order(structure, multiples, keep="all"), brute_force(structure, multiples, least_distance)
    assert sorted(cells.multiplicities) == expected
    assert (cells.orderings, cells.distinct) == (sum(expected), len(expected))
    assert least_distance or count_distinct(cells.cell) == (len(expected), True)


@pytest.mark.parametrize("composition", ["Au3Cu105", "Ag2Au2Cu104"])
def test_more_sites_than_a_mask_holds_give_burnsides_count(composition):
    cells = order("fcc:3.6", "3x3x3", composition=composition, keep="all")
    assert (len(cells), True) == count_distinct(cells.cell)
    assert cells.multiplicities.tolist() == cells.cell.canonical(cells.found.rows)[1].tolist()


def test_the_lowest_coulomb_energies_are_pymatgens():
    cells = order(LISCO2, "2x2x2", keep=3)
    structures = [Structure.from_ase_atoms(atoms) for atoms in cells]
    for structure in structures:
        structure.add_oxidation_state_by_element({"Li": 1, "Sc": 3, "O": -2})
    assert cells.multiplicities.tolist() == [12, 24, 6]
    assert cells.energies == pytest.approx([EwaldSummation(each).total_energy for each in structures], abs=1e-3)
    assert cells.energies == pytest.approx([-1660.792, -1659.152, -1657.512], abs=1e-3)


def test_annealing_finds_what_a_visit_of_all_finds_and_says_that_it_annealed():
    exact, annealed = (order(LISCO2, "2x2x2", keep=3, effort=effort) for effort in (60, 0.5))
    assert (exact.found.method, annealed.found.method) == ("enumeration", "annealing")
    assert annealed.energies == pytest.approx(exact.energies)
    assert annealed.multiplicities.tolist() == exact.multiplicities.tolist()
    assert "lower ones may exist" in annealed.notes[-1]


def test_a_large_cell_is_no_higher_than_the_small_one_that_it_repeats():
    large = order(LISCO2, "4x4x4", keep=2, effort=0.5)
    assert large.energies[0] == pytest.approx(8 * -1660.7915, abs=1e-2)
    assert large.multiplicities[0] == 12


def test_a_potential_on_another_cell_ranks_them():
    alloy = Structure.from_spacegroup("Im-3m", Lattice.cubic(2.9), [{"Cu": 0.5, "Zn": 0.5}], [[0, 0, 0]])
    potential = ising("bcc", -J)
    cells = order(alloy, "2x2x2", potential=potential, keep=5)
    assert cells.energies == pytest.approx(potential.energies(cells[:]))
    assert (cells.multiplicities[0], cells.energies[0]) == (2, pytest.approx(16 * (-3 - 4 * J)))


@pytest.mark.extended
def test_a_potential_is_annealed_to_its_ground_state():
    cells = order(ising("bcc", -J), "4x4x4", composition="CuZn", keep=2, effort=3)
    assert cells.found.method == "annealing"
    assert cells.energies == pytest.approx(128 * (-3 - 4 * J) + np.array([0, 28 * J]))


def test_occupancies_are_rounded_to_a_neutral_cell_and_that_is_said():
    sites = [{"Zr4+": 0.84, "Y3+": 0.16}, {"O2-": 0.96}]
    zirconia = Structure.from_spacegroup("Fm-3m", Lattice.cubic(5.1), sites, [[0, 0, 0], [0.25, 0.25, 0.25]])
    cells = order(zirconia, "1x2x2", keep=1)
    assert Counter(cells[0].symbols) == {"Zr": 14, "Y": 2, "O": 31}
    assert "neutral" in cells.notes[0]
    assert "Y on site" in cells.notes[0]


def test_a_variable_valence_makes_the_cell_neutral():
    cells = order(rocksalt({"Li": 0.25, "Ni": 0.75}, "O"), "1x1x2", charges="Li=1,Ni=2:3,O=-2", keep=1)
    structure = Structure.from_ase_atoms(cells[0])
    structure.add_oxidation_state_by_element({"Li": 1, "Ni": 7 / 3, "O": -2})
    assert cells.energies[0] == pytest.approx(EwaldSummation(structure).total_energy, abs=1e-3)


def test_the_default_cell_is_the_smallest_that_fits():
    cells = order(rocksalt({"Li": 0.33, "Mn": 0.67}, "O"))
    assert Counter(cells[0].symbols) == {"Li": 1, "Mn": 2, "O": 3}


def test_sites_of_unlike_occupancy_stay_unlike():
    Path("rndstr.in").write_text(
        "2.9 2.9 2.9 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Cu=.75,Zn=.25\n.5 .5 .5 Cu=.25,Zn=.75"
    )
    assert order("rndstr.in", "2x2x1", keep=0).orderings == 4 * 4


def test_random_orderings_are_distinct_and_keep_split_sites_apart():
    cells = order(SPLIT, "4x4x4", keep=5, effort=0.01)
    assert (cells.found.method, cells.summary()["counts_are"]) == ("random", "at most")
    assert len({atoms.positions.tobytes() for atoms in cells}) == 5
    assert not any(len(neighbor_list("i", atoms, 1.0)) for atoms in cells)


def test_measured_occupancies_overrule_the_radii_but_not_a_given_distance():
    # A chain of sites 1.5 Å apart is three quarters full, which the radius of lithium would forbid.
    chain = Structure(
        Lattice.orthorhombic(3, 4, 4),
        ["S", {"Li": 0.75}, {"Li": 0.75}],
        [[0, 0, 0], [0.25, 0.5, 0.5], [0.75, 0.5, 0.5]],
    )
    cells = order(chain, "2x1x1")
    assert (cells.orderings, "more than 1.50 Å apart" in cells.notes[0]) == (4, True)
    with pytest.raises(InputError, match="exclude each other"):
        order(chain, "2x1x1", min_distance=1.6)


def test_the_command_writes_cells_that_a_campaign_takes_as_starts():
    LISCO2.to("LiScO2.cif")
    result = csplattice("order", "LiScO2.cif", "--supercell", "1x1x2", "--keep", "all", "-o", "cells.extxyz")
    cells = read("cells.extxyz", ":")
    assert (result["orderings"], result["distinct"]) == (70, 8)
    assert [atoms.info["multiplicity"] for atoms in cells] == [each["multiplicity"] for each in result["structures"]]
    assert [atoms.get_potential_energy() for atoms in cells] == [each["energy_eV"] for each in result["structures"]]
    reading = read_data("cells.extxyz", need_energy=False)
    assert (len(reading.structures), reading.records) == (8, [])
    csplattice("order", "LiScO2.cif", "--supercell", "1x1x2", "--keep", 2, "-o", "cell.vasp")
    assert "multiplicity=4 " in Path("cell-1.vasp").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--supercell", "2x2x2", "--keep", "all", "-o", "cell.vasp"], "404,582 files"),
        (["--supercell", "3x3x3", "--keep", "all"], "too many"),
        (["--supercell", "20x20x20"], "limit"),
        (["--keep", "some"], "keep"),
        (["--potential", "ising.json"], "has no Li"),
    ],
)
def test_what_cannot_be_done_is_refused_before_it_starts(words, cause):
    LISCO2.to("LiScO2.cif")
    write_potential("ising.json", ising("fcc", J))
    assert cause in csplattice("order", "LiScO2.cif", *words, status=2)["error"]
    assert not list(Path().glob("cell*"))


def test_an_ordered_crystal_is_refused():
    with pytest.raises(InputError, match="no partial occupancies"):
        order(rocksalt("Mg", "O"))
