"""Small inputs that once gave a wrong answer or none. Each ``case.json`` has the command and the right value."""

import csv
import json
import re
import shutil
from pathlib import Path

import ase.io
import pytest
from click.testing import CliRunner

from aiida_csplattice.cli.main import main
from aiida_csplattice.dataset.importing import import_data, read_data

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def case(tmp_path, monkeypatch):
    def enter(name):
        monkeypatch.chdir(shutil.copytree(CASES / name, tmp_path / name))
        Path("OUT").mkdir()
        return json.loads(Path("case.json").read_text())["command"]

    return enter


def run(words):
    result = CliRunner().invoke(main, [*words, "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def mo_ta():
    with Path("OUT/hull.csv").open(encoding="utf-8-sig") as table:
        return [row for row in csv.DictReader(table) if float(row["x_Mo"]) == 0.5]


@pytest.mark.parametrize(
    ("name", "formation"),
    [("casm-properties-json", -200), ("casm-run-final", -200), ("energies-in-csv", -200), ("espresso-output", -204.1)],
)
def test_the_hull_of_peoples_files(case, name, formation):
    result = run(case(name))
    (row,) = mo_ta()
    assert (result["taken"], result["off_hull"]) == (3, [])
    assert (float(row["formation_energy_meV"]), float(row["above_hull_meV"])) == pytest.approx((formation, 0), abs=0.05)


def test_atat_relaxed_without_labels(case):
    run(case("atat-relaxed-without-labels"))
    assert [row["spacegroup"] for row in mo_ta() if row["origin"] == "runs/5"] == ["P4/mmm"]
    left_out = run(["fit", "runs", "--lattice", "bcc:3.2"])["left_out"]
    assert [(item["origin"], "fcc" in item["reason"]) for item in left_out] == [("runs/5", True)]


@pytest.mark.parametrize(("name", "count"), [("fit-cannot-set-mapping-limit", 7), ("fit-species-per-site", 10)])
def test_fit_takes_the_settings_of_a_campaign(case, name, count):
    words = case(name)
    fitted, settings = run(words), words[2:-2]
    assert (fitted["n_structures"], fitted["left_out"]) == (count, [])
    predicted = run(["predict", "OUT/potential.json", "data.extxyz", *settings])
    assert (predicted["predicted"], predicted["rmse_meV"]) == (count, pytest.approx(0, abs=0.05))
    assert run(["hull", "data.extxyz", *settings])["taken"] == count


def test_casms_result_and_the_runs_below_it_are_one_calculation(case):
    case("casm-run-final")
    shutil.copytree(CASES / "casm-properties-json/training_data", "training_data", dirs_exist_ok=True)
    reading = read_data("training_data")
    assert ([record.energy for record in reading.records], reading.skipped) == ([-21.8, -23.6, -23.1], [])
    assert all(record.settings["code"] == "vasp" for record in reading.records)


def test_casms_calctypes_are_kept_apart(case):
    case("casm-properties-json")
    first = next(Path().rglob("calctype.default"))
    shutil.copytree(first, first.with_name("calctype.SCAN"))
    records = import_data("training_data").records
    assert [record.origin for record in records if record.excluded] == [
        f"{first.parent}/calctype.SCAN/properties.calc.json"
    ]
    assert all(record.unchecked for record in records)


RELAXING = "\n     BFGS Geometry Optimization\n"
MOVED = "ATOMIC_POSITIONS (crystal)\nMo 0 0 0\nTa 0.5 0.5 0.52\n\n!    total energy = -280.04 Ry\n"


@pytest.mark.parametrize(
    ("end", "reason"),
    [
        ("", "unfinished"),
        ("convergence NOT achieved after 100 iterations\nJOB DONE.", "electronic steps"),
        (f"{RELAXING}{MOVED}The maximum number of steps has been reached.\nJOB DONE.", "all nstep"),
        (f"{RELAXING}{MOVED}Maximum CPU time exceeded\nJOB DONE.", "stopped"),
        (f"{RELAXING}{MOVED}JOB DONE.", "did not converge"),
        ("Molecular Dynamics Calculation\nJOB DONE.", "molecular dynamics"),
        ("Entering Dynamics;  it = 1\nJOB DONE.", "molecular dynamics"),
    ],
)
def test_a_failed_run_of_pw_is_left_out(case, end, reason):
    case("espresso-output")
    output = Path("runs/MoTa/pw.out")
    output.write_text(output.read_text().replace("   JOB DONE.", end))
    (skipped,) = read_data("runs").skipped
    assert reason in skipped.reason


def test_a_static_run_of_pw_follows_its_relaxation_and_another_cutoff_stays_off_the_hull(case):
    case("espresso-output")
    text = Path("runs/MoTa/pw.out").read_text()
    Path("runs/MoTa/vc.out").write_text(text.replace("   JOB DONE.", f"{RELAXING}{MOVED}bfgs converged\nJOB DONE."))
    (relaxed,) = read_data("runs/MoTa/vc.out").records
    assert (relaxed.atoms.get_scaled_positions()[1, 2], relaxed.energy) == pytest.approx((0.52, -280.04 * 13.605693))
    Path("runs/soft.log").write_text(re.sub(r"50\.0000", "30.0000", text))
    reading = import_data("runs")
    assert [(item.origin, item.reason) for item in reading.skipped] == [
        ("runs/MoTa/vc.out", "it is an earlier stage of pw.out")
    ]
    assert [record.origin for record in reading.records if record.excluded] == ["runs/soft.log"]


def test_a_result_of_casm_hides_no_other_file_beside_it(case):
    case("energies-in-csv")
    shutil.copy(next((CASES / "casm-properties-json").rglob("properties.calc.json")), ".")
    shutil.copy(CASES / "fit-cannot-set-mapping-limit/data.extxyz", ".")
    assert len(read_data(["properties.calc.json", "data.extxyz"]).records) == 8


@pytest.mark.parametrize("composition", ["Fe=0.705,Cr=0.191,Ni=0.104", "Fe=69.5%,Cr=19.1%,Ni=11.4%"])
def test_fractions_that_add_up_to_one(case, composition):
    words = case("fractions-sum-to-one")
    words[words.index("--composition") + 1] = composition
    assert "Cr0.191" in run([*words, "--threads", "1"])["composition"]


@pytest.mark.parametrize(
    ("table", "column"),
    [
        ("hartrees.csv", None),
        ("unit-column.csv", None),
        ("relaxed-column.csv", "relaxed_energy"),
        ("mace-column.csv", "dft_energy_per_atom"),
    ],
)
def test_a_tables_unit_and_column(case, table, column):
    words = case("table-unit-and-column")
    words[1] = table
    if column:
        refusal = CliRunner().invoke(main, words)
        assert (refusal.exit_code, column in refusal.stderr, "--energy-column" in refusal.stderr) == (2, True, True)
        words += ["--energy-column", column]
    assert len(run(words)["energies_read_as"]) == 1
    assert [float(row["formation_energy_meV"]) for row in mo_ta()] == pytest.approx([-185], abs=0.01)


def test_icets_mixing_energy(case):
    assert "mixing_energy" in run(case("db-mixing-energy"))["energies_read_as"][0]
    assert [float(row["formation_energy_meV"]) for row in mo_ta()] == pytest.approx([-60, -120])
    assert run(["fit", "data.json", "--lattice", "bcc:3.2"])["n_structures"] == 4
    assert all(record.excluded for record in import_data("data.json", scale={"code": "vasp"}).records)


def test_a_slabs_substrate_does_not_use_up_the_default_size(case):
    words = [*case("slab-search-three-cells"), "--threads", "1"]
    shown = CliRunner().invoke(main, words).stdout
    found = {atoms.info["coverage_O_ML"]: atoms for atoms in ase.io.read("OUT/found.extxyz", ":")}
    assert sorted(found) == [0, 0.25, 0.5, 0.75, 1]
    assert found[0.25].info["formation_energy_meV"] == pytest.approx(-45.9, abs=0.05)
    assert "1/4 ML O (2×2)" in shown and "clean (1×1)" in shown
