"""What holds for both kinds of potential, on every kind of lattice."""

import json

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.clusters.orbits import first_shell_orbits, neighbourhood, orbits_within
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.low_rank.trains import TrainLabels
from aiida_csplattice.potentials.stored import potential_from_dict
from support.lattices import LATTICES
from support.potentials import energy_from_terms, other_settings, random_expansion, random_low_rank, random_orderings


@pytest.fixture(params=LATTICES)
def lattice(request):
    return LATTICES[request.param]


@pytest.fixture(params=["ce", "lrp"])
def potential(request, lattice):
    rng = np.random.default_rng(0)
    return random_expansion(lattice, rng, (4, 2, 2)) if request.param == "ce" else random_low_rank(lattice, rng, 3)


def test_kernels_equal_the_plain_sum_over_terms(potential, lattice):
    orderings = random_orderings(lattice, np.random.default_rng(1), 8, (1, 6))
    expected = [energy_from_terms(lattice, potential.terms(), ordering) for ordering in orderings]
    assert potential.energies(orderings) == pytest.approx(expected, abs=1e-10)


def test_every_setting_of_a_crystal_has_one_energy(potential, lattice):
    rng = np.random.default_rng(2)
    for ordering in random_orderings(lattice, rng, 4, (5, 9)):
        settings = [*other_settings(lattice, ordering, rng), canonical(lattice, ordering)]
        per_cell = potential.energies(settings) / [setting.ncells for setting in settings]
        assert np.ptp(per_cell) < 1e-11


def test_the_stored_form_gives_the_same_energies(potential, lattice):
    orderings = random_orderings(lattice, np.random.default_rng(3), 10)
    again = potential_from_dict(json.loads(json.dumps(potential.to_dict())))
    assert np.array_equal(again.energies(orderings), potential.energies(orderings))
    assert again.to_dict() == potential.to_dict()


def test_no_orderings_give_empty_answers(potential):
    assert potential.energies([]).shape == potential.stds([]).shape == potential.posterior([]).mean.shape == (0,)


def test_labels_of_another_lattice_are_refused(potential, lattice):
    for labels in (bytes([7] * lattice.nsites), bytes(lattice.nsites + 1)):
        with pytest.raises(ValueError, match="allowed label"):
            potential.energies([Ordering((1, 0, 1, 0, 0, 1), labels)])


def test_an_empty_site_silences_its_clusters(lattice):
    for cluster in random_expansion(lattice, np.random.default_rng(0), (3, 2, 2)).terms().clusters:
        for axis in range(cluster.table.ndim):
            assert np.abs(cluster.table.mean(axis=axis)).max() < 1e-14


def test_composition_parameters_count_atoms(lattice):
    space = ClusterSpace.from_cutoffs(lattice, [4.0])
    orderings = random_orderings(lattice, np.random.default_rng(0), 10)
    counted = space.features(orderings) @ space.composition_parameters() * [[o.ncells] for o in orderings]
    assert counted[:, 1:] == pytest.approx(element_counts(lattice, orderings))


def test_the_slopes_of_a_train_equal_finite_differences():
    lattice, rng = LATTICES["carbide"], np.random.default_rng(0)
    train = random_low_rank(lattice, rng, 3).trains[1]
    around = TrainLabels(lattice, train.placements, random_orderings(lattice, rng, 5))
    slopes, step = np.zeros((5, *train.cores.shape)), 1e-6 * rng.normal(size=train.cores.shape)
    around.sums(train.cores, slopes)
    change = (around.sums(train.cores + step) - around.sums(train.cores - step)) / 2
    assert np.tensordot(slopes, step, axes=4) == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize(("name", "pairs"), [("bcc", [4, 3, 6, 12, 4]), ("fcc", [6, 3, 12, 6, 12])])
def test_pair_multiplicities_are_half_the_textbook_shells(name, pairs):
    orbits = orbits_within(named_lattice(name, ["Cu", "Zn"], 3.0), 2, 5.5)
    assert [len(orbit.clusters) for orbit in orbits[:5]] == pairs


def test_the_first_shell_of_bcc_has_the_pairs_of_a_cube_and_its_centre():
    pairs = [orbit.diameter for orbit in first_shell_orbits(LATTICES["bcc"]) if orbit.order == 2]
    assert pairs == pytest.approx(3.2 * np.sqrt([0.75, 1, 2, 3]))


def test_neighbourhoods_survive_a_real_axial_ratio_and_are_no_chains():
    ideal = LATTICES["hcp"]
    squat = ideal.cell * [[1], [1], [1.59 / 1.633]]
    assert len(neighbourhood(LATTICES["bcc"], 0)) == 9
    assert len(neighbourhood(LATTICES["bcc"], 0, 2)) == 15
    assert len(neighbourhood(Lattice.create(squat, ideal.positions, ideal.allowed), 0)) == 13
    holes = [[2 / 3, 1 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]
    oxide = Lattice.create(squat, [*ideal.positions, *holes], [["Zr"], ["Zr"], ["O", "Va"], ["O", "Va"]])
    assert len(neighbourhood(oxide, 2)) == 1 + 2 + 6


@pytest.mark.parametrize(
    ("cutoffs", "cause"), [([500], "sites"), ([5, 5, 5, 5, 11], "clusters"), ([5, 10], "parameters")]
)
def test_cutoffs_past_the_limits_are_refused(cutoffs, cause):
    with pytest.raises(InputError, match=cause):
        ClusterSpace.from_cutoffs(named_lattice("bcc", ["Mo", "Nb", "Ta", "Ti", "V", "W"], 3.2), cutoffs)
