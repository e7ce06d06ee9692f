"""Count the orderings of a cell, and find the ones to keep: by visiting all, by annealing, or at random."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from aiida_csplattice.cells.order.annealing import anneal, random_row
from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.order.counting import count_distinct, count_orderings
from aiida_csplattice.cells.order.enumeration import Enumeration
from aiida_csplattice.cells.order.kept import Kept
from aiida_csplattice.cells.order.ranking import CoulombRanking, Ranking, charges_differ
from aiida_csplattice.cells.shuffling import no_room
from aiida_csplattice.errors import InputError
from aiida_csplattice.settings_model import SettingsModel

if TYPE_CHECKING:
    from aiida_csplattice.potentials.base import Potential

#: The most orderings that are kept, and the most labels that they may have in all, which are a byte each.
MAX_KEPT, _MAX_KEPT_LABELS = 2_000_000, 100_000_000
#: The most orderings that annealing or random draws keep.
MAX_SAMPLED = 100_000
#: Random orderings are drawn directly when there are this many times as many as are wanted. Few draws then repeat.
_PLENTY = 20
#: Annealing takes at most this share of the effort. It seldom gains from more.
_ANNEALING_SHARE = 1 / 3
#: Where sites exclude each other, only a visit tells how many orderings there are. A long one is tried for this share.
_TRIAL_SHARE = 0.1

Method = Literal["enumeration", "annealing", "random"]


class OrderSettings(SettingsModel):
    """How many orderings to `keep`, and whether they are `random` ones and not the lowest.

    All orderings are visited if that takes at most `effort` nominal seconds of one core.
    """

    keep: Annotated[int, Field(ge=0)] | Literal["all"] = 10
    random: bool = False
    effort: Annotated[float, Field(gt=0)] = 60.0
    seed: Annotated[int, Field(ge=0)] = 0

    @field_validator("keep", mode="before")
    @classmethod
    def _read_keep(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value


@dataclass(frozen=True)
class Counts:
    """The number of all `orderings` and of the `distinct` ones.

    With `exactness` "at least", the cell is so large that `distinct` leaves out the symmetric ones' extra weight. With
    "at most", both numbers include orderings in which atoms exclude each other.
    """

    orderings: int
    distinct: int
    exactness: Literal["exact", "at least", "at most"]

    def __str__(self) -> str:
        total, distinct = spelled(self.orderings), spelled(self.distinct)
        if self.exactness == "at most":
            return f"{total} orderings, {distinct} distinct by symmetry, before any sites exclude each other"
        about = "at least " if self.exactness == "at least" else ""
        return f"{total} ordering{'s' * (self.orderings != 1)}, {about}{distinct} distinct by symmetry"


@dataclass(frozen=True, eq=False)
class Found:
    """The `rows` that are kept, with their `multiplicities`, and their `energies` in eV if something ranks them."""

    counts: Counts
    method: Method
    rows: np.ndarray
    multiplicities: np.ndarray
    energies: np.ndarray | None
    ranked_by: str | None
    is_random: bool
    notes: list[str] = field(default_factory=list)


def spelled(number: int) -> str:
    """Write a count in full, or to three digits if it is too long to read.

    >>> spelled(404582), spelled(3 * 10**400)
    ('404,582', '3.00e400')
    """
    digits = str(number)
    return f"{number:,}" if len(digits) <= 15 else f"{digits[0]}.{digits[1:3]}e{len(digits) - 1}"


class OrderRun:
    """Counts the orderings and checks what is asked for when it is made. `find` then does the work."""

    def __init__(self, cell: Cell, settings: OrderSettings, potential: "Potential | None" = None) -> None:
        self.cell, self.settings, self.notes = cell, settings, list[str]()
        self.rng = np.random.default_rng(settings.seed)
        distinct, is_exact = count_distinct(cell)
        self.has_exclusions = cell.lattice.has_exclusions
        self.counts = Counts(count_orderings(cell), distinct, "exact" if is_exact else "at least")
        if self.has_exclusions:
            self.counts = replace(self.counts, exactness="at most")
        self.keep = None if settings.keep == "all" else int(settings.keep)
        if self.keep is not None or not self.has_exclusions:
            self._check_kept(min(distinct, self.keep if self.keep is not None else distinct))
        self.ranking = self._ranking(potential)
        self.is_random = self.keep is not None and (settings.random or self.ranking is None)

    def find(self, progress: Callable[[float, float], None] | None = None) -> Found:
        """Return the orderings to keep."""

        def report(share: float) -> None:
            if progress:
                progress(min(share, 1.0), 1.0)

        method: Method = "enumeration"
        kept = self._enumerate(report) if self._should_enumerate() else None
        if kept is None:
            if self.keep is None or self.keep > MAX_SAMPLED:
                raise InputError(
                    f"{self.counts}: too many to visit. Keep at most {MAX_SAMPLED:,} of them, take a smaller "
                    "supercell, or raise --effort."
                )
            method = "random" if self.is_random or not self.keep else "annealing"
            kept = self._draw(self.keep) if method == "random" else self._anneal(self.keep, report)
        energies = None
        if self.ranking is not None:
            energies = self.ranking.energies(kept.rows) if self.is_random and len(kept) else kept.scores
        # Without energies, the most symmetric orderings come first.
        kept = Kept.lowest([replace(kept, scores=kept.multiplicities if energies is None else energies)], None)
        is_random = self.is_random and (method == "random" or len(kept) < self.counts.distinct)
        ranked_by, energies = (None, None) if self.ranking is None else (self.ranking.name, kept.scores)
        return Found(self.counts, method, kept.rows, kept.multiplicities, energies, ranked_by, is_random, self.notes)

    def _ranking(self, potential: "Potential | None") -> Ranking | None:
        ions = self.cell.content.crystal.ions
        if potential is not None:
            from aiida_csplattice.cells.order.potential_ranking import PotentialRanking  # slow to load

            return PotentialRanking(self.cell, potential, random_row(self.cell, self.rng))
        if ions is None:
            self.notes.append("Nothing ranks the orderings. For that, give --charges or --potential.")
        elif not charges_differ(self.cell, ions):
            self.notes.append("The species that mix have equal charges, so only a --potential can rank the orderings.")
        else:
            return CoulombRanking(self.cell, ions)
        return None

    def _check_kept(self, count: int) -> None:
        most = min(MAX_KEPT, _MAX_KEPT_LABELS // len(self.cell.free))
        if count > most:
            raise InputError(
                f"{self.counts}: too many to keep. The limit is {most:,}. Give a smaller number to --keep."
            )

    @property
    def _seconds_per_row(self) -> float:
        return 0.0 if self.is_random or self.ranking is None else self.ranking.seconds_per_row

    def _expected_seconds(self) -> float:
        return Enumeration(self.cell).expected_seconds + self._seconds_per_row * min(self.counts.distinct, 10**30)

    def _should_enumerate(self) -> bool:
        if not Enumeration(self.cell).is_possible:
            return False
        if self.has_exclusions:
            return True
        if self.keep == 0 or (self.keep and self.is_random and self.counts.distinct >= _PLENTY * self.keep):
            return False
        return self._expected_seconds() <= self.settings.effort

    def _enumerate(self, report: Callable[[float], None]) -> Kept | None:
        """Visit every distinct ordering. Return None if that takes more than the effort, which exclusions can hide."""
        walk, expected, effort = Enumeration(self.cell), self._expected_seconds(), self.settings.effort
        limit = np.inf if expected <= effort else effort * (1.0 if self.keep is None else _TRIAL_SHARE)
        parts, waiting, cutoff = list[Kept](), 0, np.inf
        distinct = orderings = 0
        for rows, multiplicities in walk:
            distinct, orderings = distinct + len(rows), orderings + int(multiplicities.sum())
            seconds = walk.seconds + self._seconds_per_row * distinct
            if seconds > limit:
                return None
            report(max(orderings / self.counts.orderings, seconds / limit))
            batch = Kept(rows, multiplicities, self._scores(rows, multiplicities))
            parts.append(batch.take(np.flatnonzero(batch.scores < cutoff)))
            waiting += len(parts[-1])
            if self.keep is None:
                self._check_kept(distinct)
            elif waiting > 2 * self.keep:
                parts = [Kept.lowest(parts, self.keep)]
                waiting, cutoff = self.keep, parts[0].scores.max(initial=-np.inf)
        if not distinct:
            raise no_room(self.cell.content)
        self.counts = Counts(orderings, distinct, "exact")
        return Kept.lowest(parts, self.keep)

    def _scores(self, rows: np.ndarray, multiplicities: np.ndarray) -> np.ndarray:
        if self.is_random:  # the lowest of these are a sample in proportion to the multiplicities
            return self.rng.exponential(size=len(rows)) * self.cell.group_order / multiplicities
        return self.ranking.energies(rows) if self.ranking and len(rows) else np.zeros(len(rows))

    def _draw(self, count: int) -> Kept:
        """Shuffle the atoms until so many distinct orderings have come up, or until hardly any new ones do."""
        kept = Kept(np.empty((0, len(self.cell.free)), dtype=np.uint8), np.empty(0, dtype=np.int64), np.empty(0))
        for _ in range(_PLENTY):
            if len(kept) < count:
                rows = np.array([random_row(self.cell, self.rng) for _ in range(count - len(kept))])
                kept = Kept.lowest(
                    [kept, Kept(*self.cell.canonical(rows), np.zeros(len(rows)))], None
                ).without_repeats()
        return kept

    def _anneal(self, count: int, report: Callable[[float], None]) -> Kept:
        assert self.ranking is not None
        found = anneal(self.cell, self.ranking, count, _ANNEALING_SHARE * self.settings.effort, self.rng, report)
        agreement = f"{found.hits} of {found.runs} independent runs ended at the lowest energy."
        if not found.hits:
            agreement = (
                f"The lowest repeats a smaller cell, or is a few swaps from the end of one of {found.runs} runs."
            )
        self.notes.append(
            "There are too many orderings to visit, so these were found by annealing, and lower ones may exist. "
            f"{agreement} --effort allows more work."
        )
        return found.kept
