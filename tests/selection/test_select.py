"""Single decisions, on beliefs that are written down by hand."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.stats import norm

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.potentials.base import Posterior
from aiida_csplattice.protocols import PROTOCOLS
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.selection.outcome import Selection
from aiida_csplattice.selection.select import Request, select
from aiida_csplattice.selection.settings import SelectionSettings
from support.lattices import LATTICES
from support.loop import observe, settings_for

FCC = LATTICES["fcc"]
EVERY = [ordering for ncells in range(1, 9) for ordering in enumerate_orderings(FCC, ncells)]
COUNTS = element_counts(FCC, EVERY).tolist()
HIGH = 0.1
PURE = [observe(FCC, ordering, 0.0) for ordering in EVERY[:2]]
# The hull is flat at zero, and enough lies above it for the error bars to be believed.
HISTORY = [*PURE, *(observe(FCC, ordering, 7 * HIGH) for ordering in enumerate_orderings(FCC, 7)[:12])]


def cells(gold, copper):
    return [ordering for ordering, counts in zip(EVERY, COUNTS, strict=True) if counts == [gold, copper]]


@dataclass
class Beliefs:
    """Means and independent errors in meV/atom. Anything else but the pure elements is surely high."""

    stated: dict
    lattice = FCC

    def posterior(self, orderings):
        rows = [self.stated.get(o, (1e3 * HIGH * (o.ncells > 1), 0.0)) for o in orderings]
        mean, noise = 1e-3 * np.array(rows).reshape(-1, 2).T
        return Posterior(mean, np.zeros((len(mean), 0)), noise)

    def energies(self, orderings):
        return self.posterior(orderings).mean * [ordering.ncells for ordering in orderings]


def decide(stated, *, history=HISTORY, count=1, running=(), composition=None, max_atoms=8, **settings):
    found = Candidates(tuple(stated), np.zeros(len(stated)), np.zeros(len(stated)), ("grow",) * len(stated), max_atoms)
    options = {"running": running, "count": count, "max_atoms": max_atoms, "composition": composition}
    return select(Beliefs(stated), found, history, settings_for(**settings), Request(**options))


def chosen(stated, **options):
    return [choice.ordering for choice in decide(stated, **options).chosen]


def test_a_batch_spreads_over_the_hull_and_leaves_to_running_jobs_what_they_cover():
    first, twin = cells(1, 7)[:2]
    other = cells(7, 1)[0]
    stated = {first: (-20, 0.1), twin: (-19, 0.1), other: (-10, 0.1)}
    assert chosen(stated, count=2) == [first, other]
    assert chosen(stated, running=[first]) == [other]


def test_an_uncertain_candidate_above_the_hull_beats_a_sure_small_gain():
    sure, uncertain = cells(4, 4)[:2]
    (choice,) = decide({sure: (-1.5, 0.1), uncertain: (5, 30)}).chosen
    assert (choice.ordering, choice.method) == (uncertain, "grow")
    assert (choice.predicted, choice.std) == pytest.approx((0.005, 0.03))
    assert choice.gain == pytest.approx(norm(0.005, 0.03).expect(lambda energy: -energy, lb=-1, ub=0))
    assert "5.0 ± 30.0 meV/atom above" in choice.reason


def test_a_large_cell_must_promise_more():
    small, large = cells(1, 1)[0], cells(4, 4)[0]
    stated = {small: (-10, 0.1), large: (-11, 0.1)}
    assert chosen(stated) == [small]
    assert chosen(stated, cost_exponent=0) == [large]


def test_the_estimate_states_the_deepest_of_all_candidates():
    stated = dict.fromkeys(cells(4, 4)[:10], (0, 4))
    estimate = decide(stated, count=0, history=[replace(seen, predicted=None) for seen in HISTORY]).estimate
    # The largest of ten standard normals has the mean 1.54 and the 95% point 2.57; uncertain error bars add a little.
    assert 1.54 * 4 < 1e3 * estimate.expected_depth < 1.9 * 4
    assert 2.57 * 4 < 1e3 * estimate.bound < 3.8 * 4
    assert estimate.verdict == "continue"
    assert {choice.ordering for choice in estimate.likeliest} <= set(stated)


def test_it_converges_only_if_the_error_bars_have_held():
    stated = {cells(4, 4)[0]: (8, 3)}
    selection = decide(stated)
    assert (selection.chosen, selection.estimate.verdict, selection.estimate.bound) == ((), "converged", 0.001)
    missed = [*PURE, *(replace(seen, predicted=HIGH + 0.02, std=0.005) for seen in HISTORY[2:])]
    assert decide(stated, history=missed).estimate.verdict == "continue"
    assert decide(stated, history=PURE).estimate.verdict == "continue"
    assert chosen(stated, tolerance_meV=0) == list(stated)


@pytest.mark.parametrize("protocol", ["paper", "balanced"])
def test_it_waits_for_running_jobs(protocol):
    best, poor = cells(4, 4)[:2]
    selection = decide({best: (-20, 1), poor: (30, 1)}, running=[best], protocol=protocol)
    assert (selection.chosen, selection.estimate.verdict) == ((), "continue")
    assert selection.estimate.expected_depth == pytest.approx(0.02, abs=1e-3)


@pytest.mark.parametrize("protocol", ["paper", "balanced"])
@pytest.mark.parametrize(("energy", "verdict"), [(-20, "failed_ground_state"), (20, "converged")])
def test_a_failed_start_is_not_retried_and_matters_only_if_it_is_low(protocol, energy, verdict):
    failed, poor = cells(4, 4)[:2]
    history = [*HISTORY, observe(FCC, failed, None)]
    selection = decide({failed: (energy, 1), poor: (30, 1)}, history=history, protocol=protocol)
    assert (selection.chosen, selection.estimate.verdict) == ((), verdict)
    assert ("Au4Cu4" in selection.estimate.message) == (energy < 0)


@pytest.mark.parametrize("protocol", ["paper", "balanced"])
def test_a_phase_of_another_lattice_competes_unless_it_is_on_another_scale(protocol):
    stated = {cells(4, 4)[0]: (-20, 1)}
    rival = Record(counts={"Au": 1, "Cu": 1}, purpose="data", energy=-0.1)
    assert chosen(stated, history=[*HISTORY, rival], protocol=protocol) == []
    assert chosen(stated, history=[*HISTORY, replace(rival, excluded="other settings")], protocol=protocol) == list(
        stated
    )


@pytest.mark.parametrize("protocol", ["paper", "balanced"])
def test_a_fixed_composition_gets_its_best_ordering_even_above_the_hull(protocol):
    best, poor, elsewhere = *cells(4, 4)[:2], cells(1, 7)[0]
    stated = {poor: (40, 1), best: (20, 1), elsewhere: (-50, 1)}
    assert chosen(stated, composition="AuCu", protocol=protocol) == [best]


def test_compositions_beyond_the_known_ones_are_not_taken_for_settled():
    history = [PURE[0], observe(FCC, PURE[1].start_ordering, None), *HISTORY[2:]]
    assert decide({}, history=history).estimate.verdict == "failed_ground_state"
    dilute = cells(1, 7)[0]
    assert chosen({dilute: (80, 1)}, history=history[:1] + history[2:]) == [dilute]


def test_the_papers_rule_takes_its_window_lowest_first():
    a, b, c, d = cells(4, 4)[:4]
    stated = {d: (-14.9, 0), c: (-15.1, 0), b: (-18, 0), a: (-20, 0)}
    assert chosen(stated, count=20, protocol="paper") == [a, b, c]
    assert chosen(stated, count=2, protocol="paper") == [a, b]
    history = [*HISTORY, observe(FCC, a, -0.16), observe(FCC, b, 0.0)]
    assert decide(stated, count=0, history=history, protocol="paper").estimate.verdict == "continue"
    assert decide(stated, history=[*history, observe(FCC, c, 0.0)], protocol="paper").estimate.verdict == "converged"


def test_the_papers_rule_does_not_stop_on_its_first_few_structures():
    low, high = cells(4, 4)[:2]
    assert chosen({high: (60, 0), low: (30, 0)}, history=PURE, protocol="paper") == [low]
    assert chosen({high: (60, 0), low: (3, 0)}, history=PURE, count=2, protocol="paper") == [low]


def test_the_papers_window_is_wider_above_twenty_atoms():
    large, too_high, small = (
        EVERY[0]._replace(hnf=(n, 0, 1, 0, 0, 1), labels=bytes([1] * k + [0] * (n - k)))
        for n, k in [(21, 1), (21, 2), (20, 1)]
    )
    assert chosen({large: (9, 0), too_high: (11, 0), small: (9, 0)}, count=9, max_atoms=24, protocol="paper") == [large]


def test_the_papers_estimate_counts_small_cells_that_growth_did_not_find():
    missed = cells(1, 1)[0]
    nothing = Candidates((), np.empty(0), np.empty(0), ())
    selection = select(
        Beliefs({missed: (-9, 0)}), nothing, HISTORY, settings_for("paper"), Request(count=8, max_atoms=8)
    )
    assert (selection.chosen, selection.estimate.verdict) == ((), "converged")
    assert selection.estimate.bound == pytest.approx(0.009)
    assert selection.estimate.likeliest[0].ordering == missed
    assert any("9.0 meV/atom" in warning for warning in selection.estimate.warnings)


def test_a_selection_survives_json_and_a_newer_format_is_refused():
    selection = decide(dict.fromkeys(cells(4, 4), (0, 4)), count=3)
    stored = json.loads(json.dumps(selection.to_dict(), allow_nan=False))
    assert Selection.from_dict(stored) == selection
    with pytest.raises(InputError, match="format version 99"):
        Selection.from_dict({**stored, "format_version": 99})


def test_presets_and_bad_settings():
    assert settings_for("balanced") == SelectionSettings()
    assert all(settings_for(protocol).tolerance_meV <= 2 for protocol in PROTOCOLS)
    with pytest.raises(InputError, match="tolerance_meV"):
        settings_for(tolerance=1)
    with pytest.raises(InputError, match="confidence"):
        settings_for(confidence=95)
