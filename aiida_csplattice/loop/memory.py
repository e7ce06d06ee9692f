"""A campaign in memory: the steps of the hull WorkChain in the same order, one relaxation at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.budget import runs_left
from aiida_csplattice.loop.ending import NOTHING_TO_FIT, Failure, stop_reason
from aiida_csplattice.loop.first import admit, mixed_cells, numbered, relaxed_end_members, scaled_lattice, zero_points
from aiida_csplattice.loop.progress import Progress, can_fit
from aiida_csplattice.loop.results import placed
from aiida_csplattice.loop.round import fit_round, search_round, select_round
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.selection.outcome import ConvergenceEstimate
from aiida_csplattice.settings.round import LoopSettings

Relax = Callable[[Start], Record]


class RelaxationsFailed(InputError):
    """So many relaxations have failed that the campaign cannot go on."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.message)
        self.reason = failure.reason


@dataclass(eq=False)
class Loop:
    """A campaign's state. After an interruption, or with a larger budget, `rounds` carries on from it.

    Attributes:
        relax: Relaxes one start on the hull's energy scale.
        guide: Relaxes one start cheaply, if there is a guide that can.
        records: The data at first, and then every result too.
        estimated: Whether the lattice constant is still to be set from the relaxed end members.
        given: Structures of the user's that are still to be admitted.
        waiting: Starts that were chosen and have not been relaxed, such as those that the budget cut off.
    """

    lattice: Lattice
    relax: Relax
    settings: LoopSettings
    guide: Relax | None = None
    records: list[Record] = field(default_factory=list)
    estimated: bool = False
    given: list[Start] = field(default_factory=list)
    waiting: list[Start] = field(default_factory=list)
    progress: Progress = field(default_factory=Progress)
    potential: Potential | None = None
    estimate: ConvergenceEstimate | None = None

    def __post_init__(self) -> None:
        numbers = [record.number or 0 for record in self.records if record.is_relaxation or record.is_guide_relaxation]
        self.progress.next_number = max(numbers, default=-1) + 1

    @property
    def history(self) -> list[Record]:
        """The records other than the guide's."""
        return checked_records(self.records)

    @property
    def stop_reason(self) -> str:
        """Why `rounds` came to its end."""
        verdict = None if self.estimate is None else self.estimate.verdict
        return stop_reason(verdict, starts_left=bool(self.waiting))

    @property
    def message(self) -> str:
        """What the last selection found left to gain."""
        return NOTHING_TO_FIT if self.estimate is None else self.estimate.message

    def rounds(self) -> Iterator[list[Start]]:
        """Run the campaign, yielding each selection's starts before they are relaxed. The last has none."""
        self._relax_first_structures()
        while can_fit(self.records):
            plan = self.progress.begin_round(self.settings, self.records, guided=self.guide is not None)
            self.potential = fit_round(self.lattice, self.records, plan)
            candidates = search_round(self.potential, self.records, plan)
            selection, starts = select_round(self.potential, candidates, self.records, plan)
            self.estimate = selection.estimate
            self.progress.end_selection(shortlisted=bool(selection.shortlist))
            self._queue(starts)
            yield starts
            if not starts:
                return
            self._relax_waiting()

    def _relax_first_structures(self) -> None:
        """Relax what comes before the first fit. When a campaign is resumed, only what is missing is chosen."""
        self.progress.batch, self.progress.first_cell_tries = [], 0
        self._choose(zero_points(self.lattice, self.records, self.settings, self.waiting))
        self._relax_waiting()
        if self.estimated:
            members = relaxed_end_members(self.lattice, self.records)
            self.lattice = scaled_lattice(self.lattice, {place: record.crystal for place, record in members.items()})
            self.estimated = False
        admitted, _ = admit(self.lattice, self.records, self.settings, self.given, self.waiting)
        self._choose(admitted)
        self.given = []
        guided = self.guide is not None
        while self.progress.needs_mixed_cells(self.settings, self.records):
            self.progress.first_cell_tries += 1
            self._choose(mixed_cells(self.lattice, self.records, self.settings, self.waiting, guided=guided))
            self._relax_waiting()

    def _choose(self, starts: Sequence[Start]) -> None:
        self._queue(numbered(starts, first_number=self.progress.next_number, round=self.progress.round))

    def _queue(self, starts: Sequence[Start]) -> None:
        self.waiting += starts
        self.progress.next_number += len(starts)

    def _relax_waiting(self) -> None:
        for start in self.progress.take(self.waiting, runs_left(self.settings.budget, self.records)):
            relax = self.guide if start.by_guide and self.guide is not None else self.relax
            self.records.append(placed(relax(start), self.lattice, self.settings.mapping))
            self.waiting.remove(start)
        if failure := self.progress.failure(self.records):
            raise RelaxationsFailed(failure)
