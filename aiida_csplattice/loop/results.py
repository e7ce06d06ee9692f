"""Ended relaxations: where each sits on the lattice, and when failures end a campaign."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from aiida_csplattice.dataset.history import failures
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.ground_states import known_structure
from aiida_csplattice.lattice.mapping import MappingLimits, map_structure, why_no_competitor
from aiida_csplattice.lattice.parent import Lattice

_FAILURES_TO_STOP = 3  # one or two failures are no sign that the set-up is wrong


def placed(record: Record, lattice: Lattice, limits: MappingLimits) -> Record:
    """Return a relaxation with the ordering that its atoms became, or with the reason that they are off the lattice."""
    if record.failed or record.atoms is None:
        return record
    if record.purpose == "competitor":
        name = known_structure(next(iter(record.counts)))
        return replace(record, lattice=name, note=f"the known ground state, {name}")
    mapped = map_structure(lattice, record.atoms, limits=limits, start=record.start_ordering)
    if mapped.ordering is None:
        apart = None if record.start_key else why_no_competitor(lattice, record.atoms)
        return replace(record, note=mapped.reason or "", excluded=record.excluded or apart)
    return replace(record, key=mapped.ordering.key, lattice=lattice.name)


def failed_end_member(stored: Sequence[Record]) -> Record | None:
    """Return an end member that has failed, without which the hull has no zero."""
    return next((record for record in failures(stored) if record.purpose == "end_member"), None)


def why_round_failed(stored: Sequence[Record], batch: Sequence[Record]) -> str | None:
    """Return the commonest causes if a whole `batch` has failed, so that no more of the budget should be spent."""
    batch = [record for record in batch if not record.by_guide]
    latest = [record for record in stored if not record.by_guide][-_FAILURES_TO_STOP:]
    enough = len(batch) >= _FAILURES_TO_STOP or all(record.failed for record in latest)
    if not (batch and enough and all(record.failed for record in batch)):
        return None
    return "; ".join(f"{cause} ({n}x)" for cause, n in Counter(record.failure for record in batch).most_common(3))
