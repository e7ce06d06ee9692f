"""Occupancies from a composition, and their rounding to whole atoms."""

import numpy as np
import pytest
from ase.build import bulk

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.lattice.composition.occupancies import Occupancies

ZIRCONIA = load_lattice(
    bulk("ZrO2", "fluorite", a=5.1), species={"Zr": ["Zr", "Y"], "O": ["O", "Va"]}, charges="Zr=4,Y=3,O=-2"
)


def test_a_species_on_two_sublattices_spreads_as_the_greatest_entropy_has_it():
    lattice = load_lattice(bulk("NiAl", "cesiumchloride", a=2.9), species={"Ni": ["Ni", "Fe"], "Al": ["Al", "Fe"]})
    occupancies = Occupancies.from_composition(lattice, "Al3Fe4Ni")
    assert occupancies.totals == pytest.approx([0.75, 1, 0.25, 0])
    assert occupancies.name == "Al3Fe4Ni"
    assert not occupancies.trades


def test_rounding_keeps_the_cell_neutral():
    occupancies = Occupancies.from_composition(ZIRCONIA, "Zr0.84Y0.16O1.92")
    filling = dict(zip(occupancies.first_sites, occupancies.rounded(32), strict=True))
    by_species = {ZIRCONIA.allowed[first]: counts.tolist() for first, counts in filling.items()}
    assert by_species == {("Y", "Zr"): [6, 26], ("O", "Va"): [61, 3]}
    with pytest.raises(InputError, match="too small"):
        occupancies.rounded(2)


def test_filling_like_another_changes_as_few_sites_as_it_can():
    occupancies = Occupancies.from_composition(load_lattice("fcc", ["Au", "Cu"]), "AuCu3")
    like = np.arange(40, dtype=np.uint8).reshape(40, 1) % 2
    labels = occupancies.filled(40, np.random.default_rng(0), like)
    assert np.bincount(labels.ravel()).tolist() == [10, 30]
    assert np.count_nonzero(labels != like) == 10
