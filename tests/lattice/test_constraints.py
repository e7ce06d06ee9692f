from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula
from aiida_csplattice.io.lattices.load import campaign_lattice, load_lattice
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.region import campaign_region
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.constraints import read_charges
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ground_states import other_ground_states
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.selection.space import count_orderings, random_orderings, small_orderings
from aiida_csplattice.selection.start import first_orderings
from support.lattices import LATTICES, SPECIAL

CASES = Path(__file__).parents[1] / "cases"
ZIRCONIA = SPECIAL["zirconia"]
FREE = ZIRCONIA.with_charges(None)
SPINEL = crystal("MgAlO", [(0, 0, 0), (5 / 8, 5 / 8, 5 / 8), (0.388, 0.388, 0.388)], spacegroup=227, cellpar=8.1)


def formulas(lattice, orderings=None):
    return sorted(formula(to_atoms(lattice, ordering)) for ordering in orderings or end_members(lattice))


def closest(lattice, ordering, element):
    atoms = to_atoms(lattice, ordering)
    atoms = atoms[atoms.symbols == element]
    return neighbor_list("d", atoms, 5.0).min(initial=5.0) if len(atoms) else 5.0


def test_enumeration_is_the_brute_force_filtered():
    for ncells in (1, 2, 3):
        every = enumerate_orderings(FREE, ncells)
        neutral = [o for o, counts in zip(every, element_counts(FREE, every), strict=True) if counts @ [-2, 3, 4] == 0]
        assert enumerate_orderings(ZIRCONIA, ncells) == neutral
        lattice = SPECIAL["adsorbates"]
        apart = [
            o
            for o in enumerate_orderings(replace(lattice, exclusions=lattice.exclusions[:0]), ncells)
            if closest(lattice, o, "O") > 2
        ]
        assert enumerate_orderings(lattice, ncells) == apart


@pytest.mark.parametrize(
    "text", ["O=2*Zr+1.5*Y", "O = 2 Zr + 3/2 Y", "4Zr+3Y-2O=0", "4 Zr + 3 Y = 2 O", "Va=Y/2", "2*Va>=Y>=2*Va"]
)
def test_a_linear_constraint_as_typed(text):
    window = CompositionWindow.parse(text, FREE)
    assert window == CompositionWindow.parse(None, ZIRCONIA) == CompositionWindow.parse(window.to_text(FREE), FREE)


def test_inequalities_and_limits_together():
    window = CompositionWindow.parse("Mo>=2*Ta W=0.25-0.5 Mo+Ta<=70%", LATTICES["bcc"])
    counts = np.indices((9, 9, 9)).reshape(3, -1).T[1:]
    (mo, ta, w), atoms = counts.T, counts.sum(axis=1)
    assert (window.contains(counts) == (mo >= 2 * ta) & (2 * w <= atoms) & (10 * (mo + ta) <= 7 * atoms)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [("O=2*Hf", "names Hf"), ("O=Zr*Y", "Cannot read"), ("O=3*Zr+3*Y", "is empty"), ("O>Zr", "Cannot read")],
)
def test_bad_constraints(text, message):
    with pytest.raises(InputError, match=message):
        CompositionWindow.parse(text, FREE)


@pytest.mark.parametrize(
    "spec",
    [
        "Li=1,Ni=3:4,O=-2",
        "Li:+1 Ni:3-4 O:−2",
        "Li1+, Ni3+, Ni4+, O2-",
        "{Li: 1, Ni: [3, 4], O: -2}",
        {"Li": 1, "Ni": [4, 3], "O": "2-", "Va": 0},
    ],
)
def test_charges_as_typed(spec):
    assert read_charges(spec) == {"Li": (1, 1), "Ni": (3, 4), "O": (-2, -2)}


@pytest.mark.parametrize(
    ("charges", "message"),
    [
        ("Zr=4,O=-2", "Y has none"),
        ("Zr=4,Y=three,O=-2", "Cannot read"),
        ("Zr=4,Y=3,O=2", "No filling .* is neutral"),
        ("Zr=4,Y=5,O=-2", "No neutral ordering holds Y or a vacancy"),
        ("Zr=4,Y=3,O=-2,Va=2", "vacancy has no charge"),
        ([4, 3, -2], "Cannot read"),
    ],
)
def test_bad_charges(charges, message):
    with pytest.raises(InputError, match=message):
        load_lattice(FREE, charges=charges)


def test_end_members_are_the_smallest_cells_at_the_corners():
    assert formulas(ZIRCONIA) == ["Y2O3", "ZrO2"]
    assert other_ground_states(ZIRCONIA) == {}
    assert formulas(FREE.with_charges("Zr=3:4,Y=3,O=-2")) == ["Y2O3", "Zr2O3", "ZrO2"]
    assert formulas(LATTICES["oxide"].with_charges("Mg=2,Ni=2:3,O=-2")) == ["MgO", "Ni2O3", "NiO"]
    assert formulas(load_lattice("sc:2.8", ["Na", "Cl", "Va"], charges="Na=1,Cl=-1")) == ["NaCl"]


