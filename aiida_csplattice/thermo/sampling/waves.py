"""The wave vectors that fit a cell, and which of them symmetry relates."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from aiida_csplattice.lattice.parent import Lattice

#: Wave vectors up to this many times the shortest count as the shortest, so that a nearly cubic cell has three pairs.
_NEARLY_SHORTEST = 1.2


@dataclass(frozen=True, eq=False)
class Waves:
    """A cell's wave vectors, in the order of a Fourier transform. A *star* is a set that the point group relates."""

    period: int
    numerators: np.ndarray  #: (waves, 3) in reciprocal primitive vectors, times the `period`
    star: np.ndarray  #: (waves,) the star of each
    stars: np.ndarray  #: (stars, 3) one wave vector of each, in reciprocal primitive vectors
    beside: np.ndarray  #: (steps, waves) the wave vectors that are one shortest step from each

    @classmethod
    def of_cell(
        cls, lattice: Lattice, matrix: np.ndarray, dimensions: int, shape: tuple[int, ...], to_grid: np.ndarray
    ) -> Self:
        """Return the waves of a supercell whose points lie at ``point @ to_grid`` in an array of `shape`."""
        period = int(np.lcm.reduce(shape))
        grid = np.indices(shape).reshape(3, -1).T
        numerators = grid * (period // np.array(shape)) @ to_grid.T % period

        box = (period,) * 3
        images = [numerators @ rotation % period for rotation in lattice.symmetry.rotations]
        least_image = np.min([np.ravel_multi_index(tuple(image.T), box) for image in images], axis=0)
        keys, star = np.unique(least_image, return_inverse=True)
        stars = np.transpose(np.unravel_index(keys, box)) / period

        steps = np.array([step for step in product((-1, 0, 1), repeat=dimensions) if any(step)])
        lengths = np.linalg.norm(steps @ np.linalg.pinv(matrix[:dimensions] @ lattice.cell).T, axis=1)
        shortest = steps[lengths < _NEARLY_SHORTEST * lengths.min()] @ np.linalg.inv(matrix).T[:dimensions]
        shifts = np.rint(shortest @ np.linalg.inv(to_grid).T * shape).astype(np.int64)
        beside = np.ravel_multi_index(tuple((grid + shifts[:, None]).T), shape, mode="wrap").T
        return cls(period, numerators, star, stars, beside)

    def sum_by_star(self, values: np.ndarray) -> np.ndarray:
        """Sum a value of each wave vector over each star."""
        return np.bincount(self.star, values)

    def star_of(self, vector: np.ndarray) -> int | None:
        """Return the star that another cell lists as `vector`, or None if it does not fit this one."""
        same = np.flatnonzero(np.abs(self.stars - vector).max(axis=1) < 1e-9)
        return int(same[0]) if len(same) else None
