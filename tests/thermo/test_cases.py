"""The cases at finite temperature, through their commands and with default settings. See each ``case.json``."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest

from support.profiles import csplattice

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def case(tmp_path, monkeypatch):
    def enter(name):
        monkeypatch.chdir(shutil.copytree(CASES / name, tmp_path / name))
        return json.loads(Path("case.json").read_text())["command"]

    return enter


def table(name):
    return pandas.read_csv(next(Path("OUT").glob(f"*/{name}.csv")))


@pytest.mark.slow
def test_each_kind_of_site_has_its_occupancy(case):
    csplattice(*case("cool-site-occupancy"))
    row = table("cooling").iloc[0]
    assert (row["occupancy_1_Ni"], row["occupancy_2_Ni"]) == pytest.approx((0.606, 0.131), abs=0.003)
    assert row["energy_meV"] == pytest.approx(-14.3, abs=0.15)


@pytest.mark.parametrize(
    ("share", "kelvin"),
    [(0.01, 440), *(pytest.param(*each, marks=pytest.mark.extended) for each in [(0.05, 675), (0.1, 915)])],
)
@pytest.mark.slow
def test_an_ordered_phase_precipitates_at_its_solvus(case, share, kelvin):
    words = [word.replace("0.05", str(share)) for word in case("ordered-precipitate-solvus")]
    (transition,) = csplattice(*words)["transitions"]
    assert transition["temperature_K"] == pytest.approx(kelvin, abs=30)
    assert (transition["kind"], transition["description"]) == ("solvus", "Al3Sc (L1_2) precipitates")


@pytest.mark.slow
def test_two_phases_have_the_free_energy_of_their_common_tangent(case):
    (transition,) = csplattice(*case("two-phase-free-energy"))["transitions"]
    assert transition["temperature_K"] == pytest.approx(854, abs=8)
    rows = table("cooling")
    assert (rows["free_energy_meV"] <= 1e-6).all()
    assert rows["free_energy_meV"].iloc[-1] == pytest.approx(0, abs=1e-4)
    assert (rows["phases"].str.count("disordered") == 1 + (rows["temperature_K"] < 854)).all()


@pytest.mark.extended
def test_the_triangular_antiferromagnet_has_wanniers_entropy_and_no_transition(case):
    assert csplattice(*case("triangular-false-transition"))["transitions"] == []
    coldest = table("cooling").iloc[-1]
    assert (coldest["entropy_kB"], coldest["order_parameter"]) == pytest.approx((0.3231, 0), abs=0.003)


@pytest.mark.extended
def test_hard_hexagons_order_continuously(case):
    command, misses = case("hard-hexagons"), []
    for seed in range(10):
        csplattice(*command, "--seed", seed, "--overwrite")
        assert table("boundaries").empty
        (row,) = table("order_boundaries").to_dict("records")
        misses.append(row["x"] - 0.2764)
        assert abs(misses[-1]) < 3 * row["x_std"]
    assert np.sqrt(np.mean(np.square(misses))) < 0.008


@pytest.mark.extended
def test_hard_hexagons_have_baxters_entropy(case):
    case("hard-hexagons")
    csplattice("cool", "potential.json", "--composition", "O0.3Va0.7", "--temperatures", 500, "--out", "OUT/cool")
    assert 1.3 * table("cooling")["entropy_kB"][0] == pytest.approx(0.1154, abs=0.002)


@pytest.mark.extended
def test_all_three_elements_of_the_potts_model_separate_in_first_order(case):
    (transition,) = csplattice(*case("potts-first-order"))["transitions"]
    assert transition["temperature_K"] == pytest.approx(1000, abs=10)
    assert (transition["kind"], transition["description"]) == ("first order", "Mo, Ta and W separate from each other")


@pytest.mark.extended
def test_the_dome_of_ag_cu_is_whole_and_ends_at_its_critical_point(case):
    result = csplattice(*case("broken-dome"))
    rows = table("boundaries")
    assert rows["temperature_K"].is_unique
    assert (np.diff(rows["x_left"]) <= 0).all() and (np.diff(rows["x_right"]) >= 0).all()
    assert rows["x_left"][0] == rows["x_right"][0]
    assert rows["temperature_K"][0] == result["miscibility_gap"]["temperature_K"] == pytest.approx(865, rel=0.02)
    assert max(rows["x_left_std"][1:].max(), rows["x_right_std"][1:].max()) < 0.01
