"""Runs of growth: add atoms, find cell vectors, fold, fill, and raise the bias."""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.compiling import bare_kernel, helper, inlined
from aiida_csplattice.search.growth.bias import Bias, add_bias, raise_bias
from aiida_csplattice.search.growth.crystal import (
    ATOMS,
    COMPLETE,
    FAR,
    PLACED,
    SCANNED,
    VECTORS,
    Crystal,
    complete_vectors,
    grid_index,
    look_around,
    reshape,
    squared_length,
)
from aiida_csplattice.search.growth.neighbourhoods import Neighbourhoods
from aiida_csplattice.search.growth.surroundings import Surroundings, add_chain_energies, set_cluster_energies
from aiida_csplattice.search.streams import draw

_TIE = 1e-6  # eV between species, and Å² between sites, below which chance decides
_ANY = -1  # the bits of all species


class Grower(NamedTuple):
    """All that runs under one set of chemical potentials need.

    `costs` (basis, label) are minus the chemical potentials, `positions` are the basis sites' in units of the
    primitive vectors, and `ball` lists active sites by their distance from the first. The rest is scratch space.
    """

    near: Surroundings
    hoods: Neighbourhoods
    bias: Bias
    crystal: Crystal
    costs: np.ndarray
    positions: np.ndarray
    ball: np.ndarray
    stream: np.ndarray
    energies: np.ndarray
    extras: np.ndarray
    finished: np.ndarray
    index: np.ndarray
    product: np.ndarray
    centre: np.ndarray


@inlined
def site_energies(grower: Grower, site: np.ndarray) -> int:
    """Write the biased energy of each species on an empty site to `extras`, up to a constant.

    Return how many neighbourhoods it would complete; the places of their centres are in `finished`.
    """
    near, crystal, basis, index = grower.near, grower.crystal, site[0], grid_index(grower.crystal, site)
    crystal.grid[index] = crystal.empty + 1
    look_around(crystal, site, near.counts[basis])
    crystal.grid[index] = crystal.empty
    set_cluster_energies(near, basis, crystal.around, crystal.empty, grower.energies)
    out, count = grower.extras, 0
    for label in range(near.species[basis]):
        out[label] = grower.energies[label] + grower.costs[basis, label]
    if len(near.links):
        add_chain_energies(near, basis, crystal.around, crystal.empty, grower.index, grower.product, out)
    for row in range(near.hood_bounds[basis], near.hood_bounds[basis + 1]):
        kind, places = near.hoods[row, 0], near.hoods[row, 1:]
        empties = add_bias(grower.hoods, grower.bias, kind, crystal.around, places, near.species[basis], out)
        grower.finished[count] = places[0]
        count += empties == 0
    return count


@inlined
def _fill(grower: Grower, atom: np.ndarray, choices: int) -> int:
    """Give the atom the lowest of the species in the bits of `choices`, and return as `site_energies` does."""
    count, lowest = site_energies(grower, atom), np.inf
    for label in range(grower.near.species[atom[0]]):
        energy = grower.extras[label] + _TIE / 1024 * draw(grower.stream, 1024)
        if choices >> label & 1 and energy < lowest:
            atom[5], lowest = label, energy
    atom[4] = grower.crystal.indices[0]
    grower.crystal.grid[atom[4]] = atom[5]
    grower.crystal.tally[PLACED] += 1
    return count


@inlined
def _read_neighbourhood(grower: Grower, centre: np.ndarray) -> bool:
    """Copy the labels around a site to the bias's `digits`, and return whether none is empty."""
    crystal, size = grower.crystal, grower.hoods.sizes[grower.hoods.kinds[centre[0]]]
    look_around(crystal, centre, size)
    for position in range(size):
        grower.bias.digits[position] = crystal.around[position]
        if crystal.around[position] == crystal.empty:
            return False
    return True


@inlined
def _match(grower: Grower, centre: np.ndarray, shortest: float) -> float:
    """Enter a neighbourhood if it is complete, and compare it with the others.

    A vector to an identical one becomes the next cell vector if it is independent, allows a cell that is small
    enough, and is shorter than `shortest`. Return the shortest squared length.
    """
    crystal = grower.crystal
    count, found, trial = crystal.tally[COMPLETE], crystal.tally[VECTORS], crystal.rows
    if count == len(crystal.complete) or not _read_neighbourhood(grower, centre):
        return shortest
    code, entry = 0, crystal.complete[count]
    for position in range(grower.hoods.sizes[grower.hoods.kinds[centre[0]]]):
        code = code * (crystal.empty | 1) + grower.bias.digits[position]
    entry[0], entry[1], entry[2], entry[3], entry[4] = centre[0], centre[1], centre[2], centre[3], code
    crystal.tally[COMPLETE] += 1
    for earlier in range(count):
        other = crystal.complete[earlier]
        if other[4] != code or other[0] != centre[0]:
            continue
        for axis in range(3):
            for row in range(3):
                trial[row, axis] = crystal.vectors[row, axis] if row < found else centre[1 + axis] - other[1 + axis]
        length = squared_length(crystal.metric, trial[found, 0], trial[found, 1], trial[found, 2])
        cells, fewest = complete_vectors(trial, found + 1)
        if 0 < fewest <= crystal.max_cells and cells <= FAR**3 and length < shortest - _TIE:
            shortest = length
            for axis in range(3):
                crystal.vectors[found, axis] = trial[found, axis]
    return shortest


