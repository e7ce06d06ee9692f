"""What the two kernels share: the weights of the states that they sample, and the record that they keep."""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.compiling import inlined
from aiida_csplattice.search.streams import draw

#: The columns of what is observed. The count of each slot follows from `COUNTS` on.
ENERGY, FIELD, COUNTS = range(3)
_GRAINS = 1 << 31


class Weights(NamedTuple):
    """A state has the weight ``exp(-beta * energy + sum of fields[site, its label])``."""

    beta: float
    fields: np.ndarray


class Record(NamedTuple):
    """A run, in blocks of `sweeps` sweeps. The kernels keep `now` up to date, and write a row for each block."""

    sweeps: int
    stop: np.ndarray  #: one flag, by which another thread ends the run
    now: np.ndarray  #: (columns,)
    last: np.ndarray  #: (blocks, columns) `now` at the end of the block
    sums: np.ndarray  #: (blocks, columns) the sum of `now` over the block's sweeps
    expected: np.ndarray  #: (blocks, slots) like the counts in `sums`, with less noise where a kernel can do that
    frames: np.ndarray  #: (blocks, sites) the labels at the end of the block


@inlined
def uniform(stream: np.ndarray) -> float:
    """Return a random number between 0 and 1."""
    return (draw(stream, _GRAINS) + 0.5) / _GRAINS


@inlined
def end_sweep(record: Record, block: int) -> None:
    """Add the present state to the sums of a block."""
    for column in range(len(record.now)):
        record.sums[block, column] += record.now[column]


@inlined
def end_block(record: Record, block: int, labels: np.ndarray) -> None:
    """Keep the last state of a block."""
    for column in range(len(record.now)):
        record.last[block, column] = record.now[column]
    for site in range(len(labels)):
        record.frames[block, site] = labels[site]
