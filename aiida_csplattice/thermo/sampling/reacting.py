"""The general kernel: Metropolis moves that change a few sites at once, and so can keep a constraint.

A reaction is drawn at random. In a *far* move, each of its steps then draws one of the sites that hold the species
which it takes away. In a *near* move only one step does, and the others draw sites around that one. Charged defects
bind each other, so in the cold a near move is far likelier to make them, move them or take them away.
"""

import math
from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.compiling import bare_kernel, inlined
from aiida_csplattice.search.long_range.fields import LocalFields, change_site, move_cost
from aiida_csplattice.search.streams import draw
from aiida_csplattice.thermo.sampling.codes import Coded, Tables, cost, recode
from aiida_csplattice.thermo.sampling.reactions import Reactions
from aiida_csplattice.thermo.sampling.records import (
    COUNTS,
    ENERGY,
    FIELD,
    Record,
    Weights,
    end_block,
    end_sweep,
    uniform,
)

_ROUNDING = 1e-6


class Stock(NamedTuple):
    """Which sites hold each species, and the working memory of one run."""

    holders: np.ndarray  #: (sublattice, label, sites)
    counts: np.ndarray  #: (sublattice, label) how many of those are in use
    place: np.ndarray  #: (sites,) where each site is among the holders of its label
    left: np.ndarray  #: (limits,) what is left of each inequality
    first_slot: np.ndarray  #: (basis,) the slot of label 0
    drawn: np.ndarray  #: (steps,) the sites of the present move
    nearby: np.ndarray  #: (sites, sublattice, count) the sites around each; with no rows, every move is far


def make_stock(
    sublattice: np.ndarray,
    labels: np.ndarray,
    reactions: Reactions,
    left: np.ndarray,
    first_slot: np.ndarray,
    nearby: np.ndarray,
) -> Stock:
    """Return the stock of a cell, given the `sublattice` and the label of each site."""
    shape = sublattice.max() + 1, max(labels.max(), reactions.steps[:, 1:].max()) + 1
    holders = np.zeros((*shape, len(labels)), dtype=np.uint32)
    counts, place = np.zeros(shape, dtype=np.int64), np.zeros(len(labels), dtype=np.uint32)
    for own, label in np.ndindex(shape):
        sites = np.flatnonzero((sublattice == own) & (labels == label))
        holders[own, label, : len(sites)] = sites
        counts[own, label] = len(sites)
        place[sites] = np.arange(len(sites))
    drawn = np.zeros(np.diff(reactions.first).max(), dtype=np.uint32)
    return Stock(holders, counts, place, left, first_slot, drawn, nearby)


@inlined
def _keeps_limits(reactions: Reactions, stock: Stock, reaction: int) -> bool:
    for limit in range(len(stock.left)):  # noqa: SIM110
        if stock.left[limit] + reactions.uses[reaction, limit] < -_ROUNDING:
            return False
    return True


@inlined
def _holders_afterwards(reactions: Reactions, stock: Stock, reaction: int, step: int) -> int:
    """The sites that hold what a step makes, once its whole reaction is made."""
    sublattice, new = reactions.steps[step, 0], reactions.steps[step, 2]
    count = stock.counts[sublattice, new]
    for other in range(reactions.first[reaction], reactions.first[reaction + 1]):
        if reactions.steps[other, 0] == sublattice:
            count += np.int64(reactions.steps[other, 2] == new) - np.int64(reactions.steps[other, 1] == new)
    return count


@inlined
def _is_drawn(stock: Stock, site: int, count: int) -> bool:
    """Whether a site is among the first `count` of the present move."""
    is_drawn = False
    for earlier in range(count):
        is_drawn |= stock.drawn[earlier] == site
    return is_drawn


@inlined
def _draw_far_sites(reactions: Reactions, stock: Stock, reaction: int, stream: np.ndarray) -> float:
    """Draw the sites of a far move. Return the chance of drawing its reverse over its own; 0 if it is barred."""
    begin, end = reactions.first[reaction], reactions.first[reaction + 1]
    forward = backward = 1.0
    for step in range(begin, end):
        sublattice, old = reactions.steps[step, 0], reactions.steps[step, 1]
        if stock.counts[sublattice, old] == 0:
            return 0.0
        site = stock.holders[sublattice, old, np.uint32(draw(stream, stock.counts[sublattice, old]))]
        if _is_drawn(stock, site, step - begin):
            return 0.0
        stock.drawn[step - begin] = site
        forward *= stock.counts[sublattice, old]
        backward *= _holders_afterwards(reactions, stock, reaction, step)
    return forward / backward


@inlined
def _draw_near_sites(
    reactions: Reactions, stock: Stock, labels: np.ndarray, reaction: int, stream: np.ndarray
) -> float:
    """Draw the sites of a near move. Return the chance of drawing its reverse over its own; 0 if it is barred.

    The reverse has the same centre, so the chances of drawing the sites around it cancel.
    """
    begin, end = reactions.first[reaction], reactions.first[reaction + 1]
    central = begin + draw(stream, end - begin)
    sublattice, old = reactions.steps[central, 0], reactions.steps[central, 1]
    holders = stock.counts[sublattice, old]
    if holders == 0:
        return 0.0
    centre = stock.holders[sublattice, old, np.uint32(draw(stream, holders))]
    for step in range(begin, end):
        site = centre
        if step != central:
            site = stock.nearby[centre, reactions.steps[step, 0], np.uint32(draw(stream, stock.nearby.shape[2]))]
        if labels[site] != reactions.steps[step, 1] or _is_drawn(stock, site, step - begin):
            return 0.0
        stock.drawn[step - begin] = site
    return holders / _holders_afterwards(reactions, stock, reaction, central)


