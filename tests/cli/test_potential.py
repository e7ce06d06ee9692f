"""``csplattice potential`` on files."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from aiida_csplattice.cli.main import main
from aiida_csplattice.io.models.potential_file import read_potential, write_potential
from aiida_csplattice.potentials.fit.fitting import fit
from support.lattices import LATTICES
from support.potentials import noisy, random_expansion, training_orderings


def run(words, status=0):
    result = CliRunner().invoke(main, ["potential", *words.split()], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(autouse=True)
def potential(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lattice, rng = LATTICES["bcc"], np.random.default_rng(0)
    orderings = training_orderings(lattice, rng, 20)
    write_potential("mine.json", fit(lattice, orderings, noisy(random_expansion(lattice, rng), orderings, rng)))
    return read_potential("mine.json")


def test_the_ecis_are_printed_and_written(potential):
    expected = potential.interactions()
    assert "ECI (meV)" in run("mine.json").stdout
    result = json.loads(run("mine.json --out eci -o copy.json --json").stdout)
    assert result["interactions"] == expected.to_dict("records")
    assert {Path(name).suffix for name in result["files"]} == {".csv", ".svg", ".pdf", ".png", ".txt", ".json"}
    rows = list(csv.DictReader(Path("eci/interactions.csv").read_text().splitlines()))
    assert [float(row["std_meV"]) for row in rows] == pytest.approx(expected["std_meV"].tolist(), abs=1e-6)
    assert read_potential("copy.json").to_dict() == potential.to_dict()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("mine.json --round 2", "--round is for a campaign"),
        ("missing.json", "missing.json"),
        ("mine.json -o mine.json", "one of the inputs"),
        ("mine.json --out .", "--overwrite"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(words, cause):
    Path("interactions.csv").write_text("my own table\n")
    assert cause in run(words, 2).output
    assert Path("interactions.csv").read_text() == "my own table\n"
