"""`system.tdb`, as pycalphad reads it, against exact equilibria and against the diagram that it was fitted to."""

import json
import re
from dataclasses import asdict, replace

import numpy as np
import pytest
from ase.units import kB

from aiida_csplattice.api import phase_diagram
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.temperature.stored import result_of
from aiida_csplattice.thermo.calphad.mixtures import lowest_mixtures
from support.calphad import Calphad
from support.ideal import brass, brass_ties, ideal, lowest_mixture
from support.thermo import CRITICAL, KELVIN, J, cubic_solubility, ising, pair_model
from support.vibrations import vibrating_brass

FCC = np.array([[0, 2.1, 2.1], [2.1, 0, 2.1], [2.1, 2.1, 0]])
QUICK = {"atoms": 216, "sweeps": 40}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("aiida_csplattice.temperature.diagrams.saved", lambda *_: {})


def written(diagram, folder):
    diagram.write(folder)
    return Calphad(folder / "system.tdb")


def test_two_ideal_solutions_and_a_compound_are_exact(tmp_path):
    potentials, compound = brass()
    diagram = phase_diagram(potentials, compounds=[compound], temperatures=[1400, 700], atoms=512)
    calphad = written(diagram, tmp_path)
    assert set(calphad.database.phases) == {"FCC_A1", "HCP_A3", "CUZN2_C1"}
    for kelvin in (1400, 1000, 300):
        for tie in brass_ties(kelvin):
            assert calphad.at(kelvin, np.mean(tie))[1].ravel() == pytest.approx(tie, abs=0.002)
    assert not re.search(r"PARAMETER L", (tmp_path / "system.tdb").read_text())

    stored = result_of(diagram.given_lattices, json.loads(json.dumps(asdict(diagram.answer))))
    stored.write(tmp_path / "again")
    assert (tmp_path / "again/system.tdb").read_text() == (tmp_path / "system.tdb").read_text()


@pytest.mark.slow
def test_vibrations_give_end_members_and_compounds_their_entropies(tmp_path):
    potentials, compound = vibrating_brass(700)
    diagram = phase_diagram(potentials, compounds=[compound], temperatures=[1000, 700], atoms=512)
    calphad = written(diagram, tmp_path)
    for row in diagram.boundaries:
        tie = [row["x_left"], row["x_right"]]
        assert calphad.at(row["temperature_K"], np.mean(tie))[1].ravel() == pytest.approx(tie, abs=0.005)
    assert calphad.at(700, 0.4)[1].ravel() == pytest.approx(brass_ties(700)[0], abs=0.002)
    assert [text.get_text() for text in diagram.plot().texts] == [
        "Lattices: fcc, hcp, with 1 line compound. Harmonic vibrations. No liquid."
    ]


@pytest.mark.extended
def test_a_gap_is_the_ising_models_and_closes_at_its_critical_point_for_good(tmp_path):
    diagram = phase_diagram(ising("sc", J))
    calphad, top = written(diagram, tmp_path), CRITICAL["sc"] * KELVIN
    for kelvin in top * np.array([0.76, 0.9, 0.95, 0.985]):
        solubility = cubic_solubility(kelvin)
        assert calphad.at(kelvin, 0.5)[1].ravel() == pytest.approx([solubility, 1 - solubility], abs=0.01)
    for kelvin in (20, 200):
        assert calphad.at(kelvin, 0.4)[1].ravel() == pytest.approx([0, 1], abs=0.002)
    for kelvin in top * np.array([1.01, 1.3, 10]):
        assert [len(calphad.at(kelvin, x)[0]) for x in (0.3, 0.5)] == [1, 1]
    assert diagram.tdb["misfit"]["max_x"] < 0.02 and not diagram.tdb["cautions"]


@pytest.mark.slow
def test_a_gap_at_one_temperature(tmp_path):
    kelvin = round(0.9 * CRITICAL["sc"] * KELVIN)
    calphad = written(phase_diagram(ising("sc", J), temperatures=[kelvin], atoms=1000), tmp_path)
    solubility = cubic_solubility(kelvin)
    assert calphad.at(kelvin, 0.5)[1].ravel() == pytest.approx([solubility, 1 - solubility], abs=0.01)
    assert len(calphad.at(5 * kelvin, 0.5)[0]) == 1


