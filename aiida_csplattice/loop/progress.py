"""Where a campaign stands between two steps. The loop in memory and the WorkChain both keep one `Progress`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.loop.budget import affordable, runs_left
from aiida_csplattice.loop.ending import Failure, fatal_failure
from aiida_csplattice.loop.round import plan_round
from aiida_csplattice.settings.round import LoopSettings, RoundSettings

# If the end members and this many mixed cells all leave the lattice, more cells would only spend the budget.
_MOST_FIRST_CELLS = 5


@dataclass
class Progress:
    """A campaign's counters, and the rules that move them. It holds plain values only, so a checkpoint can store it.

    Attributes:
        round: The newest round. Round 0 is what is relaxed before the first fit.
        next_number: The number that the next start gets.
        shortlisting: Whether the last selection gave the guide a shortlist, so that its round is not over.
        batch: The numbers of the relaxer's starts of the newest round.
        first_cell_tries: How often mixed cells were chosen for the first fit.
    """

    round: int = 0
    next_number: int = 0
    shortlisting: bool = False
    batch: list[int] = field(default_factory=list)
    first_cell_tries: int = 0

    def take(self, starts: Sequence[Start], room: int | None) -> list[Start]:
        """Count numbered starts in, and return those to relax now: the guide's, and `room` of the others."""
        for start in starts:
            self.next_number = max(self.next_number, (start.number or 0) + 1)
        taken = affordable(starts, room)
        self.batch += [start.number or 0 for start in taken if not start.by_guide]
        return taken

    def needs_mixed_cells(self, settings: LoopSettings, stored: Sequence[Record]) -> bool:
        """Whether to choose mixed cells for the first fit: once, and again while all has left the lattice."""
        if self.first_cell_tries == 0:
            return True
        has_tries_left = self.first_cell_tries < _MOST_FIRST_CELLS and runs_left(settings.budget, stored) != 0
        return has_tries_left and not can_fit(stored)

    def begin_round(
        self, settings: LoopSettings, stored: Sequence[Record], under_way: Sequence[Start] = (), *, guided: bool
    ) -> RoundSettings:
        """Return what the next fit, search and selection are told. After a shortlist, the same round goes on."""
        if not self.shortlisting:
            self.round += 1
        return plan_round(
            settings, stored, round=self.round, first_number=self.next_number, under_way=under_way, guided=guided
        )

    def end_selection(self, *, shortlisted: bool) -> None:
        """Note a selection, before its starts are taken. Unless it only made a shortlist, they are a new batch."""
        self.shortlisting = shortlisted
        if not shortlisted:
            self.batch = []

    def batch_records(self, stored: Sequence[Record], under_way: Sequence[Start] = ()) -> list[Record]:
        """Return the newest record of each start of the batch that has ended."""
        ended = set(self.batch) - {start.number for start in under_way}
        newest = {record.number: record for record in stored if record.is_relaxation and record.number in ended}
        return list(newest.values())

    def failure(self, stored: Sequence[Record], under_way: Sequence[Start] = ()) -> Failure | None:
        """Return the failure that ends the campaign, if there is one."""
        return fatal_failure(stored, self.batch_records(stored, under_way), self.round)


def can_fit(stored: Sequence[Record]) -> bool:
    """Return whether some energy on the hull's scale belongs to an ordering of the lattice."""
    return any(record.in_fit for record in checked_records(stored))
