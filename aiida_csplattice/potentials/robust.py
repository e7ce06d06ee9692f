"""Guards around the likeliest fit: outliers are set aside, and doubt about the prior widens the error bars."""

import numpy as np

from aiida_csplattice.potentials.evidence import Regression, Solution, maximise
from aiida_csplattice.potentials.uncertainty import Uncertainty

# Real residuals have long tails: the furthest of a thousand relaxed cells lies some seven deviations out.
_SUSPECT = 5.0
_OUTLIER = 10.0
_MIN_OUTLIER = 1e-3  # eV per primitive cell; in noise-free data, smaller errors are rounding
_MIN_FREEDOM = 8  # with fewer structures an outlier cannot be told from chemistry
_MAX_SHARE = 0.1  # more than this are no outliers, but a potential that does not fit
_MAD_TO_STD = 1.4826
_DRAWS = 12
_WORK_FOR_DRAWS = 2e9  # multiplications; larger fits have data enough to fix their prior


def set_outliers_aside(solution: Solution) -> tuple[Solution, np.ndarray]:
    """Return the fit without the structures that the others contradict grossly, and a mask of those that it keeps.

    An outlier makes its neighbours look bad too, so suspects go in rounds, and return if the clean fit predicts them.
    """
    everything, first = solution.regression, solution
    keep = np.ones(len(everything.targets), dtype=bool)
    allowance = max(1, int(_MAX_SHARE * len(keep)))
    while everything.freedom >= _MIN_FREEDOM and (suspects := _suspects(solution)[:allowance]).size:
        keep[np.flatnonzero(keep)[suspects]] = False
        allowance -= len(suspects)
        solution = maximise(everything.rows(keep), solution.prior, solution)
    if keep.all():
        return first, keep
    errors, stds = _predict(solution, everything.rows(~keep))
    returning = np.abs(errors) < np.maximum(_OUTLIER * stds, _MIN_OUTLIER)
    keep[np.flatnonzero(~keep)[returning]] = True
    if keep.all():
        return first, keep
    return (maximise(everything.rows(keep), solution.prior, solution) if returning.any() else solution), keep


def _suspects(solution: Solution) -> np.ndarray:
    """Return the structures that the others predict far worse than is typical, the worst first."""
    errors, stds = solution.left_out()
    scores = np.abs(errors / stds)
    if np.isnan(scores).all():
        return np.zeros(0, dtype=int)
    threshold = max(_SUSPECT * _MAD_TO_STD * np.nanmedian(scores), np.nanmax(scores) * 0.7)
    suspects = np.flatnonzero((scores > threshold) & (np.abs(errors) > _MIN_OUTLIER))
    return suspects[np.argsort(-scores[suspects])]


def _predict(solution: Solution, other: Regression) -> tuple[np.ndarray, np.ndarray]:
    spread = other.features @ solution.factor(solution.covariance())
    variances = np.sum(spread**2, axis=1) + other.components @ solution.noise_variances
    return other.targets - other.features @ solution.mean, np.sqrt(variances)


def averaged_uncertainty(solution: Solution, transform: np.ndarray | None = None) -> Uncertainty:
    """Return the spread about the solution's mean, averaged over the hyperparameters that the data allow.

    With few structures the strength of the interactions is itself a guess, and the likeliest one alone would be too
    sure. The draws are the same each time. `transform` takes the solution's parameters to the potential's.
    """
    count, size = solution.regression.features.shape
    others = [solution]
    if 2 * _DRAWS * min(count, size) * size * max(count, size) < _WORK_FOR_DRAWS:
        root = np.linalg.cholesky(np.linalg.inv(solution.slope_and_curvature[1]))
        steps = np.random.default_rng(0).standard_normal((_DRAWS, len(root))) @ root.T * TEMPER
        others = [solution.moved(sign * step) for step in steps for sign in (1, -1)]
    deviations = np.array([solution.deviation(other) for other in others])
    covariance = (sum(other.covariance() for other in others) + deviations.T @ deviations) / len(others)
    variances = np.mean([np.sqrt(other.noise_variances) for other in others], axis=0) ** 2
    factor = solution.factor(covariance)
    return Uncertainty.create(factor if transform is None else transform @ factor, variances)


TEMPER = 0.7
