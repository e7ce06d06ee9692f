"""Transitions, free energies and phase boundaries, against the Ising model's."""

import numpy as np
import pytest

from aiida_csplattice.api import cool, phase_diagram
from support.thermo import CRITICAL, KELVIN, J, cubic_solubility, ising, onsager, yang

SOLUBILITY = {"square": yang, "sc": cubic_solubility}


@pytest.mark.extended
def test_the_square_lattice_orders_once_with_onsagers_free_energy():
    result = cool(ising("square", -J), "CuZn")
    (transition,) = result.transitions
    assert transition["temperature_K"] == pytest.approx(CRITICAL["square"] * KELVIN, rel=0.01)
    assert (transition["kind"], transition["wave_vector"]) == ("continuous", [0.5, 0.5, 0])
    table = result.to_dataframe()
    exact = [1000 * (onsager(kelvin) - 2 * J) for kelvin in table["temperature_K"]]
    assert table["free_energy_meV"].to_numpy() == pytest.approx(exact, abs=0.1)


@pytest.mark.extended
def test_the_fcc_antiferromagnet_orders_in_first_order():
    result = cool(ising("fcc", -J), "CuZn", temperatures=(KELVIN * np.arange(2.1, 1.4, -0.1)).tolist())
    (transition,) = result.transitions
    assert 1.70 < transition["temperature_K"] / KELVIN < 1.76
    assert (transition["kind"], transition["prototype"]) == ("first order", "L1_0")


@pytest.mark.slow
def test_one_small_cell_names_b2_and_its_short_range_order():
    result = cool(ising("bcc", -J), "CuZn", atoms=432, sweeps=600)
    (transition,) = result.transitions
    assert transition["temperature_K"] == pytest.approx(CRITICAL["bcc"] * KELVIN, rel=0.05)
    assert transition["prototype"] == "B2"
    hot, cold = result.rows[0], result.rows[-1]
    assert (cold["sro1_Cu_Zn"], cold["sro2_Cu_Zn"], cold["entropy_kB"]) == pytest.approx((-1, 1, 0), abs=0.02)
    assert cold["energy_meV"] == pytest.approx(-8000 * J)
    assert -0.2 < hot["sro1_Cu_Zn"] < 0
    assert {atoms.get_chemical_formula() for atoms in result.snapshots} == {"Cu216Zn216"}


@pytest.mark.slow
def test_the_miscibility_gap_is_yangs():
    kelvins = KELVIN * np.array([2.6, 2.15, 2.0, 1.6])
    table = phase_diagram(ising("square", J), temperatures=kelvins.tolist()).to_dataframe()
    assert table["temperature_K"].to_numpy() == pytest.approx(kelvins[1:])
    exact = np.array([yang(kelvin) for kelvin in kelvins[1:]])
    assert table[["x_left", "x_right"]].to_numpy() == pytest.approx(np.column_stack([exact, 1 - exact]), abs=0.01)


@pytest.mark.extended
@pytest.mark.parametrize("name", ["square", "sc"])
def test_a_gap_is_exact_and_ends_at_its_critical_point(name):
    result, critical = phase_diagram(ising(name, J)), CRITICAL[name] * KELVIN
    top, *rows = result.boundaries
    assert top["x_left"] == top["x_right"] == pytest.approx(0.5, abs=0.03)
    assert top["temperature_K"] == result.miscibility_gap["temperature_K"] == pytest.approx(critical, rel=0.015)
    checked = [row for row in rows if 0.75 * critical < row["temperature_K"] <= 0.95 * critical]
    assert max(row["temperature_K"] for row in checked) > 0.89 * critical
    for row in checked:
        exact = SOLUBILITY[name](row["temperature_K"])
        assert (row["x_left"], row["x_right"]) == pytest.approx((exact, 1 - exact), abs=0.01)


def test_a_solubility_too_small_to_sample_is_exact():
    (row,) = phase_diagram(ising("sc", J), temperatures=[100]).boundaries
    assert row["x_left"] == pytest.approx(np.exp(-12 * KELVIN / 100), rel=0.01)


@pytest.mark.slow
def test_a_range_below_the_solvus_says_what_is_there_and_not_that_nothing_happens():
    result = cool(ising("sc", J), "Zn=0.02", temperatures=[400, 300])
    assert result.transitions == []
    assert all(row["phases"].count("disordered") == 2 and row["free_energy_meV"] <= 0 for row in result.rows)
    assert "At 400 K: 98" in repr(result)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_threads():
    one, three = (cool(ising("fcc", -J), "Cu3Zn", atoms=108, sweeps=40, threads=n).answer for n in (1, 3))
    assert one == three
