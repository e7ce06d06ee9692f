"""The dual simplex method for "which mixture of these points is lowest at this composition?".

A basis is as many points as there are dimensions, whose plane no point lies below. The answer to one question is a
valid start for the next, so a question costs a few pivots where a general solver would take milliseconds to set up.
"""

import numpy as np

from aiida_csplattice.jit import kernel

_NEGATIVE = -1e-9  # weights and pivots above this are rounding errors; compositions are ratios of small integers
_GREEDY_PIVOTS = 100  # after these, Bland's rule, which is slower but cannot cycle among coplanar points


@kernel
def _project(points: np.ndarray, direction: np.ndarray, out: np.ndarray) -> None:
    for point in range(len(points)):
        total = 0.0
        for axis in range(len(direction)):
            total += points[point, axis] * direction[axis]
        out[point] = total


@kernel
def _slopes(columns: np.ndarray, direction: np.ndarray, out: np.ndarray) -> None:
    """As `_project`, for many points stored axis by axis, so that the loops vectorise."""
    for point in range(len(out)):
        out[point] = columns[0, point] * direction[0]
    for axis in range(1, len(direction)):
        for point in range(len(out)):
            out[point] += columns[axis, point] * direction[axis]


@kernel
def _pivot(columns: np.ndarray, heights: np.ndarray, inverse: np.ndarray, row: int, slopes: np.ndarray) -> int:
    """Tilt the plane about the basis without `row` until it meets a point, and return that; -1 if there is none.

    `heights` above the plane and the `inverse` of the basis are updated.
    """
    _slopes(columns, inverse[row], slopes)
    entering, step = -1, np.inf
    for point in range(len(slopes)):
        # The test that rarely holds comes first: the sign of a slope is a branch that cannot be predicted.
        if max(heights[point], 0.0) < step * -slopes[point] and slopes[point] < _NEGATIVE:
            entering, step = point, max(heights[point], 0.0) / -slopes[point]
    if entering < 0:
        return -1
    for point in range(len(slopes)):
        heights[point] += step * slopes[point]
    size = len(inverse)
    for axis in range(size):
        inverse[row, axis] /= slopes[entering]
    for other in range(size):
        if other != row:
            weight = 0.0
            for axis in range(size):
                weight += inverse[other, axis] * columns[axis, entering]
            for axis in range(size):
                inverse[other, axis] -= weight * inverse[row, axis]
    return entering


@kernel
def _first_basis(columns: np.ndarray, heights: np.ndarray, inverse: np.ndarray, basis: np.ndarray) -> bool:
    """Tilt a plane that is below all points until it rests on a full basis. False if the points span too little."""
    slopes = np.empty(len(heights))
    for row in range(len(basis)):
        for axis in range(len(basis)):
            inverse[row, axis] = 1.0 if axis == row else 0.0
    for row in range(len(basis)):
        for _ in range(2):
            basis[row] = _pivot(columns, heights, inverse, row, slopes)
            if basis[row] >= 0:
                break
            for axis in range(len(basis)):
                inverse[row, axis] = -inverse[row, axis]
        if basis[row] < 0:
            return False
    return True


@kernel
def lowest_mixtures(
    points: np.ndarray, energies: np.ndarray, queries: np.ndarray, bases: np.ndarray, weights: np.ndarray
) -> None:
    """Write the lowest mixture for each query to `bases` and `weights`; weights are NaN where there is no mixture.

    Points and queries are in coordinates of their linear span, and `energies` must not be negative.
    """
    size, columns = points.shape[1], points.T.copy()
    basis, inverse = np.zeros(size, np.int64), np.empty((size, size))
    heights, slopes = energies.copy(), np.empty(len(points))
    spanning = True
    for query in range(len(queries)):
        if query % 64 == 0:  # start afresh before rounding errors add up
            heights = energies.copy()
            spanning = _first_basis(columns, heights, inverse, basis)
        inside, pivots = spanning, 0
        while inside:
            _project(inverse, queries[query], weights[query])
            row = -1
            for other in range(size):
                if weights[query, other] < _NEGATIVE and (
                    row < 0
                    or (weights[query, other] < weights[query, row] and pivots < _GREEDY_PIVOTS)
                    or (basis[other] < basis[row] and pivots >= _GREEDY_PIVOTS)
                ):
                    row = other
            if row < 0:
                break
            entering = _pivot(columns, heights, inverse, row, slopes)
            inside = entering >= 0
            if inside:
                basis[row] = entering
            pivots += 1
            if pivots > 1000 * _GREEDY_PIVOTS:
                raise ArithmeticError("The hull's linear program does not converge.")
        for row in range(size):
            bases[query, row] = max(basis[row], 0)
            if not inside:
                weights[query, row] = np.nan


@kernel
def depths_below_others(points: np.ndarray, energies: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Write how far each chosen point is below the hull of the others; infinite if they cannot make its composition.

    The point is lifted above all the others, so that a mixture holds it only if there is none without it.
    """
    bases, weights = np.empty((1, points.shape[1]), np.int64), np.empty((1, points.shape[1]))
    lifted, top = energies.copy(), 1.0
    for energy in energies:
        top = max(top, 2 * energy)
    for row in range(len(chosen)):
        point = chosen[row]
        lifted[point] = top
        lowest_mixtures(points, lifted, points[point : point + 1], bases, weights)
        lifted[point], out[row] = energies[point], 0.0
        for corner in range(points.shape[1]):
            if not weights[0, corner] <= -_NEGATIVE:
                rise = energies[bases[0, corner]] - energies[point]
                out[row] += np.inf if bases[0, corner] == point else weights[0, corner] * rise
