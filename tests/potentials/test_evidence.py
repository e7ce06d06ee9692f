"""The Bayesian regression against the textbook formulas, with more structures than parameters and with fewer."""

import numpy as np
import pytest

from aiida_csplattice.potentials.fit.evidence import Solution, maximise
from aiida_csplattice.potentials.fit.priors import expansion_prior
from aiida_csplattice.potentials.fit.training import TrainingData
from support.lattices import LATTICES
from support.potentials import noisy, random_expansion, training_orderings

BROAD = 100.0  # eV; stands in for the flat prior


@pytest.fixture(params=[12, 60])
def solution(request):
    lattice, rng = LATTICES["bcc"], np.random.default_rng(0)
    truth, orderings = random_expansion(lattice, rng), training_orderings(lattice, rng, request.param)
    energies = noisy(truth, orderings, rng)
    data = TrainingData.create(lattice, orderings, energies)
    regression = data.regression(truth.space.features(orderings), truth.space.composition_parameters())
    prior = expansion_prior(truth.space, by_axis=True)
    return Solution(regression, prior, prior.mean + 0.3 * rng.normal(size=len(prior.mean)))


def prior_covariance(solution):
    flat = solution.regression.flat_split[0]
    return np.diag(solution.widths**2) + BROAD**2 * flat @ flat.T


def test_the_posterior_equals_the_normal_equations(solution):
    weighted = solution.regression.features / solution.noise[:, None]
    covariance = np.linalg.inv(np.linalg.inv(prior_covariance(solution)) + weighted.T @ weighted)
    assert solution.mean == pytest.approx(
        covariance @ weighted.T @ (solution.regression.targets / solution.noise), abs=1e-6
    )
    factor = solution.factor(solution.covariance())
    assert factor @ factor.T == pytest.approx(covariance, abs=1e-9)


def test_the_evidence_changes_as_the_density_of_the_targets_does(solution):
    def density(each):
        features = each.regression.features
        covariance = features @ prior_covariance(each) @ features.T + np.diag(each.noise**2)
        targets = each.regression.targets
        return -(targets @ np.linalg.solve(covariance, targets) + np.linalg.slogdet(covariance)[1]) / 2

    other = solution.moved(np.full(len(solution.hyper), 0.2))
    assert other.log_evidence - solution.log_evidence == pytest.approx(density(other) - density(solution), abs=1e-3)


def test_left_out_errors_equal_those_of_fits_without_each_structure(solution):
    problem, (errors, stds) = solution.regression, solution.left_out()
    for index in range(10):
        without = Solution(problem.rows(np.arange(len(errors)) != index), solution.prior, solution.hyper)
        assert errors[index] == pytest.approx(problem.targets[index] - problem.features[index] @ without.mean, abs=1e-8)
        spread = problem.features[index] @ without.factor(without.covariance())
        assert stds[index] == pytest.approx(np.sqrt(spread @ spread + solution.noise[index] ** 2), rel=1e-5)


def test_the_slope_equals_finite_differences(solution):
    steps = 1e-5 * np.eye(len(solution.hyper))
    differences = [(solution.moved(step).score - solution.moved(-step).score) / 2e-5 for step in steps]
    assert solution.slope_and_curvature[0] == pytest.approx(differences, abs=1e-3)


def test_no_small_move_improves_on_the_maximum(solution):
    best = maximise(solution.regression, solution.prior, solution)
    steps = 0.1 * np.random.default_rng(0).normal(size=(20, len(best.hyper)))
    assert best.score > solution.score
    assert max(best.moved(step).score for step in steps) < best.score + 0.1
