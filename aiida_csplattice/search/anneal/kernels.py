"""Annealing without rejections.

Each step weighs every change of one site, and makes one with its Boltzmann probability, by adding Gumbel noise and
taking the lowest. A site that has just changed rests for a few steps, or the walk would spend its time going back and
forth at the bottom of one valley.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.anneal.atlas import CAPACITY, Atlas, Landscape, find_entry
from aiida_csplattice.search.anneal.fields import State, refresh, relabel
from aiida_csplattice.search.anneal.seeds import Seeds, lay_seed
from aiida_csplattice.search.compiling import bare_kernel, inlined
from aiida_csplattice.search.simd import (
    NARROW,
    first_bit,
    least,
    least_element,
    load_narrow,
    not_above,
    spread_narrow,
    store,
)
from aiida_csplattice.search.streams import draw

# At such steps a move may leave the composition window, and the next must return. Otherwise an element whose count the
# window fixes would never move while other changes are free.
_OPEN_EVERY = 3


class Walker(NamedTuple):
    """A run of `steps` cools from `hot` to `cold`, in eV, and a site may `rest` this many steps.

    The supercell has these compact `vectors`, active `sites` of these `kinds`, and `spectators` of each element.
    """

    steps: int
    hot: float
    cold: float
    rest: int
    vectors: np.ndarray
    sites: np.ndarray
    kinds: np.ndarray
    spectators: np.ndarray
    noise: np.ndarray
    stream: np.ndarray
    counts: np.ndarray
    resting_until: np.ndarray
    scores: np.ndarray


@inlined
def _choose(state: State, walker: Walker, slopes: np.ndarray, step: int, temperature: float) -> int:
    """Return the place in the fields of the move to make."""
    fields, (nsites, width), scale = state.fields, state.fields.shape, spread_narrow(temperature)
    first, lowest = draw(walker.stream, len(walker.noise) - nsites * width), spread_narrow(np.inf)
    for chunk in range(0, width, NARROW):
        for site in range(nsites):
            label, place = state.labels[site], site * width + chunk
            present = fields[site, np.uint64(label)] if walker.resting_until[site] <= step else np.float32(-np.inf)
            change = load_narrow(fields, place) - spread_narrow(present)
            change += load_narrow(slopes, (walker.kinds[site] * state.radix + label) * width + chunk)
            score = change + scale * load_narrow(walker.noise, first + place)
            store(walker.scores, place, score)
            lowest = least(lowest, score)
    lowest, place = spread_narrow(least_element(lowest)), 0
    while place < nsites * width - NARROW and not not_above(load_narrow(walker.scores, place), lowest):
        place += NARROW
    return place + first_bit(not_above(load_narrow(walker.scores, place), lowest) | 1 << NARROW - 1)


@inlined
def _cool(state: State, landscape: Landscape, atlas: Atlas, walker: Walker) -> int:
    """Cool from the present labels, entering what is met in the atlas. Return the steps made before it was full."""
    labels, counts, width = state.labels, walker.counts, state.fields.shape[1]
    for element in range(len(counts)):
        counts[element] = walker.spectators[element]
    for site in range(len(labels)):
        counts[landscape.elements[walker.kinds[site], labels[site]]] += 1
        walker.resting_until[site] = 0
    energy, steps, hot, cold = refresh(state), walker.steps, walker.hot, walker.cold
    for step in range(steps):
        if atlas.used[0] == CAPACITY:
            return step
        entry = find_entry(landscape, atlas, counts)
        if energy < atlas.lowest[entry] - 1e-5:
            atlas.lowest[entry] = energy
            for site in range(len(labels)):
                atlas.labels[entry, site] = labels[site]
        slopes = atlas.slopes[entry, 1 if step % _OPEN_EVERY == 0 else 0]
        place = _choose(state, walker, slopes, step, hot + (cold - hot) * step / steps)
        site, label = place // width, place % width
        if not walker.scores[place] < np.inf:
            continue
        energy += state.fields[site, label] - state.fields[site, labels[site]]
        counts[landscape.elements[walker.kinds[site], labels[site]]] -= 1
        counts[landscape.elements[walker.kinds[site], label]] += 1
        relabel(state, site, label)
        walker.resting_until[site] = step + 2 + draw(walker.stream, walker.rest)
    return steps


@bare_kernel
def anneal_runs(
    state: State, landscape: Landscape, atlas: Atlas, walker: Walker, seeds: Seeds, starts: np.ndarray
) -> int:
    """Do a run from each of the seeds numbered `starts`, or at random for a number past the last. Count the steps."""
    steps = 0
    for seed in starts:
        if seed < len(seeds.starts):
            lay_seed(seeds, seed, walker.vectors, walker.sites, walker.stream, state.labels)
        else:
            for site in range(len(state.labels)):
                state.labels[site] = draw(walker.stream, state.species[site])
        steps += _cool(state, landscape, atlas, walker)
    return steps
