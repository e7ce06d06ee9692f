"""What a user should know about a fit before trusting it."""

from collections.abc import Iterator

import numpy as np

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.potentials.training import TrainingData

CONTRADICTION = 2e-3  # eV/atom; the accuracy to which a campaign promises its hull
DISAGREEMENT = 0.01  # eV/atom between two energies of one ordering: more than k-meshes and relaxations explain
_NAMED = 3  # structures that a warning names


def data_warnings(data: TrainingData, spreads: np.ndarray) -> Iterator[str]:
    """Warn of species that the data lack, and of orderings whose repeated energies have wide `spreads`."""
    absent = [data.lattice.elements[index] for index in np.flatnonzero(data.counts.sum(axis=0) == 0)]
    if absent:
        yield f"No training structure holds {', '.join(absent)}, so energies of structures that do are guesses."
    gaps = spreads * data.per_atom
    if (gaps > DISAGREEMENT).any():
        yield f"Some orderings come more than once, with energies that differ: {_worst(data, gaps, DISAGREEMENT)}."


def fit_warnings(data: TrainingData, predicted: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    """Warn of outliers, and of ground states that differ between the data and `predicted` (per primitive cell)."""
    if not kept.all():
        misses = np.where(kept, 0.0, np.abs(predicted - data.targets) * data.per_atom)
        worst = _worst(data, misses, 0.0)
        yield f"Left out of the fit and its RMSE, as outliers that the other structures contradict: {worst}."
        lost = np.where(np.isin(np.arange(len(data)), data.hull.vertices) & (predicted > data.targets), misses, 0.0)
        if lost.any():
            worst = _worst(data, lost, 0.0)
            yield f"The potential's ground states contradict its data. Outliers that are stable in the data: {worst}."
        data, predicted = data.rows(kept), predicted[kept]
    fractions = data.counts / data.counts.sum(axis=1, keepdims=True)
    given, fitted = data.hull, Hull(fractions, predicted * data.per_atom)
    for stable, other, claim in (
        (fitted, given, "stable in the potential but above the hull of the data"),
        (given, fitted, "stable in the data but above the hull of the potential"),
    ):
        heights = np.zeros(len(data))
        heights[stable.vertices] = other.above(fractions[stable.vertices], other.energies[stable.vertices])
        if (heights > CONTRADICTION).any():
            worst = _worst(data, heights, CONTRADICTION)
            yield f"The potential's ground states contradict its data. Structures {claim}: {worst}."


def _worst(data: TrainingData, sizes: np.ndarray, threshold: float) -> str:
    count = int(np.count_nonzero(sizes > threshold))
    worst = np.argsort(-np.nan_to_num(sizes), kind="stable")[: min(count, _NAMED)]
    named = ", ".join(f"{data.name(index)} by {1000 * sizes[index]:.1f} meV/atom" for index in worst)
    return named + (f", and {count - _NAMED} more" if count > _NAMED else "")
