"""Choose a supercell. `given_supercell` reads the one that a user asks for.

A supercell is a *matrix*: three integer rows, in units of the lattice's primitive vectors. It grows along the first
`dimensions` rows of `axes`. By default these are the primitive vectors along which the crystal repeats. A caller whose
sites interact only in planes or chains gives fewer.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import lcm, prod
from typing import Any

import numpy as np
from ase.geometry import minkowski_reduce
from numpy.typing import ArrayLike

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import transform_sites
from aiida_csplattice.lattice.supercells import hermite, hnf_matrix, supercell_sites, wrap_sites

#: Tells whether a matrix may be used.
Condition = Callable[[np.ndarray], bool]

#: A cell is compact if its shortest vector is this share of the edge of a cube of its volume. 1x1x3 cubes just pass.
_COMPACT = 0.68
#: Oblique shapes that are tried for one size. Up to eight primitive cells, that is every shape.
_OBLIQUE_SHAPES = 160
#: The most nearly cubic multiples that are tried of each rectangular or symmetric unit.
_MULTIPLES = 6
#: Primitive cells in a rectangular unit. It takes 12 to stand bcc on a (111) plane.
_LARGEST_RECTANGULAR_UNIT = 12
#: Primitive cells in a unit with the lattice's full symmetry. The cubic cell of fcc has 4.
_LARGEST_SYMMETRIC_UNIT = 4
#: The cosine of an angle that counts as a right one. Lattices are symmetrised, so this is rounding alone.
_RIGHT_ANGLE = 1e-6
#: How far a size may be from the one that was asked for, as a ratio, to get a rectangular cell.
_ABOUT = 1.3


def cell_count(matrix: ArrayLike) -> int:
    """Return the number of primitive cells in a supercell."""
    return round(abs(np.linalg.det(np.asarray(matrix, dtype=float))))


def reduced(lattice: Lattice, matrix: np.ndarray, dimensions: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the same supercell with the shortest vectors along its first `dimensions`, and their lengths in Å."""
    dimensions = sum(lattice.pbc) if dimensions is None else dimensions
    vectors, change = minkowski_reduce(matrix @ lattice.cell, np.arange(3) < dimensions)
    return change @ matrix, np.linalg.norm(np.array(vectors)[:dimensions], axis=1)


def shortest_vector(lattice: Lattice, matrix: np.ndarray) -> float:
    """Return the distance in Å from a site to its nearest periodic image in a supercell."""
    return float(reduced(lattice, matrix)[1].min())


def turned(lattice: Lattice, rows: np.ndarray) -> np.ndarray:
    """Return (rotations, rows, 3): integer vectors under each of the lattice's rotations."""
    return rows @ lattice.symmetry.rotations.transpose(0, 2, 1)


def fitting_operations(
    lattice: Lattice, matrix: np.ndarray, ordering: Ordering, dimensions: int | None = None
) -> np.ndarray:
    """Return the indices of the operations that turn a supercell so that the ordering repeats with it."""
    dimensions = sum(lattice.pbc) if dimensions is None else dimensions
    in_orderings_cell = turned(lattice, matrix[:dimensions]) @ np.linalg.inv(hnf_matrix(ordering.hnf))
    return np.flatnonzero(_is_whole(in_orderings_cell).all(axis=(1, 2)))


def repeated_in(lattice: Lattice, ordering: Ordering, matrix: np.ndarray) -> Ordering:
    """Return the same crystal as an ordering of a supercell that it fits, turned if need be."""
    hnf, operation = hermite(matrix), fitting_operations(lattice, matrix, ordering)[0]
    sites = transform_sites(lattice, supercell_sites(hnf, lattice.nsites))[operation]
    return Ordering(hnf, ordering.array[wrap_sites(ordering.hnf, lattice.nsites, sites)].tobytes())


