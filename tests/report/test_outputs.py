"""The files of --out, the terminal's table, and the hull command."""

import csv
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from ase.io import read
from click.testing import CliRunner
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from rich.console import Console

from aiida_csplattice.analysis.phases import analyse
from aiida_csplattice.analysis.results import Results
from aiida_csplattice.cli.main import main
from aiida_csplattice.report.outputs import hull_csv, write_outputs
from aiida_csplattice.report.page import render_page
from aiida_csplattice.report.table import stable_table
from support.results import campaign, failure, layers, made_up_results, results_of


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def printed(results):
    console = Console(file=io.StringIO(), width=80)
    console.print(stable_table(results))
    return console.file.getvalue()


def hull_command(*arguments):
    return CliRunner().invoke(main, ["hull", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    results = made_up_results("Mo Ta")
    results = replace(results, phases=(*results.phases, layers("Mo4Ta3", -8.4, purpose="data")))
    folder = tmp_path_factory.mktemp("report") / "new" / "folder"
    return results, folder, write_outputs(results, folder)


def test_the_files_of_a_campaign(written):
    results, folder, paths = written
    assert set(paths) == {path for path in folder.rglob("[!.]*") if path.is_file()}
    rows = rows_of(folder / "hull.csv")
    first = ["formula", "natoms", "x_Mo", "x_Ta", "formation_energy_meV", "above_hull_meV", "spacegroup", "uuid"]
    assert list(rows[0])[:8] == first
    assert [row["uuid"] for row in rows] == [phase.uuid for phase in results.phases]
    assert json.loads((folder / "potential.json").read_text()) == results.campaigns[0].potential
    assert [row["reason"] for row in rows_of(folder / "left_out.csv")] == ["did not converge in 500 steps"]
    for name in ("hull", "predictions", "rounds"):
        for suffix, start in {"svg": b"<?xml", "pdf": b"%PDF", "png": b"\x89PNG"}.items():
            assert (folder / "figures" / f"{name}.{suffix}").read_bytes().startswith(start)


def test_relaxed_and_ideal_structures_pair_up_and_leave_out_imported_data(written):
    results, folder, _ = written
    frames = zip(read(folder / "relaxed.extxyz", ":"), read(folder / "ideal.extxyz", ":"), strict=True)
    for phase, (relaxed, ideal) in zip(results.phases[:-1], frames, strict=True):
        assert relaxed.get_potential_energy() == ideal.get_potential_energy() == phase.energy
        assert relaxed.positions == pytest.approx(phase.atoms.positions, abs=1e-7)
        assert ideal.positions == pytest.approx(phase.start_atoms.positions, abs=1e-7)


def test_the_same_results_give_the_same_bytes(written, tmp_path):
    results, _, paths = written
    again = write_outputs(replace(results), tmp_path)
    assert [
        path.name for path, other in zip(paths, again, strict=True) if path.read_bytes() != other.read_bytes()
    ] == []


@pytest.mark.parametrize("symbols", [[], ["Mo"], ["MoTa"], ["Mo", "MoTa"]])
def test_an_unfinished_campaign_is_reported_as_such(symbols, tmp_path):
    phases = tuple(layers(name, -1.0) for name in symbols)
    results = Results(elements=("Mo", "Ta", "W"), phases=phases, campaigns=(campaign(state="killed"),))
    write_outputs(results, tmp_path)
    assert len(rows_of(tmp_path / "hull.csv")) == len(phases)
    assert "was killed, so these results are incomplete" in (tmp_path / "report.html").read_text()
    assert ("no hull" in printed(results)) == (not phases)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1+1", " =1+1"])
def test_users_text_is_not_a_formula_in_a_spreadsheet(text):
    results = results_of(layers("Mo", -1.0, origin=text, lattice=text, note=f"a,\n{text}"), layers("MoTa", -2.0))
    row, other = csv.DictReader(io.StringIO(hull_csv(results)))
    assert row["origin"] == row["lattice"] == "'" + text.replace("\t", " ")
    assert float(other["energy_eV"]) == -4.0


def test_the_page_holds_a_right_handed_cell_as_vasp_needs():
    item = layers("MoMoTaTa", -1.0)
    item.atoms.set_cell(item.atoms.cell[[1, 0, 2]])
    page = render_page(analyse(results_of(item)))
    ((vectors, positions),) = json.loads(re.search(r'application/json">(.*?)</', page)[1])["phases"]["cell"]
    cell = np.reshape(vectors, (3, 3))
    shifts = np.reshape(positions, (-1, 3)) / 1e6 - item.atoms.positions @ np.linalg.inv(cell)
    assert np.linalg.det(cell) > 0
    assert shifts == pytest.approx(shifts.round(), abs=1e-5)


def test_the_table_names_phases_zero_and_warnings_within_80_columns():
    phases = layers("Mo", 0), layers("Ta", 0), layers("MoTa", -0.219), layers("MoMoTaTa", -0.2185)
    results = results_of(*phases, campaigns=(campaign(lattice="[red]x\x1b[2J"),), failures=(failure(""),))
    text = printed(results)
    lines = [line.split()[:7] for line in text.splitlines()]
    assert ["MoTa", "B2", "Pm-3m", "2", "-219.0", "0.5", "stable"] in lines
    assert ["MoTa", "B11", "P4/nmm", "4", "-218.5", "0.5", "near-stable"] in lines
    for words in ("zero at Mo (bcc) and Ta (bcc)", "not DFT", "Stable by under 1 meV/atom", "[red]x [2J"):
        assert words in " ".join(text.split())


def test_the_hull_command_reads_a_campaigns_structures_back(written, tmp_path):
    _, folder, _ = written
    result = hull_command(folder / "relaxed.extxyz", "-o", tmp_path / "hull.csv", "--json")
    ours, theirs = rows_of(tmp_path / "hull.csv"), rows_of(folder / "hull.csv")[:-1]
    for key in ("formula", "formation_energy_meV", "above_hull_meV", "spacegroup", "lattice"):
        assert [row[key] for row in ours] == [row[key] for row in theirs]
    assert {row["uuid"] for row in ours} == {""}
    assert len(json.loads(result.stdout)["stable"]) == sum(row["status"] == "stable" for row in ours)


def test_the_hull_command_keeps_another_relaxers_energies_off(written, tmp_path):
    _, folder, _ = written
    (tmp_path / "other.extxyz").write_text((folder / "relaxed.extxyz").read_text().replace("pairs", "other"))
    found = json.loads(hull_command(folder / "relaxed.extxyz", tmp_path / "other.extxyz", "--json").stdout)
    assert found["structures"] == len(found["off_hull"])
    assert "functional other, not pairs" in found["off_hull"][0]["reason"]


def test_the_hull_command_says_when_a_file_is_not_dft(written, tmp_path):
    text = (written[1] / "relaxed.extxyz").read_text()
    (tmp_path / "emt.extxyz").write_text(text.replace("test", "emt"))
    assert "These energies are not DFT." in hull_command(tmp_path / "emt.extxyz").stdout


def test_the_hull_command_does_not_overwrite_its_input(written):
    data = written[1] / "relaxed.extxyz"
    result = hull_command(data, "-o", data)
    assert (result.exit_code, "one of the inputs" in result.stderr) == (2, True)


def test_the_hull_command_refuses_runs_of_which_none_has_finished(tmp_path):
    (tmp_path / "str.out").write_text("3.9 3.9 3.9 90 90 90\n0 .5 .5\n.5 0 .5\n.5 .5 0\n0 0 0 Cu\n")
    result = hull_command(tmp_path)
    assert (result.exit_code, "No run has finished" in result.stderr) == (2, True)


def test_real_dft_gives_pymatgens_hull_and_warns_of_slight_margins(data_dir, tmp_path):
    data = data_dir / "dft" / "bcc_Nb-W_relaxed.extxyz"
    result = hull_command(data, "-o", tmp_path / "hull.csv")
    entries = [PDEntry(atoms.get_chemical_formula(), atoms.get_potential_energy()) for atoms in read(data, ":")]
    theirs = PhaseDiagram(entries)
    rows = rows_of(tmp_path / "hull.csv")
    expected = [1000 * theirs.get_e_above_hull(entry) for entry in entries]
    assert [float(row["above_hull_meV"]) for row in rows] == pytest.approx(expected, abs=1e-4)
    compounds = [row for row in rows if row["status"] == "stable" and 0 < float(row["x_W"]) < 1]
    assert {("NbW", "B32"), ("NbW3", "D03")} <= {(row["reduced_formula"], row["prototype"]) for row in compounds}
    assert (len(compounds), sum(float(row["margin_meV"]) < 1.4 for row in compounds)) == (7, 4)
    assert "Stable by under 1 meV/atom" in result.stdout


def test_a_pbesol_run_is_kept_off_a_pbe_hull(data_dir):
    runs = [data_dir / "vasp" / name for name in ("Ti_bcc_relax_v643", "NbMoTaTiW_relax_v544")]
    found = json.loads(hull_command(*runs, "--json").stdout)
    assert found["elements"] == ["Ti"]
    assert "functional PBEsol, not PBE" in found["off_hull"][0]["reason"]
