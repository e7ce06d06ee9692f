"""Campaigns that start from data, references and other campaigns, and refinements."""

import ase.io
import pytest
from aiida import orm
from ase.build import bulk
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram

from aiida_csplattice.campaigns.refine import refine
from aiida_csplattice.campaigns.results import read_results
from aiida_csplattice.campaigns.resume import Changes
from aiida_csplattice.campaigns.status import status
from aiida_csplattice.campaigns.steering import add_structures
from aiida_csplattice.data.history import checked_records, observations
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.entries import Entry
from aiida_csplattice.io.write import write_structures
from aiida_csplattice.report.combine import combine
from aiida_csplattice.report.outputs import write_outputs
from support.campaigns import ancestors, node_count, resume_campaign, run_campaign
from support.command import Shell
from support.steered import steered


@pytest.fixture(scope="module")
def fcc(aiida_profile):
    return run_campaign(budget=9, batch=6)


def write_data(path, campaign, shift=0.0):
    phases = read_results(campaign).phases
    write_structures(path, [p.atoms for p in phases], [p.energy + shift * p.atoms.symbols.count("Au") for p in phases])
    return str(path)


def test_data_is_free_is_not_relaxed_again_and_enters_the_graph_with_its_origin(fcc, tmp_path):
    campaign = run_campaign(data=write_data(tmp_path / "mine.extxyz", fcc), budget=2)
    records = checked_records(campaign.dataset)
    assert (campaign.dataset.relaxations, len(records)) == (2, 11)
    assert not {record.key for record in records[:9]} & {record.start_key for record in records[9:]}
    assert "mine.extxyz" in orm.load_node(records[0].structure).base.attributes.get("csplattice")["origin"]
    assert records[0].structure in {node.uuid for node in ancestors(campaign.potential)}
    assert any("--check-data" in warning for warning in status(campaign)["warnings"])


@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_checked_data_with_an_offset_guides_the_fit_but_stays_off_the_hull(fcc, tmp_path, shift):
    campaign = run_campaign(data=write_data(tmp_path / "data.extxyz", fcc, shift), check_data=True, budget=4)
    records = checked_records(campaign.dataset)
    assert [record.source for record in records[9:]] == ["check"] * 4
    assert {bool(record.excluded) for record in records[:9]} == {bool(shift)}
    assert campaign.hull.base.attributes.get("n_structures") == (4 if shift else 13)
    guides = [seen.energy for seen in observations(campaign.dataset, ("Au", "Cu"))[:9]]
    assert guides == pytest.approx([record.energy for record in checked_records(fcc.dataset)], abs=2e-3)


def test_data_of_another_relaxer_stays_off_the_hull(fcc, tmp_path):
    write_outputs(read_results(fcc), tmp_path)
    campaign = run_campaign(data=str(tmp_path / "relaxed.extxyz"), relaxer=steered(tmp_path, shift=1.0), budget=2)
    assert campaign.hull.base.attributes.get("n_structures") == 2
    assert any("9 imported energies stay off the hull" in warning for warning in status(campaign)["warnings"])


def test_references_compete_on_the_lattice_or_off_it_and_added_structures_are_relaxed(aiida_profile, tmp_path):
    l12 = bulk("Cu", cubic=True, a=3.7)
    l12.symbols[0] = "Au"
    ase.io.write(tmp_path / "known.extxyz", [bulk("Cu"), l12, bulk("AuCu", "rocksalt", a=5.0), bulk("Ag")])
    campaign = run_campaign(reference=str(tmp_path / "known.extxyz"), budget=5)
    known = {
        p.atoms.get_chemical_formula(): p.lattice for p in read_results(campaign).phases if p.source == "reference"
    }
    assert known == {"Cu": "fcc", "AuCu3": "fcc", "AuCu": None}
    assert [record.formula for record in checked_records(campaign.dataset)].count("Cu") == 1

    mine = l12.repeat((2, 1, 1))
    mine.symbols[0] = "Cu"
    add_structures(campaign, [Entry(l12, None, "again.cif"), Entry(mine, None, "mine.cif")])
    last = checked_records(resume_campaign(campaign, budget=6).dataset)[-1]
    assert (last.formula, last.source, last.origin) == ("AuCu7", "user", "mine.cif")


