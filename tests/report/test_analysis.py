"""Hulls, margins, known and new phases, refinements and combined campaigns."""

from dataclasses import replace

import pytest
from ase.build import bulk
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram

from aiida_csplattice.analysis.combine import combine
from aiida_csplattice.analysis.diagrams import diagrams, tie_lines
from aiida_csplattice.analysis.phases import analyse
from aiida_csplattice.analysis.results import RoundFacts
from aiida_csplattice.analysis.rounds import stages
from aiida_csplattice.errors import InputError
from aiida_csplattice.report.notes import coverage
from aiida_csplattice.report.rows import phase_row
from aiida_csplattice.report.summary import summary
from support.lattices import LATTICES
from support.results import campaign, failure, layers, made_up_results, phase, results_of

MO, TA = layers("Mo", 0.0, lattice="bcc"), layers("Ta", 0.0, lattice="bcc")


def rows_of(results):
    analysis = analyse(results)
    return [phase_row(analysis, index) for index in range(len(analysis.crystals))]


def entries_of(phases):
    return [PDEntry(item.atoms.get_chemical_formula(), item.energy) for item in phases]


@pytest.mark.parametrize("system", ["Mo Ta", "Mo Nb Ta", "Mo Nb Ta W"])
def test_energies_margins_and_tie_lines_equal_pymatgens(system):
    results = made_up_results(system, cells=3, extra=20, largest=6, seed=1)
    entries = entries_of(results.phases)
    theirs = PhaseDiagram(entries)
    for entry, row in zip(entries, rows_of(results), strict=True):
        assert row["formation_energy_meV"] == pytest.approx(1000 * theirs.get_form_energy_per_atom(entry), abs=1e-4)
        assert row["above_hull_meV"] == pytest.approx(1000 * theirs.get_e_above_hull(entry), abs=1e-4)
        assert (row["status"] == "stable") == (entry in theirs.stable_entries)
        if row["status"] == "stable" and not entry.is_element:
            others = PhaseDiagram([other for other in entries if other is not entry])
            depth = -others.get_e_above_hull(entry, allow_negative=True)
            assert row["margin_meV"] == pytest.approx(1000 * depth, abs=1e-4)
    full = analyse(results).full
    facets = [sorted(entries.index(theirs.qhull_entries[i]) for i in facet) for facet in theirs.facets]
    lines = {(a, b) for facet in facets for a in facet for b in facet if a < b}
    assert set(tie_lines(full.stable, diagrams(full))) == lines


def test_the_hull_of_each_round_equals_pymatgens():
    results = made_up_results("Mo Nb Ta", cells=3)
    entries = entries_of(results.phases)
    final = PhaseDiagram(entries)
    replay = stages(analyse(results).full)
    assert [stage.round for stage in replay] == list(range(results.phases[-1].round + 1))
    for stage in replay:
        then = PhaseDiagram(entries[: stage.structures])
        assert {entries[index] for index in stage.vertices} == then.stable_entries
        gaps = [-then.get_e_above_hull(entry, allow_negative=True) for entry in final.stable_entries]
        assert stage.gap == pytest.approx(max(gaps), abs=1e-8)


def test_near_stable_ends_at_one_mev():
    phases = layers("MoTa", -0.1), layers("MoMoTaTa", -0.0991), layers("MoMoMoTa", -0.0489)
    assert [row["status"] for row in rows_of(results_of(MO, TA, *phases))[2:]] == ["stable", "near-stable", "unstable"]


@pytest.mark.parametrize("keys", [{}, {"lattice": "bcc", "key": "2-1-1-1-0-1:01"}])
def test_a_second_copy_of_a_phase_does_not_take_its_margin(keys):
    first = layers("MoTa", -0.1, **keys)
    larger = first.atoms.repeat((2, 1, 1))
    larger.rotate(30, "z", rotate_cell=True)
    rows = rows_of(results_of(MO, TA, phase(larger, -0.0999, **keys), first, layers("MoMoTaTa", -0.09)))
    assert (rows[2]["status"], rows[2]["same_as"]) == ("duplicate", first.uuid)
    assert rows[3]["margin_meV"] == pytest.approx(10)


def test_each_hull_has_its_own_zero():
    hcp = phase(bulk("Ta", "hcp", a=2.9), -0.04, purpose="competitor", lattice="hcp")
    rows = rows_of(results_of(MO, TA, hcp, layers("MoTa", -0.01, lattice="bcc")))
    b2 = rows[3]
    assert (b2["zero"], b2["lattice_zero"]) == ("Mo (bcc) and Ta (hcp)", "Mo (bcc) and Ta (bcc)")
    assert (b2["formation_energy_meV"], b2["above_hull_meV"]) == pytest.approx((10, 10))
    assert (b2["lattice_formation_energy_meV"], b2["lattice_above_hull_meV"]) == pytest.approx((-10, 0))
    assert rows[2]["lattice_above_hull_meV"] is None


def test_end_members_stand_in_for_pure_elements():
    full = analyse(made_up_results(LATTICES["oxide"], cells=2)).full
    assert full.zero == "MgO (B1), NiO (B1) and O (fcc)"
    assert "not at the pure elements" in full.caption
    assert [full.of[index].formation for index in full.end_members] == pytest.approx([0, 0, 0])


def test_a_hull_without_its_elements_says_so():
    found = summary(results_of(MO, layers("MoTa", 0.5)))
    assert "no energy for pure Ta." in found["warnings"][0]


def test_every_subsystem_of_two_to_four_elements_can_be_drawn():
    found = diagrams(analyse(made_up_results("Mo Nb Ta V W", cells=2)).full)
    assert [diagram.dimension for diagram in found] == [3] * 5 + [2] * 10 + [1] * 10