@pytest.mark.parametrize(("distance", "densest"), [(2.0, "Pt3O"), (3.0, "Pt9O"), (5.0, "Pt12O")])
def test_the_densest_packing_is_an_end_member(distance, densest):
    """Beyond first neighbours it is the √3 × √3 pattern, and beyond second ones 2 × 2."""
    sites = SPECIAL["adsorbates"]
    lattice = Lattice.create(sites.cell, sites.positions[:4], sites.allowed[:4], min_distance=distance)
    assert formulas(lattice) == sorted(["Pt3", densest])
    assert min(closest(lattice, member, "O") for member in end_members(lattice)) >= distance


def test_split_sites_exclude_each_other_and_bonded_ones_do_not():
    lattice, _ = campaign_lattice(CASES / "split-sites-both-filled/split.cif", composition="AgI", max_atoms=8)
    assert formulas(lattice) == ["AgI"]
    every = [*first_orderings(lattice, [], max_atoms=8), *small_orderings(lattice, max_atoms=6)[0]]
    assert min(closest(lattice, ordering, "Ag") for ordering in every) > 3
    from ase.build import graphene

    assert not load_lattice(graphene(vacuum=7), ["C", "N", "Va"]).has_exclusions


def test_a_fixed_compound_has_one_end_member_and_an_alloy_keeps_its_elements():
    spinel = load_lattice(SPINEL, species={"Mg": "Mg Al Fe", "Al": "Mg Al Fe"})
    assert len(end_members(spinel)) == 9
    lattice, _ = campaign_region(spinel, "MgAlFeO4", 28)
    assert formulas(lattice, first_orderings(lattice, [], max_atoms=28, composition="MgAlFeO4")) == ["Mg2Al2Fe2O8"] * 2
    for alloy, window in ((LATTICES["bcc"], "MoTa"), (LATTICES["bcc"], "Mo=2*Ta"), (SPECIAL["surface"], "Pd=1/6")):
        assert campaign_region(alloy, window, 12) == (alloy, 12)


def test_limits_set_a_compounds_corners_where_those_fit():
    assert formulas(campaign_region(LATTICES["carbide"], "C>=1/3", 8)[0]) == ["Nb2C", "NbC", "Ti2C", "TiC"]
    assert formulas(campaign_region(ZIRCONIA, "Y<=0.13", 12)[0]) == ["Y2O3", "ZrO2"]
    assert formulas(campaign_region(FREE, "O=2*Zr+1.5*Y, Y<=Zr/4", 12)[0]) == ["Y2O3", "ZrO2"]
    assert formulas(campaign_region(ZIRCONIA, "Zr0.852Y0.148O1.926", 96)[0]) == ["Y4Zr23O52"]
    assert formulas(campaign_region(FREE, "O=2*Zr+1.5*Y", 12)[0]) == ["Y2O3", "ZrO2"]


@pytest.mark.parametrize("max_atoms", [16, 128, 160])
def test_a_formula_gets_the_cell_that_it_needs(max_atoms):
    path = CASES / "formula-needs-160-atoms/spinel.cif"
    lattice, size = campaign_lattice(path, composition="Al2O3", max_atoms=max_atoms)
    assert (formulas(lattice), size) == (["Al64O96"], 160)
    with pytest.raises(InputError, match="160 atoms, with 12 sites to order"):
        campaign_lattice(path, composition="Al2O3", max_atoms=8)


@pytest.mark.parametrize(
    ("composition", "max_atoms", "message"),
    [("Au9Cu", 8, "has 10 atoms"), ("Cu=0.1237", 8, "more than 1000 atoms"), (None, 129, "limit of a campaign is 128")],
)
def test_sizes_that_an_alloy_does_not_get(composition, max_atoms, message):
    with pytest.raises(InputError, match=message):
        campaign_region(LATTICES["fcc"], composition, max_atoms)


@pytest.mark.parametrize(("name", "composition"), [("zirconia", None), ("adsorbates", None), ("adsorbates", "Pt6O")])
def test_random_and_first_orderings_are_allowed(name, composition):
    lattice, rng = SPECIAL[name], np.random.default_rng(0)
    window = CompositionWindow.parse(composition, lattice)
    found = random_orderings(lattice, window, rng, max_atoms=21, tries=14)
    assert len(found) > 5
    assert window.admits(element_counts(lattice, found), 21).all()
    first = first_orderings(lattice, [], max_atoms=21, composition=composition)
    assert len(first) == 3 <= len(first_orderings(lattice, [], max_atoms=21, binaries_first=True))
    assert are_allowed(lattice, found + first).all()


@pytest.mark.parametrize("name", SPECIAL)
def test_a_stored_lattice_keeps_everything(name):
    lattice, stored = SPECIAL[name], SPECIAL[name].to_dict()
    assert stored["format_version"] == 2
    assert Lattice.from_dict(stored) == lattice
    for damage in ({"exclusions": [[0, 9, 0, 0, 0]]}, {"constraints": [[1]]}, {"geometry": "wire"}, {"fixed": [3]}):
        with pytest.raises(InputError, match="damaged"):
            Lattice.from_dict(stored | damage)


def test_counts_of_orderings():
    assert count_orderings(SPECIAL["square"], 4) == (19, True)
    # Hart and Forcade's counts for a binary on fcc, with the orderings that differ by an exchange of the elements.
    estimate, exact = count_orderings(LATTICES["fcc"], 12)
    assert not exact
    assert 10850 / 3 < estimate < 10850
