"""Incremental energies: the energy of each site under each of its labels, kept up to date as labels change.

Any move's change of energy is then a difference of two *fields*, and only the move that is made costs any work.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.jit import kernel
from aiida_csplattice.lattice.supercells import Hnf, site_indices, supercell_sites
from aiida_csplattice.search.chains import PlacedChains, place_chains, placed_value, set_keys
from aiida_csplattice.search.compiling import bare_kernel, helper, inlined
from aiida_csplattice.search.fold import Factors, active_sites, factor_energy, fold, slots_of
from aiida_csplattice.search.simd import NARROW, load_narrow, padded, spread_narrow, store
from aiida_csplattice.search.tables import MAX_ORDER, Tables


class Couplings(NamedTuple):
    """How the change of a site in the home cell changes the fields of the others. Other cells follow by translation.

    Each entry belongs to a factor that holds the changed site, a target, and up to two `others`; an absent one is the
    extra site whose label is always 0. The entries of home site h and target t with up to one other, then those with
    two, lie between ``bounds[2 * (h * sites + t)]`` and the next two bounds. ``changes[pair of labels]`` has the
    entry's table at its `starts`: the change of the target's fields for each labelling of the others.
    """

    bounds: np.ndarray
    others: np.ndarray
    starts: np.ndarray
    changes: np.ndarray


class State(NamedTuple):
    """A supercell's active `labels` and their `fields` (sites, width), with all that updates them.

    ``moved[cell, site]`` is the site translated by the cell. `members` and `memberships` list the sites of each chain
    and the chains of each site, between their bounds. `keys` are the chains' present ones.
    """

    labels: np.ndarray
    fields: np.ndarray
    species: np.ndarray
    radix: int
    factors: Factors
    couplings: Couplings
    moved: np.ndarray
    shifts: np.ndarray
    chains: PlacedChains
    member_bounds: np.ndarray
    members: np.ndarray
    membership_bounds: np.ndarray
    memberships: np.ndarray
    keys: np.ndarray


def new_state(tables: Tables, hnf: Hnf) -> State:
    """Return a supercell whose labels are all 0. Its fields are not set until `refresh`."""
    lattice, ncells, radix = tables.lattice, hnf[0] * hnf[2] * hnf[5], tables.clusters.radix
    sites, width = active_sites(lattice, ncells), padded(radix, NARROW)
    slots = slots_of(sites, ncells * lattice.nsites)
    factors, chains = fold(tables.clusters, hnf, slots), place_chains(tables.chains, tables.memory, lattice, hnf, slots)
    holds = chains.strides != 0
    return State(
        np.zeros(len(sites), dtype=np.int64),
        np.zeros((len(sites), width), dtype=np.float32),
        np.array([len(site) for site in lattice.allowed])[sites % lattice.nsites],
        radix,
        factors,
        Couplings(*_couple(factors, len(lattice.active), len(sites), radix, width)),
        slots[site_indices(hnf, lattice.nsites, supercell_sites(hnf, lattice.nsites)[sites])].astype(np.uint32),
        np.zeros(len(sites) + 1, dtype=np.uint32),
        chains,
        *_lists(holds.T),
        *_lists(holds),
        np.zeros(len(chains.bases), dtype=np.int64),
    )


def _lists(marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.append(0, np.cumsum(marks.sum(axis=1))), np.ascontiguousarray(np.nonzero(marks)[1])


@kernel
def _couple(factors: Factors, homes: int, nsites: int, radix: int, width: int) -> tuple[np.ndarray, ...]:
    bounds, size = np.zeros(2 * homes * nsites + 2, np.int64), 0
    others, starts, changes = np.empty((0, 2), np.uint32), np.empty(0, np.uint32), np.empty((0, 0), np.float32)
    # The first pass counts, and the second fills. In between, the counts become each group's next free entry.
    for filling in range(2):
        for factor in range(len(factors.orders)):
            order, sites = factors.orders[factor], factors.sites[factor]
            for changed in range(order):
                for target in range(order if sites[changed] < homes else 0):
                    if target == changed:
                        continue
                    group = 2 * (sites[changed] * nsites + sites[target]) + (order == MAX_ORDER)
                    if filling:
                        entry = bounds[group + 1]
                        starts[entry], others[entry, 0], others[entry, 1] = size, nsites, nsites
                        _tabulate(factors, factor, changed, target, radix, width, others[entry], changes, size)
                    bounds[group + 2 - filling] += 1
                    size += width * radix ** (order - 2)
        if not filling:
            for group in range(1, len(bounds)):
                bounds[group] += bounds[group - 1]
            others, starts = np.empty((bounds[-1], 2), np.uint32), np.empty(bounds[-1], np.uint32)
            changes, size = np.zeros((radix * (radix - 1) // 2, size), np.float32), 0
    return bounds, others, starts, changes


@helper
def _tabulate(
    factors: Factors,
    factor: int,
    changed: int,
    target: int,
    radix: int,
    width: int,
    others: np.ndarray,
    changes: np.ndarray,
    start: int,
) -> None:
    strides, count, first, second = factors.strides[factor], 0, 0, 0
    for axis in range(factors.orders[factor]):
        if axis != changed and axis != target:
            others[count] = factors.sites[factor, axis]
            first, second = (first, strides[axis]) if count else (strides[axis], 0)
            count += 1
    for labelling in range(radix**count):
        for label in range(radix):
            read = factors.starts[factor] + labelling % radix * first + labelling // radix * second
            read, pair = read + label * strides[target], 0
            for higher in range(1, radix):
                for lower in range(higher):
                    after, before = read + higher * strides[changed], read + lower * strides[changed]
                    changes[pair, start + labelling * width + label] = factors.values[after] - factors.values[before]
                    pair += 1


@inlined
def _add_chain(state: State, chain: int, sign: float) -> float:
    """Add to the fields what each change of one site would do to the chain, times `sign`. Return its energy."""
    labels, key = state.labels, state.keys[chain]
    energy = placed_value(state.chains, chain, key, labels)
    for member in range(state.member_bounds[chain], state.member_bounds[chain + 1]):
        site = np.uint64(state.members[member])
        present, stride = labels[site], state.chains.strides[site, chain]
        for label in range(state.species[site]):
            labels[site] = label
            changed = placed_value(state.chains, chain, key + (label - present) * stride, labels)
            state.fields[site, label] += np.float32(sign * (changed - energy))
        labels[site] = present
    return energy


@bare_kernel
def refresh(state: State) -> float:
    """Set the fields from the labels, and return the reduced energy in double precision."""
    labels, factors, chains = state.labels, state.factors, state.chains
    for site in range(len(labels)):
        for label in range(state.fields.shape[1]):
            state.fields[site, label] = 0.0
    for factor in range(len(factors.starts)):
        index, sites, strides = factors.starts[factor], factors.sites[factor], factors.strides[factor]
        for axis in range(MAX_ORDER):
            index += strides[axis] * labels[sites[axis]]
        for axis in range(factors.orders[factor]):
            first, fields = index - strides[axis] * labels[sites[axis]], state.fields[sites[axis]]
            for label in range(state.radix):
                fields[label] += factors.values[np.uint64(first + label * strides[axis])]
    energy = factor_energy(factors, labels)
    set_keys(chains, labels, len(labels), state.keys)
    for chain in range(len(state.keys)):
        energy += _add_chain(state, chain, 1.0)
    return energy


@inlined
def relabel(state: State, site: int, label: int) -> None:
    """Change one label, and update the fields."""
    labels, couplings, shifts, width = state.labels, state.couplings, state.shifts, state.fields.shape[1]
    nsites, homes, old = len(labels), len(labels) // len(state.moved), labels[site]
    moved, group = state.moved[site // homes], 2 * (site % homes) * nsites
    higher, lower = max(old, label), min(old, label)
    changes, sign = couplings.changes[higher * (higher - 1) // 2 + lower], spread_narrow(1.0 if label > old else -1.0)
    for other in range(nsites):
        shifts[other] = width * labels[moved[other]]
    bounds, others, starts, radix = couplings.bounds[group:], couplings.others, couplings.starts, np.uint32(state.radix)
    for chunk in range(0, width, NARROW):
        for target in range(nsites):
            total = spread_narrow(0.0)
            for entry in range(np.uint64(bounds[2 * target]), np.uint64(bounds[2 * target + 1])):
                total += load_narrow(changes, np.int64(starts[entry] + shifts[others[entry, 0]]) + chunk)
            for entry in range(np.uint64(bounds[2 * target + 1]), np.uint64(bounds[2 * target + 2])):
                shift = shifts[others[entry, 0]] + radix * shifts[others[entry, 1]]
                total += load_narrow(changes, np.int64(starts[entry] + shift) + chunk)
            place = np.int64(moved[target]) * width + chunk
            store(state.fields, place, load_narrow(state.fields, place) + sign * total)
    first, last = state.membership_bounds[site], state.membership_bounds[site + 1]
    for sign_of_chains in (-1.0, 1.0):  # take the chains out as they were, and put them back as they are
        for membership in range(first, last):
            _add_chain(state, state.memberships[membership], sign_of_chains)
        for chain in range(len(state.keys)):
            state.keys[chain] += (label - labels[site]) * state.chains.strides[site, chain]
        labels[site] = label