def test_known_new_and_displaced_phases():
    references = [
        layers("MoMoMoTa", -0.08, purpose="reference"),
        layers("MoTaTaTa", -0.03, purpose="reference"),
        layers("MoMoTaTa", 0.05, purpose="reference"),
    ]
    found_again = phase(references[0].atoms.repeat((1, 2, 1)), -0.0801)
    results = results_of(MO, TA, *references, found_again, layers("MoTa", -0.1))
    rows = rows_of(results)
    assert [row["novelty"] for row in rows] == ["known", "known", "known", "displaced", "known", "known", "new"]
    assert rows[-1]["below_known_hull_meV"] == pytest.approx(100 - (80.1 + 30) / 2)
    assert [row["reduced_formula"] for row in summary(results)["displaced"]] == ["MoTa3"]


def test_without_references_nothing_is_called_new():
    assert {row["novelty"] for row in rows_of(results_of(MO, TA, layers("MoTa", -0.1)))} == {None}


def test_a_phase_with_other_settings_stays_off_the_hull():
    found = summary(results_of(MO, TA, layers("MoTa", -2.0, excluded="functional PBEsol, not PBE")))
    assert [row["formula"] for row in found["stable"]] == ["Mo", "Ta"]


def test_which_vertices_survive_a_refinement():
    names = {"MoMoMoTa": -0.06, "MoTa": -0.1, "MoTaTaTa": -0.06, "MoTaTa": -0.07, "MoTaTaTaTaTa": -0.045}
    before = {name: layers(name, energy) for name, energy in {"Mo": 0, "Ta": 0, **names, "MoMoTa": -0.078}.items()}
    now = {"Mo": 0, "Ta": 0, "MoMoMoTa": -0.04, "MoTa": -0.12, "MoTaTa": -0.09}
    after = [layers(name, energy - 5, parent=before[name].uuid) for name, energy in now.items()]
    failed = failure("crashed", parent=before["MoTaTaTaTaTa"].uuid)
    found = summary(results_of(*after, failures=(failed,), parent=results_of(*before.values())))
    rows = {row["phase"].split()[0]: row for row in found["refinement"]}
    assert {name: row["verdict"] for name, row in rows.items()} == {
        **dict.fromkeys(["Mo", "Ta", "MoTa"], "survives"),
        **{"Mo3Ta": "lost", "MoTa2": "newly stable", "MoTa5": "failed"},
        **dict.fromkeys(["Mo2Ta", "MoTa3"], "not recomputed"),
    }
    assert rows["Mo3Ta"]["above_hull_after_meV"] == pytest.approx(20)
    assert rows["MoTa2"]["margin_after_meV"] == pytest.approx(10)
    assert "Phonons and temperature are not checked" in found["warnings"][-1]


def test_a_refinement_says_which_known_phases_its_gains_leave_out():
    displaced, best = layers("MoTaTaTa", -0.03, purpose="reference"), layers("MoTa", -0.1)
    known = layers("MoMoMoTa", -0.08, purpose="reference")
    after = [replace(item, parent=item.uuid) for item in (MO, TA, known, best)]
    warnings = summary(results_of(*after, parent=results_of(MO, TA, known, displaced, best)))["warnings"]
    assert any("not recomputed: MoTa3" in warning for warning in warnings)


def test_a_round_that_has_not_searched_yet_says_nothing_of_coverage():
    searched, fitted = RoundFacts(number=1, candidates=40, exhaustive_up_to=8), RoundFacts(number=2)
    assert "every ordering of up to 8 atoms" in coverage(campaign(rounds=(searched, fitted)))
    assert coverage(campaign(rounds=(fitted,))) == "No search has run."


def test_two_lattices_make_one_hull_and_keep_their_own():
    bcc, fcc = made_up_results("Au Cu", cells=3), made_up_results(LATTICES["fcc"], cells=3, seed=1)
    both = combine([bcc, fcc, bcc])
    entries = entries_of(bcc.phases + fcc.phases)
    theirs = PhaseDiagram(entries)
    rows = rows_of(both)
    assert [row["above_hull_meV"] for row in rows] == pytest.approx(
        [1000 * theirs.get_e_above_hull(e) for e in entries], abs=1e-4
    )
    alone = [row["above_hull_meV"] for part in (bcc, fcc) for row in rows_of(part)]
    assert [row["lattice_above_hull_meV"] for row in rows] == pytest.approx(alone, abs=1e-4)


def test_lattice_files_of_one_name_keep_their_own_hulls():
    def part(folder, energy):
        owner = campaign(lattice="lat.in", label=energy, settings={"lattice": f"/{folder}/lat.in"})
        return results_of(layers("MoTa", energy, lattice="lat.in"), campaigns=(owner,))

    rows = rows_of(combine([part("bcc", -0.1), part("fcc", -0.2), part("bcc", -0.3)]))
    assert [row["lattice_above_hull_meV"] for row in rows] == pytest.approx([200, 0, 0])


def test_energies_on_two_scales_are_not_combined():
    one = results_of(MO, TA, campaigns=(campaign(fingerprint={"code": "vasp", "functional": "PBE"}),))
    other = replace(one, campaigns=(campaign(fingerprint={"code": "vasp", "functional": "PBEsol"}),))
    with pytest.raises(InputError, match=r"different scales.*functional PBE, not PBEsol"):
        combine([one, other])


def test_combining_subsystems_says_what_was_not_searched():
    both = combine([results_of(MO, TA), results_of(TA, layers("W", 0))])
    assert (both.elements, len(both.phases)) == (("Mo", "Ta", "W"), 3)
    assert "Only Mo–Ta and Ta–W were searched" in both.warnings[0]
