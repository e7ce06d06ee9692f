import json

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import distinct_supercells
from aiida_csplattice.naming.names import structure_name
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.stored import potential_from_dict
from aiida_csplattice.protocols import PROTOCOLS, preset
from support.lattices import LATTICES
from support.potentials import (
    energy_from_terms,
    errors_per_atom,
    noisy,
    other_settings,
    random_expansion,
    random_low_rank,
    random_orderings,
    training_orderings,
)

BCC = LATTICES["bcc"]
SETTINGS = {
    "bayesian": FitSettings(),
    "least squares": FitSettings(solver="least_squares", cutoffs="first_shell"),
    "low rank": FitSettings(model="lrp"),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def coverage(potential, orderings, energies):
    return np.mean(np.abs(potential.energies(orderings) - energies) < 1.645 * potential.stds(orderings))


@pytest.mark.parametrize("name", LATTICES)
def test_noise_free_data_give_back_the_potential_and_no_other_clusters(name, rng):
    lattice = LATTICES[name]
    truth, orderings = random_expansion(lattice, rng, (3, 1)), training_orderings(lattice, rng, 150)
    potential = fit(lattice, orderings, truth.energies(orderings))
    larger = random_orderings(lattice, rng, 50, (10, 20))
    assert np.abs(errors_per_atom(potential, truth, larger)).max() < 1e-6
    assert potential.space.size == truth.space.size
    assert potential.posterior(larger).std.max() < 1e-4
    assert potential.quality.cv_rmse < 1e-6
    assert potential.quality.warnings == ()


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_a_handful_of_structures_is_reproduced_and_all_else_is_uncertain(settings, count, rng):
    truth = random_expansion(BCC, rng)
    orderings = [*end_members(BCC), Ordering((3, 0, 1, 0, 0, 1), bytes([0, 1, 2]))][:count]
    potential = fit(BCC, orderings, truth.energies(orderings), settings)
    others = [o for o in random_orderings(BCC, rng, 60, (5, 10)) if len(set(o.labels)) == 3]
    assert np.abs(errors_per_atom(potential, truth, orderings)).max() < 0.01
    assert potential.posterior(others).std.min() > 0.005
    assert coverage(potential, others, truth.energies(others)) > 0.8
    assert potential.quality.cv_rmse is None
    assert any("No training structure holds" in warning for warning in potential.quality.warnings) == (count < 3)
    json.dumps(potential.to_dict(), allow_nan=False)


@pytest.mark.parametrize("count", [8, 25, 80])
def test_intervals_cover_held_out_energies_of_many_alloys(count, rng):
    shares = []
    for lattice in [BCC, LATTICES["fcc"], LATTICES["carbide"]] * 3:
        truth, orderings = random_expansion(lattice, rng, (5, 3, 2)), training_orderings(lattice, rng, count)
        potential, others = fit(lattice, orderings, noisy(truth, orderings, rng)), random_orderings(lattice, rng, 100)
        shares.append(coverage(potential, others, noisy(truth, others, rng)))
    assert 0.8 < np.mean(shares) < 0.98


def test_the_cross_validated_error_is_that_on_new_structures(rng):
    truth, orderings, others = random_expansion(BCC, rng), *(training_orderings(BCC, rng, n) for n in (150, 500))
    potential = fit(BCC, orderings, noisy(truth, orderings, rng, 0.004))
    actual = rms((potential.energies(others) - noisy(truth, others, rng, 0.004)) / truth.atom_counts(others))
    assert potential.quality.train_rmse < potential.quality.cv_rmse == pytest.approx(actual, rel=0.25)
    assert len(potential.space.cutoffs) == 2


def test_strong_quadruplets_are_found_unless_the_settings_forbid_them(rng):
    truth, orderings = random_expansion(BCC, rng, (3, 2, 2)), training_orderings(BCC, rng, 200)
    truth.parameters[-truth.space.orbits[-1].size :] *= 15
    energies = noisy(truth, orderings, rng, 0.001)
    assert len(fit(BCC, orderings, energies, FitSettings(model="ce")).space.cutoffs) == 3
    assert len(fit(BCC, orderings, energies, FitSettings.parse(preset("fit", "fast"))).space.cutoffs) == 2


def test_repeats_in_any_setting_change_nothing(rng):
    truth = random_expansion(BCC, rng)
    orderings = list(dict.fromkeys(canonical_many(BCC, training_orderings(BCC, rng, 20))))
    energies, others = noisy(truth, orderings, rng), random_orderings(BCC, rng, 20)
    repeats = [other_settings(BCC, ordering, rng)[-1] for ordering in orderings]
    once, twice = fit(BCC, orderings, energies), fit(BCC, orderings + repeats, np.tile(energies, 2))
    assert twice.energies(others) == pytest.approx(once.energies(others))
    assert twice.stds(others) == pytest.approx(once.stds(others))
    differing = fit(BCC, [*orderings, repeats[5]], [*energies, energies[5] + 0.5])
    assert any("more than once" in warning for warning in differing.quality.warnings)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_a_repeated_ordering_takes_its_lowest_energy_as_in_files(settings, rng):
    orderings = list(dict.fromkeys(canonical_many(BCC, training_orderings(BCC, rng, 10))))
    energies = noisy(random_expansion(BCC, rng), orderings, rng)
    repeated = fit(BCC, [orderings[5]] * 2 + orderings, [energies[5] + 0.02, energies[5] + 0.03, *energies], settings)
    assert repeated.energies(orderings) == pytest.approx(fit(BCC, orderings, energies, settings).energies(orderings))


@pytest.mark.parametrize(
    ("count", "noise", "wrong"),
    [
        (20, 0.002, {9: -1.0}),
        (60, 0.002, {9: 0.3}),
        (60, 0.002, {9: -0.3}),
        (60, 0.002, {0: 0.5}),
        (60, 0.002, {9: 1000.0}),
        (120, 0.002, {9: 5.0, 20: -0.4, 31: 0.2}),
        (120, 0.0, {9: 0.02}),
    ],
)
def test_outliers_are_named_and_do_no_harm(count, noise, wrong, rng):
    truth = random_expansion(BCC, rng)
    orderings = list(dict.fromkeys(canonical_many(BCC, training_orderings(BCC, rng, count))))
    energies, others = noisy(truth, orderings, rng, noise), random_orderings(BCC, rng, 100)
    clean = fit(BCC, orderings, energies)
    for index, error in wrong.items():
        energies[index] += error * orderings[index].ncells
    potential = fit(BCC, orderings, energies)
    assert rms(errors_per_atom(potential, truth, others)) < 1.5 * rms(errors_per_atom(clean, truth, others)) + 1e-6
    assert potential.quality.n_structures == len(orderings) - len(wrong)
    assert all(structure_name(to_atoms(BCC, orderings[index])) in potential.quality.warnings[0] for index in wrong)
    assert any("would be ground states" in line for line in potential.quality.warnings) == (min(wrong.values()) < 0)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize("noise", [0.0, 0.0005])
def test_a_bond_that_no_structure_has_gives_a_large_std(settings, noise, rng):
    lattice = LATTICES["fcc"]
    bonds = ClusterSpace.from_cutoffs(lattice, [2.8])
    truth = ClusterExpansion(bonds, np.array([-3.0, 0.3, 0.01]))
    cells = [hnf for ncells in range(4, 13) for hnf in distinct_supercells(lattice, ncells)]
    dilute = [Ordering(hnf, b"\1" + bytes(hnf[0] * hnf[2] * hnf[5] - 1)) for hnf in cells]
    apart = [o for o in dilute if np.isclose(bonds.features([o])[0, 2], 6 - 24 / o.ncells)]
    orderings = [end_members(lattice)[0], *apart]
    potential = fit(lattice, orderings, noisy(truth, orderings, rng, noise), settings)
    layered = potential.posterior([Ordering((2, 0, 1, 0, 0, 1), b"\0\1"), end_members(lattice)[1]])
    assert len(apart) > 20
    assert layered.std.min() > max(0.01, 10 * np.median(potential.posterior(apart).std))


def test_the_only_structure_to_show_a_strong_interaction_is_no_outlier(rng):
    orderings, truth = random_orderings(BCC, rng, 30, (1, 4)), random_expansion(BCC, rng, (2,))
    potential = fit(BCC, orderings, truth.energies(orderings))
    assert potential.quality.warnings == ()
    assert potential.parameters == pytest.approx(truth.parameters, abs=1e-6)


def test_data_on_one_edge_leave_the_rest_uncertain(rng):
    truth = random_expansion(BCC, rng)
    edge = [Ordering(o.hnf, bytes(label % 2 for label in o.labels)) for o in random_orderings(BCC, rng, 80)]
    orderings = end_members(BCC) + edge
    potential = fit(BCC, orderings, noisy(truth, orderings, rng, 0.0005))
    inside = [o for o in random_orderings(BCC, rng, 60) if len(set(o.labels)) == 3]
    assert np.median(potential.posterior(inside).std) > 5 * np.median(potential.posterior(edge).std)
    assert coverage(potential, inside, truth.energies(inside)) > 0.7


@pytest.mark.parametrize("elements", ["Mo Nb Ta Ti V W", "Al Co Cr Cu Fe Mn Mo Nb Ni Ta Ti V"])
@pytest.mark.slow
def test_many_elements(elements, rng):
    lattice = named_lattice("bcc", elements.split(), 3.2)
    truth, orderings = random_expansion(lattice, rng, (2,)), training_orderings(lattice, rng, 150)
    potential, others = fit(lattice, orderings, noisy(truth, orderings, rng)), random_orderings(lattice, rng, 200)
    blind = fit(lattice, end_members(lattice), truth.energies(end_members(lattice)))
    assert rms(errors_per_atom(potential, truth, others)) < 0.4 * rms(errors_per_atom(blind, truth, others))
    assert coverage(potential, others, noisy(truth, others, rng)) > 0.8


def test_a_lattice_with_no_symmetry(rng):
    lattice = Lattice.create(5 * np.eye(3) + rng.random((3, 3)), rng.random((8, 3)), [["Cu", "Zn"]] * 8)
    truth, orderings = random_expansion(lattice, rng, (6,)), random_orderings(lattice, rng, 40, (1, 4))
    potential, others = (
        fit(lattice, orderings, noisy(truth, orderings, rng)),
        random_orderings(lattice, rng, 50, (1, 4)),
    )
    assert coverage(potential, others, truth.energies(others)) > 0.7


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_the_zeros_of_the_elements_do_not_matter(settings, rng):
    truth, orderings = random_expansion(BCC, rng), training_orderings(BCC, rng, 30)
    energies, others, zeros = noisy(truth, orderings, rng), random_orderings(BCC, rng, 20), [-2000.0, -9000.0, 30.0]
    plain = fit(BCC, orderings, energies, settings)
    moved = fit(BCC, orderings, energies + element_counts(BCC, orderings) @ zeros, settings)
    assert moved.energies(others) - element_counts(BCC, others) @ zeros == pytest.approx(
        plain.energies(others), abs=1e-4
    )
    assert moved.stds(others) == pytest.approx(plain.stds(others), rel=0.01)


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_samples_and_stored_copies_agree_with_the_posterior(settings, rng):
    lattice = LATTICES["oxide"]
    truth, orderings = random_expansion(lattice, rng), training_orderings(lattice, rng, 10)
    potential, others = (
        fit(lattice, orderings, noisy(truth, orderings, rng), settings),
        random_orderings(lattice, rng, 4),
    )
    posterior, atoms = potential.posterior(others), potential.atom_counts(others)
    assert posterior.mean * atoms == pytest.approx(potential.energies(others))
    z = np.random.default_rng(7).standard_normal(posterior.factor.shape[1])
    draw = potential.sample(np.random.default_rng(7))
    assert draw.energies(others) / atoms == pytest.approx(posterior.mean + posterior.factor @ z)
    assert energy_from_terms(lattice, draw.terms(), others[0]) == pytest.approx(draw.energies(others)[0])
    again = potential_from_dict(json.loads(json.dumps(potential.to_dict())))
    assert np.array_equal(again.stds(others), potential.stds(others))
    assert again.quality == potential.quality


def test_least_squares_reports_the_error_of_fits_without_each_structure(rng):
    truth, settings = random_expansion(BCC, rng), FitSettings(solver="least_squares", cutoffs=[3.3, 3.3])
    for count in (6, 30):
        orderings = list(dict.fromkeys(canonical_many(BCC, training_orderings(BCC, rng, count))))
        energies, errors = noisy(truth, orderings, rng), []
        for index, ordering in enumerate(orderings):
            without = fit(BCC, orderings[:index] + orderings[index + 1 :], np.delete(energies, index), settings)
            errors.append((without.energies([ordering])[0] - energies[index]) / ordering.ncells)
        assert fit(BCC, orderings, energies, settings).quality.cv_rmse == pytest.approx(rms(errors))


def test_the_model_is_chosen_by_measured_error(rng):
    orderings, settings = training_orderings(BCC, rng, 250), FitSettings(compare_from=100, largest_cluster=3)
    many_body, others = random_low_rank(BCC, rng, 1, 0.35), random_orderings(BCC, rng, 200)
    potential = fit(BCC, orderings, noisy(many_body, orderings, rng, 0.0005), settings)
    expansion = fit(BCC, orderings, noisy(many_body, orderings, rng, 0.0005), FitSettings(model="ce"))
    assert potential.kind == "lrp"
    assert rms(errors_per_atom(potential, many_body, others)) < rms(errors_per_atom(expansion, many_body, others))
    assert coverage(potential, others, noisy(many_body, others, rng, 0.0005)) > 0.75
    assert fit(BCC, orderings, noisy(random_expansion(BCC, rng, (5, 2)), orderings, rng), settings).kind == "ce"


def test_a_low_rank_potential_past_the_limits_stops_only_a_fit_that_asks_for_it(rng):
    lattice = named_lattice("fcc", ["Ag", "Au", "Cu"], 4.0)
    orderings = training_orderings(lattice, rng, 20)
    energies, large = noisy(random_expansion(lattice, rng), orderings, rng), {"rank": 8, "shells": 3}
    assert fit(lattice, orderings, energies, FitSettings(compare_from=0, **large)).kind == "ce"
    with pytest.raises(InputError, match="the limit is"):
        fit(lattice, orderings, energies, FitSettings(model="lrp", **large))


def test_a_seed_reproduces_the_low_rank_potential_in_any_order_of_the_data(rng):
    orderings = training_orderings(BCC, rng, 12)
    energies = random_expansion(BCC, rng).energies(orderings)
    first, second, third = (fit(BCC, orderings, energies, SETTINGS["low rank"], seed=n).to_dict() for n in (1, 1, 2))
    assert first == second != third
    assert first == fit(BCC, orderings[::-1], energies[::-1], SETTINGS["low rank"], seed=1).to_dict()


def test_the_paper_changes_model_at_four_elements():
    settings = FitSettings.parse(preset("fit", "paper"))
    for elements, kind in (("Mo Ta W", "ce"), ("Mo Nb Ta W", "lrp")):
        lattice = named_lattice("bcc", elements.split(), 3.2)
        potential = fit(lattice, end_members(lattice), -np.arange(len(lattice.elements)), settings)
        assert potential.kind == kind
    assert potential.trains[0].cores.shape == (9, 4, 3, 3)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_settings_survive_json(protocol):
    settings = FitSettings.parse(preset("fit", protocol) | {"cutoffs": "5.9, 4.9"})
    assert FitSettings.parse(json.loads(settings.model_dump_json())) == settings
    assert settings.cutoffs == (5.9, 4.9)


@pytest.mark.parametrize("cutoffs", ["", "five", "5,-1", "nan", "inf", [], [True], None, "0", "5,5,5,5,5,5", {"a": 1}])
def test_senseless_cutoffs_are_refused(cutoffs):
    with pytest.raises(InputError, match="cutoffs"):
        FitSettings.parse({"cutoffs": cutoffs})


@pytest.mark.parametrize(
    ("energies", "settings", "cause"),
    [
        ([1.0, np.nan, 2.0], {}, "structure 2 is not a finite"),
        ([1.0], {}, "one energy for each"),
        ([1.0, 2.0, 3.0], {"cutoffs": [1.0]}, "2.7713 Å apart"),
    ],
)
def test_bad_input_is_refused_with_its_cause(energies, settings, cause):
    with pytest.raises(InputError, match=cause):
        fit(BCC, end_members(BCC), energies, FitSettings.parse(settings))
