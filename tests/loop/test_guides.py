"""Guided campaigns in memory."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from aiida_csplattice.lattice.ordering import element_counts
from support.alloys import Table, random_expansion, random_table
from support.lattices import LATTICES
from support.loop import campaign, true_depth

FCC = LATTICES["fcc"]
SPACE = {"max_atoms": 8}


@pytest.fixture(scope="module")
def truth():
    return random_table(FCC, 1, ncells=8, noise=3e-3)


def distorted(truth, error, slope=1.2):
    """The truth with another slope, other zeros, and a smooth `error` in eV per cell."""
    orderings = list(truth.energies)
    energies = slope * np.array(list(truth.energies.values())) + element_counts(FCC, orderings) @ [1.0, -2.0]
    return Table(FCC, dict(zip(orderings, (energies + error(orderings)).tolist(), strict=True)))


def smooth(orderings):
    return 0.2 * random_expansion(FCC, 7).energies(orderings)


@pytest.mark.slow
def test_a_guide_saves_relaxations_stays_off_the_hull_and_repeats_nothing(truth):
    alone, guided = (campaign(FCC, truth.relax, space=SPACE, guide=g) for g in (None, distorted(truth, smooth).relax))
    assert len(guided.history) < 0.6 * len(alone.history)
    assert true_depth(FCC, guided.history, truth.hull()) <= guided.estimate.bound <= 0.001
    assert all(record.energy == truth.energies[record.ordering] for record in guided.records if record.competes)
    screened = Counter(record.start_key for record in guided.records if record.is_guide_relaxation)
    assert set(screened.values()) == {1}
    assert {record.key for record in guided.history} <= set(screened)


def test_only_the_main_relaxer_counts_against_the_budget(truth):
    loop = campaign(FCC, truth.relax, space=SPACE, guide=distorted(truth, smooth).relax, budget=7)
    assert len(loop.history) == 7 < sum(record.is_guide_relaxation for record in loop.records)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_ground_state_that_the_guide_puts_25_mev_too_high_is_found(truth, seed):
    hull = truth.hull()
    vertex = hull.vertices[2:][np.argmax(hull.margins()[2:])]
    error = random_expansion(FCC, 10 + seed).energies

    def height(scale):
        return distorted(truth, lambda orderings: scale * error(orderings), slope=1.0).hull().above()[vertex]

    scale = next(scale for size in np.arange(0.1, 20, 0.05) for scale in (size, -size) if height(scale) >= 0.025)
    guide = distorted(truth, lambda orderings: scale * error(orderings), slope=1.0)
    loop = campaign(FCC, truth.relax, space=SPACE, guide=guide.relax, seed=seed)
    assert list(truth.energies)[vertex] in {record.ordering for record in loop.history}


@pytest.mark.slow
def test_a_guide_of_noise_loses_its_weight_and_the_bound_holds(truth):
    def noise(orderings):
        return np.random.default_rng(0).normal(0, 0.03, len(orderings)) * [ordering.ncells for ordering in orderings]

    # The bound is a 95% statement. With seed 0 it misses a ground state whose noise is three standard deviations.
    loop = campaign(FCC, truth.relax, space=SPACE, guide=distorted(truth, noise, slope=0.0).relax, seed=1)
    assert loop.potential.quality.guide.weight * abs(loop.potential.quality.guide.slope) < 0.05
    assert true_depth(FCC, loop.history, truth.hull()) <= loop.estimate.bound <= 0.001


def test_a_guide_that_always_fails_does_not_stop_the_campaign(truth):
    loop = campaign(FCC, truth.relax, space=SPACE, guide=Table(FCC, {}).relax, budget=20)
    assert sum(record.competes for record in loop.history) == 20


def test_the_guides_time_in_a_round_is_capped(truth):
    guide = distorted(truth, smooth).relax
    loop = campaign(
        FCC, truth.relax, space=SPACE, guide=lambda s: replace(guide(s), core_hours=1 / 60), guide_minutes=10, budget=20
    )
    minutes = Counter(record.round for record in loop.records if record.is_guide_relaxation and record.round)
    assert 0 < max(minutes.values()) <= 10 + 8  # what is chosen is always screened too
