"""Fits on slabs, and on lattices whose compositions or sites are constrained."""

import numpy as np
import pytest
from ase.build import fcc111

from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.stored import potential_from_dict
from support.lattices import LATTICES
from support.potentials import errors_per_atom, noisy, random_expansion, random_orderings, training_orderings

MODELS = pytest.mark.parametrize("model", ["ce", "lrp"])


@MODELS
def test_no_cluster_reaches_across_a_thin_vacuum(model):
    rng, slab = np.random.default_rng(0), fcc111("Cu", (1, 1, 2), vacuum=3.0, periodic=True)
    lattice = Lattice.create(slab.cell[:], slab.get_scaled_positions(), [["Au", "Cu"]] * 2, geometry="slab")
    truth, orderings = random_expansion(lattice, rng), training_orderings(lattice, rng, 60)
    potential = fit(lattice, orderings, noisy(truth, orderings, rng, 0.0005), FitSettings(model=model))
    terms = potential.terms()
    assert not any(cluster.sites[:, 3].any() for cluster in terms.clusters)
    assert not any(train.placements[..., 3].any() for train in terms.trains)
    assert np.std(errors_per_atom(potential, truth, random_orderings(lattice, rng, 50))) < 0.004
    assert potential_from_dict(potential.to_dict()).lattice.pbc == (True, True, False)
    assert potential.to_dict()["format_version"] == 2


@MODELS
def test_neutral_data_determine_neutral_cells_and_no_others(model):
    rng, salt = np.random.default_rng(0), LATTICES["oxide"]
    lattice = Lattice.create(salt.cell, salt.positions, [["Li", "Mg"], ["F", "O"]], charges="Li=1,Mg=2,F=-1,O=-2")
    cells = random_orderings(lattice, rng, 600, (2, 9))
    allowed = are_allowed(lattice, cells)
    neutral, charged = ([cells[row] for row in np.flatnonzero(mask)] for mask in (allowed, ~allowed))
    truth = random_expansion(lattice, rng, (2,))
    potential = fit(lattice, neutral[:60], noisy(truth, neutral[:60], rng, 0.001), FitSettings(model=model))
    assert potential.quality.warnings == ()
    assert np.std(errors_per_atom(potential, truth, neutral[60:])) < 0.003
    assert np.median(potential.posterior(neutral[60:]).std) < 0.005
    assert potential.posterior(charged).std.min() > 0.05
    for each in (potential, potential_from_dict(potential.to_dict())):
        assert np.array_equal(each.determines(element_counts(lattice, cells)), allowed)


def test_split_sites_do_not_shorten_the_range():
    rng, positions = np.random.default_rng(0), [[0, 0, 0], [0.5, 0.5, 0.45], [0.5, 0.5, 0.55]]
    lattice = Lattice.create(np.diag([3.0, 3.0, 4.0]), positions, [["Ti"], ["O", "Va"], ["O", "Va"]])
    fillings = np.array([[0, 1, 1], [0, 0, 1], [0, 1, 0]], dtype=np.uint8)
    cells = [
        Ordering(o.hnf, fillings[rng.integers(3, size=o.ncells)].tobytes()) for o in random_orderings(lattice, rng, 110)
    ]
    truth = random_expansion(lattice, rng, (4,))
    truth.parameters[2:] = 0.02 * rng.normal(size=truth.space.size - 2)
    potential = fit(lattice, cells[:50], noisy(truth, cells[:50], rng, 0.001))
    assert lattice.has_exclusions
    assert min(orbit.edges.min() for orbit in potential.space.orbits if orbit.order > 1) == pytest.approx(3.0)
    assert np.std(errors_per_atom(potential, truth, cells[50:])) < 0.001
