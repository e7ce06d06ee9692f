"""Whether two states are the same phase, and the difference of their grand potentials if they are."""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.thermo.phases.state import LatticeState, Order, State, scale_at
from aiida_csplattice.thermo.sampling.order import DISORDERED

#: States whose `width` is above this are too far apart to say anything about.
LONGEST_LINK = 0.1
#: Two states are the same phase if the residual of their difference is below so many standard deviations.
_SAME_PHASE = 3.0
#: How well covariances predict a change of the slopes, as a share of it. That is their own error, and curvature.
_PREDICTION_ERROR = 0.3
#: The error of the interpolation between two states that remains with exact covariances, as a share of their width.
_INTERPOLATION_ERROR = 0.01
#: The same for a path on which the atoms freeze, and which is therefore not reversible.
_FROZEN_ERROR = 0.2
#: A state with this share of its variance in Bragg peaks is too far from a transition to be linked across it.
_STRONG_ORDER = 0.75


class Difference(NamedTuple):
    """φ of a second state less that of a first. `own_error` is that of the interpolation, apart from their noise."""

    value: float
    noise: np.ndarray
    own_error: float


def width(first: State, second: State) -> float:
    """Return how unlike two states are: the mean log ratio of their weights, per site, summed over both."""
    return float((second.conditions - first.conditions) @ (first.slopes - second.slopes))


def separation(first: State, second: State) -> float:
    """Return how far apart two states would be at the same conditions, in standard deviations of a cell."""
    return _residual(first, second, 0.0)


def _skips_a_transition(ordered: State, other: State) -> bool:
    """Domain walls hide an order and cost little energy, so such a state would pass for one with the full order."""
    is_strong = ordered.order.symmetry != DISORDERED and ordered.order.share > _STRONG_ORDER
    return is_strong and other.order.symmetry == DISORDERED


def are_one_phase(first: State, second: State) -> bool:
    """Whether the slopes change from one state to the other as their covariances predict, with no jump.

    That includes a continuous transition. But states of different symmetry get no allowance for the error of the
    prediction, since a small jump between them is likely.
    """
    if first.source is not second.source:
        return False
    if _skips_a_transition(first, second) or _skips_a_transition(second, first):
        return False
    step = second.conditions - first.conditions
    predicted_width = step @ (first.covariance + second.covariance) @ step / 2
    if max(predicted_width, width(first, second)) > LONGEST_LINK:
        return False
    is_alike = first.order.symmetry == second.order.symmetry
    allowance = _PREDICTION_ERROR**2 * predicted_width if is_alike else 0.0
    return _residual(first, second, allowance) < _SAME_PHASE


def is_blind_to(state: LatticeState, order: Order) -> bool:
    """Whether a state may seem disordered only because its cell does not fit an order that is beyond doubt."""
    is_sure = order.symmetry != DISORDERED and not (order.is_undecided or order.is_frozen)
    return is_sure and state.order.symmetry == DISORDERED and not order.symmetry.fits(state.end.cell)


def difference(first: State, second: State) -> Difference:
    """Integrate the slope of φ along the line between two states of one phase.

    The curvature is taken to change exponentially from one to the other, as it does where a species is dilute.
    """
    step = second.conditions - first.conditions
    drop = width(first, second)
    rare = 0.1 * abs(drop) / min(first.size, second.size) ** 0.5 + 1e-12  # a curvature that a run may not have seen
    at_first, at_second = (step @ state.covariance @ step + rare for state in (first, second))
    growth = np.log(at_second / at_first)
    is_level = abs(growth) < 1e-3
    centre = 0.5 if is_level else 1 / -np.expm1(-growth) - 1 / growth  # where on the line the slope drops, on average
    value = centre * (step @ first.slopes) + (1 - centre) * (step @ second.slopes)

    growth_error = np.sqrt(2 / first.samples + 2 / second.samples)
    predicted_drop = at_first if is_level else (at_second - at_first) / growth
    errors = [drop * growth_error / 12, drop * _INTERPOLATION_ERROR, (drop - predicted_drop) / 12]
    if first.order.is_frozen or second.order.is_frozen:
        errors.append(drop * _FROZEN_ERROR)
    if first.order.symmetry != second.order.symmetry:
        errors.append(1 / first.size)  # a cell counts each variant of an order, and a free energy here counts one
    noise = (centre * first.noise + (1 - centre) * second.noise) @ step
    return Difference(float(value), noise, float(np.linalg.norm(errors)))


def distance_in_deviations(offset: np.ndarray, covariance: np.ndarray, conditions: np.ndarray, size: float) -> float:
    """Return an offset of the slopes in standard deviations of a cell, to which one atom or one kT is added."""
    scale = scale_at(conditions)
    spread = scale @ covariance @ scale.T + np.eye(len(scale)) / size
    scaled = scale @ offset
    return float(np.sqrt(size * scaled @ np.linalg.solve(spread, scaled)))


def _residual(first: State, second: State, allowance: float) -> float:
    covariance = (first.covariance + second.covariance) / 2
    offset = second.slopes - first.slopes + covariance @ (second.conditions - first.conditions)
    size = min(first.size, second.size)
    middle = (first.conditions + second.conditions) / 2
    return distance_in_deviations(offset, covariance, middle, size) / np.sqrt(1 + size * allowance)