def test_binaries_start_the_ternary_with_links_and_nothing_relaxed_again(fcc):
    other = run_campaign(elements="Ag Au", budget=3)
    ternary = run_campaign(elements="Ag Au Cu", budget=4, **{"from": [fcc.latest.pk, other.uuid]})
    records = checked_records(ternary.dataset)
    assert len(records) == 9 + 2 + 4 and all(len(record.counts) > 1 for record in records[-4:])
    assert len({record.key for record in records}) == len(records)
    assert {fcc.dataset.pk, other.dataset.pk} <= {node.pk for node in ancestors(ternary.potential)}


def test_building_on_another_scale_is_refused_before_anything_is_stored(fcc, tmp_path):
    before = node_count()
    with pytest.raises(InputError, match="another scale"):
        run_campaign(relaxer=steered(tmp_path), build_on=fcc.uuid)
    assert node_count() == before


def test_bcc_is_measured_from_fcc_and_combines_with_it_as_in_pymatgen(fcc, tmp_path):
    bcc = run_campaign(lattice="bcc", budget=9, batch=4)
    zeros = {p["uuid"] for p in bcc.hull.stable if len(p["counts"]) == 1}
    assert {(r.source, r.lattice) for r in checked_records(bcc.dataset) if r.structure in zeros} == {
        ("competitor", "fcc")
    }

    results = combine([read_results(bcc), read_results(fcc)])
    write_outputs(results, tmp_path)
    entries = {p.uuid: PDEntry(p.atoms.get_chemical_formula(), p.energy) for p in results.phases}
    diagram, rows = PhaseDiagram(list(entries.values())), Shell(tmp_path).rows("hull.csv")
    assert len(rows) == 18
    for row in rows:
        entry = entries[row["uuid"]]
        assert float(row["above_hull_meV"]) == pytest.approx(1000 * diagram.get_e_above_hull(entry), abs=2e-3)
        assert float(row["formation_energy_meV"]) == pytest.approx(
            1000 * diagram.get_form_energy_per_atom(entry), abs=2e-3
        )


def test_a_campaign_selects_against_another_lattices_hull(fcc):
    bcc = run_campaign(lattice="bcc", build_on=fcc.uuid, budget=3)
    records = checked_records(bcc.dataset)
    assert {(record.key, record.lattice) for record in records[:9]} == {(None, "fcc")}
    assert [record.source for record in records[9:]] == ["end_member", "end_member", "search"]


def test_starts_that_the_budget_cut_off_are_named_and_later_relaxed_once(fcc, tmp_path):
    campaign = run_campaign(lattice="bcc", budget=2)
    assert campaign.stop_reason == "budget"
    assert any("left Au, Cu and AuCu unrelaxed" in warning for warning in status(campaign)["warnings"])
    campaign = resume_campaign(resume_campaign(campaign), budget=5)
    assert [r.source for r in checked_records(campaign.dataset)][2:] == ["competitor", "competitor", "search"]
    assert not campaign.open_starts()
    with pytest.raises(InputError, match="Ag must be relaxed first"):
        run_campaign(elements="Ag Au Cu", build_on=fcc.uuid, budget=0)


def test_a_refinement_without_an_element_has_no_hull(fcc, tmp_path):
    (tmp_path / "fail").write_text("Cu")
    changes = Changes(assignments=[f"relaxer={steered(tmp_path)}", "budget=3"])
    refined = refine(fcc, changes, within_meV=0, protocol=None).run(lambda _: None)
    assert (refined.stop_reason, refined.hull, refined.dataset.relaxations) == ("end_member_failed", None, 3)


def test_a_refinement_is_linked_perturbed_and_keeps_its_energies_apart(fcc, tmp_path):
    changes = Changes(assignments=[f"relaxer={steered(tmp_path, shift=1.0)}"])
    refined = refine(fcc, changes, within_meV=1, protocol=None).run(lambda _: None)
    records = checked_records(refined.dataset)
    assert {record.parent for record in records} == {phase["uuid"] for phase in fcc.hull.stable + fcc.hull.near_stable}
    assert not refined.settings.relaxer.symmetry and refined.stop_reason == "refined"
    for record in records:
        parent, start = orm.load_node(record.parent), orm.load_node(record.start)
        assert start.cell != parent.cell and parent.pk in {node.pk for node in ancestors(start)}
        assert record.energy - record.counts.get("Au", 0) == pytest.approx(
            parent.base.extras.get("energy_eV"), abs=2e-3
        )
    assert read_results(refined).parent.campaigns[0].uuid == fcc.uuid
