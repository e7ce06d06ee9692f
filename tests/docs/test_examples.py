"""The campaign files in examples/, through the commands in their comments."""

import re
import shutil

import pytest

from aiida_csplattice.settings.campaign import CampaignSettings
from aiida_csplattice.settings.files import read_campaign_file
from support.manual import EXAMPLES, Page, call
from support.manual_inputs import bcc, cells, formulas, set_up_vasp, small
from support.services import need_sevennet

pytestmark = pytest.mark.usefixtures("no_profile", "no_figures")

NAMES = sorted({path.stem for path in EXAMPLES.glob("*.yaml")} - {"vasp"})
SHORT_SEARCH = ["--set", "selection.search_runs=200"]


def example(name):
    """Copy a campaign file here, and return the commands in its comments as a page."""
    path = EXAMPLES / f"{name}.yaml"
    shutil.copy(path, ".")
    return Page(path.name, " ".join(f"`{line}`" for line in re.findall(r"csplattice run .*", path.read_text())))


def test_each_uses_sevennet_as_it_is_and_is_ready_for_vasp():
    call("csplattice", "list")
    set_up_vasp()
    for name in NAMES:
        assert CampaignSettings.parse(read_campaign_file(EXAMPLES / f"{name}.yaml")).relaxer.name == "sevennet"
        campaign = example(name).hold("--relaxer vasp.yaml")
        assert (campaign.settings.protocol, campaign.settings.label) == ("paper", name)
        assert set(campaign.relaxer_plan["mapping"]) == set(name.title().split("-"))


@pytest.mark.extended
def test_the_binary_runs_with_sevennet():
    need_sevennet()
    result = example("nb-w").run("nb-w.yaml", "--budget", 4, "--max-atoms", 2, "--max-jobs", 1, *SHORT_SEARCH)
    assert (result["relaxer"], result["relaxations"], result["failed"]) == ("sevennet", 4, 0)
    assert "NbW" in formulas(result["stable"])


@pytest.mark.parametrize(("name", "budget"), [("mo-ta-w", 8), ("nb-mo-ta-w", 12)])
def test_the_larger_systems_run_with_a_table(name, budget):
    elements = name.title().split("-")
    options = small(cells(bcc(" ".join(elements)), 3), max_atoms=3, budget=budget)
    result = example(name).run(f"{name}.yaml", *options, *SHORT_SEARCH)
    assert (result["state"], result["relaxations"], result["failed"]) == ("finished", budget, 0)
    assert formulas(result["stable"]) > set(elements)
