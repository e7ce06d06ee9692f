"""How the sweep divides the sites of a supercell. This depends on the lattice and the size, not on the potential.

The *outer* sites come first and are walked as a tree. The labellings of the *lane* sites lie side by side in vectors,
to be bounded together. Those of the *tail* sites form a row, which is evaluated only for lanes that pass the bound.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import Hnf, site_indices, supercell_permutations, supercell_sites
from aiida_csplattice.search.fold import active_sites, slots_of
from aiida_csplattice.search.simd import WIDE, padded

# Labellings of the lanes and of the tail. More spread the cost of a node further, but leave fewer outer sites for
# symmetry to act on, and take longer to tabulate.
_MOST_LABELLINGS = 256
_MOST_WITH_CHAINS = 64
_SHARE = 4  # lanes and tail each take one site in this many


class Shape(NamedTuple):
    """The layout as kernels read it. Sites are numbered in the order outer, lane, tail, and site s has ``radix[s]``
    labels. Lanes and rows are padded to whole vectors with copies of their first entry.

    A row is a table of high by `low` entries; `indicators` (low sites, labels, low) marks each label in the low part.
    Compositions are followed through a graph: outer labels `step` from node 0 to a node of the last level, which is
    at least `first_leaf`; a lane leads on to the `middle` node, and the tail to the `final` composition. Padding leads
    to one more middle node and composition, which nothing wants.
    """

    outer: int
    radix: np.ndarray
    lane_labels: np.ndarray
    tail_labels: np.ndarray
    low: int
    indicators: np.ndarray
    step: np.ndarray
    first_leaf: int
    middle: np.ndarray
    final: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """The `shape` for supercells of `ncells` cells, their active `sites` in order, which of those are of one `kind`,
    and the atom `counts` of each composition."""

    ncells: int
    sites: np.ndarray
    kinds: np.ndarray
    shape: Shape
    counts: np.ndarray


@lru_cache(maxsize=64)
def build_layout(lattice: Lattice, ncells: int, with_chains: bool) -> Layout:
    """Return the layout for all supercells of one size. Sites that allow the same species are kept together."""
    sites = active_sites(lattice, ncells)
    kinds = np.array([lattice.allowed.index(site) for site in lattice.allowed])[sites % lattice.nsites]
    sites, kinds = sites[np.argsort(kinds, kind="stable")], np.sort(kinds)
    radix = np.array([len(lattice.allowed[kind]) for kind in kinds], dtype=np.int64)
    most = _MOST_WITH_CHAINS if with_chains else _MOST_LABELLINGS
    tail = len(radix) - _group_size(radix[::-1], most, len(radix) // _SHARE)
    outer = tail - _group_size(radix[:tail][::-1], most, len(radix) // _SHARE)
    lane_labels, real_lanes = _labellings(radix[outer:tail])
    tail_labels, real_tails, indicators = _row(radix[tail:], lattice.element_index.shape[1])

    atoms = (lattice.element_index[:, :, None] == np.arange(len(lattice.elements))).astype(np.int64)
    counts = ncells * np.delete(atoms[:, 0], lattice.active, axis=0).sum(axis=0, keepdims=True)
    steps, first_leaf = [np.zeros((0, atoms.shape[1]), dtype=np.int64)], 0
    for kind, labels in zip(kinds[:outer], radix[:outer], strict=True):
        first_leaf += len(counts)
        counts, step = _advance(counts, atoms[kind, np.minimum(np.arange(atoms.shape[1]), labels - 1)])
        steps.append(step + first_leaf)
    counts, middle = _advance(counts, atoms[kinds[outer:tail], lane_labels].sum(axis=1))
    middle[:, ~real_lanes] = len(counts)
    counts, final = _advance(counts, atoms[kinds[tail:], tail_labels].sum(axis=1))
    final[:, ~real_tails] = len(counts)
    final = np.vstack([final, np.full(len(tail_labels), len(counts))])
    low = indicators.shape[2]
    shape = Shape(outer, radix, lane_labels, tail_labels, low, indicators, np.vstack(steps), first_leaf, middle, final)
    return Layout(ncells, sites, kinds, shape, counts)


@lru_cache(maxsize=4096)
def symmetries(lattice: Lattice, hnf: Hnf) -> np.ndarray:
    """Return the supercell's permutations of its active sites but for the identity, the pure translations first."""
    ncells = hnf[0] * hnf[2] * hnf[5]
    sites = active_sites(lattice, ncells)
    translations = site_indices(hnf, lattice.nsites, supercell_sites(hnf, lattice.nsites)[sites])
    every = supercell_permutations(lattice, hnf)[:, sites]
    # A translation is fixed by where it takes the first site.
    others = every[(every != translations[every[:, 0] // lattice.nsites]).any(axis=1)]
    return slots_of(sites, ncells * lattice.nsites)[np.vstack([translations[1:], others])].astype(np.int16)


def _group_size(radix: np.ndarray, most_labellings: int, most_sites: int) -> int:
    return int(np.count_nonzero(np.cumprod(radix[:most_sites], dtype=float) <= most_labellings))


def _every(radix: np.ndarray) -> np.ndarray:
    return np.indices(tuple(radix)).reshape(len(radix), radix.prod()).T


def _labellings(radix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every labelling, padded to whole vectors, and which entries are not padding."""
    every = _every(radix)
    labels = np.zeros((padded(len(every)), len(radix)), dtype=np.int64)
    labels[: len(every)] = every
    return labels, np.arange(len(labels)) < len(every)


def _row(radix: np.ndarray, most_labels: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay out the tail's labellings, with as few low sites as fill a vector."""
    high = len(radix) - min(len(radix), _group_size(radix[::-1], WIDE - 1, len(radix)) + 1)
    highs, (lows, real) = _every(radix[:high]), _labellings(radix[high:])
    labels = np.hstack([np.repeat(highs, len(lows), axis=0), np.tile(lows, (len(highs), 1))])
    indicators = lows.T[:, None, :] == np.arange(most_labels)[:, None]
    return np.ascontiguousarray(labels), np.tile(real, len(highs)), np.ascontiguousarray(indicators, dtype=np.float32)


def _advance(counts: np.ndarray, additions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sums of a row of `counts` and one of `additions`, and which of them each pair gives."""
    least = counts.min(axis=0)
    counts = counts - least
    extents = counts.max(axis=0) + additions.max(axis=0) + 1
    codes = np.add.outer(np.ravel_multi_index(counts.T, extents), np.ravel_multi_index(additions.T, extents))
    distinct, index = np.unique(codes, return_inverse=True)
    return np.column_stack(np.unravel_index(distinct, extents)) + least, index.reshape(codes.shape)
