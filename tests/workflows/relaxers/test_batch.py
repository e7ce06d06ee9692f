import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

from aiida_csplattice.calculations.local_code import local_computer, local_python_code
from aiida_csplattice.errors import InputError
from aiida_csplattice.relax.settings import RelaxerSettings
from aiida_csplattice.workflows.relaxers import registry
from support.relaxing import cube, data_ancestors, fcc, make_relaxer, relax, run_job, store_starts
from support.services import need_sevennet

ELEMENTS = ("Ag", "Au", "Cu")
pytestmark = pytest.mark.usefixtures("aiida_profile")


def test_emt_agrees_with_ase_and_is_linked_to_its_start():
    relaxer = make_relaxer("emt", ELEMENTS)
    starts = store_starts(cu=fcc("Cu"), cuau=cube("Cu2Au2"))
    job = run_job(relaxer, starts)
    outcomes = relaxer.harvest(job, starts)
    assert job.is_finished_ok
    assert list(outcomes) == ["cu", "cuau"]
    for label, outcome in outcomes.items():
        atoms = starts[label].get_ase()
        atoms.calc = EMT()
        BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-4)
        assert outcome.result["energy_eV"] == pytest.approx(atoms.get_potential_energy(), abs=2e-4)
        assert outcome.structure.cell_lengths == pytest.approx(list(atoms.cell.lengths()), abs=0.02)
        assert outcome.result["job"] == job.uuid
        assert outcome.result["core_hours"] > 0
        assert starts[label].uuid in data_ancestors(outcome.structure) & data_ancestors(outcome.result)


def test_volume_only_keeps_the_shape():
    relaxer = make_relaxer({"name": "emt", "relax": "volume"}, ELEMENTS)
    a, b, c = relax(relaxer, cuau=cube("Cu2Au2", a=4.2))["cuau"].structure.cell_lengths
    assert a == pytest.approx(b) == pytest.approx(c)
    assert 3.7 < a < 3.95
    assert relaxer.fingerprint != make_relaxer("emt", ELEMENTS).fingerprint


def test_a_failure_is_recorded_and_the_rest_go_on():
    relaxer = make_relaxer({"name": "ase:support.calculators:Faulty", "arguments": {"fault": "raises"}}, ELEMENTS)
    outcomes = relax(relaxer, bad=fcc("Ag"), good=fcc("Cu"))
    assert outcomes["bad"].structure is None
    assert outcomes["bad"].result["failure"] == "the calculator raised RuntimeError: no silver please"
    assert outcomes["good"].result["failure"] is None


def test_the_factory_is_found_through_the_callers_path_alone(tmp_path, monkeypatch):
    (tmp_path / "my_own_model.py").write_text("from ase.calculators.emt import EMT\ndef make():\n    return EMT()\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", ".")
    stored = RelaxerSettings.parse("ase:my_own_model:make").model_dump(mode="json")
    monkeypatch.undo()
    assert relax(make_relaxer(stored, ELEMENTS), cu=fcc("Cu"))["cu"].result["energy_eV"] < 0


@pytest.mark.parametrize(("gain", "moment", "collapsed"), [(-0.1, 0.6, False), (0.1, 0.0, True)])
def test_the_lower_spin_state_is_kept(gain, moment, collapsed):
    spec = {"name": "ase:support.calculators:TwoSpinStates", "arguments": {"gain": gain}}
    relaxer = make_relaxer({**spec, "spin_states": ["ferro", "none"]}, ("Cu", "Ni"))
    result = relax(relaxer, alloy=cube("Cu3Ni"))["alloy"].result
    plain = relax(make_relaxer("emt", ("Cu", "Ni")), alloy=cube("Cu3Ni"))["alloy"].result
    assert result["energy_eV"] == pytest.approx(plain["energy_eV"] + min(gain, 0), abs=1e-6)
    assert result["moments"] == [0, 0, 0, moment]
    assert result["moment_collapsed"] is collapsed


def killed_twin(job, folder):
    """The node that a job leaves when it is killed before its files are retrieved."""
    twin = orm.CalcJobNode(computer=job.computer, process_type=job.process_type)
    for link in job.base.links.get_incoming().all():
        twin.base.links.add_incoming(link.node, LinkType.INPUT_CALC, link.link_label)
    twin.set_process_state(ProcessState.KILLED)
    remote = orm.RemoteData(computer=job.computer, remote_path=str(folder))
    remote.base.links.add_incoming(twin.store(), LinkType.CREATE, "remote_folder")
    remote.store()
    return twin


