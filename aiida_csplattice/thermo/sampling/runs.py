"""One run of a kernel, and running many on threads."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from aiida_csplattice.search.budget import available_cores
from aiida_csplattice.search.long_range.fields import LocalFields
from aiida_csplattice.search.streams import new_stream
from aiida_csplattice.thermo.sampling.cell import Cell, Filling
from aiida_csplattice.thermo.sampling.entropy import block_entropies
from aiida_csplattice.thermo.sampling.heat_bath import make_scratch, sweep_sites
from aiida_csplattice.thermo.sampling.in_turn import sweep_in_turn
from aiida_csplattice.thermo.sampling.long_range import energy_of
from aiida_csplattice.thermo.sampling.reacting import make_stock, sweep_reactions
from aiida_csplattice.thermo.sampling.records import COUNTS, ENERGY, FIELD, Record, Weights

Item = TypeVar("Item")
Result = TypeVar("Result")

_BY_BLOCK = ("last", "means", "expected", "frames", "entropy")
#: The blocks that a run is cut into, unless it has fewer sweeps.
BLOCKS = 256
#: The frames of one run take no more bytes than this, unless that leaves it too few blocks.
_FRAME_BYTES, _FEWEST_BLOCKS = 1 << 23, 32
#: Python handles Ctrl-C only between kernels. So a run that would take the Ising model more moves gets a thread.
_BRIEF_MOVES = 2e7
#: The long-range fields are found anew after about so many moves, before their rounding errors can build up.
_MOVES_TO_REFRESH = 200_000


@dataclass(frozen=True, eq=False)
class Run:
    """A run in blocks of equal length. Rows have the columns of `records`, as totals over the cell.

    Their energy is the static one, with vibrations too.
    """

    cell: Cell
    sweeps: int  #: in each block
    last: np.ndarray  #: (blocks, columns) at the end of each block
    means: np.ndarray  #: (blocks, columns) over each block
    expected: np.ndarray  #: (blocks, slots) the best estimate of each block's mean counts
    frames: np.ndarray  #: (blocks, sites) the labels at the end of each block
    entropy: np.ndarray  #: (blocks,) the mean vibrational entropy over each block, in kB

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def end(self) -> Filling:
        """The last state."""
        return Filling(self.cell, self.frames[-1].copy(), float(self.last[-1, ENERGY]))

    def after(self, blocks: int) -> "Run":
        """Return the run without its first blocks."""
        return Run(self.cell, self.sweeps, *(getattr(self, name)[blocks:] for name in _BY_BLOCK))

    def followed_by(self, other: "Run") -> "Run":
        """Return this run with one that went on from its end, in blocks of the same length."""
        joined = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in _BY_BLOCK)
        return Run(self.cell, self.sweeps, *joined)

    def some_frames(self, count: int) -> np.ndarray:
        """Return at most so many frames, evenly spaced and ending with the last."""
        return self.frames[:: -max(len(self) // count, 1)][:count][::-1]


class Sampler:
    """Makes runs. Each task has its own random numbers, so results do not depend on the number of threads."""

    def __init__(self, rng: np.random.Generator, threads: int | None = None) -> None:
        self.rng = rng
        self.threads = threads
        self._stop = np.zeros(1, dtype=np.bool_)
        self._moves: list[int] = []  # threads can append to a list safely

    @property
    def moves_tried(self) -> int:
        """All moves so far, those of equilibration included."""
        return sum(self._moves)

    def map(self, task: Callable[[Item, np.random.Generator], Result], items: Sequence[Item]) -> list[Result]:
        """Do a task on each item, on threads. Ctrl-C or an error stops them all."""
        streams = self.rng.spawn(len(items))
        if len(items) == 1 or self.threads == 1:
            return [task(item, rng) for item, rng in zip(items, streams, strict=True)]
        return self._on_threads(task, items, streams)

    def run(
        self,
        start: Filling,
        weights: Weights,
        sweeps: int,
        rng: np.random.Generator,
        *,
        canonical: bool = False,
        blocks: int = BLOCKS,
        block_sweeps: int | None = None,
        coupling: float = 1.0,
    ) -> Run:
        """Sample from `start` on. The composition changes as the lattice allows, unless the run is `canonical`.

        It is cut into at most so many `blocks`, or else into blocks of so many sweeps. Any vibrational entropy S
        multiplies the `weights` by ``exp(coupling * S)``.
        """
        cell = start.cell
        if cell.model.entropy is None or not weights.beta:
            return self._run(start, weights, sweeps, rng, canonical, blocks, block_sweeps)
        kt, first = coupling / weights.beta, cell.entropies([start.labels])[0]
        warm_start = Filling(cell.warmed(kt), start.labels, start.energy - kt * first)
        run = self._run(warm_start, weights, sweeps, rng, canonical, blocks, block_sweeps)
        of_frames = cell.entropies(list(run.frames))
        of_blocks = block_entropies(of_frames, run.last, run.means)
        run.last[:, ENERGY] += kt * of_frames
        run.means[:, ENERGY] += kt * of_blocks
        return replace(run, cell=cell, entropy=of_blocks)

    def _run(
        self,
        start: Filling,
        weights: Weights,
        sweeps: int,
        rng: np.random.Generator,
        canonical: bool,
        blocks: int,
        block_sweeps: int | None,
    ) -> Run:
        """Sample with the tables of the start's cell as they are."""
        cell = start.cell
        is_long = sweeps * cell.size > _BRIEF_MOVES * cell.model.speed
        if is_long and threading.current_thread() is threading.main_thread():

            def on_thread(_: None, own: np.random.Generator) -> Run:
                return self._run(start, weights, sweeps, own, canonical, blocks, block_sweeps)

            return self._on_threads(on_thread, [None], [rng])[0]

        most_blocks = min(blocks, max(_FRAME_BYTES // cell.size, _FEWEST_BLOCKS))
        block_sweeps = block_sweeps or -(-sweeps // most_blocks)
        record = self._empty_record(start, weights, max(sweeps // block_sweeps, 1), block_sweeps)
        _fill_record(start, weights, canonical, rng, record)
        if self._stop[0]:
            raise KeyboardInterrupt
        self._moves.append(record.sweeps * len(record.frames) * (cell.size + len(cell.nearby)))
        means, expected = record.sums / record.sweeps, record.expected / record.sweeps
        return Run(cell, record.sweeps, record.last, means, expected, record.frames, np.zeros(len(means)))

    def _on_threads(
        self,
        task: Callable[[Item, np.random.Generator], Result],
        items: Sequence[Item],
        streams: Sequence[np.random.Generator],
    ) -> list[Result]:
        pool = ThreadPoolExecutor(self.threads or available_cores())
        try:
            return list(pool.map(task, items, streams))
        except BaseException:
            self._stop[0] = True
            raise
        finally:
            pool.shutdown(cancel_futures=True)
            self._stop[0] = False

    def _empty_record(self, start: Filling, weights: Weights, blocks: int, block_sweeps: int) -> Record:
        size, counts = start.cell.size, start.cell.slot_counts(start.labels)
        now = np.zeros(COUNTS + len(counts))
        now[ENERGY] = start.energy
        now[FIELD] = weights.fields[np.arange(size), start.labels].sum()
        now[COUNTS:] = counts
        last, sums = np.zeros((2, blocks, len(now)))
        frames = np.empty((blocks, size), dtype=np.uint8)
        return Record(block_sweeps, self._stop, now, last, sums, np.zeros((blocks, len(counts))), frames)


def _fill_record(start: Filling, weights: Weights, canonical: bool, rng: np.random.Generator, record: Record) -> None:
    """Run the kernel that suits, in stretches of whole blocks that begin and end with exact long-range fields."""
    cell, labels, stream = start.cell, start.labels.copy(), new_stream(rng)
    blocks = len(record.frames)
    length = max(_MOVES_TO_REFRESH // (record.sweeps * cell.size), 1) if cell.model.long_range else blocks
    long_range = cell.long_range.fields(labels)
    for first in range(0, blocks, length):
        if record.stop[0]:
            return
        stretch = _blocks_of(record, slice(first, first + length))
        if cell.model.lookups is None or canonical:
            _run_reactions(cell, labels, long_range, canonical, weights, stream, stretch)
        else:
            _run_heat_bath(cell, labels, long_range, weights, stream, stretch)
        if cell.model.long_range and not record.stop[0]:
            labels = stretch.frames[-1].copy()
            rounded, long_range = energy_of(long_range), cell.long_range.fields(labels)
            record.now[ENERGY] += energy_of(long_range) - rounded
            stretch.last[-1, ENERGY] = record.now[ENERGY]


def _run_heat_bath(
    cell: Cell, labels: np.ndarray, long_range: LocalFields, weights: Weights, stream: np.ndarray, record: Record
) -> None:
    lookups = cell.model.lookups
    assert lookups is not None
    scratch = make_scratch(lookups, cell.batches, labels)
    if cell.model.long_range:
        sweep_in_turn(lookups, cell.batches, scratch, long_range, weights, stream, labels, record)
    else:
        sweep_sites(lookups, cell.batches, scratch, weights, stream, labels, record)


def _run_reactions(
    cell: Cell,
    labels: np.ndarray,
    long_range: LocalFields,
    canonical: bool,
    weights: Weights,
    stream: np.ndarray,
    record: Record,
) -> None:
    model = cell.model
    reactions = model.rules.canonical if canonical else model.rules.semi_grand
    rows, constants = model.rules.limits
    left = rows @ (record.now[COUNTS:] @ model.sites.slot_species) + constants * cell.size
    stock = make_stock(model.sites.sublattice[cell.basis], labels, reactions, left, model.first_slot, cell.nearby)
    sweep_reactions(model.tables, cell.coded(labels)[0], long_range, reactions, stock, weights, stream, record)


def _blocks_of(record: Record, rows: slice) -> Record:
    return record._replace(
        last=record.last[rows], sums=record.sums[rows], expected=record.expected[rows], frames=record.frames[rows]
    )
