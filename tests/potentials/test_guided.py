"""Fits with a guide."""

import json

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.stored import potential_from_dict
from support.lattices import LATTICES
from support.potentials import energy_from_terms, other_settings, random_expansion, random_orderings

ROUGH = 0.008  # eV per primitive cell that the guide knows and no expansion can express
OWN = 0.001  # that nothing knows


class Alloy:
    """True energies that are `slope` times a guide's, plus a weak expansion, on a scale of their own."""

    def __init__(self, name="bcc", slope=0.8, fitted=20, seed=0):
        self.lattice = lattice = LATTICES[name]
        rng = np.random.default_rng(seed)
        cells = canonical_many(lattice, end_members(lattice) + random_orderings(lattice, rng, 250, (2, 9)))
        self.orderings = orderings = list(dict.fromkeys(cells))
        counts, ncells = element_counts(lattice, orderings), np.array([o.ncells for o in orderings])
        self.atoms = counts.sum(axis=1)
        rough, own = rng.normal(size=(2, len(ncells))) * ncells * (ncells > 1)
        cheap = random_expansion(lattice, rng).energies(orderings) + ROUGH * rough
        self.energies = slope * cheap + 0.1 * random_expansion(lattice, rng).energies(orderings) + OWN * own
        cheap += counts @ rng.uniform(-50, 0, counts.shape[1])
        self.guide = dict(zip(orderings, (cheap / self.atoms).tolist(), strict=True))
        self.count = fitted + len(end_members(lattice))

    def fit(self, guide, settings=None):
        return fit(self.lattice, self.orderings[: self.count], self.energies[: self.count], settings, guide=guide)

    def score(self, potential):
        """The RMSE on the other orderings, and the share of them inside the 90% intervals."""
        belief = potential.posterior(self.orderings)
        errors = (belief.mean - self.energies / self.atoms)[self.count :]
        return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 1.645 * belief.std[self.count :])


@pytest.fixture(scope="module")
def alloy():
    return Alloy()


@pytest.fixture(scope="module")
def half_guided(alloy):
    return alloy.fit({ordering: alloy.guide[ordering] for ordering in alloy.orderings[::2]})


@pytest.mark.parametrize("name", ["bcc", "hcp", "carbide"])
@pytest.mark.parametrize("slope", [0.6, 1.3])
def test_a_good_guide_lowers_the_error_and_its_slope_is_found(name, slope):
    alloy = Alloy(name, slope)
    potential = alloy.fit(alloy.guide)
    (error, covered), worth = alloy.score(potential), potential.quality.guide
    assert error < 0.6 * alloy.score(alloy.fit(None))[0]
    assert covered > 0.7
    assert worth.weight == 1
    assert abs(worth.slope - slope) < 3 * worth.slope_std < 0.5
    assert worth.cv_rmse_with < worth.cv_rmse_without


@pytest.mark.parametrize("kind", ["shuffled", "constant", "noise", "one energy"])
def test_a_useless_guide_costs_neither_accuracy_nor_honesty(alloy, kind):
    rng, size = np.random.default_rng(1), len(alloy.guide)
    values = {
        "shuffled": rng.permutation(list(alloy.guide.values())),
        "constant": np.full(size, -3.0),
        "noise": rng.normal(size=size) * 0.03,
        "one energy": [-1.0],
    }[kind]
    potential = alloy.fit(dict(zip(alloy.orderings, values, strict=False)))
    (error, covered), plain = alloy.score(potential), alloy.score(alloy.fit(None))
    assert error < 1.15 * plain[0]
    assert covered > plain[1] - 0.08
    assert kind == "one energy" or potential.quality.guide.weight < 0.5


def test_a_reversed_guide_is_not_believed(alloy):
    potential = alloy.fit({ordering: -energy for ordering, energy in alloy.guide.items()})
    assert potential.quality.guide.weight * potential.quality.guide.slope <= 0
    assert alloy.score(potential)[0] < 1.05 * alloy.score(alloy.fit(None))[0]


def test_a_guide_helps_though_it_shares_no_ordering_with_the_data():
    alloy = Alloy(fitted=8)
    potential = alloy.fit({ordering: alloy.guide[ordering] for ordering in alloy.orderings[alloy.count :]})
    error, covered = alloy.score(potential)
    assert error < 0.7 * alloy.score(alloy.fit(None))[0]
    assert covered > 0.8


