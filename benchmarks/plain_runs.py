"""The free energy of one phase by plain thermodynamic integration, as a check on `thermo`'s.

It uses the kernels and nothing above them. At fixed chemical potentials, the derivative of -ln Z by β is the mean of
E - μ N. That is integrated by Gauss's rule: up from a ground state at 0 K, or down from infinite temperature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from aiida_csplattice.api import Potential
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.supercell_choice import supercell_of_about
from aiida_csplattice.thermo.sampling.cell import Cell, Filling
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.records import COUNTS, ENERGY, Weights
from aiida_csplattice.thermo.sampling.runs import Sampler
from aiida_csplattice.thermo.sampling.sites import MixingSites

NODES, BATCHES = 8, 8
#: A phase that is followed from 0 K is taken to be its ground state below this share of the temperature.
FROZEN_BELOW = 0.1


@dataclass(frozen=True)
class PlainPhase:
    """Per mixing site: -ln Z, each species' share, and the covariance of the species' counts."""

    level: float
    level_error: float
    shares: np.ndarray
    share_errors: np.ndarray
    covariance: np.ndarray


class PlainRuns:
    """Runs of a potential with all its species, in cells of about so many mixing `sites`."""

    def __init__(self, potential: Potential, sites: int, sweeps: int) -> None:
        lattice = potential.lattice
        present = np.arange(lattice.element_index.shape[1]) < [[len(site)] for site in lattice.allowed]
        self.model = Model(potential, MixingSites(lattice, present))
        self.ncells, self.sweeps = sites // self.model.sites.count, sweeps
        self.sampler = Sampler(np.random.default_rng(1), threads=1)

    def start(self, ordering: Ordering) -> Filling:
        """Return an ordering in a large cell."""
        model = self.model
        shape = {"axes": model.axes, "dimensions": model.dimensions}
        matrix = supercell_of_about(model.lattice, self.ncells, fits=[ordering], is_allowed=model.fits_in, **shape)
        return Cell(model, matrix).tiled(ordering)

    def from_cold(self, start: Filling, beta: float, mu: np.ndarray) -> PlainPhase:
        """Heat a ground state. `mu` is by species, in eV."""
        cell = start.cell
        ground = (start.energy - mu[cell.species(start.labels)].sum()) / cell.size
        nodes, weights = _gauss(FROZEN_BELOW, 1.0)  # in T over the final T
        return self._integrate(start, beta, mu, beta / nodes, -weights * beta / nodes**2, beta * ground, ground)

    def from_hot(self, start: Filling, beta: float, mu: np.ndarray) -> PlainPhase:
        """Cool the random alloy."""
        nodes, weights = _gauss(0.0, 1.0)
        return self._integrate(start, beta, mu, beta * nodes, beta * weights, -self._log_fillings(start.cell), 0.0)

    def _integrate(
        self,
        start: Filling,
        beta: float,
        mu: np.ndarray,
        betas: np.ndarray,
        weights: np.ndarray,
        level: float,
        zero: float,
    ) -> PlainPhase:
        variance = 0.0
        for node, weight in zip(betas, weights, strict=True):
            start, enthalpies, _ = self._run(start, node, mu, self.sweeps)
            level += weight * (enthalpies.mean() - zero)
            variance += (weight * _error(enthalpies)) ** 2
        _, _, shares = self._run(start, beta, mu, 3 * self.sweeps)
        covariance = start.cell.size * np.cov(shares.T)
        return PlainPhase(level, float(np.sqrt(variance)), shares.mean(axis=0), _error(shares), covariance)

    def _run(self, start: Filling, beta: float, mu: np.ndarray, sweeps: int) -> tuple[Filling, np.ndarray, np.ndarray]:
        cell, sites = start.cell, self.model.sites
        fields = beta * np.append(mu, 0.0)[sites.species_of][cell.basis]
        run = self.sampler.run(start, Weights(float(beta), fields), sweeps, self.sampler.rng)
        rows = run.last[len(run) // 4 :] / cell.size
        shares = rows[:, COUNTS:] @ sites.slot_species
        return run.end, rows[:, ENERGY] - shares @ mu, shares

    def _log_fillings(self, cell: Cell) -> float:
        """The logarithm of the number of fillings, per site. The only constraint that it knows is doped zirconia's."""
        if not self.model.rules.bind:
            return float(np.log(self.model.sites.choices).mean())
        cations, vacancies = cell.ncells, np.arange(cell.ncells // 2 + 1)
        return float(
            logsumexp(_log_binomial(cations, 2 * vacancies) + _log_binomial(2 * cations, vacancies)) / cell.size
        )


def _gauss(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def _error(series: np.ndarray) -> np.ndarray:
    means = np.array([batch.mean(axis=0) for batch in np.array_split(series, BATCHES)])
    return means.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def _log_binomial(count: int, chosen: np.ndarray) -> np.ndarray:
    return gammaln(count + 1) - gammaln(chosen + 1) - gammaln(count - chosen + 1)
