"""The range of compositions that a potential's training data span. Beyond it, energies are extrapolated."""

from dataclasses import replace

import numpy as np
from scipy.spatial import ConvexHull

from aiida_csplattice.formulas import formula
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.constraints import distinct_rows, whole_row
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice

_DIGITS = 1e6  # a face of the range becomes a row of integers up to this, rounded outwards
_MOST_RANK = 6  # in more dimensions the faces are too many, and only each element's range is kept
_FLAT = 1e-7
_NAMED = 6


def are_in_range(corners: np.ndarray | None, counts: np.ndarray) -> np.ndarray:
    """Return whether each of the atom `counts` is a mixture of the `corners`. With no corners, all are."""
    if corners is None or not len(counts):
        return np.ones(len(counts), dtype=bool)
    return np.isfinite(Hull(corners, np.zeros(len(corners))).energy_at(counts / counts.sum(axis=1, keepdims=True)))


def narrow_to_range(window: CompositionWindow, lattice: Lattice, corners: np.ndarray | None) -> CompositionWindow:
    """Return the part of the window between the `corners`, which are atom fractions."""
    members = element_counts(lattice, end_members(lattice))
    if corners is None or are_in_range(corners, members).all():
        return window
    lower, upper = np.maximum(window.lower, corners.min(axis=0)), np.minimum(window.upper, corners.max(axis=0))
    faces = _faces(corners) if len(lattice.elements) > 2 and len(corners) > 1 else np.zeros((0, len(lower)))
    rows = np.ceil(_DIGITS * faces / np.abs(faces).max(axis=1, keepdims=True) - 1e-5).astype(np.int64)
    cutting = [tuple(row) for row in rows[(rows @ members.T < 0).any(axis=1)].tolist()]
    return replace(
        window, lower=tuple(lower.tolist()), upper=tuple(upper.tolist()), rows=distinct_rows([*window.rows, *cutting])
    )


def _faces(corners: np.ndarray) -> np.ndarray:
    """Return rows with ``rows @ counts >= 0`` for the mixtures of the corners, and for nothing else."""
    _, sizes, axes = np.linalg.svd(corners)
    rank = np.count_nonzero(sizes > _FLAT)
    faces = [axes[rank:], -axes[rank:]]
    if rank <= _MOST_RANK:
        # The faces of the pyramid over the corners, other than its base, pass through the origin.
        planes = ConvexHull(np.vstack([corners @ axes[:rank].T, np.zeros(rank)])).equations
        faces.append(-planes[np.abs(planes[:, -1]) < _FLAT, :-1] @ axes[:rank])
    return np.vstack(faces)


def name_compositions(lattice: Lattice, fractions: np.ndarray) -> str:
    """Return the formulas of some compositions, or their number if they are many."""
    if len(fractions) > _NAMED:
        return f"{len(fractions)} compositions"
    counts = [dict(zip(lattice.elements, whole_row(row), strict=True)) for row in fractions]
    *others, last = sorted(map(formula, counts))
    return f"{', '.join(others)} and {last}" if others else last