def test_a_killed_batch_is_harvested_from_its_folder(tmp_path):
    relaxer = make_relaxer("emt", ELEMENTS)
    starts = store_starts(ag=fcc("Ag"), au=fcc("Au"), cu=fcc("Cu"))
    job = run_job(relaxer, starts)
    lines = job.outputs.retrieved.get_object_content("results.jsonl").splitlines(keepends=True)
    twin = killed_twin(job, tmp_path)
    assert relaxer.harvest(twin, starts) == {}

    (tmp_path / "results.jsonl").write_text(lines[0] + lines[1][:40])
    first = relaxer.harvest(twin, starts)
    assert list(first) == ["ag"]
    assert first["ag"].result["energy_eV"] == job.outputs.results.ag["energy_eV"]
    assert starts["ag"].uuid in data_ancestors(first["ag"].structure)

    (tmp_path / "results.jsonl").write_text(lines[0] + lines[1])
    second = relaxer.harvest(twin, starts)
    assert list(second) == ["ag", "au"]
    assert second["ag"].structure.uuid == first["ag"].structure.uuid


def shell_code(tmp_path, body):
    script = tmp_path / "python"
    script.write_text(f"#!/bin/sh\n{body}\n")
    script.chmod(0o755)
    return orm.InstalledCode(computer=local_computer(), filepath_executable=str(script), label="python").store().uuid


def test_a_job_that_cannot_start_fails_every_start_with_the_cause(tmp_path):
    relaxer = make_relaxer({"name": "emt", "code": shell_code(tmp_path, "echo 'No module named ase' >&2")}, ELEMENTS)
    outcomes = relax(relaxer, ag=fcc("Ag"), cu=fcc("Cu"))
    assert [o.result["failure"] for o in outcomes.values()] == ["the job did not start: No module named ase"] * 2


def test_starts_that_an_interrupted_job_never_reached_are_not_failures(tmp_path):
    relaxer = make_relaxer({"name": "emt", "code": shell_code(tmp_path, "touch results.jsonl")}, ELEMENTS)
    starts = store_starts(ag=fcc("Ag"), cu=fcc("Cu"))
    job = run_job(relaxer, starts)
    assert (job.exit_status, relaxer.harvest(job, starts)) == (310, {})


@pytest.mark.parametrize(
    ("spec", "elements", "message"),
    [
        ("emt", ("Mo", "Cu"), "no parameters for Mo"),
        ("ase:no_such_module:make", ELEMENTS, "No module named 'no_such_module'.*PYTHONPATH"),
        ("ase:support.calculators:absent", ELEMENTS, "no attribute 'absent'"),
        ("ase:math:pi", ELEMENTS, "a class or a function"),
        ({"name": "emt", "code": "nowhere@nothing"}, ELEMENTS, "There is no code"),
        ({"name": "emt", "options": {"max_walclock_seconds": 5}}, ELEMENTS, "Did you mean 'max_wallclock_seconds'"),
    ],
)
def test_what_cannot_work_is_refused(spec, elements, message):
    with pytest.raises(InputError, match=message):
        registry.check(RelaxerSettings.parse(spec), elements, "balanced")


@pytest.mark.extended
def test_sevennet_finds_b2_mota_stable_and_leaves_a_saddle_point():
    need_sevennet()
    b2 = bulk("MoTa", "cesiumchloride", a=3.2)
    d03 = Atoms("NbTi3", [(1.63 * i,) * 3 for i in range(4)], cell=bulk("Ti", "fcc", a=6.52).cell, pbc=True)
    shaken = d03.copy()
    shaken.rattle(0.03, seed=0)
    shaken.set_cell(d03.cell @ (np.eye(3) + np.random.default_rng(0).uniform(-0.02, 0.02, (3, 3))), scale_atoms=True)
    relaxer = make_relaxer({"name": "sevennet", "symmetry": False}, ("Mo", "Nb", "Ta", "Ti"))
    outcomes = relax(relaxer, mo=bulk("Mo"), ta=bulk("Ta"), b2=b2, d03=d03, shaken=shaken)
    meV = {label: 1000 * o.result["energy_eV"] / len(o.structure.sites) for label, o in outcomes.items()}
    assert meV["b2"] - (meV["mo"] + meV["ta"]) / 2 == pytest.approx(-219, abs=1)
    assert meV["d03"] - meV["shaken"] == pytest.approx(5, abs=2)


def test_missing_sevennet_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sevenn", None)
    with pytest.raises(InputError, match=r"aiida-csplattice\[mlip\]"):
        registry.check(RelaxerSettings.parse("sevennet"), ("Mo", "Ta"), "balanced")


def test_checking_needs_no_profile(tmp_path):
    script = (
        "from aiida_csplattice.workflows.relaxers.registry import RelaxerSettings, check;"
        "check(RelaxerSettings.parse({'name': 'emt', 'options': {'account': 'a'}}), ['Cu'], 'fast')"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], env={**os.environ, "AIIDA_PATH": str(tmp_path)}).returncode == 0
    )


def test_the_local_code_is_made_once():
    code = local_python_code()
    assert local_python_code().uuid == code.uuid
    assert Path(code.filepath_executable) == Path(sys.executable)
