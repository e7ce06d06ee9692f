"""The free energy of one phase by plain thermodynamic integration, as a check on `thermo`'s.

It uses the kernels and nothing above them. The derivatives of -ln Z by β and by βμ are the means of E and of -N.
They are integrated by Gauss's rule: up from a ground state at 0 K, or down from infinite temperature.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, logsumexp

from aiida_csplattice.api import Potential
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.supercell_choice import supercell_of_about
from aiida_csplattice.thermo.sampling.cell import Cell, Filling
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.records import COUNTS, ENERGY, Weights
from aiida_csplattice.thermo.sampling.runs import Sampler
from aiida_csplattice.thermo.sampling.sites import MixingSites

NODES, BATCHES = 10, 6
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

    def from_cold(self, start: Filling, beta: float, mu: np.ndarray, cold_mu: np.ndarray) -> PlainPhase:
        """Heat a ground state, while its chemical potentials go in a line from `cold_mu` to `mu`, by species in eV."""
        start, level = self._heat(start, beta, mu, cold_mu)
        return self._phase(start, beta * np.append(1.0, mu), level)

    def in_two_legs(self, start: Filling, beta: float, mu: np.ndarray, cold_mu: np.ndarray) -> PlainPhase:
        """Heat a ground state at `cold_mu`, and then go to `mu` at the final temperature, above any colder phase."""
        start, heated = self._heat(start, beta, cold_mu, cold_mu)
        nodes, weights = _gauss(0.0, 1.0, 2 * NODES)
        corner, end = beta * np.append(1.0, cold_mu), beta * np.append(1.0, mu)
        path, steps = corner + np.outer(nodes, end - corner), np.outer(weights, end - corner)
        start, moved = self._integrate(start, path, steps, 0 * end)
        return self._phase(start, end, heated + moved)

    def from_hot(self, start: Filling, beta: float, mu: np.ndarray) -> PlainPhase:
        """Cool the random alloy."""
        nodes, weights = _gauss(0.0, 1.0)
        end = beta * np.append(1.0, mu)
        path, steps = np.outer(nodes, end), np.outer(weights, end)
        at_infinity = np.array([-self._log_fillings(start.cell), 0.0])
        start, cooled = self._integrate(start, path, steps, 0 * end)
        return self._phase(start, end, at_infinity + cooled)

    def _heat(self, start: Filling, beta: float, mu: np.ndarray, cold_mu: np.ndarray) -> tuple[Filling, np.ndarray]:
        """Return the last filling, and the level with its variance."""
        cell = start.cell
        shares = np.bincount(cell.species(start.labels), minlength=len(mu)) / cell.size
        ground = np.append(start.energy / cell.size, -shares)
        nodes, weights = _gauss(FROZEN_BELOW, 1.0)  # in T over the final T
        path = [beta / node * np.append(1.0, cold_mu + node * (mu - cold_mu)) for node in nodes]
        steps = np.outer(-weights * beta / nodes**2, np.append(1.0, cold_mu))
        end, gained = self._integrate(start, path, steps, ground)
        return end, gained + np.array([beta * np.append(1.0, mu) @ ground, 0.0])

    def _integrate(
        self, start: Filling, path: ArrayLike, steps: np.ndarray, zero: np.ndarray
    ) -> tuple[Filling, np.ndarray]:
        """Return the last filling, and the change of the level with its variance.

        Each point of the `path` is (β, βμ). The means there, less `zero`, times its step add to the change.
        """
        change = np.zeros(2)
        for point, step in zip(path, steps, strict=True):
            start, slopes = self._run(start, point, self.sweeps)
            change += (slopes.mean(axis=0) - zero) @ step, _error(slopes @ step) ** 2
        return start, change

    def _phase(self, start: Filling, end: np.ndarray, level_and_variance: np.ndarray) -> PlainPhase:
        level, variance = level_and_variance
        shares = -self._run(start, end, 3 * self.sweeps)[1][:, 1:]
        covariance = start.cell.size * np.cov(shares.T)
        return PlainPhase(level, float(np.sqrt(variance)), shares.mean(axis=0), _error(shares), covariance)

    def _run(self, start: Filling, point: np.ndarray, sweeps: int) -> tuple[Filling, np.ndarray]:
        """Return the last filling, and each block's energy and minus its species' counts, per site."""
        cell, sites = start.cell, self.model.sites
        fields = np.append(point[1:], 0.0)[sites.species_of][cell.basis]
        run = self.sampler.run(start, Weights(float(point[0]), fields), sweeps, self.sampler.rng)
        rows = run.last[len(run) // 4 :] / cell.size
        return run.end, np.column_stack([rows[:, ENERGY], -rows[:, COUNTS:] @ sites.slot_species])

    def _log_fillings(self, cell: Cell) -> float:
        """The logarithm of the number of fillings, per site. The only constraint that it knows is doped zirconia's."""
        if not self.model.rules.bind:
            return float(np.log(self.model.sites.choices).mean())
        cations, vacancies = cell.ncells, np.arange(cell.ncells // 2 + 1)
        return float(
            logsumexp(_log_binomial(cations, 2 * vacancies) + _log_binomial(2 * cations, vacancies)) / cell.size
        )


def _gauss(low: float, high: float, count: int = NODES) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def _error(series: np.ndarray) -> np.ndarray:
    means = np.array([batch.mean(axis=0) for batch in np.array_split(series, BATCHES)])
    return means.std(axis=0, ddof=1) / np.sqrt(BATCHES)


def _log_binomial(count: int, chosen: np.ndarray) -> np.ndarray:
    return gammaln(count + 1) - gammaln(chosen + 1) - gammaln(count - chosen + 1)