@helper
def fold(grower: Grower) -> None:
    """Move the atoms into the supercell of the vectors found. Where unlike atoms meet, the lower in energy stays."""
    crystal, atoms, kept = grower.crystal, grower.crystal.atoms, 0
    reshape(crystal, grower.near)
    for atom in range(crystal.tally[ATOMS]):
        index, label, twin = grid_index(crystal, atoms[atom]), atoms[atom, 5], kept
        if crystal.grid[index] == crystal.empty:
            for column in range(4):
                atoms[kept, column] = atoms[atom, column]
            atoms[kept, 4], atoms[kept, 5], crystal.grid[index] = index, 0, label
            kept += 1
        elif crystal.grid[index] == label:
            continue
        else:
            twin = 0
            while atoms[twin, 4] != index:
                twin += 1
        atoms[twin, 5] |= 1 << label  # for now, the bits of all species that have met here
    crystal.tally[ATOMS] = kept
    for atom in range(kept):
        if atoms[atom, 5] & (atoms[atom, 5] - 1):
            crystal.grid[atoms[atom, 4]] = crystal.empty
    for atom in range(kept):
        if crystal.grid[atoms[atom, 4]] == crystal.empty:
            _fill(grower, atoms[atom], atoms[atom, 5])
        atoms[atom, 5] = crystal.grid[atoms[atom, 4]]


@inlined
def _choose_site(grower: Grower, last: np.ndarray, site: np.ndarray) -> bool:
    """Write the next site: the empty neighbour of the `last` that is nearest to the start, or else any empty site."""
    crystal, ball, size = grower.crystal, grower.ball, grower.hoods.sizes[grower.hoods.kinds[last[0]]]
    look_around(crystal, last, size)
    offsets, nearest = grower.near.sites[last[0]], np.inf
    for place in range(size):
        if crystal.around[place] == crystal.empty:
            i, j, k = last[1] + offsets[1, place], last[2] + offsets[2, place], last[3] + offsets[3, place]
            at = grower.positions[offsets[0, place]]
            distance = squared_length(crystal.metric, i + at[0], j + at[1], k + at[2])
            distance += _TIE / 1024 * draw(grower.stream, 1024)
            if distance < nearest:
                site[0], site[1], site[2], site[3], nearest = offsets[0, place], i, j, k, distance
    if nearest < np.inf:
        return True
    if crystal.tally[VECTORS] == 3:
        hnf, nsites = crystal.hnf, len(crystal.offsets)
        for index in range(hnf[0] * hnf[2] * hnf[5] * nsites):
            if crystal.grid[index] == crystal.empty and grower.near.species[index % nsites] > 1:
                cell, row = index // nsites, index // (nsites * hnf[0])
                site[0], site[1], site[2], site[3] = index % nsites, cell % hnf[0], row % hnf[2], row // hnf[2]
                return True
        return False
    while crystal.tally[SCANNED] < len(ball):
        for column in range(4):
            site[column] = ball[crystal.tally[SCANNED], column]
        crystal.tally[SCANNED] += 1
        if crystal.grid[grid_index(crystal, site)] == crystal.empty:
            return True
    return False


@inlined
def _grow(grower: Grower) -> bool:
    """Grow one structure, and return whether it closed before the room for atoms ran out."""
    crystal, tally, atoms = grower.crystal, grower.crystal.tally, grower.crystal.atoms
    tally[VECTORS] = tally[SCANNED] = 0
    reshape(crystal, grower.near)
    tally[ATOMS], limit = 0, tally[PLACED] + len(atoms) - 1
    for column in range(4):
        atoms[0, column] = grower.ball[0, column]
    while tally[ATOMS] < len(atoms) - 1 and (tally[PLACED] < limit or tally[VECTORS] == 3):
        atom, shortest = atoms[tally[ATOMS]], np.inf
        count = _fill(grower, atom, _ANY)
        tally[ATOMS] += 1
        for finished in range(count if tally[VECTORS] < 3 else 0):
            for column in range(4):
                offset = grower.near.sites[atom[0], column, grower.finished[finished]]
                grower.centre[column] = offset + (atom[column] if column else 0)
            shortest = _match(grower, grower.centre, shortest)
        while shortest < np.inf:
            tally[VECTORS] += 1
            fold(grower)
            shortest = np.inf
            for centre in range(tally[ATOMS] if tally[VECTORS] < 3 else 0):
                shortest = _match(grower, atoms[centre], shortest)
        if not _choose_site(grower, atoms[tally[ATOMS] - 1], atoms[tally[ATOMS]]):
            return tally[VECTORS] == 3
    return False


@bare_kernel
def grow_runs(grower: Grower, first: int, last: int, supercells: np.ndarray, labels: np.ndarray) -> None:
    """Do the runs from `first` to before `last`, and write each one's supercell and labels if it closed."""
    crystal = grower.crystal
    for run in range(first, last):
        closed = _grow(grower)
        for column in range(6 if closed else 0):
            supercells[run, column] = crystal.hnf[column]
        for row in range(crystal.tally[ATOMS]):
            atom = crystal.atoms[row]
            if closed:
                labels[run, atom[4]] = atom[5]
            if _read_neighbourhood(grower, atom):
                raise_bias(grower.hoods, grower.bias, grower.hoods.kinds[atom[0]], run)
