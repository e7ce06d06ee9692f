"""The lower convex hull of energy over composition, in any dimension."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice.hull.simplex import depths_below_others, lowest_mixtures

FLAT = 1e-9  # eV/atom; a point that is not this far below the rest lies on a facet and is no vertex
NEAR_STABLE = 1e-3  # eV/atom; the paper's allowance for the noise of a k-mesh
_OFF_SPAN = 1e-8  # compositions are ratios of small integers, so any real distance from a subspace is far larger
_SAMPLE = 256  # points whose facets are used to discard others
_QHULL_RANK = 4  # beyond four elements there are too many facets to list


@dataclass(frozen=True, eq=False)
class Facets:
    """Simplices of a hull: their `vertices` (indices of points), and the `chemical_potentials` in eV per element
    that put those at zero."""

    vertices: np.ndarray
    chemical_potentials: np.ndarray

    def __len__(self) -> int:
        return len(self.vertices)


class Hull:
    """The lower hull of points with `compositions` (N, elements) in atom fractions and `energies` in eV/atom.

    The hull lives in whatever space the compositions span, so one point, one edge and coplanar points are all fine.
    Methods take compositions (M, elements), and answer NaN outside the region that the points cover.
    """

    def __init__(self, compositions: ArrayLike, energies: ArrayLike) -> None:
        self.compositions = np.atleast_2d(np.asarray(compositions, dtype=float))
        self.energies = np.asarray(energies, dtype=float).ravel()
        if not 0 < len(self.energies) == len(self.compositions):
            raise ValueError("A hull needs at least one point, and one energy for each composition.")
        if not (np.isfinite(self.energies).all() and np.isfinite(self.compositions).all()):
            raise ValueError("A hull needs finite compositions and energies.")
        _, sizes, axes = np.linalg.svd(self.compositions, full_matrices=False)
        self._axes = axes[sizes > _OFF_SPAN].T
        self._points = np.ascontiguousarray(self.compositions @ self._axes)
        # Taking out the linear part keeps the digits that matter when total energies are thousands of eV.
        residuals = self.energies - self._points @ np.linalg.lstsq(self._points, self.energies, rcond=None)[0]
        self._heights = residuals - residuals.min()

    @classmethod
    def from_cells(cls, counts: ArrayLike, energies: ArrayLike) -> "Hull":
        """Build the hull from atom counts (N, elements) and the energies of whole cells."""
        atoms = np.sum(counts, axis=1)
        return cls(np.asarray(counts) / atoms[:, None], np.asarray(energies) / atoms)

    @property
    def rank(self) -> int:
        """The number of vertices of a facet: one more than the dimension of the composition space."""
        return self._axes.shape[1]

    @cached_property
    def vertices(self) -> np.ndarray:
        """The indices of the stable points, ascending. Of equal points, the first counts."""
        return self._touching[self._depths(self._touching, self._touching) > FLAT]

    @cached_property
    def end_members(self) -> np.ndarray:
        """The vertices at the corners of the composition range: the pure elements, where the data has them."""
        vertices = self.vertices
        pure = vertices[self.compositions[vertices].max(axis=1) > 1 - _OFF_SPAN]
        if len(pure) == np.count_nonzero(self.compositions.any(axis=0)):
            return pure
        return vertices[np.isinf(self._depths(vertices, vertices))]

    def decompose(self, compositions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices (M, rank) that each composition separates into, and their shares of its atoms."""
        return self._mixtures(self.vertices, compositions)

    def energy_at(self, compositions: ArrayLike) -> np.ndarray:
        """Return the hull's energy in eV/atom."""
        return self._mixture_energies(self._touching, compositions)

    def above(self, compositions: ArrayLike | None = None, energies: ArrayLike | None = None) -> np.ndarray:
        """Return the height above the hull in eV/atom, negative below it; by default, of the hull's own points."""
        if compositions is None:
            heights = self.energies - self.energy_at(self.compositions)
            return np.where(heights > FLAT, heights, 0.0)
        return np.asarray(energies, dtype=float) - self.energy_at(compositions)

    def formation(self, compositions: ArrayLike | None = None, energies: ArrayLike | None = None) -> np.ndarray:
        """Return energies in eV/atom relative to the lowest mixture of end members; by default, the hull's own."""
        if compositions is None:
            compositions, energies = self.compositions, self.energies
        return np.asarray(energies, dtype=float) - self._mixture_energies(self.end_members, compositions)

    def margins(self) -> np.ndarray:
        """Return how far each of `vertices` is below the hull of all other points, in eV/atom.

        It is infinite where nothing else has the vertex's composition, alone or mixed.
        """
        return np.maximum(self._depths(self.vertices, np.arange(len(self.energies))), 0.0)

    def tangents(self, compositions: ArrayLike) -> np.ndarray:
        """Return chemical potentials (M, elements) of a facet that holds each composition."""
        simplices, weights = self._mixtures(self._touching, compositions)
        return np.where(np.isnan(weights[:, :1]), np.nan, self._planes(simplices))

    def facets(self, limit: int = 20_000, seed: int = 0) -> Facets:
        """Return the facets, or a seeded sample of at most `limit` if there are more, or more than four elements."""
        rng = np.random.default_rng(seed)
        simplices = self._every_simplex() if self.rank <= _QHULL_RANK else None
        if simplices is None:
            simplices = self._sampled_simplices(limit, rng)
        simplices = np.unique(np.sort(simplices, axis=1), axis=0)
        if len(simplices) > limit:
            simplices = simplices[np.sort(rng.permutation(len(simplices))[:limit])]
        return Facets(simplices, self._planes(simplices))

    @cached_property
    def _touching(self) -> np.ndarray:
        """The points on the hull, one for each composition."""
        order = np.argsort(np.round(self.energies / FLAT), kind="stable")
        left = order[np.unique(self.compositions[order].round(10) + 0.0, axis=0, return_index=True)[1]]
        while True:
            before, stride = len(left), len(left) // _SAMPLE
            if stride < 2:
                break
            support = np.unique(self._mixtures(left, self.compositions[left[::stride]])[0])
            left = left[~(self.energies[left] - self._mixture_energies(support, self.compositions[left]) > FLAT)]
            if len(left) > 0.8 * before:
                break
        return np.sort(left[~(self.energies[left] - self._mixture_energies(left, self.compositions[left]) > FLAT)])

    def _mixtures(self, members: np.ndarray, compositions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        wanted = np.asarray(compositions, dtype=float).reshape(-1, len(self._axes))
        queries = np.ascontiguousarray(wanted @ self._axes)
        bases, weights = np.empty(queries.shape, np.int64), np.empty(queries.shape)
        lowest_mixtures(self._points[members], self._heights[members], queries, bases, weights)
        weights[~(np.abs(queries @ self._axes.T - wanted).max(axis=1) <= _OFF_SPAN)] = np.nan
        weights[weights < _OFF_SPAN] = 0.0
        return members[bases], weights / weights.sum(axis=1, keepdims=True)

    def _mixture_energies(self, members: np.ndarray, compositions: ArrayLike) -> np.ndarray:
        simplices, weights = self._mixtures(members, compositions)
        return (weights * self.energies[simplices]).sum(axis=1)

    def _depths(self, chosen: np.ndarray, members: np.ndarray) -> np.ndarray:
        """How far each chosen one of the ascending `members` is below the hull of the other members."""
        depths = np.empty(len(chosen))
        depths_below_others(self._points[members], self._heights[members], np.searchsorted(members, chosen), depths)
        return np.nan_to_num(depths, nan=np.inf, posinf=np.inf)

    def _planes(self, simplices: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._points[simplices], self.energies[simplices][..., None])[..., 0] @ self._axes.T

    def _every_simplex(self) -> np.ndarray | None:
        from scipy.spatial import ConvexHull, QhullError

        vertices = self.vertices
        if len(vertices) == self.rank:
            return vertices[None, :]
        centred = self.compositions[vertices] - self.compositions[vertices].mean(axis=0)
        flat = centred @ np.linalg.svd(centred, full_matrices=False)[2][: self.rank - 1].T
        heights = self._heights[vertices] / max(self._heights[vertices].max(), FLAT)
        # A point high above the middle gives the hull a volume however flat the data is.
        apex = np.append(np.zeros(self.rank - 1), 10.0)
        try:
            solid = ConvexHull(np.vstack([np.column_stack([flat, heights]), apex]), qhull_options="Qt")
        except QhullError:
            return None
        lower = (solid.equations[:, -2] < -_OFF_SPAN) & (solid.simplices < len(vertices)).all(axis=1)
        simplices = vertices[solid.simplices[lower]]
        return simplices[np.abs(np.linalg.det(self._points[simplices])) > 1e-13]

    def _sampled_simplices(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Facets at random compositions near each vertex in turn, so that small ones are met as often as large."""
        corners = self.compositions[self.vertices]
        anchors = np.resize(rng.permutation(len(corners)), count)
        partners = corners[rng.integers(len(corners), size=(count, self.rank))].mean(axis=1)
        shares = rng.random((count, 1)) ** 3
        return self.decompose((1 - shares) * corners[anchors] + shares * partners)[0]
