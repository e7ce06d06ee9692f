"""Choosing a supercell, and reading the one that a user asks for."""

import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.geometry import cell_to_cellpar

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.io.lattices.supercell import load_supercell
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.supercell_choice import (
    cell_count,
    choose_supercell,
    fitting_operations,
    shortest_vector,
    supercell_of_about,
)

FCC = load_lattice("fcc:4", ["Au", "Cu"])


def shape(lattice, matrix):
    return cell_to_cellpar(matrix @ lattice.cell)


@pytest.mark.parametrize(("name", "ncells"), [("fcc:4", 10_000), ("fcc:4", 180), ("bcc:3", 54), ("hcp:3", 48)])
def test_a_cell_of_a_given_size_is_compact_and_rectangular(name, ncells):
    lattice = load_lattice(name, ["Au", "Cu"])
    matrix = choose_supercell(lattice, ncells)
    assert cell_count(matrix) == ncells
    assert shape(lattice, matrix)[3:] == pytest.approx([90, 90, 90])
    assert shortest_vector(lattice, matrix) > 0.7 * (ncells * lattice.volume) ** (1 / 3)


def test_a_prime_size_is_compact_though_oblique():
    assert shortest_vector(FCC, choose_supercell(FCC, 101)) > 0.9 * (101 * FCC.volume) ** (1 / 3)


def test_a_cell_fits_the_orderings_and_the_condition():
    layers = Ordering((3, 0, 1, 0, 0, 1), bytes([0, 0, 1]))
    exact = choose_supercell(FCC, 96, fits=[layers])
    about = supercell_of_about(FCC, 20, fits=[layers], is_allowed=lambda matrix: shortest_vector(FCC, matrix) > 15)
    assert len(fitting_operations(FCC, exact, layers))
    assert len(fitting_operations(FCC, about, layers))
    assert shortest_vector(FCC, about) > 15
    with pytest.raises(InputError, match="too small"):
        choose_supercell(FCC, 2, is_allowed=lambda matrix: False)


def test_about_ten_thousand_atoms_are_a_cube():
    assert shape(FCC, supercell_of_about(FCC, 10_000)) == pytest.approx([56, 56, 56, 90, 90, 90])


@pytest.mark.parametrize("spec", ["3x3x5", "3 3 5", "3×3×5", (3, 3, 5), "3 0 0, 0 3 0, 0 0 5", np.diag([3, 3, 5])])
def test_multiples_of_a_name_are_of_the_conventional_cell(spec):
    assert load_supercell(FCC, spec) @ FCC.cell == pytest.approx(np.diag([12, 12, 20]))


def test_multiples_of_a_structure_are_of_its_own_cell():
    given = bulk("Cu", a=4.0, orthorhombic=True)
    lattice = load_lattice(given, ["Au", "Cu"])
    assert load_supercell(lattice, "1x2x3") @ lattice.cell == pytest.approx(given.repeat((1, 2, 3)).cell[:])


def test_a_slab_repeats_in_its_plane_only():
    lattice = load_lattice(fcc111("Cu", (2, 1, 3), vacuum=8), ["Au", "Cu"])
    assert cell_count(load_supercell(lattice, "2x3x1")) == cell_count(load_supercell(lattice, "2x3")) == 12
    with pytest.raises(InputError, match="across the vacuum"):
        load_supercell(lattice, "2x2x2")


def test_a_turned_and_swollen_structure_gives_its_shape():
    cell = bulk("Cu", a=4.08, cubic=True).repeat((2, 3, 4))
    cell.rotate(37, (1, 2, 3), rotate_cell=True)
    assert shape(FCC, load_supercell(FCC, cell)) == pytest.approx([8, 12, 16, 90, 90, 90])


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("2x2", "AxBxC"),
        ("2x2x1.5", "AxBxC"),
        ("2x0x2", "no volume"),
        ("999x999x999", "limit"),
        (bulk("Cu", "sc", a=5.0), "no supercell"),
    ],
)
def test_a_bad_supercell_is_refused_with_its_cause(spec, cause):
    with pytest.raises(InputError, match=cause):
        load_supercell(FCC, spec)
