"""Supercells, canonical forms and enumeration, against published counts and pymatgen."""

import csv

import numpy as np
import pytest
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.io.ase import AseAtomsAdaptor

from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.kernels import cell_index
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts, to_atoms
from aiida_csplattice.lattice.sites import transform_sites
from aiida_csplattice.lattice.supercells import (
    distinct_supercells,
    hermite,
    hnf_matrix,
    stabiliser,
    supercell_permutations,
    supercell_sites,
    wrap_sites,
)
from support.lattices import LATTICES, from_sites, random_ordering

ELEMENTS = ["Mo", "Nb", "Ta", "W"]


def test_counts_equal_the_published_and_icet_ones(data_dir):
    with (data_dir / "derivative_structure_counts.csv").open() as handle:
        rows = list(csv.DictReader(handle))
    checked = 0
    for row in rows:
        lattice = named_lattice(row["lattice"], ELEMENTS[: int(row["n_species"] or 2)])
        count = {"superlattices": distinct_supercells, "all_distinct": enumerate_orderings}.get(row["convention"])
        if count:
            assert len(count(lattice, int(row["n_cells"]))) == int(row["count"]), row
            checked += 1
    assert checked > 90


def test_binary_fcc_counts_without_the_data_folder():
    lattice = named_lattice("fcc", ["Au", "Cu"])
    assert [len(enumerate_orderings(lattice, n)) for n in range(1, 7)] == [2, 2, 6, 19, 28, 80]


def test_hermite_form_spans_the_same_superlattice():
    rng = np.random.default_rng(0)
    for matrix in rng.integers(-4, 5, (200, 3, 3)):
        if round(np.linalg.det(matrix)) == 0:
            with pytest.raises(ValueError, match="plane"):
                hermite(matrix)
            continue
        a, b, c, d, e, f = hnf = hermite(matrix)
        assert 0 <= b < a and 0 <= d < a and 0 <= e < c
        assert a * c * f == abs(round(np.linalg.det(matrix)))
        assert [cell_index(np.array(hnf), *row) for row in matrix] == [0, 0, 0]
        point = rng.integers(-20, 20, 3)
        assert cell_index(np.array(hnf), *point) == wrap_sites(hnf, 1, np.array([0, *point]))


@pytest.mark.parametrize("lattice", LATTICES.values(), ids=LATTICES)
def test_stabilisers_and_permutations_equal_their_slow_twins(lattice):
    for hnf in distinct_supercells(lattice, 4):
        keeps = [hermite(hnf_matrix(hnf) @ rotation.T) == hnf for rotation in lattice.symmetry.rotations]
        assert stabiliser(lattice, [hnf])[0].tolist() == keeps
        images = transform_sites(lattice, supercell_sites(hnf, lattice.nsites))[keeps]
        moved = [wrap_sites(hnf, lattice.nsites, image + move) for image in images for move in supercell_sites(hnf, 1)]
        assert sorted(supercell_permutations(lattice, hnf).tolist()) == np.unique(moved, axis=0).tolist()


def slow_canonical(lattice, ordering):
    """The least image of a primitive ordering, trying every operation and translation."""
    sites = supercell_sites(ordering.hnf, lattice.nsites)
    return min(
        from_sites(lattice, hnf_matrix(ordering.hnf) @ rotation.T, image + move, ordering.array)
        for rotation, image in zip(lattice.symmetry.rotations, transform_sites(lattice, sites), strict=True)
        for move in supercell_sites(hermite(hnf_matrix(ordering.hnf) @ rotation.T), 1)
    )


@pytest.mark.parametrize("lattice", LATTICES.values(), ids=LATTICES)
def test_canonical_form_is_the_least_image_of_any_multiple(lattice):
    rng = np.random.default_rng(1)
    for _ in range(6):
        ordering = random_ordering(lattice, rng, int(rng.integers(1, 7)))
        least = canonical(lattice, ordering)
        assert least == slow_canonical(lattice, least) == Ordering.from_key(least.key)
        if least.ncells == ordering.ncells:
            assert least == slow_canonical(lattice, ordering)
        hnf = hermite([[2, 1, 0], [0, 1, 1], [1, 0, 2]] @ hnf_matrix(ordering.hnf))
        labels = ordering.array[wrap_sites(ordering.hnf, lattice.nsites, supercell_sites(hnf, lattice.nsites))]
        moved = labels[rng.choice(supercell_permutations(lattice, hnf))]
        assert canonical(lattice, Ordering(hnf, moved.tobytes())) == least


@pytest.mark.parametrize("lattice", LATTICES.values(), ids=LATTICES)
def test_canonical_form_is_the_same_crystal_for_pymatgen(lattice):
    ordering = random_ordering(lattice, np.random.default_rng(2), 4)
    first, second = (to_atoms(lattice, o) for o in (ordering, canonical(lattice, ordering)))
    assert StructureMatcher(ltol=0.01, stol=0.01, angle_tol=1).fit(*map(AseAtomsAdaptor.get_structure, (first, second)))
    assert first.get_chemical_symbols() == sorted(first.get_chemical_symbols())
    assert np.linalg.det(first.cell) > 0
    assert element_counts(lattice, [ordering])[0].tolist() == [first.symbols.count(e) for e in lattice.elements]


def test_end_members():
    def formulas(lattice):
        return sorted(to_atoms(lattice, member).get_chemical_formula() for member in end_members(lattice))

    assert formulas(LATTICES["hcp"]) == ["Ti2", "Zr2"]
    assert formulas(LATTICES["carbide"]) == ["CNb", "CTi", "Nb", "Ti"]
    assert formulas(named_lattice("fcc", ["Al", "Va"])) == ["Al"]
