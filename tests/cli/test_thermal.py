"""`cool` and `diagram`, on a potential file and on a campaign."""

import csv
import signal
import threading
import time
from pathlib import Path

import pytest
from aiida import orm
from ase.io import read

from aiida_csplattice.api import write_potential
from aiida_csplattice.thermo.sampling import Sampler
from support.campaigns import run_campaign
from support.profiles import csplattice
from support.thermo import J, ising

QUICK = ["--atoms", 108, "--sweeps", 40]


@pytest.fixture(autouse=True)
def potential_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_potential("ising.json", ising("fcc", -J))


def column(path, name):
    with Path(path).open(newline="") as handle:
        return [row[name] for row in csv.DictReader(handle)]


def test_a_cooling_writes_its_table_twice_and_spares_a_users_file():
    words = ["cool", "ising.json", "--composition", "CuZn", "--temperatures", "900:100:400", *QUICK, "--out", "out"]
    assert csplattice(*words) == csplattice(*words)
    assert list(map(float, column("out/cooling.csv", "temperature_K"))) == [900, 500, 100]
    assert float(column("out/cooling.csv", "energy_meV")[-1]) == pytest.approx(-8000 * J, abs=0.5)
    assert [atoms.info["temperature_K"] for atoms in read("out/snapshots.extxyz", ":")] == [900, 500, 100]
    Path("out/cooling.csv").write_text("mine\n")
    assert "--overwrite" in csplattice(*words, status=2)["error"]


def test_ctrl_c_keeps_the_temperatures_that_are_done(monkeypatch, request):
    run, handler = Sampler.run, signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))

    def interrupted(self, cell, labels, beta, sweeps, *args, **kwargs):
        if sweeps == 200 and beta > 1 / (8.617e-5 * 400):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            while not self.interrupted:
                time.sleep(0.01)
        return run(self, cell, labels, beta, sweeps, *args, **kwargs)

    monkeypatch.setattr(Sampler, "run", interrupted)
    words = ["--composition", "CuZn", "--temperatures", "900:100:400", "--atoms", 108, "--sweeps", 400]
    assert csplattice("cool", "ising.json", *words, "--threads", 1, "--out", "out", status=130)["interrupted"]
    assert list(map(float, column("out/cooling.csv", "temperature_K"))) == [900, 500]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["cool", "--composition", "CuAu"], "Au"),
        (["cool", "--composition", "Cu"], "nothing mixes"),
        (["cool", "--composition", "Cu>=0.2"], "one composition"),
        (["cool", "--composition", "CuZn", "--atoms", 2], "too small"),
        (["cool", "--composition", "CuZn", "--temperatures", "hot"], "HIGH:LOW:STEP"),
        (["diagram", "--elements", "Cu,Au"], "two species"),
    ],
)
def test_bad_input_exits_2_with_its_cause(words, cause):
    assert cause in csplattice(words[0], "ising.json", *words[1:], status=2)["error"]
    assert [path.name for path in Path().glob("[!.]*")] == ["ising.json"]


@pytest.mark.parametrize("when", ["never", pytest.param("always", marks=pytest.mark.extended)])
def test_on_a_campaign_the_result_is_a_node_and_enters_the_report(aiida_profile, when):
    campaign = run_campaign(budget=6, batch=3, max_atoms=2 if when == "always" else 4, compute={"when": when})
    words = ["diagram", campaign.uuid, "--atoms", 256, "--sweeps", 20, "--out", "diagram"]
    result = csplattice(*words)
    node = orm.load_node(result["uuid"])
    assert isinstance(node.creator, orm.CalcJobNode if when == "always" else orm.CalcFunctionNode)
    assert node.creator.inputs.potential.uuid == campaign.potential.uuid
    assert csplattice(*words)["uuid"] == node.uuid
    limits = {phase["stable_up_to_K"] for phase in csplattice("phases", campaign.uuid)["phases"]} - {None}
    assert limits
    assert all(any(abs(g["temperature_K"] - limit) < 1 for g in result["ground_states"]) for limit in limits)