@pytest.mark.extended
def test_a_section_with_three_gaps_and_a_triangle(tmp_path):
    bonds = [[0, 0.016, 0.021], [0.016, 0, 0.018], [0.021, 0.018, 0]]
    potential = pair_model(named_lattice("fcc", ["Ag", "Cu", "Ni"], 3.8), bonds, [-2.7, -3.7, -5.4])
    diagram = phase_diagram(potential, temperatures=[740], atoms=1000)
    calphad, table = written(diagram, tmp_path), diagram.to_dataframe()
    ties = [np.array(sorted(rows[["x_Cu", "x_Ni"]].values.tolist())) for _, rows in table.groupby("tie")]
    assert {len(ends) for ends in ties} == {2, 3}
    for ends in [*ties[::6], ties[-1]]:
        theirs = calphad.at(740, ends.mean(axis=0))[1]
        assert max(np.abs(theirs - end).max(axis=1).min() for end in ends) < 0.02

    (overlay,) = diagram.compared_with(tmp_path / "system.tdb").overlays
    mapped = np.vstack([line.states[:, 1:] for line in overlay.lines])
    assert max(np.abs(mapped - end).max(axis=1).min() for end in np.vstack(ties)) < 0.02


@pytest.mark.slow
def test_an_ordered_phase_is_a_line_compound_that_is_stable_only_where_it_is(tmp_path):
    diagram = phase_diagram(ising("bcc", -J), temperatures=[2000, 1700, 1200, 600], atoms=432, sweeps=100)
    calphad = written(diagram, tmp_path)
    for kelvin in (1, 600, 1200):
        assert "CUZN_B2" in calphad.at(kelvin, 0.49)[0]
    for kelvin in (1700, 2000, 9000):
        assert calphad.at(kelvin, 0.49)[0] == ["BCC_A2"]

    # The stated misfit is the real one, and the lost width of the field is in it.
    ordered = [row for row in diagram.free_energies if "B2" in row["phase"] and row["temperature_K"] == 600]
    worst = min(ordered, key=lambda row: abs(row["x_Zn"] - 0.38))
    misfit = diagram.tdb["phases"][1]["misfit"]
    assert 1 < 1000 * (calphad.at(600, worst["x_Zn"])[2] - worst["free_energy_eV"]) < misfit["max_meV"] + 0.1
    assert misfit["max_x"] >= abs(worst["x_Zn"] - 0.5) - 1e-9
    assert f"{diagram.tdb['misfit']['max_meV']:.2f} at most" in repr(diagram)


@pytest.mark.slow
def test_a_host_with_two_kinds_of_interstitial_site_has_the_diagrams_free_energies(tmp_path):
    """The odd terms change sign with the order of the species, and Zn comes after the vacancy in a TDB."""
    allowed = [["Ti"], ["Zn", "Va"], ["Zn", "Va"], ["Zn", "Va"]]
    lattice = Lattice.create(FCC, [[0, 0, 0], [0.5] * 3, [0.25] * 3, [0.75] * 3], allowed, name="9 $a!\n%" + "x" * 90)
    potential = pair_model(lattice, [[0.03, 0], [0, 0]], [-3.0, 0])
    diagram = phase_diagram(potential, temperatures=[900], atoms=500, sweeps=100)
    calphad = written(diagram, tmp_path)
    (solution,) = diagram.tdb["phases"]
    assert (solution["sites"], solution["constituents"]) == ([1, 1, 2], [["Ti"], ["Va", "Zn"], ["Va", "Zn"]])
    assert list(calphad.database.phases) == ["PHASE_9_A_XXXXXXXXXXXXXX"]
    for row in diagram.free_energies[1::4]:
        atoms = 3 * row["x_Zn"] / (1 + 3 * row["x_Zn"])
        assert calphad.at(900, atoms)[2] == pytest.approx(row["free_energy_eV"], abs=3e-4)
    lines = (tmp_path / "system.tdb").read_text().splitlines()
    assert max(map(len, lines)) <= 78 and not any("!" in line for line in lines if line.startswith("$"))
    diagram.plot().savefig(tmp_path / "figure.png", dpi=30)


