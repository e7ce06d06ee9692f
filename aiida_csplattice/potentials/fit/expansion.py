"""The Bayesian fit of a cluster expansion."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import block_diag, lstsq

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.clusters.orbits import first_shell_orbits, point_orbits
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.axes import Axes, principal_axes, rotation
from aiida_csplattice.potentials.fit.evidence import SINGULAR, Solution, maximise
from aiida_csplattice.potentials.fit.priors import correction_prior, expansion_prior
from aiida_csplattice.potentials.fit.ranges import choose_range, exact_range, usual_range
from aiida_csplattice.potentials.fit.robust import averaged_spread, set_outliers_aside
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.uncertainty import NOISE_FLOOR, Noise, Uncertainty, active_sublattices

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


@dataclass(frozen=True, eq=False)
class Solved:
    """The likeliest `solution` in a `space`, for the site functions `axes`. `data` are the structures `kept`.

    Its parameters are the space's own, and then those of any guide.
    """

    data: TrainingData
    kept: np.ndarray
    space: ClusterSpace
    axes: Axes
    solution: Solution

    @cached_property
    def _turn(self) -> np.ndarray:
        return block_diag(rotation(self.space, self.axes), np.eye(len(self.solution.mean) - self.space.size))

    @cached_property
    def _spread(self) -> tuple[np.ndarray, Noise]:
        return averaged_spread(self.solution, self.data)

    @cached_property
    def parameters(self) -> np.ndarray:
        """The posterior mean."""
        return with_zero(self.data, self._turn @ self.solution.mean)

    @cached_property
    def factor(self) -> np.ndarray:
        """A factor of the posterior covariance."""
        return self._turn @ self._spread[0]

    @property
    def noise(self) -> Noise:
        """What the expansion cannot express."""
        return self._spread[1]

    @cached_property
    def left_out(self) -> np.ndarray:
        """The `errors` and the `stds` of `Fitted`."""
        both = np.full((2, len(self.kept)), np.nan)
        both[:, self.kept] = self.solution.left_out()
        return both

    def widened(self, space: ClusterSpace) -> "Solved":
        """Return the solution with the orbits of `space` too."""
        space = self.space.joined(space)
        return replace(self, space=space, solution=solve(self.data, space, self.solution, axes=self.axes))

    def fitted(self) -> Fitted[ClusterExpansion]:
        """Return the potential of a fit with no guide."""
        uncertainty = Uncertainty.create(self.factor, self.noise)
        potential = ClusterExpansion(self.space, self.parameters, uncertainty=uncertainty)
        return Fitted(potential, self.left_out[0], self.left_out[1], self.kept)


def solve_expansion(data: TrainingData, settings: FitSettings) -> Solved:
    """Fit with a prior, a noise and, unless the settings fix it, a range that are all chosen by the evidence."""
    space = first_space(data.lattice, settings)
    stable = np.isin(np.arange(len(data)), data.hull.vertices if settings.keep_ground_states else [])
    first, kept = set_outliers_aside(solve(data, space), len(data.lattice.active), stable, data.trusted)
    clean = data.rows(kept).after(first)
    entries = sum((len(species) - 1) ** 2 for species in active_sublattices(data.lattice))
    axes = principal_axes(space, first) if first.regression.freedom >= _FREEDOM_FOR_AXES * entries else {}
    if settings.cutoffs == "auto":
        space, solution = _solve_any_range(clean, first, axes, settings.largest_cluster)
    else:
        solution = solve(clean, space, first, axes=axes, exact=bool(_fits_exactly(clean, space)))
    # A cached space may be that of an equal lattice with another name.
    return Solved(clean, kept, replace(space, lattice=data.lattice), axes, solution)


def first_space(lattice: Lattice, settings: FitSettings) -> ClusterSpace:
    """Return the clusters that the settings ask for, or those to start from."""
    if settings.cutoffs == "auto":
        return replace(usual_range(lattice, settings.largest_cluster).space, lattice=lattice)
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
    prior = expansion_prior(space, by_axis=bool(axes), exact=exact)
    if data.guide:
        prior = correction_prior(prior, data.guide.features.shape[1])
    return maximise(data.regression(features, flat), prior, start)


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
    if data.guide or space.size > _HIDDEN_RANK * len(data):
        return None
    features, targets = space.features(data.orderings), data.targets - data.zero
    parameters, _, rank, _ = lstsq(features, targets, cond=SINGULAR, lapack_driver="gelsy")
    if len(data) - rank < _PROOFS:
        return None
    return bool(np.sum((features @ parameters - targets) ** 2) < NOISE_FLOOR**2 * (len(data) - rank))
