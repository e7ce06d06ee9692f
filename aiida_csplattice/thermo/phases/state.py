"""One phase at one set of conditions: what a run measures of it."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.sampling.cell import Cell, Filling
from aiida_csplattice.thermo.sampling.order import CRITICAL_SHARPNESS, DISORDERED, Spectrum, Symmetry, overlap
from aiida_csplattice.thermo.sampling.records import COUNTS, ENERGY
from aiida_csplattice.thermo.sampling.runs import Run, Sampler
from aiida_csplattice.thermo.sampling.statistics import equilibration, mean_covariance

#: Every error is carried as so many random draws. Sums of draws then give any result's error, with all correlations.
DRAWS = 48
#: The frames from which the structure factor is taken, and those that a state keeps.
_SPECTRUM_FRAMES, _KEPT_FRAMES = 16, 12
#: A run is doubled if it holds fewer independent samples than this.
_LEAST_SAMPLES = 12
#: A sharpness within this factor of the critical one may be either order or disorder.
_UNDECIDED = 2.5
#: A state is frozen if more than this share of its intensity lasts and is not in Bragg peaks.
_FROZEN = 0.3
#: If more than the first of these shares of a disordered state lasts through its run, it may hold growing domains.
#: If more than the second does, a longer run would not help.
_SLOW, _STUCK = 0.1, 0.6
#: In a plane, a run whose order is in doubt may be doubled so many times.
_DOUBLINGS_IN_A_PLANE = 5
#: An order of more primitive cells than this has a long period.
SIMPLE_ORDER = 4
#: Bragg peaks account for what lasts in a state if they hold no less of its intensity than that, but for this share.
_UNEXPLAINED = 0.15
#: At the critical point of a regular solution, the species' variances per site add up to this times the root of N.
_MEAN_FIELD_VARIANCE = 0.585
#: A drift or an error is negligible below this many kT or atoms in the whole cell, plus this many per site.
_NEGLIGIBLE_IN_CELL, _NEGLIGIBLE_PER_SITE = 0.3, 1e-4


@dataclass(frozen=True, eq=False)
class Order:
    """What the structure factor says of a state. A *nearness* is a sharpness over the critical one."""

    symmetry: Symmetry
    peaks: np.ndarray  #: (count, 3) a wave vector of each Bragg peak, the strongest first
    share: float  #: of the intensity that is in the Bragg peaks
    is_undecided: bool  #: whether some order is so near its critical point that the run may have misjudged it
    ordering_nearness: float  #: of the order that is nearest to its critical point, inverted if that is above 1
    separation_nearness: float  #: of the composition itself, whose wave vector is 0
    lasting_share: float  #: of the intensity, that stayed the same from the run's first frame to its last
    relaxed_share: float = 0.0  #: of the composition's variance, that the long waves lack since only the cell relaxes

    @property
    def is_frozen(self) -> bool:
        """Whether the atoms stayed in a pattern that is no crystal, as in a glass or among domain walls."""
        return self.lasting_share - self.share > _FROZEN

    @property
    def is_slow(self) -> bool:
        """Whether an order may be setting in or dying away: it is undecided, or some of a disordered state lasts."""
        has_domains = self.symmetry == DISORDERED and _SLOW < self.lasting_share < _STUCK
        return self.is_undecided or has_domains

    @property
    def is_wide(self) -> bool:
        """Whether the composition wandered as it does at a critical point, or between two phases."""
        return self.separation_nearness > 1 / _UNDECIDED

    @property
    def criticality(self) -> float:
        """From 0, where the correlation length is far below the cell's edge, to 1 at a critical point."""
        return min(max(self.ordering_nearness, self.separation_nearness), 1.0)


