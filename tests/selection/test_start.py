import numpy as np
import pytest
import spglib

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.selection.space import freedom, random_orderings
from aiida_csplattice.selection.start import first_orderings
from support.lattices import LATTICES
from support.loop import observe

BCC = LATTICES["bcc"]


@pytest.mark.parametrize(("name", "space_group"), [("bcc", 221), ("fcc", 123)])
def test_a_binary_starts_from_b2_or_l10(name, space_group):
    lattice = named_lattice(name, ["Nb", "W"], 3.2)
    first = first_orderings(lattice, [], max_atoms=16, seed=3)
    assert element_counts(lattice, first).tolist() == [[1, 0], [0, 1], [1, 1]]
    atoms = to_atoms(lattice, first[-1])
    assert spglib.get_symmetry_dataset((atoms.cell, atoms.get_scaled_positions(), atoms.numbers)).number == space_group


@pytest.mark.parametrize(
    "lattice", [*LATTICES.values(), named_lattice("fcc", ["Ag", "Au", "Cu", "Ni", "Pd", "Pt"], 4.0)]
)
def test_any_lattice_starts_from_its_end_members_and_one_cell_with_everything(lattice):
    *members, mixed = first_orderings(lattice, [], max_atoms=16)
    assert members == end_members(lattice)
    assert element_counts(lattice, [mixed]).all()
    assert canonical_many(lattice, [mixed]) == [mixed]


def test_what_the_data_has_is_not_relaxed_again():
    mo, ta, w, mixed = first_orderings(BCC, [], max_atoms=16)
    data = [observe(BCC, ordering, -10.0, start_key=None) for ordering in (ta, mixed)]
    assert first_orderings(BCC, data, max_atoms=16) == [mo, w]


def test_a_mixed_cell_that_failed_is_replaced():
    first = first_orderings(BCC, [], max_atoms=16)
    history = [*(observe(BCC, member, -10.0) for member in first[:3]), observe(BCC, first[3], None)]
    (other,) = first_orderings(BCC, history, max_atoms=16)
    assert other not in first


@pytest.mark.parametrize(
    ("composition", "max_atoms", "counts"), [("Mo3Ta2W2", 16, [3, 2, 2]), ("Mo>=0.5,W>=0.5", 16, [1, 0, 1])]
)
def test_the_mixed_cell_is_in_the_window(composition, max_atoms, counts):
    mixed = first_orderings(BCC, [], max_atoms=max_atoms, composition=composition)[-1]
    assert element_counts(BCC, [mixed]).tolist() == [counts]


def test_the_mixed_cell_obeys_max_atoms():
    assert element_counts(BCC, first_orderings(BCC, [], max_atoms=2)).sum(axis=1).tolist() == [1, 1, 1, 2]
    assert first_orderings(BCC, [], max_atoms=1) == end_members(BCC)
    with pytest.raises(InputError, match="max_atoms"):
        first_orderings(BCC, [], max_atoms=6, composition="Mo3Ta2W2")


def test_binaries_first_starts_with_a_cell_of_each_binary():
    mixed = first_orderings(BCC, [], max_atoms=16, binaries_first=True)[3:]
    assert sorted(element_counts(BCC, mixed).tolist()) == [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
    carbide = LATTICES["carbide"]
    assert freedom(carbide, first_orderings(carbide, [], max_atoms=8, binaries_first=True)).max() == 1


@pytest.mark.parametrize(("name", "composition"), [("bcc", "MoTaW2"), ("carbide", "C=1/3"), ("oxide", "Ni>=0.3")])
def test_random_orderings_are_admissible(name, composition):
    lattice, rng = LATTICES[name], np.random.default_rng(0)
    window = CompositionWindow.parse(composition, lattice)
    counts = element_counts(lattice, random_orderings(lattice, window, rng, max_atoms=12, tries=12))
    assert len(counts) > 10
    assert window.contains(counts).all()
    assert counts.sum(axis=1).max() <= 12
