"""The search command."""

import json

import pytest
from ase.io import read
from click.testing import CliRunner

from aiida_csplattice.cli.main import main
from aiida_csplattice.io.models.potential_file import write_potential
from aiida_csplattice.lattice.mapping import map_structure
from support.lattices import LATTICES
from support.searching import random_expansion

POTENTIAL = random_expansion(LATTICES["carbide"], 0)


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_potential("potential.json", POTENTIAL)
    return lambda line: CliRunner().invoke(main, ["search", *line.split()])


def test_it_writes_the_structures_with_their_energies(invoke):
    result = invoke("potential.json --method sweep --max-atoms 6 --window 3 -o found.extxyz --json")
    summary, frames = json.loads(result.stdout), read("found.extxyz", ":")
    assert (summary["exhaustive_up_to"], summary["structures"]) == (6, len(frames))
    assert summary["seconds"] > 0
    orderings = [map_structure(POTENTIAL.lattice, atoms).ordering for atoms in frames]
    assert len(set(orderings)) == len(frames) > summary["on_hull"]
    assert [atoms.get_potential_energy() for atoms in frames] == pytest.approx(POTENTIAL.energies(orderings))
    assert max(atoms.info["above_hull_meV"] for atoms in frames) <= 3


def test_it_tells_people_what_was_covered(invoke):
    result = invoke("potential.json --max-atoms 6 --composition TiNbC")
    assert "exhaustive up to 6 atoms" in result.stdout
    assert "not about DFT" in result.stdout
    assert json.loads(invoke("potential.json --method grow --runs 20 --json").stdout)["exhaustive_up_to"] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.json", "missing.json"),
        ("potential.json --max-atoms 0", "max_atoms"),
        ("potential.json --window -1", "window"),
        ("potential.json --window nan", "finite"),
        ("potential.json --time-limit 0", "time_limit"),
        ("potential.json --composition Fe=0.5", "Fe"),
        ("potential.json --method sweep --max-atoms 80", "years"),
        ("potential.json -o potential.json", "potential.json"),
    ],
)
def test_bad_input_exits_2_with_the_cause(invoke, line, message):
    result = invoke(line)
    assert result.exit_code == 2
    assert message in result.stderr
