import json

import pytest

from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.selection.history import Observation, failed_starts, is_informed, spent_orderings, training_set
from support.lattices import LATTICES
from support.loop import observe

FCC = LATTICES["fcc"]
A, B, C, D = enumerate_orderings(FCC, 4)[:4]
PAIR = enumerate_orderings(FCC, 2)[0]


def test_training_is_on_what_a_start_became_per_canonical_cell():
    history = [
        Observation(A, PAIR, (2, 2), -8.0),
        Observation(B, PAIR, (2, 2), -8.4),
        observe(FCC, C, -9.0, ordering=None),
        observe(FCC, D, None),
        Observation(None, None, (1, 0), -3.0),
    ]
    orderings, energies = training_set(FCC, history)
    assert orderings == [PAIR]
    assert energies == pytest.approx([-4.2])
    assert spent_orderings(history) == {A, B, C, D, PAIR}
    assert [seen.left_lattice for seen in history] == [False, False, True, False, False]


def test_data_on_another_scale_guides_until_it_is_recomputed():
    foreign = observe(FCC, A, -20.0, start=None, on_hull=False)
    assert training_set(FCC, [foreign])[1] == pytest.approx([-20.0])
    assert spent_orderings([foreign]) == set()
    assert training_set(FCC, [foreign, observe(FCC, A, -8.0)])[1] == pytest.approx([-8.0])
    assert training_set(FCC, [observe(FCC, A, -8.0, in_fit=False)])[0] == []


def test_copies_of_one_ordering_do_not_inform_the_fit():
    history = [observe(FCC, ordering, -8.0) for ordering in enumerate_orderings(FCC, 4)[:10]]
    assert is_informed(FCC, history)
    assert not is_informed(FCC, history[:9] * 2)


def test_a_failure_is_made_good_by_a_retry_or_by_another_start():
    history = [observe(FCC, start, None) for start in (A, B, PAIR)]
    history += [observe(FCC, A, -8.0), Observation(C, PAIR, (2, 2), -8.0)]
    assert failed_starts(history) == [B]


@pytest.mark.parametrize(
    "seen", [observe(FCC, A, -8.0, predicted=-2.0, std=0.01), Observation(None, None, (1, 0), None)]
)
def test_observations_survive_json(seen):
    assert Observation.from_dict(json.loads(json.dumps(seen.to_dict()))) == seen
