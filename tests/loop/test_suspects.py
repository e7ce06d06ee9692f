"""Suspect energies are recomputed, and then trusted or replaced. Whole campaigns in memory."""

from dataclasses import replace

import numpy as np
import pytest

from aiida_csplattice.dataset.history import checked_records, guide_energies, hull_of
from aiida_csplattice.dataset.repeats import confirmed_records
from aiida_csplattice.loop.earlier import inherited_records
from aiida_csplattice.loop.suspects import suspect_energies, suspect_offsets, suspect_warnings
from aiida_csplattice.settings.campaign import CampaignSettings
from support.alloys import random_table
from support.lattices import LATTICES
from support.loop import campaign, imported, observe, true_depth

FCC = LATTICES["fcc"]
SPACE = {"max_atoms": 6}
DROP = 0.08  # eV/atom


@pytest.fixture(scope="module")
def truth():
    return random_table(FCC, 1, ncells=6, noise=5e-4)


@pytest.fixture(scope="module")
def odd(truth):
    """An ordering that is no ground state, until its energy is lowered by `DROP`."""
    height = truth.hull().above()
    row = next(row for row in range(20, 40) if 0.005 < height[row] < DROP / 2)
    return list(truth.energies)[row]


def lowered(table, ordering):
    return replace(table, energies=table.energies | {ordering: table.energies[ordering] - DROP * ordering.ncells})


def data_of(table, **changes):
    return [imported(FCC, ordering, energy, **changes) for ordering, energy in list(table.energies.items())[:50]]


def stable(loop):
    competing, hull = hull_of(loop.history, FCC.elements)
    return {competing[row].ordering for row in hull.vertices}


def states(loop):
    found = suspect_energies(loop.history, suspect_offsets(loop.potential))
    return [(suspect.record.ordering, suspect.state) for suspect in found]


def repeats(loop):
    return [record.start_ordering for record in loop.history if record.purpose == "repeat"]


@pytest.mark.parametrize("unchecked", [False, True], ids=["with settings", "without"])
def test_a_false_ground_state_is_replaced_and_kept_on_record(truth, odd, unchecked):
    loop = campaign(FCC, truth.relax, space=SPACE, data=data_of(lowered(truth, odd), unchecked=unchecked))
    assert (repeats(loop), states(loop), loop.stop_reason) == ([odd], [(odd, "replaced")], "converged")
    assert odd not in stable(loop) and true_depth(FCC, loop.history, truth.hull()) <= loop.estimate.bound
    assert sum(record.competes for record in loop.history if record.purpose == "data") == 49
    assert guide_energies(loop.records) == {}
    (warning,) = suspect_warnings(loop.history, suspect_offsets(loop.potential))
    assert "was replaced" in warning and f"{1000 * DROP:.1f} meV/atom higher" in warning
    inherited = inherited_records(loop.records, FCC, FCC, [], "earlier")
    assert [record.energy for record in inherited if record.ordering == odd] == [truth.energies[odd]]


def test_a_faulty_run_of_the_campaigns_own_is_replaced(truth):
    faulty = []

    def relax(start):
        if start.number != 2:
            return truth.relax(start)
        faulty.append(start.start_ordering)
        return lowered(truth, start.start_ordering).relax(start)

    loop = campaign(FCC, relax, space=SPACE, data=data_of(truth)[:25])
    assert (repeats(loop), states(loop)) == (faulty, [(faulty[0], "replaced")])
    assert all(record.energy == truth.energies[record.ordering] for record in loop.history if record.competes)


def test_a_surprise_that_repeats_is_trusted_and_stays_on_the_hull(truth, odd):
    surprising = lowered(truth, odd)
    loop = campaign(FCC, surprising.relax, space=SPACE, data=data_of(surprising), budget=6)
    assert repeats(loop).count(odd) == 1 and (odd, "confirmed") in states(loop)
    assert odd in stable(loop) and odd.key not in suspect_offsets(loop.potential)


def test_without_the_budget_a_suspect_stays_on_the_hull_and_the_campaign_has_not_converged(truth, odd):
    loop = campaign(FCC, truth.relax, space=SPACE, data=data_of(lowered(truth, odd)), budget=0)
    assert (states(loop), loop.stop_reason) == ([(odd, "open")], "budget") and odd in stable(loop)
    assert "no second relaxation has confirmed it" in suspect_warnings(loop.history, suspect_offsets(loop.potential))[0]


def test_a_repeat_that_fails_is_not_tried_again_and_judges_nothing(truth, odd):
    without = replace(truth, energies={ordering: e for ordering, e in truth.energies.items() if ordering != odd})
    loop = campaign(FCC, without.relax, space=SPACE, data=data_of(lowered(truth, odd)))
    assert (repeats(loop), states(loop)) == ([odd], [(odd, "open")]) and odd in stable(loop)
    assert "recomputing it failed" in suspect_warnings(loop.history, suspect_offsets(loop.potential))[0]


def test_a_campaign_that_began_before_repeats_existed_goes_on_without_them(truth, odd):
    stored = CampaignSettings.parse({"lattice": "fcc"}).to_stored() | {"format_version": 2}
    del stored["recompute_suspects"]
    assert not CampaignSettings.from_stored(stored).recompute_suspects
    loop = campaign(FCC, truth.relax, space=SPACE, data=data_of(lowered(truth, odd)), recompute_suspects=False)
    assert (repeats(loop), states(loop)) == ([], [(odd, "open")])


@pytest.mark.parametrize(
    ("energies", "on_hull", "is_confirmed"),
    [
        ([-4.1, -4.099], [-4.1, -4.099], True),
        ([-4.1, -4.0], [-4.0], False),
        ([-3.9, -4.0], [-4.0], False),
        ([-4.1, -4.2, -4.1], [-4.1, -4.1], True),
        ([-4.1, -4.2, -4.2], [-4.2, -4.2], True),
    ],
)
def test_the_newest_repeat_judges_the_earlier_energies(odd, energies, on_hull, is_confirmed):
    records = [
        observe(FCC, odd, energy * odd.ncells, number=number, purpose="repeat" if number else "search")
        for number, energy in enumerate(energies)
    ]
    history = checked_records(records[::-1])
    assert len(history) == len(energies)
    assert np.allclose([record.per_atom for record in history if record.competes], on_hull)
    assert bool(confirmed_records(history)) == is_confirmed
