"""The shapes of branches as plain arrays, and the compiled search for their common tangent.

A shape is a plane with a bend. The bend has `rows`, each of two numbers and a vector, and is of one of two kinds:

- *Parabolas.* A row is a curvature, a radius and an axis. Along the axis, φ is a parabola up to the radius, and a line
  beyond.
- *Excitations.* A row is the logarithm of their number per site, an unused number, and their slopes. They lower φ by
  their density D while that is dilute, and by only the logarithm of D beyond.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aiida_csplattice.jit import kernel

#: Up to so many excitations per site, a ground state's are taken as independent of each other.
DILUTE = 5e-4
#: The lowest φ is replaced by a smooth minimum, as in a system of so many sites. These are taken in turn.
_SYSTEM_SIZES = 10.0 ** np.arange(2, 10)
#: Newton's steps for one size end when the phases have the composition to within this.
_LEVER_ERROR, _MOST_STEPS = 1e-8, 60
_LINE_STEPS = 60


class Shapes(NamedTuple):
    """Some branches. Branch b has the `rows` from ``first[b]`` to ``first[b + 1]``."""

    origins: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    has_excitations: np.ndarray
    first: np.ndarray
    rows: np.ndarray


class Shape(NamedTuple):
    """One branch: φ is ``level + slopes @ (conditions - origin)``, less the bend."""

    origin: np.ndarray
    level: float
    slopes: np.ndarray
    has_excitations: bool
    rows: np.ndarray

    def at(self, conditions: np.ndarray) -> tuple[float, np.ndarray]:
        """Return φ and its slopes."""
        step, slopes = conditions - self.origin, self.slopes.copy()
        bend = _bend(self.rows, self.has_excitations, step, slopes, np.zeros((len(step), len(step))))
        return self.level + self.slopes @ step - bend, slopes


def joined(shapes: Sequence[Shape]) -> Shapes:
    """Put shapes together for `highest_plane`."""
    origins, levels, slopes, has_excitations, rows = zip(*shapes, strict=True)
    first = np.cumsum([0, *map(len, rows)])
    flags = np.array(has_excitations)
    return Shapes(
        np.array(origins), np.array(levels, dtype=float), np.array(slopes), flags, first, np.concatenate(rows)
    )


@kernel
def _dot(row: np.ndarray, step: np.ndarray) -> float:
    total = 0.0
    for i in range(len(step)):
        total += row[i] * step[i]
    return total


@kernel
def log_density(rows: np.ndarray, conditions: np.ndarray) -> float:
    """Return the logarithm of the number of excitations per site."""
    highest, total = -np.inf, 0.0
    for row in rows:
        highest = max(highest, row[0] - _dot(row[2:], conditions))
    for row in rows:
        total += math.exp(row[0] - _dot(row[2:], conditions) - highest)
    return highest + math.log(total)


@kernel
def _add(slopes: np.ndarray, curvature: np.ndarray, vector: np.ndarray, along: float, across: float) -> None:
    for i in range(len(vector)):
        slopes[i] += along * vector[i]
        for j in range(len(vector)):
            curvature[i, j] += across * vector[i] * vector[j]


@kernel
def _bend(
    rows: np.ndarray, has_excitations: bool, step: np.ndarray, slopes: np.ndarray, curvature: np.ndarray
) -> float:
    """Return how far φ is below its plane. Add what that changes to `slopes`, and to an estimate of the `curvature`."""
    if has_excitations:
        logarithm = log_density(rows, step)
        excess = logarithm - math.log(DILUTE)
        density = DILUTE * math.exp(min(excess, 0.0))
        for row in rows:
            number = density * math.exp(row[0] - _dot(row[2:], step) - logarithm)
            _add(slopes, curvature, row[2:], number, number)
        return density * (1 + max(excess, 0.0))
    bend = 0.0
    for row in rows:
        along = _dot(row[2:], step)
        trusted = min(max(along, -row[1]), row[1])
        bend += row[0] * trusted * (along - trusted / 2)
        _add(slopes, curvature, row[2:], -row[0] * trusted, row[0] if trusted == along else 0.0)
    return bend


@kernel
def _mixture(
    shapes: Shapes, conditions: np.ndarray, size: float, amounts: np.ndarray, slopes: np.ndarray, curvature: np.ndarray
) -> None:
    """Find the phases' `amounts` in a system of `size` sites, and the `slopes` and the `curvature` of its φ."""
    count, width = shapes.slopes.shape
    own_slopes, own_curvatures, step = np.zeros((count, width)), np.zeros((count, width, width)), np.zeros(width)
    lowest = np.inf
    for b in range(count):
        for i in range(width):
            step[i] = conditions[i] - shapes.origins[b, i]
            own_slopes[b, i] = shapes.slopes[b, i]
        rows = shapes.rows[shapes.first[b] : shapes.first[b + 1]]
        bend = _bend(rows, shapes.has_excitations[b], step, own_slopes[b], own_curvatures[b])
        amounts[b] = shapes.levels[b] + _dot(shapes.slopes[b], step) - bend
        lowest = min(lowest, amounts[b])
    total = 0.0
    for b in range(count):
        amounts[b] = math.exp(-size * (amounts[b] - lowest))
        total += amounts[b]
    for i in range(width):
        slopes[i] = 0.0
        for b in range(count):
            slopes[i] += amounts[b] / total * own_slopes[b, i]
    for b in range(count):
        amounts[b] /= total
    for i in range(width):
        for j in range(width):
            curvature[i, j] = 0.0
            for b in range(count):
                between = (own_slopes[b, i] - slopes[i]) * (own_slopes[b, j] - slopes[j])
                curvature[i, j] += amounts[b] * (own_curvatures[b, i, j] + size * between)


