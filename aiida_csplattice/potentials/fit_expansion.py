"""The Bayesian fit of a cluster expansion."""

from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import lstsq

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.potentials.axes import Axes, principal_axes, rotation
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.evidence import SINGULAR, Solution, maximise
from aiida_csplattice.potentials.expansion import ClusterExpansion
from aiida_csplattice.potentials.orbits import first_shell_orbits, point_orbits
from aiida_csplattice.potentials.priors import expansion_prior
from aiida_csplattice.potentials.ranges import choose_range, exact_range, usual_range
from aiida_csplattice.potentials.robust import averaged_uncertainty, set_outliers_aside
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.space import ClusterSpace
from aiida_csplattice.potentials.training import TrainingData
from aiida_csplattice.potentials.uncertainty import NOISE_FLOOR, active_sublattices

# Structures, beyond one for each element, from which the data have a say in the site functions and in the range.
_FREEDOM_FOR_AXES = 2  # for each entry of the matrix that turns them
_FREEDOM_FOR_RANGE = 60
_PROOFS = 3  # structures beyond the parameters that must fit too before data count as free of noise
_HIDDEN_RANK = 1.5  # parameters per structure up to which small cells may tell so few apart that proofs remain
_NEGLIGIBLE = 2 * NOISE_FLOOR  # eV per primitive cell; an orbit that surely adds less only slows the search

Kind = TypeVar("Kind", bound=Potential, covariant=True)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Kind]):
    """A potential, and a mask of the structures that were `kept` in its fit. `errors` and `stds`, in eV per primitive
    cell, are those of each kept structure when it is predicted from the others; NaN where that is not known."""

    potential: Kind
    errors: np.ndarray
    stds: np.ndarray
    kept: np.ndarray


def fit_bayesian(data: TrainingData, settings: FitSettings) -> Fitted[ClusterExpansion]:
    """Fit with a prior, a noise and, unless the settings fix it, a range that are all chosen by the evidence."""
    space = first_space(data.lattice, settings)
    first, kept = set_outliers_aside(solve(data, space), len(data.lattice.active))
    clean = data.rows(kept).after(first)
    entries = sum((len(species) - 1) ** 2 for species in active_sublattices(data.lattice))
    axes = principal_axes(space, first) if first.regression.freedom >= _FREEDOM_FOR_AXES * entries else {}
    if settings.cutoffs == "auto":
        space, solution = _solve_any_range(clean, first, axes, settings.largest_cluster)
    else:
        solution = solve(clean, space, first, axes=axes, exact=bool(_fits_exactly(clean, space)))
    turn = rotation(space, axes)
    uncertainty = averaged_uncertainty(solution, clean, turn)
    errors, stds = np.full((2, len(data)), np.nan)
    errors[kept], stds[kept] = solution.left_out()
    potential = ClusterExpansion(space, with_zero(clean, turn @ solution.mean), uncertainty=uncertainty)
    return Fitted(potential, errors, stds, kept)


def first_space(lattice: Lattice, settings: FitSettings) -> ClusterSpace:
    """Return the clusters that the settings ask for, or those to start from."""
    if settings.cutoffs == "auto":
        return usual_range(lattice, settings.largest_cluster).space
    if settings.cutoffs == "first_shell":
        return ClusterSpace(lattice, point_orbits(lattice) + first_shell_orbits(lattice))
    space = ClusterSpace.from_cutoffs(lattice, settings.cutoffs)
    if not space.cutoffs:
        raise InputError(
            f"The cutoffs {', '.join(f'{cutoff:g}' for cutoff in settings.cutoffs)} hold no cluster. They are in Å, "
            f"and the nearest sites of this lattice are {shell_radii(lattice, 1)[0]:.4f} Å apart."
        )
    return space


def solve(
    data: TrainingData,
    space: ClusterSpace,
    start: Solution | None = None,
    *,
    axes: Axes | None = None,
    exact: bool = False,
) -> Solution:
    """Return the likeliest solution in one space, for the site functions `axes` if any are given."""
    features, flat = space.features(data.orderings), space.composition_parameters()
    if axes:
        turn = rotation(space, axes)
        features, flat = features @ turn, turn.T @ flat
    return maximise(data.regression(features, flat), expansion_prior(space, by_axis=bool(axes), exact=exact), start)


def with_zero(data: TrainingData, parameters: np.ndarray) -> np.ndarray:
    """Return the parameters of a regression on `data` with its zero of energy added to their constant."""
    return np.append(parameters[0] + data.zero, parameters[1:])


def _solve_any_range(data: TrainingData, first: Solution, axes: Axes, largest: int) -> tuple[ClusterSpace, Solution]:
    exact = exact_range(data.lattice, largest, partial(_fits_exactly, data))
    start, solver = exact or usual_range(data.lattice, largest), partial(solve, data, axes=axes, exact=bool(exact))
    solution = solver(start.space, first)
    if first.regression.freedom < _FREEDOM_FOR_RANGE and not exact:
        return start.space, solution
    space, solution = choose_range(start, solution, solver, largest)
    squares = solution.mean**2 + np.diag(solution.covariance())
    needed = tuple(
        orbit
        for orbit, columns in space.blocks()
        if orbit.order == 1 or squares[columns].mean() * len(orbit.clusters) > _NEGLIGIBLE**2
    )
    if len(needed) == len(space.orbits):
        return space, solution
    space = ClusterSpace(data.lattice, needed)
    return space, solver(space, solution)


def _fits_exactly(data: TrainingData, space: ClusterSpace) -> bool | None:
    """Whether the space fits the data to rounding, or None if it has so many parameters that it would fit anything."""
    if space.size > _HIDDEN_RANK * len(data):
        return None
    features, targets = space.features(data.orderings), data.targets - data.zero
    parameters, _, rank, _ = lstsq(features, targets, cond=SINGULAR, lapack_driver="gelsy")
    if len(data) - rank < _PROOFS:
        return None
    return bool(np.sum((features @ parameters - targets) ** 2) < NOISE_FLOOR**2 * (len(data) - rank))