@pytest.mark.slow
def test_a_lattice_that_is_nowhere_stable_has_the_random_alloys_energy(tmp_path):
    high = pair_model(named_lattice("bcc", ["Cu", "Zn"], 2.9), [[0, -0.005], [-0.005, 0]], [-2.9, -0.9])
    diagram = phase_diagram([ideal("fcc", ["Cu", "Zn"], [-3.0, -1.0]), high], temperatures=[800], **QUICK)
    calphad = written(diagram, tmp_path)
    assert [calphad.at(kelvin, 0.5)[0] for kelvin in (50, 800, 5000)] == [["FCC_A1"]] * 3
    _, _, regular, *_ = (each for each in diagram.tdb_parameters if each["name"] == "BCC_A2")
    assert regular["ranges"][0]["J_per_mol"][0] == pytest.approx(8 * -0.005 * 96485, rel=0.05)


@pytest.mark.parametrize(
    ("allowed", "more", "reason"),
    [
        ([["Pt"], ["O", "Va"]], {"geometry": "slab"}, "no bulk phase"),
        ([["Pt"], ["O", "Va"]], {"min_distance": 2.6}, "exclude each other"),
    ],
)
def test_a_lattice_that_no_database_can_express_gets_a_note_and_no_stale_file(tmp_path, allowed, more, reason):
    phase_diagram(ising("square", J), temperatures=[3000], **QUICK).write(tmp_path)
    assert (tmp_path / "system.tdb").exists()
    lattice = Lattice.create(np.diag([2.5, 2.5, 15]), [[0, 0, 0.5], [0, 0, 0.6]], allowed, **more)
    potential = pair_model(replace(lattice, exclusions=lattice.exclusions[:0]), np.zeros((2, 2)), [-1.0, 0])
    potential = replace(potential, space=replace(potential.space, lattice=lattice))
    diagram = phase_diagram(potential, temperatures=[3000], **QUICK)
    diagram.write(tmp_path)
    assert diagram.tdb is None and reason in diagram.notes[-1]
    assert not (tmp_path / "system.tdb").exists()


def test_a_section_that_is_only_begun_gets_a_database_that_says_so(tmp_path, monkeypatch):
    def interrupt(self, start, end, share):
        if share > 0.03:
            raise KeyboardInterrupt

    monkeypatch.setattr("aiida_csplattice.thermo.questions.study.Study.advance", interrupt)
    diagram = phase_diagram(ideal("fcc", ["Ag", "Au", "Cu"], [-2.7, -3.2, -3.7]), temperatures=[900], **QUICK)
    energy = written(diagram, tmp_path).at(900, [1 / 3, 1 / 3])[2]
    assert energy == pytest.approx(-3.2 - kB * 900 * np.log(3), abs=5e-4)
    assert "was interrupted" in (tmp_path / "system.tdb").read_text()


def test_ctrl_c_in_the_fit_keeps_the_diagram(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("aiida_csplattice.thermo.calphad.database.fitted", interrupt)
    diagram = phase_diagram(ising("square", J), temperatures=[3000], **QUICK)
    assert diagram.interrupted and diagram.fields and "no TDB" in diagram.notes[-1]


def test_the_lowest_mixtures_of_states_that_nearly_coincide_are_those_of_a_linear_program():
    rng = np.random.default_rng(0)
    x = np.vstack([np.eye(3), rng.dirichlet([0.05, 1, 1], 400)])[:, 1:]
    energies = np.sin(9 * x).sum(axis=1) / 50 + np.square(x).sum(axis=1) / 10
    wanted = rng.dirichlet([1, 1, 1], 8)[:, 1:]
    found = lowest_mixtures(x, energies, np.vstack([wanted, [0.8, 0.8]])).mean(energies)
    for composition, energy in zip(wanted, found, strict=False):
        rows, shares = lowest_mixture(np.column_stack([np.ones(len(x)), x]), energies, [1, *composition])
        assert energy == pytest.approx(shares @ energies[rows], abs=1e-6)
    assert np.isnan(found[-1])
