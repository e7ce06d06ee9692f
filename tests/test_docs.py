"""The tutorial's commands and the examples run, and the reference lists what exists."""

import re
import shlex
from pathlib import Path

import pytest
import yaml

from aiida_csplattice import api
from aiida_csplattice.cli.main import COMMANDS
from aiida_csplattice.settings.campaign import CampaignSettings
from aiida_csplattice.settings.files import read_campaign_file, with_relaxer
from support.command import Shell, eventually

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_tutorial_and_the_example_scripts(tmp_path):
    shell = Shell(tmp_path)
    for line in "".join(re.findall(r"```sh\n(.*?)```", page("tutorial.md"), flags=re.DOTALL)).splitlines():
        shell.run(*shlex.split(line))
    assert len(shell.rows("cuau/hull.csv")) == len(shell.rows("hull.csv")) > 11
    assert {"refined", "predicted.extxyz", "cuau.aiida"} <= {path.name for path in tmp_path.iterdir()}
    assert "AuCu3" in shell.run("verdi", "run", EXAMPLES / "query.py")[0]
    shell.run("verdi", "daemon", "start")
    try:
        shell.run("verdi", "run", EXAMPLES / "submit.py")
        eventually(lambda: "Round 2" in "".join(log.read_text() for log in tmp_path.glob(".aiida/daemon/log/aiida*")))
        assert shell.csplattice("status", "cu-au-submitted")["relaxations"] == 7
    finally:
        shell.run("verdi", "daemon", "stop")


@pytest.mark.parametrize("name", ["nb-w", "mo-ta-w", "nb-mo-ta-w"])
def test_each_example_is_valid_as_it_is_and_with_vasp(name):
    values = read_campaign_file(EXAMPLES / f"{name}.yaml")
    assert CampaignSettings.parse(values).relaxer.name == "sevennet"
    settings = CampaignSettings.parse(with_relaxer(values, str(EXAMPLES / "vasp.yaml"), None))
    assert (settings.protocol, settings.relaxer.name, "-".join(settings.elements).lower()) == ("paper", "vasp", name)


def test_an_example_runs_with_sevennet_at_small_size(tmp_path):
    pytest.importorskip("sevenn", reason="SevenNet comes with the mlip extra")
    small = ["--budget", "4", "--max-atoms", "2", "--max-jobs", "1"]
    result = Shell(tmp_path).csplattice("run", EXAMPLES / "nb-w.yaml", *small)
    assert (result["relaxations"], result["failed"]) == (4, 0)
    assert "NbW" in [phase["formula"] for phase in result["stable"]]


def test_the_reference_lists_every_public_name_command_and_key():
    assert all(f"`{name}`" in page("reference/api.md") for name in api.__all__)
    assert all(f"`{name}" in page("reference/commands.md") for name in COMMANDS)
    assert all(f"`{key}`" in page("reference/campaign.md") for key in CampaignSettings.model_fields)
    example = yaml.safe_load(re.findall(r"```yaml\n(.*?)```", page("reference/campaign.md"), flags=re.DOTALL)[0])
    assert CampaignSettings.parse(example).selection.tolerance_meV == 0.5
