"""Regularised least squares for tensor trains, by damped Gauss-Newton steps on all cores at once.

Each core is the identity plus a perturbation with a Gaussian prior. A product of k perturbations couples k sites, so
many-body terms are weaker beforehand than pairs, as in the cluster expansion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.clusters.orbits import point_orbits
from aiida_csplattice.potentials.clusters.space import MAX_PARAMETERS, ClusterSpace
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.low_rank.trains import TrainLabels, neighbourhood_paths, symmetric_train
from aiida_csplattice.potentials.terms import Train

_WIDTH = 0.12  # of the prior of a perturbation's entries
_SCALE = 20.0  # a train's unit, in mixing energies of the data
_FIRST_WIDTH = 0.7  # of the random start, in prior widths
_TYPICAL_MIXING = 0.02  # eV per site; counts as one structure's worth of evidence
_TYPICAL_NOISE = 0.1  # in mixing energies; likewise
# The misfit of the random start is no noise. Taken for that, it would let the prior pull every core back to zero.
_NOISE_GROWTH = 1.2
_MAX_STEPS = 40
_SETTLED = 0.1  # gain in log posterior, of one step, below which the fit ends
_SETTLED_PER_STRUCTURE = 1e-3


@dataclass(frozen=True, eq=False)
class TrainLayout:
    """Trains with unperturbed cores, and a mask for each of the entries that a fit may change."""

    trains: tuple[Train, ...]
    free: tuple[np.ndarray, ...]

    @classmethod
    def create(cls, data: TrainingData, rank: int, shells: int) -> "TrainLayout":
        """Lay out one train for each class of sites, scaled to the mixing energies of the data."""
        lattice = data.lattice
        scale = _SCALE * _mixing_energy(data) / len(lattice.active)
        paths = neighbourhood_paths(lattice, shells)
        cores, free = zip(*[_plain_cores(lattice, sites, rank) for sites in paths], strict=True)
        layout = cls(tuple(symmetric_train(lattice, *pair, scale) for pair in zip(paths, cores, strict=True)), free)
        if layout.size > MAX_PARAMETERS:
            raise InputError(f"The low-rank potential has {layout.size} parameters; the limit is {MAX_PARAMETERS}.")
        return layout

    @property
    def size(self) -> int:
        """The number of free entries."""
        return sum(int(mask.sum()) for mask in self.free)

    def perturbed(self, values: np.ndarray) -> tuple[Train, ...]:
        """Return the trains with `values`, in prior widths, added to their free entries."""
        trains = []
        for train, mask in zip(self.trains, self.free, strict=True):
            own, values = np.split(values, [mask.sum()])
            cores = train.cores.copy()
            cores[mask] += _WIDTH * own
            trains.append(replace(train, cores=cores))
        return tuple(trains)

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """Return values to start from. Zero will not do: no pair responds to any one entry there."""
        return _FIRST_WIDTH * rng.standard_normal(self.size)


def _plain_cores(lattice: Lattice, sites: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    free = np.zeros((len(sites), lattice.element_index.shape[1], rank, rank), dtype=bool)
    for place, basis in enumerate(sites[:, 0]):
        free[place, : len(lattice.allowed[basis])] = True
    free[0, :, 1:, :] = free[-1, :, :, 1:] = False
    return free * np.eye(rank), free


def point_space(lattice: Lattice) -> ClusterSpace:
    """Return the space of the constant and the point energies, which are fitted beside the trains with no prior."""
    return ClusterSpace(lattice, point_orbits(lattice))


def _point_basis(data: TrainingData) -> np.ndarray:
    left, values, _ = np.linalg.svd(point_space(data.lattice).features(data.orderings), full_matrices=False)
    return left[:, values > 1e-9 * values[0]]


def _mixing_energy(data: TrainingData) -> float:
    """The typical energy per primitive cell that is not linear in the composition."""
    basis = _point_basis(data)
    rest = data.targets - basis @ (basis.T @ data.targets)
    typical = _TYPICAL_MIXING * len(data.lattice.active)
    return float(np.sqrt((rest @ rest + typical**2) / (len(data) - basis.shape[1] + 1)))


class _Problem:
    """Residuals and derivatives, both with the point energies projected out."""

    def __init__(self, data: TrainingData, layout: TrainLayout) -> None:
        self.layout, self.targets, self.basis = layout, data.targets, _point_basis(data)
        self.around = [TrainLabels(data.lattice, train.placements, data.orderings) for train in layout.trains]

    def _projected(self, array: np.ndarray) -> np.ndarray:
        return array - self.basis @ (self.basis.T @ array)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self.layout.perturbed(values), self.around, strict=True)
        return self._projected(self.targets - sum(train.weight * around.sums(train.cores) for train, around in pairs))

    def derivatives(self, values: np.ndarray) -> np.ndarray:
        blocks = []
        for train, around, mask in zip(self.layout.perturbed(values), self.around, self.layout.free, strict=True):
            slopes = np.zeros((len(self.targets), *mask.shape))
            around.sums(train.cores, slopes)
            blocks.append(_WIDTH * train.weight * slopes[:, mask])
        return self._projected(np.hstack(blocks))


def fit_trains(data: TrainingData, layout: TrainLayout, start: np.ndarray) -> np.ndarray:
    """Return the likeliest values of the free entries. The noise, which sets the prior's pull, is estimated too."""
    problem, values, damping = _Problem(data, layout), start, 1.0
    residuals, freedom = problem.residuals(values), len(data) - problem.basis.shape[1]
    typical = (_TYPICAL_NOISE * _mixing_energy(data)) ** 2
    variance = typical
    for _ in range(_MAX_STEPS):
        derivatives = problem.derivatives(values)
        wide = len(derivatives) < layout.size
        gram = derivatives @ derivatives.T if wide else derivatives.T @ derivatives
        before = residuals @ residuals / variance + values @ values
        downhill = derivatives.T @ residuals / variance - values
        while damping < 1e12:
            factor = cho_factor(gram + variance * damping * np.eye(len(gram)), check_finite=False)
            if wide:
                step = (downhill - derivatives.T @ cho_solve(factor, derivatives @ downhill)) / damping
            else:
                step = variance * cho_solve(factor, downhill)
            trial = problem.residuals(values + step)
            gain = (before - trial @ trial / variance - (values + step) @ (values + step)) / 2
            if gain > 0:
                break
            damping *= 6
        else:
            break
        values, residuals, damping = values + step, trial, max(damping / 3, 1.0)
        # MacKay's estimate: the misfit, shared among the structures that the parameters have not used up.
        used = len(gram) - variance * np.trace(np.linalg.inv(gram + variance * np.eye(len(gram))))
        estimate = (residuals @ residuals + typical) / (max(freedom - used, 0) + 1)
        previous, variance = variance, min(estimate, _NOISE_GROWTH * variance)
        if gain < _SETTLED + _SETTLED_PER_STRUCTURE * freedom and abs(variance / previous - 1) < 0.05:
            break
    return values
