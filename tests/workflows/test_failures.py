"""Relaxations that fail, or end somewhere else than they began."""

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.manage.caching import enable_caching

from aiida_csplattice.calculations.hull import BuildHull
from aiida_csplattice.calculations.record import RecordRelaxations
from aiida_csplattice.campaigns.resume import Changes, resume
from aiida_csplattice.campaigns.status import status
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.lattice import LatticeData
from aiida_csplattice.data.structures import tagged_structure
from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.dataset.records import Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import to_atoms
from aiida_csplattice.selection.history import spent_orderings, training_set
from aiida_csplattice.workflows.campaign import Campaign
from support.campaigns import resume_campaign, run_campaign
from support.lattices import LATTICES
from support.steered import started, steered

pytestmark = pytest.mark.usefixtures("aiida_profile")


@pytest.mark.extended
def test_a_failed_ground_state_is_recorded_is_not_convergence_and_can_be_retried(tmp_path):
    (tmp_path / "fail").write_text("AuCu3")
    campaign = run_campaign(relaxer=steered(tmp_path), batch=30, selection={"tolerance_meV": 0})
    failures = status(campaign)["failures"]
    assert {failure["formula"] for failure in failures} == {"AuCu3"} and "told to fail" in failures[0]["reason"]
    assert (campaign.state, campaign.stop_reason) == ("finished", "failed_ground_state")
    assert len(started(tmp_path)) == len(set(started(tmp_path))) == campaign.dataset.relaxations

    (tmp_path / "fail").unlink()
    retried = resume_campaign(campaign, retry_failed=True)
    assert retried.dataset.relaxations == campaign.dataset.relaxations + len(failures)
    assert "AuCu3" in [phase["formula"] for phase in retried.hull.stable]
    assert retried.stop_reason == "converged" and not status(retried)["failures"]
    assert (status(campaign)["failed"], status(retried)["failed"]) == (len(failures), 0)


@pytest.mark.extended
def test_with_caching_on_a_retry_runs_again(tmp_path):
    (tmp_path / "fail").write_text("Au")
    with enable_caching():
        campaign = run_campaign(relaxer=steered(tmp_path) | {"batch_size": 1}, budget=3)
        (tmp_path / "fail").unlink()
        assert (campaign.state, resume_campaign(campaign, retry_failed=True).state) == ("failed", "finished")


@pytest.mark.extended
def test_a_failed_spin_state_is_a_warning_until_a_retry_mends_it():
    relaxer = {"name": "ase:support.calculators:TwoSpinStates", "spin_states": ["ferro", "none"]}
    relaxer |= {"arguments": {"gain": None}, "python_path": steered("")["python_path"]}
    campaign = run_campaign(elements="Cu Ni", relaxer=relaxer, budget=2)
    assert any("failed in Ni" in text and "do not settle" in text for text in status(campaign)["warnings"])
    mended = {"assignments": ["relaxer.arguments.gain=-0.1"], "same_scale": True}
    retried = resume_campaign(campaign, budget=3, retry_failed=True, **mended)
    before, after = (record.energy for record in retried.dataset.get_records() if record.formula == "Ni")
    assert after == pytest.approx(before - 0.1)
    assert not any("spin state failed" in text for text in status(retried)["warnings"])


def test_a_paused_calculation_deep_within_a_job_is_counted():
    caller = run = orm.WorkChainNode().store()
    for node in (orm.WorkChainNode(), orm.WorkChainNode(), orm.CalcJobNode()):
        link = LinkType.CALL_CALC if isinstance(node, orm.CalcJobNode) else LinkType.CALL_WORK
        node.base.links.add_incoming(caller, link, "call")
        node.set_process_state("waiting")
        caller = node.store()
    caller.pause()
    assert [Campaign((node,)).paused_jobs() for node in (run, orm.WorkChainNode().store())] == [1, 0]


def test_a_round_of_failures_stops_the_campaign_before_the_budget_burns(tmp_path, capsys):
    (tmp_path / "fail").write_text("mixed")
    campaign = run_campaign(relaxer=steered(tmp_path), budget=25, batch=4)
    assert (campaign.state, campaign.stop_reason, campaign.dataset.relaxations) == ("failed", "round_failed", 7)
    assert "told to fail" in status(campaign)["message"]
    resume(campaign, Changes(budget=9), retry_failed=True, say=print)
    assert "room to retry only 2 of the 5 failed" in capsys.readouterr().out


def test_a_failed_element_is_an_error_and_another_scale_is_refused(tmp_path):
    (tmp_path / "fail").write_text("Au")
    campaign = run_campaign(relaxer=steered(tmp_path), budget=4)
    assert (campaign.stop_reason, campaign.dataset.relaxations) == ("end_member_failed", 2)
    assert campaign.latest.exit_message.startswith("Au failed")
    with pytest.raises(InputError, match="budget of 2 is too small: Au must be relaxed first"):
        resume_campaign(campaign, budget=2, retry_failed=True)
    with pytest.raises(InputError, match="another energy scale"):
        resume_campaign(campaign, relaxer="emt", retry_failed=True)
    resumed = resume_campaign(campaign, relaxer="emt", retry_failed=True, same_scale=True)
    assert resumed.state == "finished"
    assert any("relaxer changed" in warning for warning in status(resumed)["warnings"])


def test_two_starts_that_end_alike_and_one_that_leaves_the_lattice_are_all_accounted_for():
    lattice = LATTICES["fcc"]
    starts = [*enumerate_orderings(lattice, 1), *enumerate_orderings(lattice, 2), enumerate_orderings(lattice, 3)[0]]
    ends = [to_atoms(lattice, ordering) for ordering in (*starts[:3], starts[2], starts[4])]
    ends[4].set_cell(ends[4].cell @ [[1.6, 0, 0], [0, 1, 0], [0, 0.3, 0.7]], scale_atoms=True)
    labels = [f"s{number}" for number in range(5)]
    nodes = {
        "starts": {
            label: tagged_structure(
                Start.from_atoms(to_atoms(lattice, start), purpose="search", number=number, start_key=start.key)
            )
            for number, (label, start) in enumerate(zip(labels, starts, strict=True))
        },
        "structures": {label: orm.StructureData(ase=atoms) for label, atoms in zip(labels, ends, strict=True)},
        "results": {k: orm.Dict({"energy_eV": e}) for k, e in zip(labels, [0, 0, -0.1, -0.1, -0.6], strict=True)},
    }
    node = LatticeData(lattice)
    dataset = RecordRelaxations(DatasetData(), node, orm.Dict({"mapping": {}}), **nodes)["dataset"]
    records = checked_records(dataset.get_records())
    assert [record.key for record in records[2:]] == [starts[2].key, starts[2].key, None] and records[4].note
    assert training_set(lattice, records)[0] == starts[:3]
    assert spent_orderings(records) == set(starts)
    assert records[4].structure in [phase["uuid"] for phase in BuildHull(dataset, node, orm.Int(1))["hull"].stable]
