"""Random numbers for kernels. Each task owns a stream, so results do not depend on which thread runs it."""

import numpy as np

from aiida_csplattice.search.compiling import inlined


def new_stream(rng: np.random.Generator) -> np.ndarray:
    """Return the state of a stream, seeded from `rng`."""
    return rng.integers(1 << 63, size=1, dtype=np.uint64)


@inlined
def draw(stream: np.ndarray, count: int) -> int:
    """Return a random integer below `count`, which is at most 2**31 (SplitMix64)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream[0] ^ (stream[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64(bits >> np.uint64(32)) * count) >> 32  # type: ignore[return-value]
