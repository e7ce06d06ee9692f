"""Fitting a cluster expansion."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.potentials.axes import Axes, principal_axes, rotation
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.evidence import Solution, maximise
from aiida_csplattice.potentials.expansion import ClusterExpansion
from aiida_csplattice.potentials.orbits import first_shell_orbits, point_orbits
from aiida_csplattice.potentials.priors import expansion_prior
from aiida_csplattice.potentials.ranges import choose_range, usual_range
from aiida_csplattice.potentials.robust import averaged_uncertainty, set_outliers_aside
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.space import ClusterSpace
from aiida_csplattice.potentials.training import TrainingData
from aiida_csplattice.potentials.uncertainty import NOISE_FLOOR, Uncertainty

# Structures, beyond one for each element, from which the data have a say in the site functions and in the range.
_FREEDOM_FOR_AXES = 8
_FREEDOM_FOR_RANGE = 20
_NEGLIGIBLE = 2 * NOISE_FLOOR  # eV per primitive cell; an orbit that surely adds less only slows the search
_SINGULAR = 1e-9  # relative size of a singular value that is rounding


@dataclass(frozen=True, eq=False)
class Fitted:
    """A potential, the `errors` in eV per primitive cell of each structure when it is left out (NaN if it cannot
    be), and the mask of the structures that were `kept` in the fit."""

    potential: Potential
    errors: np.ndarray
    kept: np.ndarray


def fit_bayesian(data: TrainingData, settings: FitSettings) -> Fitted:
    """Fit with a prior, a noise and, unless the settings fix it, a range that are all chosen by the evidence."""
    space = _first_space(data.lattice, settings)
    solution, kept = set_outliers_aside(_solve(data, {}, space))
    clean, freedom = data.rows(kept), solution.regression.freedom
    axes = principal_axes(space, solution) if freedom >= _FREEDOM_FOR_AXES else {}
    solve = partial(_solve, clean, axes)
    solution = solve(space, solution)
    if settings.cutoffs == "auto" and freedom >= _FREEDOM_FOR_RANGE:
        space, solution = choose_range(data.lattice, solution, solve)
        if (needed := _without_negligible(space, solution)).size < space.size:
            space, solution = needed, solve(needed, solution)
    turn = rotation(space, axes)
    potential = _expansion(clean, space, turn @ solution.mean, averaged_uncertainty(solution, turn))
    errors = data.targets - potential.linearise(data.orderings)[0]
    errors[kept] = solution.left_out()[0]
    return Fitted(potential, errors, kept)


def fit_least_squares(data: TrainingData, settings: FitSettings) -> Fitted:
    """Minimise the squared error per site and nothing else; of equal fits, take that with the weakest interactions.

    The error bars are the Bayesian fit's for the same clusters, widened by the distance between the two fits.
    """
    space = _first_space(data.lattice, settings)
    problem = data.regression(space.features(data.orderings), space.composition_parameters())
    flat = problem.flat_features
    left, values, right = np.linalg.svd(problem.features - flat @ (flat.T @ problem.features), full_matrices=False)
    rank = np.count_nonzero(values > _SINGULAR * np.linalg.norm(problem.features))
    left, inverse = left[:, :rank], right[:rank].T / values[:rank]
    gain = inverse @ left.T
    parameters = gain @ (problem.targets - flat @ (flat.T @ problem.targets))
    parameters += problem.flat_split[0] @ (flat.T @ (problem.targets - problem.features @ parameters))

    # A structure that alone fixes some interaction has no residual; left out, it is missed by all of that interaction.
    slack = 1 - np.sum(left**2, axis=1) - np.sum(flat**2, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        alone = gain.T @ (gain @ problem.targets) / np.sum(gain**2, axis=0)
        errors = np.where(slack > _SINGULAR, (problem.targets - problem.features @ parameters) / slack, alone)
    errors[np.sum(flat**2, axis=1) > 1 - _SINGULAR] = np.nan

    distinct = data.merged()[0]
    solution = _solve(distinct, {}, space)
    bayesian = _expansion(distinct, space, solution.mean, averaged_uncertainty(solution))
    potential = _expansion(data, space, parameters, None)
    assert bayesian.uncertainty is not None
    factor = np.column_stack([bayesian.uncertainty.factor, potential.parameters - bayesian.parameters])
    uncertainty = Uncertainty.create(factor, bayesian.uncertainty.noise_variances)
    return Fitted(replace(potential, uncertainty=uncertainty), errors, np.ones(len(data), dtype=bool))


def _first_space(lattice: Lattice, settings: FitSettings) -> ClusterSpace:
    if settings.cutoffs == "auto":
        return usual_range(lattice)[1]
    if settings.cutoffs == "first_shell":
        return ClusterSpace(lattice, point_orbits(lattice) + first_shell_orbits(lattice))
    space = ClusterSpace.from_cutoffs(lattice, settings.cutoffs)
    if not space.cutoffs:
        raise InputError(
            f"The cutoffs {', '.join(f'{cutoff:g}' for cutoff in settings.cutoffs)} hold no cluster. They are in Å, "
            f"and the nearest sites of this lattice are {shell_radii(lattice, 1)[0]:.4f} Å apart."
        )
    return space


def _solve(data: TrainingData, axes: Axes, space: ClusterSpace, start: Solution | None = None) -> Solution:
    features, flat = space.features(data.orderings), space.composition_parameters()
    if axes:
        turn = rotation(space, axes)
        features, flat = features @ turn, turn.T @ flat
    return maximise(data.regression(features, flat), expansion_prior(space, by_axis=bool(axes)), start)


def _without_negligible(space: ClusterSpace, solution: Solution) -> ClusterSpace:
    squares = solution.mean**2 + np.diag(solution.covariance())
    needed = [
        orbit
        for orbit, columns in space.blocks()
        if orbit.order == 1 or squares[columns].mean() * len(orbit.clusters) > _NEGLIGIBLE**2
    ]
    return ClusterSpace(space.lattice, tuple(needed))


def _expansion(
    data: TrainingData, space: ClusterSpace, parameters: np.ndarray, uncertainty: Uncertainty | None
) -> ClusterExpansion:
    return ClusterExpansion(space, np.append(parameters[0] + data.zero, parameters[1:]), uncertainty=uncertainty)
