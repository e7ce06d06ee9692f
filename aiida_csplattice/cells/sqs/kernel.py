"""Anneal the labels of one supercell toward given correlations.

The objective is that of van de Walle et al. (Calphad 42, 13, 2013): the sum of the correlations' distances from their
targets, less the radius in Å up to which the pairs match exactly.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.cells.shuffling import draw_swap, is_accepted
from aiida_csplattice.search.compiling import bare_kernel, inlined

#: A correlation this near to its target matches it. One cluster in 2,000 atoms changes it by more.
EXACT = 1e-7
#: The rows of the kernel's `errors` and `labels`.
PRESENT, BEST, TRIAL = range(3)


class Correlations(NamedTuple):
    """Correlations to match. A cluster's *code* stands for its labels: it adds that row of `values` to its orbit."""

    values: np.ndarray
    spans: np.ndarray  #: (orbit, 2): its first correlation, and their number
    wanted: np.ndarray
    weights: np.ndarray
    rewards: np.ndarray  #: for matching this correlation and all the pairs before it; negative if it is no pair


class Clusters(NamedTuple):
    """A supercell's clusters. Site s has the `entries` from ``first[s]`` on: (cluster, the site's stride, orbit)."""

    entries: np.ndarray
    first: np.ndarray
    codes: np.ndarray


@inlined
def _objective(correlations: Correlations, focus: np.ndarray, errors: np.ndarray, row: int) -> tuple[float, float]:
    """The objective, and the same with the extra weights of the `focus`."""
    total, extra, pairs_match = 0.0, 0.0, True
    for n in range(len(correlations.wanted)):
        error = abs(errors[row, n])
        pairs_match &= correlations.rewards[n] < 0 or error < EXACT
        total += correlations.weights[n] * error - pairs_match * max(correlations.rewards[n], 0.0)
        extra += focus[n] * error
    return total, total + extra


@inlined
def _copy_row(array: np.ndarray, source: int, target: int) -> None:
    for n in range(array.shape[1]):
        array[target, n] = array[source, n]


@bare_kernel
def anneal(
    correlations: Correlations,
    focus: np.ndarray,
    clusters: Clusters,
    partners: np.ndarray,
    labels: np.ndarray,
    errors: np.ndarray,
    temperatures: np.ndarray,
    steps: int,
    stream: np.ndarray,
) -> float:
    """Try so many swaps at each temperature. Return the least objective, and leave its labels and errors in `BEST`.

    The reward for an exact match gives a walk no slope to follow. So the walk gives the nearest pairs the extra weights
    `focus`, which the objective that is returned does not have.
    """
    entries, first, codes = clusters
    values, spans = correlations.values, correlations.spans
    best, present = _objective(correlations, focus, errors, PRESENT)
    for step in range(steps * len(temperatures)):
        a, b = draw_swap(partners, stream)
        change = np.int64(labels[PRESENT, b]) - np.int64(labels[PRESENT, a])
        if change == 0:
            continue
        _copy_row(errors, PRESENT, TRIAL)
        for site, shift in ((a, change), (b, -change)):
            for entry in range(first[site], first[site + 1]):
                cluster, orbit = entries[entry, 0], entries[entry, 2]
                old = codes[cluster]
                new = codes[cluster] = np.uint32(old + shift * entries[entry, 1])
                for n in range(spans[orbit, 1]):
                    errors[TRIAL, spans[orbit, 0] + n] += values[new, n] - values[old, n]
        objective, trial = _objective(correlations, focus, errors, TRIAL)
        if not is_accepted(trial - present, temperatures[step // steps], stream):
            for site, shift in ((a, change), (b, -change)):
                for entry in range(first[site], first[site + 1]):
                    codes[entries[entry, 0]] -= shift * entries[entry, 1]
            continue
        present = trial
        labels[PRESENT, a], labels[PRESENT, b] = labels[PRESENT, b], labels[PRESENT, a]
        _copy_row(errors, TRIAL, PRESENT)
        if objective < best - 1e-9:
            best = objective
            _copy_row(errors, PRESENT, BEST)
            _copy_row(labels, PRESENT, BEST)
    return best
