"""The spread of a fit's parameters, which doubt about the prior widens."""

import numpy as np

from aiida_csplattice.potentials.fit.evidence import Solution
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.uncertainty import Noise

_DRAWS = 12  # of the hyperparameters, each taken with both signs
_DRAW_WIDTH = 0.7  # the curvature overstates how far a log width can rise, since the evidence falls faster above
_WORK_FOR_DRAWS = 2e9  # multiplications; larger fits have data enough to fix their prior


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
