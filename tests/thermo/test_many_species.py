"""Exact answers for ideal solutions, and for alloys of many species that behave as a binary."""

import numpy as np
import pytest
from ase.units import kB

from aiida_csplattice.api import cool, decompose, isotherm, phase_diagram, voltage
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from support.lattices import SPECIAL
from support.thermo import CRITICAL, KELVIN, J, cubic_solubility, pair_model

ROCK_SALT = np.array([[0, 2.1, 2.1], [2.1, 0, 2.1], [2.1, 2.1, 0]]), [[0, 0, 0], [0.5, 0.5, 0.5]]
HOST = Lattice.create(*ROCK_SALT, [["Li", "Va"], ["S"]])
WARM = 0.85 * CRITICAL["sc"] * KELVIN


def first_against_the_rest(elements):
    """The simple cubic Ising alloy, whose second species is any ideal mixture of the other elements."""
    is_first = np.arange(len(elements)) == 0
    return pair_model(named_lattice("sc", elements, 3.0), 2 * J * (is_first[:, None] != is_first))


def without_interactions(lattice):
    space = ClusterSpace.from_cutoffs(lattice, [])
    return ClusterExpansion(space, np.zeros(space.size))


def test_four_elements_in_128_atoms_have_the_entropy_of_an_infinite_crystal():
    potential = pair_model(named_lattice("bcc", ["Mo", "Nb", "Ta", "W"], 3.2), np.zeros((4, 4)), [-1, -2, -3, -4])
    (row,) = cool(potential, "MoNbTaW", temperatures=[1000], atoms=128).rows
    assert row["entropy_kB"] == pytest.approx(np.log(4), abs=0.003)
    assert row["free_energy_meV"] == pytest.approx(-1e6 * kB * np.log(4), abs=0.05)


def test_an_ideal_lattice_gas_has_langmuirs_isotherm():
    potential = pair_model(HOST, np.zeros((2, 2)), [-3.0, 0])
    for mu in (None, "Li=-3.3:-2.7:0.1"):
        table = isotherm(potential, 600, mu=mu, atoms=512).to_dataframe()
        exact = 1 / (1 + np.exp((-3.0 - table["mu_eV"]) / (600 * kB)))
        assert table["x_Li"].to_numpy() == pytest.approx(exact.to_numpy(), abs=0.002)
        assert table["x_Li"].min() < 0.005 < 0.995 < table["x_Li"].max()
        assert table["occupancy_1_Li"].to_numpy() == pytest.approx(table["x_Li"].to_numpy(), abs=0.002)


def test_an_ideal_host_has_nernsts_voltage():
    curve = voltage(pair_model(HOST, np.zeros((2, 2)), [-5.0, 0]), "Li", 300, metal_energy=-1.9, atoms=512)
    x, volts = curve.to_dataframe()[["x", "voltage_V"]].to_numpy().T
    assert volts == pytest.approx(3.1 - 300 * kB * np.log(x / (1 - x)), abs=0.002)
    assert (curve.host, curve.average_voltage_V) == ("S", pytest.approx(3.1, abs=0.002))


@pytest.mark.slow
def test_a_doped_oxide_has_the_entropy_of_both_sublattices_or_of_the_free_one():
    def entropy(share):
        return -share * np.log(share) - (1 - share) * np.log(1 - share)

    potential, atoms = without_interactions(SPECIAL["zirconia"]), 1 + 2 * 15 / 16
    free, frozen = (
        cool(potential, "Zr6Y2O15", temperatures=[1500], atoms=736, freeze=freeze).rows[0] for freeze in (None, "Y")
    )
    assert free["entropy_kB"] == pytest.approx((entropy(1 / 4) + 2 * entropy(1 / 16)) / atoms, abs=0.004)
    assert frozen["entropy_kB"] == pytest.approx(2 * entropy(1 / 16) / atoms, abs=0.004)
    assert [row["occupancy_2_Va"] for row in (free, frozen)] == pytest.approx([1 / 16] * 2, abs=1e-4)


def test_segregation_between_layers_is_no_short_range_order():
    layers = [[0, 0, 0.4], [0.5, 0.5, 0.47], [0, 0, 0.54]]
    slab = Lattice.create(np.diag([2.8, 2.8, 25]), layers, [["Pd", "Pt"]] * 3, geometry="slab")
    space = ClusterSpace.from_cutoffs(slab, [])
    (row,) = cool(ClusterExpansion(space, np.array([0, 0.08, 0])), "PdPt", temperatures=[600]).rows
    assert abs(row["occupancy_1_Pd"] - row["occupancy_2_Pd"]) > 0.4
    assert row["sro1_Pd_Pt"] == pytest.approx(0, abs=0.02)


@pytest.mark.slow
def test_five_elements_of_which_four_are_alike_have_the_binarys_gap():
    elements = ["Ag", "Mo", "Nb", "Ta", "W"]
    result = decompose(first_against_the_rest(elements), "Ag10Mo4Nb3Ta2W", WARM, atoms=1000)
    poor, rich = sorted(result.phases, key=lambda phase: phase["composition"]["Ag"])
    solubility = cubic_solubility(WARM)
    assert result.established
    assert (poor["composition"]["Ag"], rich["composition"]["Ag"]) == pytest.approx(
        (solubility, 1 - solubility), abs=0.01
    )
    assert poor["composition"]["Mo"] / poor["composition"]["W"] == pytest.approx(4, rel=0.05)
    assert poor["atom_fraction"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.extended
def test_a_section_with_two_like_elements_has_the_binarys_gap_at_every_ratio():
    table = phase_diagram(first_against_the_rest(["Ag", "Mo", "W"]), temperatures=[WARM]).to_dataframe()
    ends, solubility = table.groupby("tie")["x_Ag"].agg(["min", "max", "count"]), cubic_solubility(WARM)
    assert len(ends) >= 10
    assert ends.to_numpy() == pytest.approx(np.tile([solubility, 1 - solubility, 2], (len(ends), 1)), abs=0.01)
    ratios = table["x_W"] / (table["x_Mo"] + table["x_W"])
    assert ratios.min() < 0.05 < 0.95 < ratios.max()


@pytest.mark.slow
def test_three_elements_that_all_separate_make_a_triangle():
    potential = pair_model(named_lattice("sc", ["Mo", "Ta", "W"], 3.0), 2 * J * (1 - np.eye(3)))
    table = phase_diagram(potential, temperatures=[300], atoms=512).to_dataframe()
    (triangle,) = (rows for _, rows in table.groupby("tie") if len(rows) == 3)
    dilute = np.exp(-12 * KELVIN / 300)
    assert np.sort(triangle[["x_Mo", "x_Ta", "x_W"]].to_numpy())[:, :2] == pytest.approx(dilute, rel=0.05)
