"""A campaign in memory: the steps of the hull WorkChain in the same order, one relaxation at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.first import mixed_cells, numbered, relaxed_end_members, scaled_lattice, zero_points
from aiida_csplattice.loop.results import failed_end_member, placed, why_round_failed
from aiida_csplattice.loop.round import fit_round, plan_round, search_round, select_round
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.selection.outcome import ConvergenceEstimate
from aiida_csplattice.settings.round import LoopSettings

Relax = Callable[[Start], Record]


class RelaxationsFailed(InputError):
    """So many relaxations have failed that the campaign cannot go on."""


@dataclass(eq=False)
class Loop:
    """A campaign's state. `records` begins as the data and grows; after an interruption, `rounds` carries on.

    If the lattice constant is `estimated`, it is set from the relaxed end members.
    """

    lattice: Lattice
    relax: Relax
    settings: LoopSettings
    guide: Relax | None = None
    records: list[Record] = field(default_factory=list)
    estimated: bool = False
    round: int = 0
    potential: Potential | None = None
    estimate: ConvergenceEstimate | None = None

    @property
    def history(self) -> list[Record]:
        """The records other than the guide's."""
        return checked_records(self.records)

    def rounds(self) -> Iterator[list[Start]]:
        """Run the campaign, yielding each selection's starts before they are relaxed. The last has none."""
        guided = self.guide is not None
        self._relax_all(self._numbered(zero_points(self.lattice, self.records, self.settings)))
        if self.estimated:
            members = relaxed_end_members(self.lattice, self.records)
            self.lattice = scaled_lattice(self.lattice, {place: record.crystal for place, record in members.items()})
            self.estimated = False
        self._relax_all(self._numbered(mixed_cells(self.lattice, self.records, self.settings, guided=guided)))
        screening = False
        while True:
            self.round += not screening
            plan = plan_round(self.settings, self.records, round=self.round, first_number=self._next, guided=guided)
            self.potential = fit_round(self.lattice, self.records, plan)
            candidates = search_round(self.potential, self.records, plan)
            selection, starts = select_round(self.potential, candidates, self.records, plan)
            self.estimate, screening = selection.estimate, bool(selection.shortlist)
            yield starts
            if not starts:
                return
            self._relax_all(starts)

    @property
    def _next(self) -> int:
        return 1 + max((r.number or 0 for r in self.records if r.is_relaxation or r.is_guide_relaxation), default=-1)

    def _numbered(self, starts: Sequence[Start]) -> list[Start]:
        return numbered(starts, first_number=self._next, round=self.round)

    def _relax_all(self, starts: Sequence[Start]) -> None:
        before, budget = len(self.records), self.settings.budget
        for start in starts:
            if start.by_guide and self.guide is not None:
                result = self.guide(start)
            elif budget is None or sum(record.is_relaxation for record in self.records) < budget:
                result = self.relax(start)
            else:
                continue
            self.records.append(placed(result, self.lattice, self.settings.mapping))
        if member := failed_end_member(self.records):
            raise RelaxationsFailed(f"{member.formula} failed, so the hull has no zero: {member.failure}")
        if causes := why_round_failed(self.records, self.records[before:]):
            raise RelaxationsFailed(f"Every relaxation of round {self.round} failed: {causes}")
