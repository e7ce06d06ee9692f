"""One composition, typed in the ways that people type it, means the same to every command."""

import numpy as np
import pytest
from ase.data import atomic_masses, atomic_numbers

from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import parse_formula
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.composition.reading import read_composition
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.settings.campaign import CampaignSettings
from support.lattices import LATTICES, SPECIAL

STEEL = named_lattice("fcc", ["Cr", "Fe", "Ni"], 3.6)
DEFECTIVE = named_lattice("bcc", ["Al", "Ni", "Va"], 2.9)
CARBIDE, OXIDE, ZIRCONIA = LATTICES["carbide"], LATTICES["oxide"], SPECIAL["zirconia"]
CATHODE = Lattice.create(OXIDE.cell, [[0, 0, 0], [0.5, 0.5, 0.5]], [["Li", "Va"], ["O"]])


def per_cell(lattice, text):
    """The amount of each element in a primitive cell, and then of vacancies."""
    return Occupancies.from_composition(lattice, text).totals


@pytest.mark.parametrize(
    "text",
    [
        "Fe=0.705,Cr=0.191,Ni=0.104",
        "Fe=70.5%, Cr=19.1%, Ni=10.4%",
        "Fe=70.5 at.% Cr=19.1 at.% Ni=10.4 at.%",
        "Fe=70.5,Cr=19.1,Ni=10.4",
        "Cr=0.191; Ni=0.104",
        "Cr=1.91e-1,Ni=104e-03",
        "Fe=bal,Cr=19.1%,Ni=10.4%",
        "x_Cr=0.191, x(Ni)=0.104",
        "70.5% Fe, 19.1% Cr, 10.4% Ni",
        "Fe 70.5% Cr 19.1% Ni 10.4%",
        "Fe 0.705, Cr 0.191, Ni 0.104",
        "Fe-19.1at%Cr-10.4at%Ni",
        "Fe-19.1Cr-10.4Ni (at.%)",
        "Fe:Cr:Ni=705:191:104",
        "Fe0.705Cr0.191Ni0.104",
        "Fe70.5 Cr19.1 Ni10.4",
        "Fe₇₀₅(Cr₁₉₁Ni₁₀₄)",
    ],
)
def test_spellings_of_one_steel(text):
    wanted = {"Cr": 0.191, "Fe": 0.705, "Ni": 0.104}
    assert per_cell(STEEL, text) == pytest.approx([*wanted.values(), 0], abs=1e-8)
    assert CompositionWindow.parse(text, STEEL).contains([191, 705, 104])
    amounts = parse_formula(text, STEEL.elements)
    assert {name: amount / sum(amounts.values()) for name, amount in amounts.items()} == pytest.approx(wanted)


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_any_rounded_ternary_is_taken_within_its_last_digit(digits):
    for fractions in np.random.default_rng(digits).dirichlet([2, 2, 2], 25):
        text = ",".join(f"{name}={x:.{digits}f}" for name, x in zip(STEEL.elements, fractions, strict=True))
        assert per_cell(STEEL, text)[:3] == pytest.approx(fractions, abs=1.5 * 10.0**-digits), text
        assert CompositionWindow.parse(text, STEEL).lower == pytest.approx(fractions, abs=1.5 * 10.0**-digits)


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("Cr=0.333,Fe=0.333,Ni=0.334", [1, 1, 1]),
        ("Cr=0.33,Fe=0.33,Ni=0.33", [1, 1, 1]),
        ("Cr=33.3%,Fe=33.3%,Ni=33.3%", [1, 1, 1]),
        ("Cr=0.167,Fe=0.667,Ni=0.167", [1, 4, 1]),
        ("Cr=0.031,Ni=0.063", [1, 29, 2]),
        ("Cr>=0.191,Fe>=0.705,Ni>=0.104", [191, 705, 104]),
        ("Cr=20-30%", [1, 2, 1]),
    ],
)
def test_rounded_fractions_find_their_cell(text, counts):
    assert CompositionWindow.parse(text, STEEL).contains(counts)


def test_percent_by_mass():
    atoms = per_cell(STEEL, "Fe-18wt%Cr-8wt%Ni")[:3]
    masses = atoms * [atomic_masses[atomic_numbers[name]] for name in STEEL.elements]
    assert masses / masses.sum() == pytest.approx([0.18, 0.74, 0.08])


