"""Bayesian linear regression whose prior widths and noise are chosen by the marginal likelihood, the evidence.

The model is ``targets = features @ parameters + noise``. Energy that is linear in the composition has a flat prior
and is projected out. Every other parameter, and every component of the noise, has a variance whose logarithm is
linear in a few hyperparameters. These have priors of their own, which is what keeps small fits sane.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from aiida_csplattice.potentials.uncertainty import NOISE_FLOOR

_UNKNOWN_ENERGY = 3.0  # eV; the spread of an element's energy that the data do not fix at all
_TAIL = 4.0  # degrees of freedom of the hyperparameters' Student priors: firm until the data clearly object
SINGULAR = 1e-9  # the relative size of a singular value that is rounding
_SETTLED = 0.02  # gain in log evidence below which the search for hyperparameters stops
_MAX_STEPS = 60
_LONGEST_STEP = 1.5  # in a log width
_NO_SLACK = 1e-13  # a structure this sure to be fitted exactly cannot be predicted from the others


@dataclass(frozen=True, eq=False)
class Prior:
    """The log standard deviation of the parameters is ``offsets + widths @ hyper``, and that of the noise's
    components ``noise @ hyper``. Hyperparameter ``names[h]`` is Student-distributed with ``mean[h]`` and ``spread[h]``.
    No parameter's standard deviation falls below `least`."""

    names: tuple[str, ...]
    mean: np.ndarray
    spread: np.ndarray
    offsets: np.ndarray
    least: np.ndarray
    widths: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """`features` (N, P), `targets` (N,), noise `components` (N, C), and the `flat` (P, k) directions of no prior."""

    features: np.ndarray
    targets: np.ndarray
    components: np.ndarray
    flat: np.ndarray

    def rows(self, keep: np.ndarray) -> Self:
        """Return the regression on some of the structures."""
        return replace(self, features=self.features[keep], targets=self.targets[keep], components=self.components[keep])

    @cached_property
    def flat_split(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat directions that the data fix, scaled to orthonormal columns of features, and those they leave."""
        columns = self.features @ self.flat
        _, values, axes = np.linalg.svd(columns, full_matrices=len(columns) < columns.shape[1])
        rank = np.count_nonzero(values > SINGULAR * values[0])
        return self.flat @ axes[:rank].T / values[:rank], self.flat @ axes[rank:].T

    @cached_property
    def flat_features(self) -> np.ndarray:
        """The features of the flat directions that the data fix."""
        return self.features @ self.flat_split[0]

    @property
    def needed(self) -> np.ndarray:
        """A mask of the structures that alone fix a flat direction, and so cannot be left out."""
        return np.sum(self.flat_features**2, axis=1) > 1 - SINGULAR

    @property
    def freedom(self) -> int:
        """How many structures there are beyond those that the flat directions use up."""
        return len(self.targets) - self.flat_features.shape[1]


class Solution:
    """The posterior at fixed hyperparameters. Inside, parameters and noise are scaled to unit variance."""

    def __init__(self, regression: Regression, prior: Prior, hyper: np.ndarray) -> None:
        self.regression, self.prior, self.hyper = regression, prior, hyper
        self.widths = np.hypot(prior.least, np.exp(prior.offsets + prior.widths @ hyper))
        self.noise_variances = np.exp(2 * prior.noise @ hyper)
        self.noise = np.sqrt(NOISE_FLOOR**2 + regression.components @ self.noise_variances)
        scaled = regression.features * self.widths / self.noise[:, None]
        solve = self._solve_by_structures if len(scaled) < scaled.shape[1] else self._solve_by_parameters
        log_root = solve(scaled, regression.targets / self.noise, regression.flat_features / self.noise[:, None])
        misfit = self._residuals @ self._residuals + self._mean @ self._mean
        self.log_evidence = float(-misfit / 2 - log_root - np.log(self.noise).sum())
        self._surprise = 1 + ((hyper - prior.mean) / prior.spread) ** 2 / _TAIL
        self.score = self.log_evidence - (_TAIL + 1) / 2 * float(np.log(self._surprise).sum())

    def _solve_by_parameters(self, scaled: np.ndarray, targets: np.ndarray, flat: np.ndarray) -> float:
        basis, triangle = np.linalg.qr(flat)
        scaled, targets = scaled - basis @ (basis.T @ scaled), targets - basis @ (basis.T @ targets)
        root, log_root = _inverse_root(scaled.T @ scaled)
        self._scaled, self._basis, self._root, self._by_structures = scaled, basis, root, False
        self._mean = root.T @ (root @ (scaled.T @ targets))
        self._residuals = targets - scaled @ self._mean
        return log_root + np.log(np.abs(np.diag(triangle))).sum()

    def _solve_by_structures(self, scaled: np.ndarray, targets: np.ndarray, flat: np.ndarray) -> float:
        basis, triangle = np.linalg.qr(flat, mode="complete")
        rest = basis[:, flat.shape[1] :].T
        projected = rest @ scaled
        root, log_root = _inverse_root(projected @ projected.T)
        self._scaled, self._root, self._by_structures = scaled, root @ rest, True
        self._residuals = self._root.T @ (self._root @ targets)
        self._mean = scaled.T @ self._residuals
        return log_root + np.log(np.abs(np.diag(triangle))).sum()

    @cached_property
    def _resolution(self) -> np.ndarray:
        """(P, P): the identity less the scaled covariance. It is 1 for what the data fix and 0 for what they do not."""
        if self._by_structures:
            half = self._root @ self._scaled
            return half.T @ half
        return np.eye(len(self._root)) - self._root.T @ self._root

    @cached_property
    def _influence(self) -> tuple[np.ndarray, np.ndarray]:
        """How each target moves each scaled parameter (N, P), and the share of it that stays in its residual (N,)."""
        if self._by_structures:
            return self._root.T @ (self._root @ self._scaled), np.sum(self._root**2, axis=0)
        half = self._scaled @ self._root.T
        return half @ self._root, np.maximum(1 - np.sum(half**2, axis=1) - np.sum(self._basis**2, axis=1), 0)

    @cached_property
    def _flat_gain(self) -> np.ndarray:
        """(k, N): the weighted least-squares fit of the flat directions."""
        return np.linalg.pinv(self.regression.flat_features / self.noise[:, None]) / self.noise

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of the parameters."""
        problem, mean = self.regression, self.widths * self._mean
        return mean + problem.flat_split[0] @ (self._flat_gain @ (problem.targets - problem.features @ mean))

    def covariance(self) -> np.ndarray:
        """Return the posterior covariance of the parameters, leaving the flat directions aside."""
        return (np.eye(len(self.widths)) - self._resolution) * self.widths * self.widths[:, None]

    def deviation(self, other: "Solution") -> np.ndarray:
        """Return how far the mean of `other` is from this one's, leaving the flat directions aside."""
        return other.widths * other._mean - self.widths * self._mean

    def factor(self, covariance: np.ndarray) -> np.ndarray:
        """Return a factor of the full covariance, given one that leaves the flat directions aside."""
        values, vectors = np.linalg.eigh(covariance)
        factor = vectors * np.sqrt(np.maximum(values, 0))
        fixed, unknown = self.regression.flat_split
        factor -= fixed @ (self._flat_gain @ self.regression.features) @ factor
        own = np.linalg.qr((self._flat_gain * self.noise).T).R.T
        return np.column_stack([factor, fixed @ own, _UNKNOWN_ENERGY * unknown])

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each target's error and standard deviation when it is predicted from the others, or NaN."""
        slack = np.where(self.regression.needed | (self._influence[1] < _NO_SLACK), np.nan, self._influence[1])
        return self._residuals * self.noise / slack, self.noise / np.sqrt(slack)

    @cached_property
    def slope_and_curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of `score` by the hyperparameters, and its expected curvature (the Fisher information)."""
        prior, (gain, slack) = self.prior, self._influence
        widths = prior.widths * (1 - (prior.least / self.widths) ** 2)[:, None]
        noise = (self.regression.components * self.noise_variances / self.noise[:, None] ** 2) @ prior.noise
        slope = (self._mean**2 - np.diag(self._resolution)) @ widths + (self._residuals**2 - slack) @ noise
        cross = noise.T @ gain**2 @ widths
        # The N x N block of the noise is lumped onto its diagonal, which is exact for the noise's overall scale.
        lumped = np.maximum(slack - np.sum(gain**2, axis=1), 0)
        curvature = widths.T @ self._resolution**2 @ widths + cross + cross.T + (noise.T * lumped) @ noise
        pull = (_TAIL + 1) / (_TAIL * self._surprise * prior.spread**2)
        return slope - pull * (self.hyper - prior.mean), 2 * curvature + np.diag(pull)

    def moved(self, step: np.ndarray) -> "Solution":
        """Return the solution with `step` added to the hyperparameters."""
        return Solution(self.regression, self.prior, self.hyper + step)


def _inverse_root(gram: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse of the Cholesky factor of ``1 + gram``, and the factor's log determinant."""
    if not len(gram):
        return gram, 0.0
    # The second term outweighs rounding errors where noise-free data make the Gram matrix huge and singular.
    gram[np.diag_indices_from(gram)] += 1 + 1e-14 * np.diag(gram)
    factor, failed = lapack.dpotrf(gram, lower=True)
    if failed:
        gram[np.diag_indices_from(gram)] *= 1 + 1e-11
        factor = np.linalg.cholesky(gram)
    return lapack.dtrtri(factor, lower=True)[0], float(np.log(np.diag(factor)).sum())


def maximise(regression: Regression, prior: Prior, start: Solution | None = None) -> Solution:
    """Return the solution at the likeliest hyperparameters, by Fisher scoring from those of `start`."""
    known = dict(zip(start.prior.names, start.hyper, strict=True)) if start else {}
    hyper = np.array([known.get(name, mean) for name, mean in zip(prior.names, prior.mean, strict=True)])
    best = Solution(regression, prior, hyper)
    for _ in range(_MAX_STEPS):
        slope, curvature = best.slope_and_curvature
        step = np.linalg.solve(curvature, slope)
        if step @ slope / 2 < _SETTLED:
            break
        trial = _line_search(best, step / max(1.0, np.abs(step).max() / _LONGEST_STEP), slope)
        if trial.score < best.score + _SETTLED / 2:
            break
        best = trial
    return best


def _line_search(here: Solution, step: np.ndarray, slope: np.ndarray) -> Solution:
    """Halve a step that loses. Double one that gains nearly all that the slope promises, as vanishing noise does."""
    trial = here.moved(step)
    for _ in range(4):
        if trial.score > here.score:
            break
        step = step / 2
        trial = here.moved(step)
    if trial.score - here.score > max(0.7 * step @ slope, 1.0):
        return max(trial, here.moved(2 * step), key=lambda solution: solution.score)
    return trial
