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
from aiida_csplattice.search.simd import WIDE, first_bit, least, least_element, load, not_above, pick, spread, store
from aiida_csplattice.search.streams import draw

# At such steps a move may leave the composition window, and the next must return. Otherwise an element whose count the
# window fixes would never move while other changes are free.
_OPEN_EVERY = 3


class Walker(NamedTuple):
    """A run of `steps` cools from `hot` to `cold`, in eV, and a site may `rest` this many steps.

    The supercell has these compact `vectors`, active `sites` of these `kinds`, and `spectators` of each element.
    `classes` (kind times radix, plus label) and `resting_until` are padded like the fields, with sites that never wake.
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
    classes: np.ndarray
    resting_until: np.ndarray
    places: np.ndarray


@inlined
def _choose(state: State, walker: Walker, slopes: np.ndarray, step: int, temperature: float) -> int:
    """Return the place in the fields of the move to make, or -1 if there is none."""
    fields, (radix, width), kinds = state.fields, state.fields.shape, len(slopes)
    first, lowest, places = draw(walker.stream, len(walker.noise) - fields.size), spread(np.inf), spread(-1.0)
    for chunk in range(0, width, WIDE):
        # Of the classes in ascending order, each site keeps what it picked for the last that is not above its own.
        classes, present = load(walker.classes, chunk), spread(0.0)
        for kind in range(kinds):
            for old in range(radix):
                present = pick(spread(kind * radix + old), classes, load(fields, old * width + chunk), present)
        present = pick(load(walker.resting_until, chunk), spread(step), present, spread(-np.inf))
        for new in range(radix):
            place, slope = new * width + chunk, spread(0.0)
            for kind in range(kinds):
                for old in range(radix):
                    slope = pick(spread(kind * radix + old), classes, spread(slopes[kind, old, new]), slope)
            score = load(fields, place) - present + slope + spread(temperature) * load(walker.noise, first + place)
            lowest, places = least(lowest, score), pick(lowest, score, places, spread(place))
    lane = first_bit(not_above(lowest, spread(least_element(lowest))) | 1 << WIDE - 1)
    store(walker.places, 0, places)
    return int(walker.places[lane]) + lane if walker.places[lane] >= 0 else -1


@inlined
def _cool(state: State, landscape: Landscape, atlas: Atlas, walker: Walker) -> int:
    """Cool from the present labels, entering what is met in the atlas. Return the steps made before it was full."""
    labels, counts, width = state.labels, walker.counts, state.fields.shape[1]
    for element in range(len(counts)):
        counts[element] = walker.spectators[element]
    for site in range(len(labels)):
        counts[landscape.elements[walker.kinds[site], labels[site]]] += 1
        walker.classes[site], walker.resting_until[site] = walker.kinds[site] * state.radix + labels[site], 0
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
        if place < 0:
            continue
        label, site = place // width, place % width
        energy += state.fields[label, site] - state.fields[labels[site], site]
        walker.classes[site] += label - labels[site]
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