def test_more_guide_energies_narrow_the_error_bars_of_just_those_orderings(alloy, half_guided):
    known, new, unknown = (alloy.orderings[start::4] for start in (40, 41, 43))
    informed = half_guided.with_guide({ordering: alloy.guide[ordering] for ordering in new})
    assert np.median(informed.stds(new) / half_guided.stds(new)) < 0.8
    assert np.array_equal(informed.stds(known + unknown), half_guided.stds(known + unknown))
    before, after = (np.std(each.energies(new) - alloy.energies[41::4]) for each in (half_guided, informed))
    assert after < 0.7 * before
    assert alloy.score(half_guided)[1] > 0.8


def test_a_wild_guide_energy_does_not_cost_the_true_one(alloy):
    potential = alloy.fit(alloy.guide | {alloy.orderings[10]: alloy.guide[alloy.orderings[10]] - 2.0})
    assert potential.quality.n_structures == alloy.count
    assert potential.energies(alloy.orderings[10:11]) == pytest.approx(alloy.energies[10], abs=0.02 * alloy.atoms[10])
    assert alloy.score(potential)[0] < 1.3 * alloy.score(alloy.fit(alloy.guide))[0]


def test_terms_and_draws_are_the_lattice_model(alloy, half_guided):
    known, unknown = alloy.orderings[40:42]
    rng, terms = np.random.default_rng(0), half_guided.terms()
    assert energy_from_terms(alloy.lattice, terms, unknown) == pytest.approx(half_guided.energies([unknown])[0])
    for model in (half_guided.without_guide(), half_guided.sample(rng)):
        assert energy_from_terms(alloy.lattice, model.terms(), known) == pytest.approx(model.energies([known])[0])
    again = other_settings(alloy.lattice, known, rng)[-1]
    assert half_guided.energies([again]) == pytest.approx(half_guided.energies([known]))
    assert half_guided.energies([known]) != pytest.approx(half_guided.without_guide().energies([known]), abs=1e-4)


def test_a_stored_copy_is_the_same_and_older_readers_refuse_it(alloy, half_guided):
    stored = json.loads(json.dumps(half_guided.to_dict(), allow_nan=False))
    again = potential_from_dict(stored)
    assert np.array_equal(again.energies(alloy.orderings), half_guided.energies(alloy.orderings))
    assert np.array_equal(again.stds(alloy.orderings), half_guided.stds(alloy.orderings))
    assert again.quality == half_guided.quality
    assert (stored["format_version"], alloy.fit(None).to_dict()["format_version"]) == (2, 1)
    for damage in ({"slope": "1"}, {"energies_eV": {"2-0-1:0": 1.0}}, {"amendment_eV": [0.0]}):
        with pytest.raises(InputError, match="damaged"):
            potential_from_dict(stored | {"guide": stored["guide"] | damage})


def test_the_first_fits_of_a_campaign_are_unsure():
    for count in (0, 1):
        alloy = Alloy(fitted=count)
        potential = alloy.fit({ordering: alloy.guide[ordering] for ordering in alloy.orderings[: alloy.count]})
        assert 0.05 < potential.quality.guide.weight < 0.95
        assert alloy.score(potential)[1] > 0.75


def test_settings_that_a_guide_overrides_are_named(alloy):
    potential = alloy.fit(alloy.guide, FitSettings(model="lrp"))
    assert potential.kind == "ce"
    assert "A fit with a guide" in potential.quality.warnings[0]


@pytest.mark.parametrize("guide", [{"MoTa": 1.0}, [1.0], {Ordering((1, 0, 1, 0, 0, 1), b"\0"): np.nan}])
def test_a_senseless_guide_is_refused(alloy, guide):
    with pytest.raises(InputError, match="guide"):
        alloy.fit(guide)


@pytest.mark.parametrize("zero", ["its own", "the elements"])
def test_a_guide_per_cell_gives_the_fit_of_one_per_atom(alloy, zero):
    per_cell = np.array(list(alloy.guide.values())) * alloy.atoms
    if zero == "the elements":
        per_cell -= element_counts(alloy.lattice, alloy.orderings) @ per_cell[:3]
    guide = dict(zip(alloy.orderings, per_cell.tolist(), strict=True))
    expected, guessed = alloy.fit(alloy.guide), alloy.fit(guide)
    told = fit(
        alloy.lattice, alloy.orderings[: alloy.count], alloy.energies[: alloy.count], guide=guide, guide_per="cell"
    )
    for potential in (guessed, told):
        assert potential.energies(alloy.orderings) == pytest.approx(expected.energies(alloy.orderings), abs=1e-3)
    assert "taken as per cell" in guessed.quality.warnings[0]
    assert told.quality.warnings == expected.quality.warnings == ()