@dataclass(frozen=True, eq=False)
class State:
    """Means per unit at some `conditions`. A covariance is that of the whole cell, over its `size` in units."""

    source: Hashable  #: the alloy on whose lattice it is, or the compound that it is
    size: float
    conditions: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray  #: (DRAWS, 1 + axes) of the slopes
    order: Order
    sweeps: float
    samples: float  #: independent ones
    is_settled: bool  #: whether the run had stopped drifting

    @property
    def x(self) -> np.ndarray:
        """The composition."""
        return -self.slopes[1:]

    @property
    def size_error(self) -> float:
        """The error of φ that the cell's size causes: near a critical point, and as strain relaxes in a finite cell."""
        return (self.order.criticality - np.log1p(-self.order.relaxed_share)) / self.size

    @cached_property
    def scale(self) -> np.ndarray:
        """The matrix that makes slopes dimensionless: the enthalpy over kT, and -x."""
        return scale_at(self.conditions)


@dataclass(frozen=True, eq=False)
class LatticeState(State):
    """A state of a lattice, with what its sites hold."""

    source: Alloy
    slots: np.ndarray  #: the share of the mixing sites that each slot has
    slot_covariance: np.ndarray  #: (slots, 1 + axes) with the slopes
    end: Filling
    frames: np.ndarray


def scale_at(conditions: np.ndarray) -> np.ndarray:
    """Return the matrix that turns the slopes (energy, -x) into (β energy - h x, -x)."""
    scale = np.eye(len(conditions))
    scale[0] = conditions
    return scale


def measure(
    alloy: Alloy,
    sampler: Sampler,
    start: Filling,
    conditions: np.ndarray,
    sweeps: int,
    doublings: int,
    rng: np.random.Generator,
) -> LatticeState:
    """Sample from `start` on. A run that leaves doubt is doubled in length, up to so many `doublings`.

    Domains take a time that grows as the square of the cell's edge, and a plane's edge is long. So there a run that
    may be doubled at all is doubled more often, while its order is in doubt.
    """
    weights = alloy.weights(start.cell, conditions)
    run = sampler.run(start, weights, sweeps, rng)
    state = _state_of(alloy, run, conditions, rng)
    in_a_plane = _DOUBLINGS_IN_A_PLANE if doublings and start.cell.model.dimensions == 2 else 0
    for done in range(max(doublings, in_a_plane)):
        is_needed = (done < doublings and _leaves_doubt(state)) or (done < in_a_plane and state.order.is_slow)
        if not is_needed:
            break
        run = run.followed_by(sampler.run(run.end, weights, len(run) * run.sweeps, rng, block_sweeps=run.sweeps))
        state = _state_of(alloy, run, conditions, rng)
    return state


def _leaves_doubt(state: LatticeState) -> bool:
    scaled_errors = (state.noise @ state.scale.T).std(axis=0)
    is_vague = state.samples < _LEAST_SAMPLES and scaled_errors.max() > _negligible(state.size)
    return is_vague or not state.is_settled or state.order.is_undecided


def block_slopes(alloy: Alloy, run: Run, rows: np.ndarray) -> np.ndarray:
    """Return the slopes of each block, from the run's `last` or `means`."""
    return alloy.slopes(rows[:, ENERGY] / run.cell.size, rows[:, COUNTS:] / run.cell.size)


def order_of(cell: Cell, frames: np.ndarray, known: Collection[Symmetry], composition_variance: float = 0.0) -> Order:
    """Read the order of some frames, given the symmetries that are `known` from the ground states.

    The variance is that of the species' counts, summed, over the number of sites.
    """
    spectrum = Spectrum.of(cell, frames)
    peaks = spectrum.peaks
    critical = CRITICAL_SHARPNESS[cell.model.dimensions]
    # In a nearly pure phase both are next to nothing, and their ratio is chance.
    long_waves = spectrum.long_waves + 1 / cell.ncells + 0.01
    separation = (composition_variance / long_waves - 1) / critical
    relaxed_share = 0.0
    if cell.model.is_mean_field:  # where long waves stay weak, however far from a critical point
        relaxed_share = 1 - long_waves / max(composition_variance, long_waves)
        separation = min(separation, composition_variance / (_MEAN_FIELD_VARIANCE * np.sqrt(cell.size)))
    is_undecided = spectrum.symmetry(1 / _UNDECIDED) != spectrum.symmetry(_UNDECIDED)
    diffuse = spectrum.nearness[spectrum.nearness <= 1] if is_undecided or not len(peaks) else np.zeros(0)
    sharpest_peak = spectrum.nearness[peaks].max() if len(peaks) else np.inf
    order = Order(
        symmetry=spectrum.symmetry(),
        peaks=cell.waves.stars[peaks],
        share=float(spectrum.shares[peaks].sum()),
        is_undecided=is_undecided,
        ordering_nearness=float(max([*diffuse, 1 / sharpest_peak])),
        separation_nearness=max(float(separation), 0.0),
        lasting_share=overlap(cell, frames[0], frames[-1]) if len(frames) > 1 else 0.0,
        relaxed_share=relaxed_share,
    )
    return _with_long_period(order, spectrum, known)


