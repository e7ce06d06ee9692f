"""The few orderings that are kept of the many that are seen."""

from dataclasses import dataclass
from typing import Self

import numpy as np

#: Energies in eV that agree to so many decimals are equal, and the ordering that was seen first then comes first.
_DECIMALS = 8


@dataclass(frozen=True, eq=False)
class Kept:
    """Distinct `rows` with their `multiplicities`. Those with the lowest `scores` are the ones to keep."""

    rows: np.ndarray
    multiplicities: np.ndarray
    scores: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: np.ndarray) -> Self:
        """Return some of the orderings."""
        return type(self)(self.rows[indices], self.multiplicities[indices], self.scores[indices])

    @classmethod
    def lowest(cls, parts: list[Self], count: int | None) -> Self:
        """Return the lowest `count` orderings of all the parts, or every one, in ascending order."""
        joined = cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.multiplicities for part in parts]),
            np.concatenate([part.scores for part in parts]),
        )
        return joined.take(np.argsort(joined.scores.round(_DECIMALS), kind="stable")[:count])

    def without_repeats(self) -> Self:
        """Return the first of each set of equal rows, in their order."""
        first = {row.tobytes(): index for index, row in reversed(list(enumerate(self.rows)))}
        return self.take(np.sort(np.fromiter(first.values(), dtype=np.int64)))