@pytest.mark.parametrize(
    ("lattice", "text", "wanted"),
    [
        *(
            (CATHODE, text, [0.705, 1, 0.295])
            for text in (
                "Li=0.705,Va=0.295",
                "Li=70.5%,vacancy=29.5%",
                "Va=0.295",
                "Li0.705Vac0.295",
                "Li0.705O",
                "(Li0.705□0.295)O",
                "Li=0.3525,Va=0.1475,O=0.5",
                "Li=0.705,Va=0.295,O=1",
            )
        ),
        (SPECIAL["adsorbates"], "O=0.25 ML", [0.25, 3, 1.75]),
        (SPECIAL["adsorbates"], "1/4 ML O", [0.25, 3, 1.75]),
        (SPECIAL["surface"], "Pt=0.75ML", [0.25, 2.75, 0]),
        (OXIDE, "Mg=0.705,Ni=0.191,Va=0.104", [0.705, 0.191, 1, 0.104]),
        (OXIDE, "Mg=0.333,Ni=0.333,Va=0.333", [1 / 3, 1 / 3, 1, 1 / 3]),
        (OXIDE, "Mg2NiVa", [0.5, 0.25, 1, 0.25]),
        (CARBIDE, "Ti=0.5,Va=0.5", [0.5, 0.5, 0.5, 0.5]),
        (CARBIDE, "Ti=0.8,Nb=0.2,C=0.9,Va=0.1", [0.9, 0.2, 0.8, 0.1]),
        (CARBIDE, "Ti=0.8,Nb=0.2,C=0.9", [0.9, 0.2, 0.8, 0.1]),
        (CARBIDE, "TiNb", [0, 0.5, 0.5, 1]),
        (ZIRCONIA, "Zr=0.84,Y=0.16", [1.92, 0.16, 0.84, 0.08]),
        (ZIRCONIA, "Zr0.84Y0.16", [1.92, 0.16, 0.84, 0.08]),
        (ZIRCONIA, "Va=4%", [1.92, 0.16, 0.84, 0.08]),
    ],
)
def test_vacancies_and_occupancies(lattice, text, wanted):
    assert per_cell(lattice, text) == pytest.approx(wanted, abs=1e-8)
    window = CompositionWindow.of(read_composition(text, lattice, largest_denominator=16), lattice, text)
    assert window.contains(wanted[:-1]) and not window.contains(np.add(wanted[:-1], 0.01 * np.eye(len(wanted) - 1)[0]))


@pytest.mark.parametrize("text", ["Ni=0.487,Al=0.492,Va=0.021", "Ni=48.7%,Va=2.1%", "Ni48.7Al49.2Va2.1"])
def test_vacancies_on_every_site(text):
    assert per_cell(DEFECTIVE, text) == pytest.approx([0.492, 0.487, 0.021], abs=1e-8)
    with pytest.raises(InputError, match="do not fix the number of vacancies"):
        CompositionWindow.parse(text, DEFECTIVE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Fe=0.7,Cr=0.2,Ni=0.2", "add up to 1.1"),
        ("Fe=0.70,Cr=0.19,Ni=0.09", "add up to 0.98"),
        ("Fe=0.5,Cr=0.3,Ni=0.1", "add up to 0.9"),
        ("Fe=0,7,Cr=0,3", "comma inside a number"),
        ("Fe0,7Cr0,3", "comma inside a number"),
        ("Fe-18Cr-8Ni", "by mass or by atoms"),
        ("Cr=18wt%", "needs a value for every element"),
        ("Cr=18wt%,Ni=8at%", "mixes at% and wt%"),
        ("Cr=18,Ni=8", "percentage its sign"),
        ("Fe=bal,Cr>=0.1", "a balance needs one value"),
        ("Fe=0.7,Va=0.3", "names Va, but the lattice has only Cr, Fe, Ni"),
        ("Fe(CrNi", "Cannot read"),
        ("Fe:Cr=1:2:3", "Cannot read"),
    ],
)
def test_what_is_unclear_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        Occupancies.from_composition(STEEL, text)


def test_a_stored_campaign_keeps_its_vacancies_per_atom():
    stored = CampaignSettings.parse({"lattice": "cathode.cif", "relaxer": "emt", "composition": "Va=0.25"}).to_stored()
    for version, counts in ((2, [3, 5]), (3, [3, 4])):
        settings = CampaignSettings.from_stored(stored | {"format_version": version})
        assert CompositionWindow.parse(settings.composition, CATHODE).contains(counts)