def choose_supercell(
    lattice: Lattice,
    ncells: int,
    *,
    fits: Sequence[Ordering] = (),
    is_allowed: Condition | None = None,
    axes: np.ndarray | None = None,
    dimensions: int | None = None,
) -> np.ndarray:
    """Return a supercell of exactly `ncells` primitive cells.

    In falling order of importance, it is compact, commensurate with each of the orderings `fits`, rectangular, and of
    the lattice's symmetry. If `is_allowed` refuses every shape, that is an `InputError`.
    """
    ranked = ranked_supercells(lattice, ncells, fits=fits, is_allowed=is_allowed, axes=axes, dimensions=dimensions)
    if not ranked:
        raise InputError(f"A cell of {ncells * lattice.nsites} sites is too small, whatever its shape.")
    return ranked[0]


def ranked_supercells(
    lattice: Lattice,
    ncells: int,
    *,
    fits: Sequence[Ordering] = (),
    is_allowed: Condition | None = None,
    axes: np.ndarray | None = None,
    dimensions: int | None = None,
    among: Sequence[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """Return the shapes that `choose_supercell` tries, or those `among` which to choose, with the best first."""
    space = _Space.of(lattice, axes, dimensions)
    tried = space.shapes(ncells, fits) if among is None else among
    distinct = {hermite(matrix): matrix for matrix in tried}
    allowed = [space.tidied(matrix) for matrix in distinct.values() if is_allowed is None or is_allowed(matrix)]
    return sorted(allowed, key=lambda matrix: space.merit(matrix, fits), reverse=True)


def supercell_of_about(
    lattice: Lattice,
    ncells: float,
    *,
    fits: Sequence[Ordering] = (),
    multiple_of: np.ndarray | None = None,
    is_allowed: Condition | None = None,
    axes: np.ndarray | None = None,
    dimensions: int | None = None,
) -> np.ndarray:
    """Return a compact supercell of about `ncells` primitive cells, which is rectangular where it can be.

    It is a multiple of `multiple_of`, which by default is the `common_supercell` of the orderings `fits`. It grows
    until `is_allowed` accepts it, so that condition must hold for large cells.
    """
    space = _Space.of(lattice, axes, dimensions)
    if multiple_of is None:
        multiple_of = common_supercell(lattice, fits, ncells, axes=axes, dimensions=dimensions)
    units = [space.tidied(multiple_of), *space.rectangular_units(multiple_of)]

    def merit(matrix: np.ndarray, wanted: float) -> tuple[float, ...]:
        size_error = abs(np.log(cell_count(matrix) / wanted))
        compactness = space.compactness(matrix)
        return (
            -max(size_error, np.log(_ABOUT)),
            min(compactness, _COMPACT),
            space.right_angles(matrix),
            space.is_symmetric(matrix),
            compactness - size_error,
        )

    wanted = max(ncells, 1.0)
    while True:
        tried = [space.even_multiple(unit, wanted) for unit in units]
        if allowed := [matrix for matrix in tried if is_allowed is None or is_allowed(matrix)]:
            return max(allowed, key=lambda matrix: merit(matrix, wanted))
        wanted *= 1.15


def common_supercell(
    lattice: Lattice,
    wishes: Sequence[Ordering | np.ndarray],
    most_cells: float,
    *,
    axes: np.ndarray | None = None,
    dimensions: int | None = None,
) -> np.ndarray:
    """Return the smallest supercell that the first of `wishes` repeats in, and as many more as `most_cells` allows.

    A wish is an ordering or a matrix. Where there is room, each of its orientations fits, and else one of them.
    """
    space = _Space.of(lattice, axes, dimensions)
    common = space.axes
    for place, wish in enumerate(wishes):
        matrix = hnf_matrix(wish.hnf) if isinstance(wish, Ordering) else wish
        orientations = [hnf_matrix(hnf) for hnf in sorted({hermite(rows) for rows in turned(lattice, matrix)})]
        with_all = space.intersection([common, *orientations])
        with_one = min((space.intersection([common, each]) for each in orientations), key=cell_count)
        if cell_count(with_all) <= most_cells:
            common = with_all
        elif cell_count(with_one) <= most_cells or place == 0:
            common = with_one
    return common


def extent(vectors: np.ndarray) -> float:
    """The length, area or volume that one, two or three vectors span."""
    return float(np.sqrt(abs(np.linalg.det(vectors @ vectors.T))))


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) < 1e-6


@dataclass(frozen=True, eq=False)
class _Space:
    """The supercells of a lattice that grow along the first `dimensions` rows of `axes`."""

    lattice: Lattice
    axes: np.ndarray
    dimensions: int

    @classmethod
    def of(cls, lattice: Lattice, axes: np.ndarray | None, dimensions: int | None) -> "_Space":
        axes = np.eye(3, dtype=np.int64) if axes is None else axes
        return cls(lattice, axes, sum(lattice.pbc) if dimensions is None else dimensions)

    def vectors(self, matrix: np.ndarray) -> np.ndarray:
        """The vectors in Å along which the cell has grown."""
        return matrix[: self.dimensions] @ self.lattice.cell

    def tidied(self, matrix: np.ndarray) -> np.ndarray:
        """The same supercell with its shortest vectors, right-handed."""
        matrix = reduced(self.lattice, matrix, self.dimensions)[0]
        if np.linalg.det(matrix @ self.lattice.cell) < 0:
            matrix[0] *= -1
        return matrix

    def compactness(self, tidied: np.ndarray) -> float:
        """The shortest vector over the edge of a cube of the same volume."""
        vectors = self.vectors(tidied)
        edge = extent(vectors) ** (1 / self.dimensions)
        return round(float(np.linalg.norm(vectors, axis=1).min() / edge), 6)

    def right_angles(self, tidied: np.ndarray) -> int:
        vectors = self.vectors(tidied)
        directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return sum(bool(abs(first @ second) < _RIGHT_ANGLE) for first, second in combinations(directions, 2))

    def is_symmetric(self, matrix: np.ndarray) -> bool:
        """Whether every rotation of the lattice takes the supercell to itself."""
        return bool(_is_whole(turned(self.lattice, matrix[: self.dimensions]) @ np.linalg.inv(matrix)).all())

    def merit(self, tidied: np.ndarray, fits: Sequence[Ordering]) -> tuple[Any, ...]:
        compactness = self.compactness(tidied)
        fitting = [len(fitting_operations(self.lattice, tidied, ordering, self.dimensions)) > 0 for ordering in fits]
        is_rectangular = self.right_angles(tidied) == self.dimensions * (self.dimensions - 1) // 2
        edges = np.linalg.norm(self.vectors(tidied), axis=1).sum().round(6)
        return min(compactness, _COMPACT), fitting, is_rectangular, self.is_symmetric(tidied), compactness, -edges

    def shapes(self, ncells: int, fits: Sequence[Ordering]) -> Iterator[np.ndarray]:
        """Yield supercells of exactly so many cells: even multiples of good units, and then oblique ones."""
        commons = [
            common_supercell(self.lattice, wishes, ncells, axes=self.axes, dimensions=self.dimensions)
            for wishes in (fits[:1], fits)
            if wishes
        ]
        bases = [base for base in [self.axes, *commons] if ncells % cell_count(base) == 0]
        units = [*self.symmetric_units]
        for base in bases:
            units += [self.tidied(base), *self.rectangular_units(base)]
        for unit in units:
            if ncells % cell_count(unit) == 0:
                lengths = np.linalg.norm(unit @ self.lattice.cell, axis=1)
                diagonals = self._diagonals(ncells // cell_count(unit))
                for diagonal in sorted(diagonals, key=lambda diagonal: (lengths @ diagonal).round(6))[:_MULTIPLES]:
                    yield np.diag(diagonal) @ unit
        for base in bases:
            yield from (shape @ base for shape in self._hermite_forms(ncells // cell_count(base)))

    @cached_property
    def symmetric_units(self) -> list[np.ndarray]:
        sizes = range(1, _LARGEST_SYMMETRIC_UNIT + 1)
        units = (shape @ self.axes for size in sizes for shape in self._hermite_forms(size))
        return [self.tidied(unit) for unit in units if self.is_symmetric(unit)]

    def rectangular_units(self, base: np.ndarray) -> list[np.ndarray]:
        """Small rectangular supercells of `base`, one of each shape, the smallest first."""
        base = self.tidied(base)
        origin = (0,) * self.dimensions
        steps = np.array([step for step in product(range(3, -4, -1), repeat=self.dimensions) if step > origin])
        rows = steps[np.gcd.reduce(steps, axis=1) == 1] @ base[: self.dimensions]
        lengths = np.linalg.norm(rows @ self.lattice.cell, axis=1)
        directions = rows @ self.lattice.cell / lengths[:, None]
        is_later_and_normal = np.triu(np.abs(directions @ directions.T) < _RIGHT_ANGLE)
        frames = [[row] for row in range(len(rows))]
        for _ in range(1, self.dimensions):
            frames = [
                [*frame, int(row)] for frame in frames for row in np.flatnonzero(is_later_and_normal[frame].all(0))
            ]
        by_shape: dict[tuple[float, ...], np.ndarray] = {}
        for frame in frames:
            unit = np.vstack([rows[frame], base[self.dimensions :]])
            if cell_count(unit) <= _LARGEST_RECTANGULAR_UNIT * cell_count(base):
                by_shape.setdefault(tuple(np.sort(lengths[frame]).round(6)), unit)
        return sorted(map(self.tidied, by_shape.values()), key=cell_count)

    def even_multiple(self, unit: np.ndarray, ncells: float) -> np.ndarray:
        """The multiple of `unit` whose edges come nearest to those of a cube of `ncells` cells."""
        lengths = np.linalg.norm(self.vectors(unit), axis=1).round(6)
        edge = (ncells / cell_count(unit) * lengths.prod()) ** (1 / self.dimensions)
        matrix = unit.copy()
        matrix[: self.dimensions] *= np.maximum(np.rint(edge / lengths), 1).astype(np.int64)[:, None]
        return matrix

    def intersection(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        """The smallest common supercell. Its reciprocal lattice is the sum of the reciprocal lattices."""
        scale = lcm(*map(cell_count, matrices))
        reciprocals = np.vstack([scale * (self.axes @ np.linalg.inv(matrix)).T for matrix in matrices])
        summed = hnf_matrix(hermite(np.rint(reciprocals)))
        common = hnf_matrix(hermite(np.rint(scale * np.linalg.inv(summed).T)))
        common[self.dimensions :] = np.eye(3)[self.dimensions :]
        return common @ self.axes

    def _diagonals(self, ncells: int) -> list[tuple[int, ...]]:
        """Each way to write `ncells` as a product of three numbers, with 1 along the axes that do not grow."""
        divisors = [n for n in range(1, ncells + 1) if ncells % n == 0]
        leading = (edges for edges in product(divisors, repeat=self.dimensions - 1) if ncells % prod(edges) == 0)
        return [(*edges, ncells // prod(edges), 1, 1)[:3] for edges in leading]

    def _hermite_forms(self, ncells: int) -> Iterator[np.ndarray]:
        """Yield every Hermite form of so many cells or, where there are many, a fixed random sample."""
        diagonals = self._diagonals(ncells)
        # The entries b, d and e below the diagonal (a, c, f) run up to a, a and c.
        ranges = [(a, a, c) if self.dimensions == 3 else (a, 1, 1) for a, c, _ in diagonals]
        ranges = [(1, 1, 1)] if self.dimensions == 1 else ranges
        ends = np.cumsum(np.prod(ranges, axis=1))
        for number in np.random.default_rng(0).choice(ends[-1], min(_OBLIQUE_SHAPES, ends[-1]), replace=False):
            row = int(np.searchsorted(ends, number, side="right"))
            a, c, f = diagonals[row]
            b, d, e = np.unravel_index(ends[row] - 1 - number, ranges[row])
            yield hnf_matrix((a, int(b), c, int(d), int(e), f))
