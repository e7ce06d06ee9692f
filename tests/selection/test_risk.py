import numpy as np

from aiida_csplattice.selection.risk import local_rate


def test_clustered_events_mark_their_region_and_what_lies_beyond():
    places = np.linspace(0, 0.85, 18)[:, None]
    rates = local_rate(places, places[:, 0] > 0.67, np.array([[0.1], [0.5], [0.78], [1.0]]))
    assert rates[:2].max() < 0.15
    assert rates[2:].min() > 0.75


def test_scattered_events_give_one_rate_everywhere():
    rng = np.random.default_rng(0)
    rates = local_rate(rng.dirichlet([1, 1, 1], 1000), rng.random(1000) < 0.3, rng.dirichlet([1, 1, 1], 50))
    assert np.abs(rates - 0.3).max() < 0.1
