"""The orderings found so far, and the potential's hull over them."""

from collections.abc import Sequence

import numpy as np

from aiida_csplattice.hull.lower import FLAT, Hull
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice

# eV/atom. To displace another, an ordering must be lower by this much, so that the millions of equal orderings of a
# degenerate potential fail in single precision and are never looked at.
RESOLUTION = 1e-6
_HULL, _VERTEX, _PIVOT, _OFFERED, _CANONICAL = 1e-3, 6e-5, 1e-9, 4e-6, 1.5e-6  # nominal seconds


class Pool:
    """Keeps what lies within `window` eV/atom of the hull, and within the `composition` window.

    When that is more than `capacity`, the highest are dropped, and from then on the pool is complete only to `reach`
    for the lowest ordering of each composition, and to `cut` for the others. All three are negative when only the
    hull's vertices are kept.
    """

    def __init__(self, lattice: Lattice, composition: CompositionWindow, *, window: float, capacity: int) -> None:
        self.lattice, self.composition, self.capacity = lattice, composition, capacity
        self.window = self.cut = self.reach = window + FLAT if window > 0 else -RESOLUTION
        self.truncated = False
        self.orderings: list[Ordering] = []
        self.methods: list[str] = []
        self.counts = np.zeros((0, len(lattice.elements)), dtype=np.int64)
        self.energies, self.heights = np.zeros(0), np.zeros(0)
        self.hull: Hull | None = None
        self.vertices: list[Ordering] = []
        self.uncharged = 0.0  # effort that has not been charged to a budget yet
        self._vertex_rows = np.zeros(0, dtype=np.int64)

    @property
    def query_price(self) -> float:
        """The effort of finding the hull at one composition, which with many elements rivals the search itself."""
        return _PIVOT * len(self.vertices) * len(self.lattice.elements) ** 2

    def hull_energies(self, counts: np.ndarray) -> np.ndarray:
        """Return the hull's energy in eV for cells with these atom counts; infinite where the hull does not reach."""
        if self.hull is None or not len(counts):
            return np.full(len(counts), np.inf)
        atoms = counts.sum(axis=1)
        self.uncharged += self.query_price * len(counts)
        return np.nan_to_num(self.hull.energy_at(counts / atoms[:, None]) * atoms, nan=np.inf)

    def may_want(self, counts: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Return which cells are low enough to be worth adding: a quick test that needs no canonical forms."""
        if not len(counts):
            return np.zeros(0, dtype=bool)
        atoms = counts.sum(axis=1)
        leaders, group = lowest_of_each(counts, energies)
        hull = self.hull_energies(counts[leaders])
        wanted = energies <= np.minimum(hull, energies[leaders])[group] + self.cut * atoms
        wanted[leaders] = energies[leaders] <= hull + self.reach * atoms[leaders]
        return wanted

    def narrow(self, cut: float) -> None:
        """Record that orderings more than `cut` above the hull have been dropped."""
        if cut < self.cut:
            self.cut, self.truncated = max(cut, -RESOLUTION), True

    def add(self, orderings: Sequence[Ordering], energies: np.ndarray, method: str) -> list[Ordering]:
        """Take orderings in any setting with the energies of their cells, and return those that became vertices."""
        seen, fresh = set(self.orderings), dict[Ordering, float]()
        counts = element_counts(self.lattice, orderings)
        rows = np.flatnonzero(self.composition.contains(counts))
        rows = rows[self.may_want(counts[rows], energies[rows])]
        for row, ordering in zip(rows, canonical_many(self.lattice, [orderings[row] for row in rows]), strict=True):
            if ordering not in seen:
                fresh.setdefault(ordering, energies[row] * len(ordering.labels) / len(orderings[row].labels))
        self.uncharged += _OFFERED * len(orderings) + _CANONICAL * sum(len(orderings[row].labels) for row in rows)
        if not fresh:
            return []
        self.orderings += fresh
        self.methods += [method] * len(fresh)
        self.counts = np.concatenate([self.counts, element_counts(self.lattice, list(fresh))])
        self.energies = np.concatenate([self.energies, list(fresh.values())])
        self._settle(len(self.orderings) - len(fresh))
        return [vertex for vertex in self.vertices if vertex in fresh]

    def _settle(self, old: int) -> None:
        """Bring the hull and the heights up to date, and drop what is too high. The first `old` rows have heights."""
        atoms = self.counts.sum(axis=1)
        per_atom = self.energies / atoms
        leaders, group = lowest_of_each(self.counts // np.gcd.reduce(self.counts, axis=1)[:, None], per_atom)
        levels = np.full(len(leaders), np.nan)  # the hull's energy per atom, for each composition
        levels[group[:old]] = per_atom[:old] - self.heights
        unknown = leaders[np.isnan(levels)]
        levels[group[unknown]] = self.hull_energies(self.counts[unknown]) / atoms[unknown]
        below = leaders[(per_atom[leaders] < levels - FLAT) & (leaders >= old)]
        if len(below):
            members = np.concatenate([self._vertex_rows, below])
            self.hull = Hull(self.counts[members] / atoms[members, None], per_atom[members])
            self._vertex_rows = members[self.hull.vertices]
            self.vertices = [self.orderings[row] for row in self._vertex_rows]
            self.uncharged += (
                _HULL + _VERTEX * len(self.vertices) + self.query_price * (len(members) + 2 * len(self.vertices))
            )
            levels = self.hull_energies(self.counts[leaders]) / atoms[leaders]
        heights, vertices = np.maximum(per_atom - levels[group], 0.0), self._vertex_rows
        heights[vertices] = 0.0
        keep = np.flatnonzero(self._survivors(heights, leaders, vertices))
        self._vertex_rows = np.searchsorted(keep, vertices)
        self.orderings = [self.orderings[index] for index in keep]
        self.methods = [self.methods[index] for index in keep]
        self.counts, self.energies, self.heights = self.counts[keep], self.energies[keep], heights[keep]

    def _survivors(self, heights: np.ndarray, leaders: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """The vertices; then the lowest of each composition, with half of the room at most; then the lowest."""
        keep = heights <= self.window
        keep[vertices] = True
        if np.count_nonzero(keep) <= max(self.capacity, len(vertices)):
            return keep
        order = np.argsort(np.round(heights / FLAT), kind="stable")
        order = order[keep[order] & ~np.isin(order, vertices)]
        room = max(self.capacity - len(vertices), 0)
        favoured = np.isin(order, leaders)
        favoured &= np.cumsum(favoured) <= room // 2
        dropped = np.concatenate([order[favoured], order[~favoured]])[room:]
        keep[dropped] = False
        self.narrow(heights[dropped].min() - RESOLUTION)
        lost_leaders = heights[np.intersect1d(dropped, leaders)]
        self.reach = min(self.reach, lost_leaders.min(initial=np.inf) - RESOLUTION)
        return keep


def lowest_of_each(keys: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of least energy for each distinct row of `keys`, and each row's position in that answer.

    Of rows that differ by rounding alone, the first counts.
    """
    order = np.lexsort(keys.T)
    begins = np.ones(len(order), dtype=bool)
    begins[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    group = np.empty(len(order), dtype=np.int64)
    group[order] = np.cumsum(begins) - 1
    least = np.minimum.reduceat(energies[order], np.flatnonzero(begins))
    tied = np.flatnonzero(energies <= least[group] + FLAT)
    return tied[np.unique(group[tied], return_index=True)[1]], group
