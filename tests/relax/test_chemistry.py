"""The chemistry of campaigns, against what is known of the real materials."""

from collections import Counter

import pytest
from ase import Atoms
from ase.build import fcc111

from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.relax.chemistry import SEED_MOMENT, Chemistry
from aiida_csplattice.relax.settings import VaspSettings
from aiida_csplattice.relax.spins import is_magnetic, starting_moments
from support.compounds import fluorite, layered, perovskite, rocksalt, zincblende

VASP = VaspSettings(name="vasp")


def chemistry_of(lattice):
    return Chemistry.of(lattice.elements, lattice)


def adsorbates():
    slab = fcc111("Pt", (1, 1, 3), vacuum=8) + Atoms("O", [(0, 0, 14.5)])
    return load_lattice(slab, species={"O": ["O", "Va"]})


@pytest.mark.parametrize(
    "lattice",
    [
        lambda: load_lattice("bcc", ["Mo", "Nb", "Ta", "W"]),
        lambda: load_lattice("fcc", ["Al", "Si"]),
        lambda: load_lattice("fcc", ["Cu", "Sb"]),
        lambda: rocksalt("Pd", "H Va"),
        lambda: rocksalt("Ti Zr", "C N"),
        lambda: rocksalt("Fe", "N Va"),
        lambda: rocksalt("Zr", "O Va"),
        adsorbates,
    ],
)
def test_alloys_interstitials_and_adsorbates_are_metals(lattice):
    assert chemistry_of(lattice()) == Chemistry()


@pytest.mark.parametrize(
    ("make", "sites", "charges", "kind", "magnetic"),
    [
        (fluorite, ("Y Zr", "O Va"), "Zr=4,Y=3,O=-2", "insulator", ""),
        (fluorite, ("Ti Zr", "O"), None, "insulator", ""),
        (fluorite, ("Ca Sr", "F"), None, "insulator", ""),
        (perovskite, ("Pb", "Ti Zr", "O"), None, "insulator", ""),
        (rocksalt, ("Cd Mg", "O"), None, "compound", ""),
        (perovskite, ("Ba", "Pb Zr", "O"), None, "compound", ""),
        (fluorite, ("Ti V", "O"), None, "compound", "Ti V"),
        (fluorite, ("Ti", "O Va"), "Ti=3:4,O=-2", "compound", "Ti"),
        (fluorite, ("Ru Sn", "O"), None, "compound", "Ru"),
        (rocksalt, ("Cu Mg", "O"), None, "compound", "Cu"),
        (rocksalt, ("Li Mg", "O"), None, "compound", "O"),
        (layered, ("Li Va", "Co", "O"), None, "compound", "Co"),
        (layered, ("Li Va", "Ti", "S"), None, "compound", "Ti"),
        (fluorite, ("Mo W", "S"), None, "compound", ""),
        (zincblende, ("Ga In", "As"), None, "compound", ""),
        (zincblende, ("Ge Si", "Ge Si"), None, "compound", ""),
    ],
)
def test_compounds_have_their_kind_and_their_magnetic_ions(make, sites, charges, kind, magnetic):
    lattice = make(*sites, charges=charges)
    chemistry = chemistry_of(lattice)
    assert (chemistry.kind, chemistry.magnetic) == (kind, tuple(magnetic.split()))
    assert is_magnetic(VASP, lattice.elements, chemistry) == bool(magnetic)
    assert Chemistry.from_dict(chemistry.to_dict()) == chemistry


@pytest.mark.parametrize(
    ("lattice", "element", "charges"),
    [
        (lambda: fluorite("Yb Zr", "O Va"), "Yb", (3, 3)),
        (lambda: rocksalt("Ca Yb", "O"), "Yb", (2, 2)),
        (lambda: rocksalt("Eu Sr", "S"), "Eu", (2, 2)),
        (lambda: perovskite("Eu La", "Al", "O"), "Eu", (3, 3)),
        (lambda: fluorite("Ce Zr", "O"), "Ce", (4, 4)),
        (lambda: fluorite("Ce", "O Va"), "Ce", (3, 4)),
        (lambda: layered("Li Va", "Co", "O"), "Co", (3, 4)),
    ],
)
def test_charges_that_are_not_given_follow_from_neutrality(lattice, element, charges):
    assert chemistry_of(lattice()).charges[element] == charges


@pytest.mark.parametrize(
    ("formula", "cobalt"),
    [
        ("LiCoO2", [SEED_MOMENT]),  # low-spin d6
        ("CoO2", [1.0]),  # low-spin d5
        ("CoO", [3.0]),  # high-spin d7
        ("Co3O4", [SEED_MOMENT, 3.7]),  # both ions
        ("LaCoO3", [SEED_MOMENT, 4.0]),  # at the crossover
        ("Co", [2.5]),  # the metal
    ],
)
def test_cobalt_starts_in_the_spin_state_of_its_cell(formula, cobalt):
    atoms, chemistry = Atoms(formula), Chemistry.of(["Co", "La", "Li", "O"])
    states = starting_moments(VASP, atoms, chemistry)
    assert [state[atoms.symbols.index("Co")] for state in states] == cobalt
    own = starting_moments(VaspSettings(name="vasp", magmoms={"Co": 1.5}), atoms, chemistry)
    assert [state[atoms.symbols.index("Co")] for state in own] == [1.5]


def test_a_metal_among_insulators_is_not_taken_for_one():
    chemistry = chemistry_of(fluorite("Y Zr", "O Va", charges="Zr=4,Y=3,O=-2"))
    formulas = ("ZrO2", "Y2Zr2O7", "Zr", "ZrO", "Zr3O", "O2")
    assert [f for f in formulas if chemistry.is_insulating(Counter(Atoms(f).symbols))] == ["ZrO2", "Y2Zr2O7"]


def test_earlier_defaults_treat_an_oxide_as_they_did():
    lattice = fluorite("Ti V", "O")
    assert VaspSettings(name="vasp", defaults=2).chemistry(lattice.elements, lattice) == Chemistry()
