"""The absolute free energy of one state, by integration from a reference whose free energy is known.

The result is -ln Z per site, for the phase that the state is in and for one variant of its order.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.thermo.sampling.allowed import chance_of_being_allowed
from aiida_csplattice.thermo.sampling.cell import Filling
from aiida_csplattice.thermo.sampling.records import COUNTS, ENERGY, FIELD, Weights
from aiida_csplattice.thermo.sampling.runs import Run, Sampler
from aiida_csplattice.thermo.sampling.statistics import standard_errors

_COUPLING_NODES, _PINNING_NODES = 6, 10
#: The frames from which the reference takes each site's chances.
_FRAMES = 64
#: The share of each node's run that is left out, for equilibration.
_LEFT_OUT = 5
#: No species is rarer than this in the reference, so that its logarithm is finite.
_RAREST = 1e-12


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float


def absolute_free_energy(sampler: Sampler, start: Filling, weights: Weights, sweeps: int) -> Estimate:
    """Return -ln Z per site of the phase that `start` is in. The `weights` must be alike on each kind of site."""
    if start.cell.model.lattice.has_exclusions:
        return _by_pinning(sampler, start, weights, sweeps)
    real = sampler.map(lambda _, rng: sampler.run(start, weights, sweeps, rng, blocks=_FRAMES), [None])[0]
    reference = _log_chances(real)
    allowed = chance_of_being_allowed(real.end, np.exp(reference))
    if allowed is None:
        return _by_pinning(sampler, real.end, weights, sweeps)
    gained = _from_independent_sites(sampler, real.end, weights, reference, sweeps)
    return Estimate(gained.value - np.log(allowed) / start.cell.size, gained.error)


def _from_independent_sites(
    sampler: Sampler, start: Filling, weights: Weights, reference: np.ndarray, sweeps: int
) -> Estimate:
    """Mix the action A of the real state with the action A0 of independent sites, as λ A + (1 - λ) A0.

    Each site of the `reference` has the log chances that it has in the real state, so the phase stays the same all the
    way. The derivative of -ln Z by λ is the mean of A - A0. Return the change of -ln Z from λ = 0 to 1.

    At λ = 0, Z is the chance that the independent sites meet the lattice's constraints.
    """
    cell = start.cell

    def slope(coupling: float, rng: np.random.Generator) -> Estimate:
        mixed = Weights(coupling * weights.beta, coupling * weights.fields + (1 - coupling) * reference)
        run = sampler.run(start, mixed, sweeps, rng, coupling=coupling)
        run = run.after(len(run) // _LEFT_OUT)
        real_field = _field_of(run, weights)
        reference_field = (run.means[:, FIELD] - coupling * real_field) / (1 - coupling)
        action = weights.beta * run.means[:, ENERGY] - run.entropy - real_field
        return _mean((action + reference_field) / cell.size)

    # The slope changes most near λ = 0, the more so the stronger the interactions are against kT.
    crowding = np.log1p(_spread_of_single_changes(start, weights.beta)) + 0.1
    nodes, shares = _gauss_legendre(_COUPLING_NODES)
    couplings = np.expm1(crowding * nodes) / np.expm1(crowding)
    shares = shares * crowding * np.exp(crowding * nodes) / np.expm1(crowding)
    return _weighted_sum(shares, sampler.map(slope, couplings.tolist()))


def _by_pinning(sampler: Sampler, start: Filling, weights: Weights, sweeps: int) -> Estimate:
    """Pin each site to its label in `start`, at a cost of λ kT for straying. This serves under any constraint.

    At infinite λ that filling is the only state, and the derivative of -ln Z by λ is the number of strays. The nodes
    are spaced in θ, where exp(-λ) = sin²θ, which makes the integrand smooth at both ends.
    """
    cell = start.cell
    would_stray = np.arange(weights.fields.shape[1]) != start.labels[:, None]

    def strays(pin: float, rng: np.random.Generator) -> Estimate:
        run = sampler.run(start, Weights(weights.beta, weights.fields - pin * would_stray), sweeps, rng)
        run = run.after(len(run) // _LEFT_OUT)
        return _mean((_field_of(run, weights) - run.means[:, FIELD]) / pin / cell.size)

    nodes, shares = _gauss_legendre(_PINNING_NODES)
    angles = nodes * np.pi / 2
    pins = -2 * np.log(np.sin(angles))
    released = _weighted_sum(shares * np.pi / np.tan(angles), sampler.map(strays, pins.tolist()))
    action = weights.beta * start.energy - weights.fields[np.arange(cell.size), start.labels].sum()
    action -= cell.entropies([start.labels])[0]
    return Estimate(action / cell.size - released.value, released.error)


def _log_chances(run: Run) -> np.ndarray:
    """Return (sites, label): the logarithm of each site's chances in a run, and 0 on frozen sites.

    A site's own frames are few. So its chances are drawn towards those of its kind, but for the part of the difference
    that the run's two halves have in common.
    """
    cell, sites = run.cell, run.cell.model.sites
    by_slot = run.expected.mean(axis=0).reshape(-1, sites.most_labels)
    of_kind = (by_slot / by_slot.sum(axis=1, keepdims=True))[sites.kind[cell.basis]]
    is_free = sites.is_free[cell.basis]
    holds = run.frames[:, :, None] == np.arange(sites.most_labels)
    early, late = (
        (half.mean(axis=0) - of_kind for half in np.array_split(holds, 2)) if len(run) > 1 else (0 * of_kind,) * 2
    )
    own = (early + late) / 2
    lasting = np.sum((early * late)[is_free]) / max(np.sum(own[is_free] ** 2), _RAREST)
    trust = np.clip(lasting, 0, 1 - 0.5 / len(run))
    chances = np.maximum(of_kind + trust * own, _RAREST) * (sites.species_of[cell.basis] >= 0)
    chances /= chances.sum(axis=1, keepdims=True)
    return np.log(np.maximum(chances, _RAREST)) * is_free[:, None]


def _spread_of_single_changes(filling: Filling, beta: float) -> float:
    """How much the cost of changing a site depends on its neighbours, as a standard deviation in kT."""
    cell, costs = filling.cell, beta * filling.single_changes() - filling.entropy_changes()
    second_over_first = costs[:, 1] - costs[:, 0]
    return max(float(second_over_first[cell.basis == basis].std()) for basis in np.unique(cell.basis))


def _field_of(run: Run, weights: Weights) -> np.ndarray:
    """The mean over each block of the sum of the `weights`' fields."""
    return run.means[:, COUNTS:] @ weights.fields[run.cell.model.sites.first_of_kind].ravel()


def _mean(series: np.ndarray) -> Estimate:
    return Estimate(float(series.mean()), float(standard_errors(series[:, None])[0]))


def _weighted_sum(weights: np.ndarray, estimates: list[Estimate]) -> Estimate:
    values, errors = np.transpose(estimates)
    return Estimate(float(weights @ values), float(np.linalg.norm(weights * errors)))


def _gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of an integral from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
