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
def _objective(correlations: Correlations, errors: np.ndarray, row: int) -> float:
    total, pairs_match = 0.0, True
    for n in range(len(correlations.wanted)):
        pairs_match &= correlations.rewards[n] < 0 or abs(errors[row, n]) < EXACT
        total += correlations.weights[n] * abs(errors[row, n]) - pairs_match * max(correlations.rewards[n], 0.0)
    return total


@inlined
def _copy_row(array: np.ndarray, source: int, target: int) -> None:
    for n in range(array.shape[1]):
        array[target, n] = array[source, n]


@bare_kernel
def anneal(
    correlations: Correlations,
    clusters: Clusters,
    partners: np.ndarray,
    labels: np.ndarray,
    errors: np.ndarray,
    temperatures: np.ndarray,
    steps: int,
    stream: np.ndarray,
) -> float:
    """Try so many swaps at each temperature. Return the least objective, and leave its labels and errors in `BEST`."""
    entries, first, codes = clusters
    values, spans = correlations.values, correlations.spans
    present = best = _objective(correlations, errors, PRESENT)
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
        trial = _objective(correlations, errors, TRIAL)
        if not is_accepted(trial - present, temperatures[step // steps], stream):
            for site, shift in ((a, change), (b, -change)):
                for entry in range(first[site], first[site + 1]):
                    codes[entries[entry, 0]] -= shift * entries[entry, 1]
            continue
        present = trial
        labels[PRESENT, a], labels[PRESENT, b] = labels[PRESENT, b], labels[PRESENT, a]
        _copy_row(errors, TRIAL, PRESENT)
        if present < best - 1e-9:
            best = present
            _copy_row(errors, PRESENT, BEST)
            _copy_row(labels, PRESENT, BEST)
    return best
