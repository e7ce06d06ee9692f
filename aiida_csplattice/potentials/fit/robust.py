"""Guards around the likeliest fit: outliers are set aside, and doubt about the prior widens the error bars."""

from dataclasses import replace

import numpy as np

from aiida_csplattice.potentials.fit.evidence import Regression, Solution, maximise
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.uncertainty import Noise

_SUSPECT = 5.0  # times the typical error
# Real residuals have long tails, and those far out are often ground states. So an outlier must be `_OUTLIER` standard
# deviations out and gross as well, or else `_ABSURD` ones.
_OUTLIER = 8.0
_GROSS = 0.05  # eV per site that has a choice of species
_ABSURD = 100.0
ABSURD_ENERGY = 0.25  # eV per site that has a choice of species; no relaxation on the lattice gains as much
_MIN_OUTLIER = 1e-3  # eV per primitive cell; in noise-free data, smaller errors are rounding
_MIN_FREEDOM = 8  # with fewer structures an outlier cannot be told from chemistry
_MAX_SHARE = 0.1  # more than this are no outliers, but a potential that does not fit
_NEAR_WORST = 0.7  # suspects this close to the worst go in the same round
_GENEROSITY = 4.0
_MAD_TO_STD = 1.4826
_DRAWS = 12
_DRAW_WIDTH = 0.7  # the curvature overstates how far a log width can rise, since the evidence falls faster above
_WORK_FOR_DRAWS = 2e9  # multiplications; larger fits have data enough to fix their prior


def set_outliers_aside(
    solution: Solution, active_sites: int, stable: np.ndarray, trusted: np.ndarray
) -> tuple[Solution, np.ndarray]:
    """Return the fit without the structures that the others contradict grossly, and a mask of those that it keeps.

    An outlier makes its neighbours look bad too, so suspects go in rounds, and return if the clean fit predicts them.
    Those that are `stable` in the data always return, unless their energy is absurd.
    """
    everything, first = solution.regression, solution
    keep = np.ones(len(everything.targets), dtype=bool)
    allowance = max(1, int(_MAX_SHARE * len(keep)))
    gross = _GROSS * active_sites
    while everything.freedom >= _MIN_FREEDOM and (suspects := _suspects(solution, gross)[:allowance]).size:
        keep[np.flatnonzero(keep)[suspects]] = False
        allowance -= len(suspects)
        solution = maximise(everything.rows(keep), solution.prior, solution)
    if keep.all():
        return first, keep
    errors, stds = _predict(solution, everything.rows(~keep))
    returning = np.abs(errors) < np.maximum(np.clip(gross, _OUTLIER * stds, _ABSURD * stds), _MIN_OUTLIER)
    returning |= stable[~keep] & (np.abs(errors) < ABSURD_ENERGY * active_sites)
    returning |= trusted[~keep]
    keep[np.flatnonzero(~keep)[returning]] = True
    if keep.all():
        return first, keep
    return (maximise(everything.rows(keep), solution.prior, solution) if returning.any() else solution), keep


def _suspects(solution: Solution, gross: float) -> np.ndarray:
    """Return the structures that the others predict far worse than is typical, the worst first."""
    errors, stds = solution.left_out()
    scores = np.abs(errors / stds)
    if np.isnan(scores).all():
        return np.zeros(0, dtype=int)
    typical = _MAD_TO_STD * np.nanmedian(scores)
    worst = scores > max(_SUSPECT * typical, np.nanmax(scores) * _NEAR_WORST)
    large = np.abs(errors) > np.maximum(np.minimum(gross, 2 * _SUSPECT * typical * stds), _MIN_OUTLIER)
    suspects = np.flatnonzero(worst & large)
    return suspects[np.argsort(-scores[suspects])]


def _predict(solution: Solution, other: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Return errors and stds under a far wider prior: the first sight of a strong interaction is no outlier."""
    prior = solution.prior
    generous = replace(prior, offsets=prior.offsets + np.log(_GENEROSITY), least=prior.least * _GENEROSITY)
    solution = Solution(solution.regression, generous, solution.hyper)
    spread = other.features @ solution.factor(solution.covariance())
    variances = np.sum(spread**2, axis=1) + other.components @ solution.noise_variances
    return other.targets - other.features @ solution.mean, np.sqrt(variances)


def averaged_spread(solution: Solution, data: TrainingData) -> tuple[np.ndarray, Noise]:
    """Return a factor of the covariance about the solution's mean, and the noise, averaged over hyperparameters.

    With few structures the strength of the interactions is itself a guess, and the likeliest one alone would be too
    sure. The draws are the same each time.
    """
    count, size = solution.regression.features.shape
    others = [solution]
    if 2 * _DRAWS * min(count, size) * size * max(count, size) < _WORK_FOR_DRAWS:
        root = np.linalg.cholesky(np.linalg.inv(solution.slope_and_curvature[1]))
        steps = np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root.T * _DRAW_WIDTH
        others = [solution.moved(sign * step) for step in steps for sign in (1, -1)]
    deviations = np.array([solution.deviation(other) for other in others])
    covariance = (sum(other.covariance() for other in others) + deviations.T @ deviations) / len(others)
    weights = np.mean([np.sqrt(other.noise_variances) for other in others], axis=0) ** 2
    return solution.factor(covariance), Noise.create(
        weights[:-1] if data.guide else weights, data.hull, data.heights, guided=bool(data.guide)
    )
