"""A relaxer that another package adds, written as the manual shows it."""

import re
from pathlib import Path

import pytest
from ase.calculators.lj import LennardJones

from aiida_csplattice.dataset.records import Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.relax.in_memory import InMemoryRelaxer
from aiida_csplattice.settings.campaign import CampaignSettings
from support.relaxing import fcc, make_relaxer, relax

PAGE = Path(__file__).parents[2] / "docs/reference/relaxers.md"


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (module,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    group, name, target = re.search(r'entry-points\."(.*)"\]\n(\w+) = "(.*)"', PAGE.read_text()).groups()
    (tmp_path / f"{target.partition(':')[0]}.py").write_text(module)
    (metadata := tmp_path / "other-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: other\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.usefixtures("installed", "aiida_profile")
def test_another_package_adds_a_relaxer_with_keys_of_its_own():
    written = {"lattice": "fcc", "relaxer": {"name": "lj", "sigma": 2.4}}
    settings = CampaignSettings.from_stored(CampaignSettings.parse(written).to_stored()).relaxer
    outcome = relax(make_relaxer(settings, ["Cu"]), cu=fcc("Cu"))["cu"]
    lattice, start = load_lattice("fcc:3.8", ["Au", "Cu"]), Start.from_atoms(fcc("Cu"), purpose="search")
    for relaxer in (settings, LennardJones(sigma=2.4)):
        assert InMemoryRelaxer(relaxer, lattice).relax(start).energy == pytest.approx(outcome.result["energy_eV"])
    assert InMemoryRelaxer(settings, lattice).fingerprint["code"] == "ase"
    with pytest.raises(InputError, match="Did you mean 'sigma'"):
        CampaignSettings.parse({"lattice": "fcc", "relaxer": {"name": "lj", "sigmar": 2.4}})
