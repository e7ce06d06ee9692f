"""Look for a phase that is more stable than those that are known, by short runs from other starts.

A phase that is stable at some conditions survives a run there from its perfect order. So it is enough to begin from
the ground states that are nearly stable, and from a random filling for the disordered phase.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.thermo.phases.alloy import Alloy
from aiida_csplattice.thermo.phases.branches import REACH, Branch
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase, mean_slots
from aiida_csplattice.thermo.phases.links import distance_in_deviations, is_blind_to
from aiida_csplattice.thermo.phases.state import LatticeState, State, block_slopes, order_of
from aiida_csplattice.thermo.sampling.cell import Cell, Filling
from aiida_csplattice.thermo.sampling.order import DISORDERED
from aiida_csplattice.thermo.sampling.runs import Run, Sampler

#: The lengths in sweeps of the runs after which a challenger is compared with the phases that are known.
_GLIMPSES = (12, 24, 64)
#: A challenger within so many standard deviations of a known phase has turned into it.
_TURNED_INTO = 3.0
#: The frames from which a challenger's order is read.
_ORDER_FRAMES = 4
#: The entropy of independent sites bounds a state's from above. A short run sees too little of it, so this much of it
#: is allowed, and this much more.
_ENTROPY_FACTOR, _ENTROPY_MARGIN = 1.5, 0.01
#: A quench divides the temperature by each of these in turn, for so many sweeps.
_QUENCH, _QUENCH_SWEEPS = (1.5, 2.5, 5.0, 20.0), 6
#: The primitive cells of the largest crystal that a quench may add to the ground states.
_LARGEST_CRYSTAL = 64


def random_start(slots: np.ndarray, cell: Cell, rng: np.random.Generator) -> Filling:
    """Return a filling in which each site is drawn on its own, by the shares of its kind's `slots`."""
    sites = cell.model.sites
    shares = slots.reshape(-1, sites.most_labels).cumsum(axis=1)
    thresholds = (shares / shares[:, -1:])[sites.kind[cell.basis]]
    return cell.filled((rng.random((cell.size, 1)) > thresholds).sum(axis=1).astype(np.uint8))


def disordered_start(phases: list[Phase], main: Cell, rng: np.random.Generator) -> Filling:
    """Return a disordered filling with about the composition of some phases of one lattice."""
    if main.model.rules.bind or main.model.sites.frozen:
        # Only the atoms of an allowed filling are sure to be neutral. A pure host would stay as it is, and charged
        # defects hardly form in it. So the phase with the most to mix is shuffled.
        most_mixed = max(phases, key=lambda phase: -xlogy(phase.slots, phase.slots).sum())
        return most_mixed.lattice_state.end.shuffled(rng)
    return random_start(mean_slots(phases), main, rng)


def survivor(
    alloy: Alloy,
    sampler: Sampler,
    start: Filling,
    equilibrium: Equilibrium,
    known: Sequence[Branch],
    rng: np.random.Generator,
) -> Filling | None:
    """Run briefly from `start`. Return where it ends, unless that is a known phase or cannot be stable."""
    conditions = equilibrium.conditions
    weights = alloy.weights(start.cell, conditions)
    size = start.cell.size * alloy.units_per_site
    nearby = [branch for branch in known if branch.distance(conditions) <= REACH]
    states = [(branch.at(conditions)[1], branch.state_near(conditions)) for branch in nearby]
    # A state with domains or with undecided order may be a poor form of the very phase that the challenger is in.
    expected = [(at, state) for at, state in states if not (state.order.is_frozen or state.order.is_undecided)]
    for sweeps in _GLIMPSES:
        run = sampler.run(start, weights, sweeps, rng)
        # Atoms that excluded each other leave a rounding error in the running energy as they go.
        start = start.cell.filled(run.end.labels) if alloy.lattice.has_exclusions else run.end
        run = run.after(len(run) // 2)
        slopes = block_slopes(alloy, run, run.means).mean(axis=0)
        for theirs, state in expected:
            is_alike = distance_in_deviations(slopes - theirs, state.covariance, conditions, size) < _TURNED_INTO
            if is_alike and not _has_hidden_order(run, state):
                return None
    most_entropy = (_ENTROPY_FACTOR * _site_entropy(run) + _ENTROPY_MARGIN) / alloy.units_per_site
    least_level = conditions @ slopes - most_entropy - run.entropy.mean() / size
    return start if least_level < equilibrium.phases[0].level else None


def _has_hidden_order(run: Run, known: State) -> bool:
    """Whether a run has an order that the cell of a known state could not show."""
    if not isinstance(known, LatticeState) or known.end.cell is run.cell or known.order.symmetry != DISORDERED:
        return False
    return is_blind_to(known, order_of(run.cell, run.some_frames(_ORDER_FRAMES), known.source.ground_symmetries))


def perfect_crystal(alloy: Alloy, sampler: Sampler, state: LatticeState) -> Ordering | None:
    """Return the ordering that an ordered state becomes when it is quenched, if that has a small cell."""
    if state.order.symmetry.ncells > _LARGEST_CRYSTAL:
        return None
    filling = state.end
    for factor in _QUENCH:
        weights = alloy.weights(filling.cell, factor * state.conditions)
        filling = sampler.run(filling, weights, _QUENCH_SWEEPS, sampler.rng).end
    ordering = canonical(alloy.lattice, filling.cell.ordering(filling.labels))
    return ordering if ordering.ncells <= _LARGEST_CRYSTAL else None


def _site_entropy(run: Run) -> float:
    shares = (run.frames[:, :, None] == np.arange(run.cell.model.sites.most_labels)).mean(axis=0)
    return float(-xlogy(shares, shares).sum() / run.cell.size)