@kernel
def _newton_step(curvature: np.ndarray, step: np.ndarray) -> None:
    """Solve for a step in h by elimination, in place. `step` begins as the miss, and index 0 belongs to β."""
    width = len(step)
    for i in range(1, width):
        curvature[i, i] = curvature[i, i] * (1 + 1e-13) + 1e-9
    for i in range(1, width):
        for below in range(i + 1, width):
            factor = curvature[below, i] / curvature[i, i]
            step[below] -= factor * step[i]
            for j in range(i, width):
                curvature[below, j] -= factor * curvature[i, j]
    for i in range(width - 1, 0, -1):
        for j in range(i + 1, width):
            step[i] -= curvature[i, j] * step[j]
        step[i] /= curvature[i, i]


@kernel
def highest_plane(shapes: Shapes, conditions: np.ndarray, x: np.ndarray, furthest: float, amounts: np.ndarray) -> None:
    """Move h within `conditions`, by no more than `furthest`, until the stable phases have the composition `x`.

    That maximises βG, which is concave in h. Each of Newton's steps is lengthened or shortened until βG is nearly level
    along it. `x` begins with a 0, in the place of β.
    """
    width = len(conditions)
    start, trial, step = conditions.copy(), conditions.copy(), np.zeros(width)
    slopes, curvature = np.zeros(width), np.zeros((width, width))
    for size in _SYSTEM_SIZES:
        for _ in range(_MOST_STEPS):
            _mixture(shapes, conditions, size, amounts, slopes, curvature)
            miss, longest = 0.0, np.inf
            for i in range(1, width):
                step[i] = x[i] + slopes[i]
                miss = max(miss, abs(step[i]))
            if miss < max(_LEVER_ERROR, 1e-14 * size):
                break
            _newton_step(curvature, step)
            for i in range(1, width):
                room = furthest - math.copysign(1.0, step[i]) * (conditions[i] - start[i])
                longest = min(longest, room / (abs(step[i]) + 1e-300))
            rise = _dot(step, x) + _dot(step, slopes)
            if longest < 1e-14 or rise <= 0:
                break

            low, high, length = 0.0, np.inf, min(1.0, longest)
            for _ in range(_LINE_STEPS):
                for i in range(width):
                    trial[i] = conditions[i] + length * step[i]
                _mixture(shapes, trial, size, amounts, slopes, curvature)
                remaining = _dot(step, x) + _dot(step, slopes)
                if abs(remaining) < 0.3 * rise or (remaining > 0 and length >= longest):
                    break
                low, high = (length, high) if remaining > 0 else (low, length)
                length = min(4 * length, longest) if high == np.inf else (low + high) / 2 if low else high / 8
            for i in range(width):
                conditions[i] = trial[i]
    _mixture(shapes, conditions, _SYSTEM_SIZES[-1], amounts, slopes, curvature)