@inlined
def _tell_later_sites(tables: Tables, cell: Coded, stock: Stock, number: int, count: int, step: int) -> bool:
    """Update just those codes that the later sites of a move read, for a change of one site. Say whether any did."""
    site, neighbours = stock.drawn[number], cell.neighbours.shape[1]
    if tables.rank and number + 1 < count:  # a halved train is read through a third site
        recode(tables, cell, site, step, 0, neighbours)
        return True
    told = False
    for later in range(number + 1, count):
        other, is_near = stock.drawn[later], False
        for neighbour in range(neighbours):
            is_near |= cell.neighbours[site, neighbour] == other
        if is_near:
            told = True
            for neighbour in range(neighbours):
                if cell.neighbours[site, neighbour] == other:
                    recode(tables, cell, site, step, neighbour, neighbour + 1)
    return told


@inlined
def _energy_change(tables: Tables, cell: Coded, reactions: Reactions, stock: Stock, reaction: int) -> float:
    begin = reactions.first[reaction]
    count = reactions.first[reaction + 1] - begin
    change, told = 0.0, False
    for number in range(count):
        old, new = reactions.steps[begin + number, 1], reactions.steps[begin + number, 2]
        change += cost(tables, cell, stock.drawn[number], old, new)
        told |= _tell_later_sites(tables, cell, stock, number, count, new - old)
    for number in range(count if told else 0):
        old, new = reactions.steps[begin + number, 1], reactions.steps[begin + number, 2]
        _tell_later_sites(tables, cell, stock, number, count, old - new)
    return change


@inlined
def _make(tables: Tables, cell: Coded, reactions: Reactions, stock: Stock, reaction: int, now: np.ndarray) -> None:
    begin = reactions.first[reaction]
    for step in range(begin, reactions.first[reaction + 1]):
        sublattice, old, new = reactions.steps[step, 0], reactions.steps[step, 1], reactions.steps[step, 2]
        site = stock.drawn[step - begin]
        recode(tables, cell, site, new - old, 0, cell.neighbours.shape[1])
        cell.labels[site] = new
        stock.counts[sublattice, old] -= 1
        moved = stock.holders[sublattice, old, stock.counts[sublattice, old]]
        stock.holders[sublattice, old, stock.place[site]] = moved
        stock.place[moved] = stock.place[site]
        stock.holders[sublattice, new, stock.counts[sublattice, new]] = site
        stock.place[site] = stock.counts[sublattice, new]
        stock.counts[sublattice, new] += 1
        now[COUNTS + stock.first_slot[cell.basis[site]] + new] += 1
        now[COUNTS + stock.first_slot[cell.basis[site]] + old] -= 1
    for limit in range(len(stock.left)):
        stock.left[limit] += reactions.uses[reaction, limit]


@inlined
def _accepts(exponent: float, odds: float, stream: np.ndarray) -> bool:
    """Accept with the chance ``odds * exp(-exponent)``. A bound on the exponential refuses most moves without it."""
    chance = uniform(stream)
    if exponent > 0 and chance * (1 + exponent * (1 + exponent / 2)) > odds:
        return False
    return (exponent <= 0 and chance < odds) or chance < odds * math.exp(-exponent)


@bare_kernel
def sweep_reactions(
    tables: Tables,
    cell: Coded,
    long_range: LocalFields,
    reactions: Reactions,
    stock: Stock,
    weights: Weights,
    stream: np.ndarray,
    record: Record,
) -> None:
    """Fill the `record`. A sweep tries as many far moves as the cell has sites, and then as many near ones."""
    has_long_range = len(long_range.sums) > 0
    far_moves, near_moves = len(cell.labels), len(stock.nearby)
    for block in range(len(record.sums)):
        for _ in range(record.sweeps):
            if record.stop[0]:
                return
            for move in range(far_moves + near_moves):
                reaction = draw(stream, len(reactions.first) - 1)
                if not _keeps_limits(reactions, stock, reaction):
                    continue
                if move < far_moves:
                    odds = _draw_far_sites(reactions, stock, reaction, stream)
                else:
                    odds = _draw_near_sites(reactions, stock, cell.labels, reaction, stream)
                if odds == 0:
                    continue
                change = _energy_change(tables, cell, reactions, stock, reaction)
                field, begin, end = 0.0, reactions.first[reaction], reactions.first[reaction + 1]
                if has_long_range:
                    change += move_cost(long_range, stock.drawn, reactions.steps[begin:end, 1:])
                for step in range(begin, end):
                    site = stock.drawn[step - begin]
                    field += weights.fields[site, reactions.steps[step, 2]]
                    field -= weights.fields[site, reactions.steps[step, 1]]
                if _accepts(weights.beta * change - field, odds, stream):
                    _make(tables, cell, reactions, stock, reaction, record.now)
                    for step in range(begin, end if has_long_range else begin):
                        old, new = reactions.steps[step, 1], reactions.steps[step, 2]
                        change_site(long_range, stock.drawn[step - begin], old, new)
                    record.now[ENERGY] += change
                    record.now[FIELD] += field
            end_sweep(record, block)
        end_block(record, block, cell.labels)
        for slot in range(record.expected.shape[1]):
            record.expected[block, slot] = record.sums[block, COUNTS + slot]
