"""What each release wrote must still open, and give what it gave then. See tests/fixtures/make.py."""

import json
from pathlib import Path

import pytest

from aiida_csplattice.data.thermal import ThermalData
from aiida_csplattice.io.models.potential_file import read_potential
from aiida_csplattice.lattice.ordering import Ordering
from support.profiles import csplattice

RELEASES = sorted(path.parent for path in (Path(__file__).parents[1] / "fixtures").glob("*/expected.json"))


def expected_of(release):
    return json.loads((release / "expected.json").read_text())


def test_there_are_fixtures():
    assert RELEASES


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_an_old_potential_file_predicts_what_it_did(release):
    potential = read_potential(release / "potential.json")
    for key, expected in expected_of(release)["predictions"].items():
        cell = [Ordering.from_key(key)]
        assert {"energy_eV": potential.energies(cell)[0], "std_eV": potential.stds(cell)[0]} == pytest.approx(expected)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_an_old_archive_reports_what_it_did_and_resumes(release, empty_profile, tmp_path):
    expected = expected_of(release)
    with empty_profile():
        csplattice("import", release / "campaign.aiida")
        phases = {phase["uuid"]: phase for phase in csplattice("phases", "fixture", "--within", "inf")["phases"]}
        assert phases.keys() == expected["phases"].keys()
        for uuid, then in expected["phases"].items():
            assert {key: phases[uuid][key] for key in then} == pytest.approx(then, abs=1e-4)
        story, then = csplattice("why", expected["why"]["structure"]), expected["why"]
        assert (story["start"], story["round"]) == (then["start"], then["round"])
        assert {key: story["proposal"][key] for key in then["proposal"]} == then["proposal"]
        cooled = [node.get_dict()["random_std_meV"] for node in ThermalData.collection.all()]
        assert cooled == pytest.approx(expected.get("random_std_meV", []))
        budget = expected["relaxations"] + 1
        assert csplattice("resume", "fixture", "--budget", budget, "--out", tmp_path)["relaxations"] == budget