def _with_long_period(order: Order, spectrum: Spectrum, known: Collection[Symmetry]) -> Order:
    """The peaks of a period that is as long as the cell are next to each other, and so do not seem sharp.

    Such a state is a crystal if what lasts in it repeats as a ground state does. Otherwise it counts as frozen.
    """
    if not order.is_frozen:
        return order
    long_periods = [symmetry for symmetry in known if symmetry.ncells > SIMPLE_ORDER]
    for symmetry in sorted(long_periods, key=lambda each: (each.ncells, each)):
        share = spectrum.share_repeating(symmetry)
        if share > order.lasting_share - _UNEXPLAINED:
            strongest = spectrum.cell.waves.stars[[spectrum.shares.argmax()]]
            return replace(order, symmetry=symmetry, peaks=strongest, share=share, is_undecided=False)
    return order


def _state_of(alloy: Alloy, run: Run, conditions: np.ndarray, rng: np.random.Generator) -> LatticeState:
    sites, scale, sweeps = run.cell.size, scale_at(conditions), len(run) * run.sweeps
    size = sites * alloy.units_per_site
    cut, is_settled = equilibration(block_slopes(alloy, run, run.means) @ scale.T, _negligible(size))
    run = run.after(cut)

    instants = np.hstack([block_slopes(alloy, run, run.last), run.last[:, COUNTS:] / sites])
    instants -= instants.mean(axis=0)
    moments = size * instants.T @ instants / max(len(run) - 1, 1)
    count = len(conditions)
    covariance = moments[:count, :count]

    # The expected counts have less noise than the counts that were seen. The energy is corrected to match them.
    series = block_slopes(alloy, run, run.means)
    expected = alloy.slopes(np.zeros(len(run)), run.expected / sites)[:, 1:]
    energy_by_x = np.linalg.solve(covariance[1:, 1:] + np.eye(count - 1) / size**2, covariance[1:, 0])
    series = np.column_stack([series[:, 0] + (expected - series[:, 1:]) @ energy_by_x, expected])
    error_covariance, samples = mean_covariance(series)
    variances, directions = np.linalg.eigh(error_covariance)

    species = alloy.sites.slot_species
    composition_variance = float(np.trace(species.T @ moments[count:, count:] @ species)) / alloy.units_per_site
    return LatticeState(
        source=alloy,
        size=size,
        conditions=conditions,
        slopes=series.mean(axis=0),
        covariance=covariance,
        noise=rng.standard_normal((DRAWS, count)) * np.sqrt(np.maximum(variances, 0)) @ directions.T,
        slots=run.expected.mean(axis=0) / sites,
        slot_covariance=moments[count:, :count],
        order=order_of(run.cell, run.some_frames(_SPECTRUM_FRAMES), alloy.ground_symmetries, composition_variance),
        end=run.end,
        frames=run.some_frames(_KEPT_FRAMES).copy(),
        sweeps=sweeps,
        samples=samples,
        is_settled=is_settled,
    )


def _negligible(size: float) -> float:
    return _NEGLIGIBLE_IN_CELL / size + _NEGLIGIBLE_PER_SITE
