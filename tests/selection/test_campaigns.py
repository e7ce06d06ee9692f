"""Whole campaigns in memory, against hulls that are known by brute force."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.selection import propose as proposing
from aiida_csplattice.selection.history import training_set, tried_orderings
from aiida_csplattice.selection.propose import propose
from aiida_csplattice.selection.space import freedom
from support import searching
from support.alloys import random_expansion, random_table
from support.lattices import LATTICES
from support.loop import campaign, imported, observe, relaxer, settings_for, true_depth

FCC, BCC = LATTICES["fcc"], LATTICES["bcc"]


def starts(step):
    return tried_orderings(step.history)


@pytest.mark.parametrize(
    ("name", "max_atoms", "composition"),
    [("fcc", 8, None), ("bcc", 5, "Mo>=0.3"), ("hcp", 8, None), ("carbide", 4, None), ("oxide", 5, None)],
)
def test_a_campaign_converges_to_the_true_hull_with_a_part_of_the_space(name, max_atoms, composition):
    lattice = LATTICES[name]
    table = random_table(lattice, 1, ncells=lattice.max_cells(max_atoms))
    last = campaign(lattice, table.relax, budget=100, space={"max_atoms": max_atoms, "composition": composition})
    assert last.estimate.verdict in ("converged", "exhausted")
    assert (
        true_depth(last.lattice, last.history, table.hull(composition, max_atoms))
        <= max(last.estimate.bound, 1e-9)
        <= 0.001
    )
    assert len(set(starts(last))) == len(last.history) < len(table.energies) / 2


def test_with_no_tolerance_it_goes_on_until_the_space_is_spent():
    table = random_table(FCC, 2, ncells=5)
    last = campaign(FCC, table.relax, budget=1000, batch=20, space={"max_atoms": 5}, tolerance_meV=0)
    assert last.estimate.verdict == "exhausted"
    assert sorted(starts(last)) == sorted(table.energies)


def test_a_seed_reproduces_a_campaign():
    table = random_table(BCC, 3, ncells=5, noise=1e-3)
    one, same, other = (campaign(BCC, table.relax, budget=20, seed=s, space={"max_atoms": 5}) for s in (1, 1, 2))
    assert starts(one) == starts(same) != starts(other)


def test_data_without_end_members_is_built_on():
    table = random_table(FCC, 4, ncells=7)
    data = [imported(FCC, *row) for row in list(table.energies.items())[-25:]]
    last = campaign(FCC, table.relax, budget=60, data=data, space={"max_atoms": 7})
    assert starts(last)[:2] == end_members(FCC)
    assert not {seen.ordering for seen in data} & set(starts(last))
    assert true_depth(last.lattice, last.history, table.hull()) <= last.estimate.bound <= 0.001


@pytest.mark.parametrize("collapses", [lambda gold: gold > 2 / 3, lambda gold: 1 / 3 < gold < 2 / 3])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_little_is_spent_where_structures_leave_the_lattice_and_the_result_says_so(collapses, seed):
    table = random_table(FCC, 1, ncells=8, noise=1e-3)

    def relax(start):
        seen = table.relax(start)
        return replace(seen, key=None) if collapses(seen.counts.get("Au", 0) / seen.natoms) else seen

    last = campaign(FCC, relax, budget=100, seed=seed, space={"max_atoms": 8})
    assert sum(seen.left_lattice for seen in last.history[:40]) < 40 / 5
    assert last.estimate.verdict == "lattice_unstable"
    assert "does not hold at Au" in last.estimate.message


def test_a_failed_ground_state_is_named():
    table = random_table(FCC, 1, ncells=6)
    hull = table.hull()
    del table.energies[list(table.energies)[hull.vertices[2:][np.argmax(hull.margins()[2:])]]]
    last = campaign(FCC, table.relax, budget=100, space={"max_atoms": 6})
    assert last.estimate.verdict == "failed_ground_state"
    assert sum(seen.failed for seen in last.history) == 1


@pytest.mark.parametrize("protocol", ["paper", "balanced"])
def test_binaries_come_before_the_ternary(protocol):
    table = random_table(BCC, 1, ncells=4)
    options = {"protocol": protocol, "binaries_first": True, "search_method": "sweep", "window_meV": 1000}
    kinds = freedom(BCC, starts(campaign(BCC, table.relax, budget=120, batch=20, space={"max_atoms": 4}, **options)))
    assert kinds[:26].max() == 1
    assert kinds.max() == 2


def test_the_papers_rule_can_deal_a_round_over_the_subsystems():
    table = random_table(BCC, 1, ncells=4)
    options = {"protocol": "paper", "search_method": "sweep", "window_meV": 1000, "by_subsystem": True}
    chosen = starts(campaign(BCC, table.relax, budget=12, batch=8, space={"max_atoms": 4}, **options))[4:]
    subsystems, counts = np.unique(element_counts(BCC, chosen) > 0, axis=0, return_counts=True)
    assert (len(subsystems), counts.tolist()) == (4, [2, 2, 2, 2])


@pytest.mark.slow
def test_six_elements_run():
    lattice = named_lattice("fcc", ["Ag", "Au", "Cu", "Ni", "Pd", "Pt"], 4.0)
    relax = relaxer(random_expansion(lattice, 0, reach=(1.1,)))
    last = campaign(lattice, relax, protocol="fast", budget=23, space={"max_atoms": 6}, search_effort=0.02)
    assert len(set(starts(last))) == 23
    assert last.estimate.verdict == "continue"


def test_proposals_reach_what_is_high_in_the_mean_but_uncertain():
    table = random_table(BCC, 1, ncells=2)
    history = [observe(BCC, *row) for row in table.energies.items()]
    potential = fit(BCC, *training_set(BCC, history))

    def large(draws):
        found = propose(potential, history, settings_for(search_draws=draws), max_atoms=10, threads=1)
        assert element_counts(BCC, found.orderings).sum(axis=1).max() <= 10
        assert found.energies == pytest.approx(potential.energies(found.orderings))
        return {o: height for o, height in zip(found.orderings, found.above_hull, strict=True) if o.ncells > 6}

    without, with_draws = large(0), large(8)
    assert max(with_draws[ordering] for ordering in with_draws.keys() - without.keys()) > 0.005


@pytest.mark.parametrize("energy", [None, 0.0], ids=["failed", "far too high"])
def test_a_predicted_ground_state_that_came_to_nothing_does_not_hide_the_next_best(energy):
    truth, space = random_expansion(FCC, 0), {"max_atoms": 12, "composition": "Au5Cu7", "threads": 1}
    ranked = propose(truth, [], settings_for("paper", search_method="sweep", window_meV=30), **space)
    heights = ranked.above_hull
    assert np.any((heights > 0.002) & (heights < heights[-1]))
    history = [observe(FCC, ranked.orderings[0], energy), observe(FCC, ranked.orderings[-1], ranked.energies[-1])]
    found = propose(truth, history, settings_for(), **space)
    assert set(ranked.orderings) <= set(found.orderings)


def test_the_papers_rule_goes_on_at_a_composition_that_growth_misses_and_says_what_it_covers():
    space = {"max_atoms": 15, "composition": "Au2Cu13"}
    last = campaign(FCC, relaxer(random_expansion(FCC, 0)), protocol="paper", budget=40, space=space, search_runs=1)
    assert len(last.history) >= 10
    assert last.estimate.verdict == "converged"
    assert "not exhaustive" in last.estimate.warnings[-1]


@pytest.mark.parametrize(("confidence", "searches"), [(0.95, 1), (0.9, 2), (0.6, 2)])
def test_a_last_search_comes_before_a_stop_at_any_confidence(confidence, searches, monkeypatch):
    # All that is unrelaxed is 1.4 standard deviations short of the tolerance.
    monkeypatch.setattr(proposing._Proposal, "_depths", lambda _, found: np.outer([-0.4, 1.0], np.ones(len(found))))
    monkeypatch.setattr(proposing, "search", spy := Mock(wraps=proposing.search))
    settings = settings_for(confidence=confidence, search_effort=0.05)
    propose(random_expansion(FCC, 0), [], settings, max_atoms=24, threads=1)
    assert spy.call_count == searches


def test_a_wide_expansion_is_still_searched_exhaustively():
    wide = searching.random_expansion(named_lattice("bcc", ["Mo", "Ta"]), 0, shells=(6, 4, 4, 3))
    assert sum(len(cluster.sites) > 3 for cluster in wide.terms().clusters) > 500
    assert propose(wide, [], settings_for(tolerance_meV=0), max_atoms=16, threads=1).exhaustive_up_to == 16


def test_proposals_do_not_run_dry_in_a_narrow_window():
    truth = random_expansion(FCC, 0)
    space = {"max_atoms": 16, "composition": "Au5Cu11"}
    first = propose(truth, [], settings_for(), threads=1, **space)
    history = [observe(FCC, o, energy) for o, energy in zip(first.orderings, first.energies.tolist(), strict=True)]
    fresh = set(propose(truth, history, settings_for(), seed=1, threads=1, **space).orderings) - set(first.orderings)
    assert len(fresh) > 8
    assert np.all(element_counts(FCC, list(fresh)) == [5, 11])
