"""What a fit says of the limits of its data, and the advice on a random alloy that is known badly."""

import json

import numpy as np
import pytest

from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.potentials.advice import random_alloy_causes
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.mixing import random_alloy_cautions
from aiida_csplattice.potentials.scope import Scope
from aiida_csplattice.potentials.stored import potential_from_dict
from support.lattices import LATTICES
from support.potentials import noisy, random_expansion, training_orderings

LATTICE = named_lattice("bcc", ["Mo", "Nb", "Ta", "W"], 3.2)
TRUTH = random_expansion(LATTICE, np.random.default_rng(0), (2,))
SMALL = [ordering for size in (2, 3) for ordering in enumerate_orderings(LATTICE, size)]
BINARIES = [ordering for ordering in SMALL if len(set(ordering.labels)) == 2]
ELEMENTS = end_members(LATTICE)
CUBE = (4, 0, 4, 0, 0, 4)


def random_cells(labels, count=4):
    rng = np.random.default_rng(0)
    return [Ordering(CUBE, bytes(rng.permutation(np.resize(labels, 64)).tolist())) for _ in range(count)]


def fitted(orderings):
    potential = fit(LATTICE, orderings, noisy(TRUTH, orderings, np.random.default_rng(0)))
    return potential_from_dict(json.loads(json.dumps(potential.to_dict())))


@pytest.mark.parametrize(
    ("orderings", "amounts", "kinds"),
    [
        (ELEMENTS + SMALL, [1, 1, 1, 1], ["no_disordered"]),
        (ELEMENTS + BINARIES, [1, 1, 1, 1], ["only_binaries", "no_disordered"]),
        (ELEMENTS + BINARIES, [1, 0, 0, 1], ["no_disordered"]),
        (ELEMENTS + [o for o in SMALL if not {0, 3} <= set(o.labels)], None, ["unmixed", "no_disordered"]),
        (SMALL + random_cells([0, 1, 2, 3]), [1, 1, 1, 1], ["end_members"]),
        (ELEMENTS[:2] + SMALL + random_cells([0, 1]), [1, 1, 0, 0], ["misfit"]),
        (ELEMENTS + SMALL + random_cells([0, 1]), [0, 0, 1, 1], ["few_disordered"]),
        (ELEMENTS + SMALL + random_cells([0, 1, 2, 3]), [1, 1, 1, 1], ["misfit"]),
    ],
)
def test_the_advice_fits_what_the_data_lack(orderings, amounts, kinds):
    potential = fitted(orderings)
    assert [cause.kind for cause in random_alloy_causes(potential, amounts)] == kinds
    (caution,) = random_alloy_cautions(potential, 0.01, amounts)
    assert ("disordered: 12" in caution) == ("no_disordered" in kinds)


def test_missing_end_members_are_named_also_for_a_file_that_does_not_describe_its_data():
    stored = fitted(ELEMENTS[:2] + SMALL).to_dict()
    del stored["quality"]["scope"]
    (cause,) = random_alloy_causes(potential_from_dict(stored))
    assert "lack Ta and W" in cause.advice


def test_a_large_ordered_cell_is_not_disordered():
    layers = Ordering((24, 0, 1, 0, 0, 1), bytes([0] * 12 + [1] * 12))
    assert Scope.of(LATTICE, [layers, *random_cells([0, 1], 1)]).disordered == ((0.5, 0.5, 0.0, 0.0),)


@pytest.mark.parametrize("name", LATTICES)
def test_any_lattice_gets_advice(name):
    lattice, rng = LATTICES[name], np.random.default_rng(0)
    orderings = training_orderings(lattice, rng, 8)
    potential = fit(lattice, orderings, random_expansion(lattice, rng, (1,)).energies(orderings))
    kinds = [cause.kind for cause in random_alloy_causes(potential)]
    assert kinds
    assert "end_members" not in kinds


def test_a_fit_says_that_it_saw_only_binaries():
    (warning,) = fitted(ELEMENTS + BINARIES).quality.warnings
    assert "only binaries of Mo-Nb-Ta-W" in warning
    assert fitted(ELEMENTS + SMALL).quality.warnings == ()


def test_a_fit_says_that_it_is_hardly_better_than_a_regular_solution():
    orderings = canonical_many(LATTICE, ELEMENTS + SMALL)
    energies = noisy(TRUTH, orderings, np.random.default_rng(0), 0.08)
    quality = fit(LATTICE, orderings, energies).quality
    assert any("regular solution" in warning for warning in quality.warnings)

    counts = element_counts(LATTICE, orderings)
    x, targets = counts / counts.sum(axis=1, keepdims=True), energies / counts.sum(axis=1)
    columns = np.column_stack([x, *(x[:, a] * x[:, b] for a in range(4) for b in range(a))])
    errors = [
        columns[row] @ np.linalg.lstsq(np.delete(columns, row, 0), np.delete(targets, row), rcond=None)[0] - target
        for row, target in enumerate(targets)
    ]
    assert quality.regular_solution_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))
