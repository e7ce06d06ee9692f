"""The ladder of ranges from which a fit chooses, and the walk along it."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import cartesian, shell_radii, sites_within
from aiida_csplattice.potentials.evidence import Solution
from aiida_csplattice.potentials.orbits import TooManyClusters
from aiida_csplattice.potentials.space import ClusterSpace

# For pairs, triplets and quadruplets: how many neighbours each rung's cutoff reaches at least. Counting neighbours
# rather than ångströms suits close-packed metals, interstitial sublattices and slabs alike.
_NEIGHBOURS = ((1, 18, 54, 130), (0, 12, 18, 26, 50), (0, 12, 18))
_USUAL = (3, 3, 0)
_FARTHEST = 4.0  # nearest-neighbour distances; chains and thin layers run out of neighbours before
_MAX_SIZE = 1_500  # parameters
_MAX_CLUSTERS = 2_000  # per active site: a search slows down in proportion
# The log evidence that a change of range must gain. Quadruplets need far more: they slow the exhaustive search.
_CLEAR_GAIN = 2.0
_QUADRUPLET_GAIN = 6.0
_QUADRUPLET_GAIN_PER_STRUCTURE = 0.05  # a twentieth off the error

Rungs = tuple[int, ...]


@lru_cache(maxsize=16)
def _ladders(lattice: Lattice) -> tuple[tuple[float, ...], ...]:
    """Return the cutoff in Å of each rung of `_NEIGHBOURS`."""
    reach = _FARTHEST * max(shell_radii(lattice, 1, basis)[0] for basis in lattice.active)
    vectors = [
        cartesian(lattice, sites_within(lattice, basis, reach)[1:]) - lattice.positions[basis] @ lattice.cell
        for basis in lattice.active
    ]
    distances = np.append(0.0, np.sort(np.linalg.norm(np.concatenate(vectors), axis=1)))
    return tuple(
        tuple(float(distances[min(count * len(lattice.active), len(distances) - 1)]) for count in counts)
        for counts in _NEIGHBOURS
    )


@lru_cache(maxsize=128)
def _space(lattice: Lattice, rungs: Rungs) -> ClusterSpace | None:
    """Return the space on the given rung of each ladder, or None if it is too large to be chosen unasked."""
    try:
        space = ClusterSpace.from_cutoffs(
            lattice, [ladder[n] for ladder, n in zip(_ladders(lattice), rungs, strict=True)]
        )
    except TooManyClusters:
        return None
    clusters = sum(len(orbit.clusters) for orbit in space.orbits) / len(lattice.active)
    return space if space.size <= _MAX_SIZE and clusters <= _MAX_CLUSTERS else None


def usual_range(lattice: Lattice) -> tuple[Rungs, ClusterSpace]:
    """Return the range that holds until data speak against it: shorter for many species or little symmetry."""
    for rungs in (_USUAL, (2, 3, 0), (3, 2, 0), (2, 2, 0), (2, 1, 0), (1, 1, 0), (2, 0, 0), (1, 0, 0)):
        if space := _space(lattice, rungs):
            return rungs, space
    return (0, 0, 0), ClusterSpace.from_cutoffs(lattice, [_ladders(lattice)[0][0]])


def choose_range(
    lattice: Lattice, solution: Solution, solve: Callable[[ClusterSpace, Solution], Solution]
) -> tuple[ClusterSpace, Solution]:
    """Walk from the usual range, which gave `solution`, along each ladder for as long as the evidence clearly grows."""
    rungs, space = usual_range(lattice)
    price = _QUADRUPLET_GAIN + _QUADRUPLET_GAIN_PER_STRUCTURE * len(solution.noise)
    tried = {space.cutoffs}
    for order in (1, 0, 2):
        for direction in (-1, 1):
            for moved, other in _along(lattice, rungs, order, direction):
                if other.cutoffs in tried:
                    continue
                tried.add(other.cutoffs)
                trial = solve(other, solution)
                if trial.score < solution.score + (price if order == 2 else _CLEAR_GAIN):
                    # Quadruplets of the first rung may be too few to show what those of the second would.
                    if order == 2 and trial.score > solution.score + _CLEAR_GAIN:
                        continue
                    break
                rungs, space, solution = moved, other, trial
    return space, solution


def _along(lattice: Lattice, rungs: Rungs, order: int, direction: int) -> Iterator[tuple[Rungs, ClusterSpace]]:
    for rung in range(rungs[order] + direction, -1 if direction < 0 else len(_NEIGHBOURS[order]), direction):
        moved = (*rungs[:order], rung, *rungs[order + 1 :])
        if space := _space(lattice, moved):
            yield moved, space
