"""The judgement of a suspect energy by its repeat, a second relaxation of the same ordering.

The newest repeat of an ordering judges the earlier energies of that ordering. One that agrees with it is confirmed. One
that does not is replaced: it stays on record, but leaves the hull and the fit. Records come in the order of choice.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from aiida_csplattice.dataset.records import Record

# eV/atom. The same settings agree to about 1 meV/atom between cells and k-meshes; other settings differ by tens.
SAME_SCALE = 0.003


def with_repeats_applied(records: Sequence[Record]) -> list[Record]:
    """Return the records, with each energy that did not repeat marked as `replaced` and `excluded`."""
    judged = list(records)
    for place, repeat in _judged_by(records):
        change = repeat.per_atom - records[place].per_atom
        if abs(change) > SAME_SCALE:
            side = "higher" if change > 0 else "lower"
            reason = f"a new relaxation gave an energy {1000 * abs(change):.1f} meV/atom {side}"
            judged[place] = replace(records[place], excluded=reason, replaced=True, unchecked=False)
    return judged


def confirmed_records(records: Sequence[Record]) -> list[Record]:
    """Return one record of each ordering whose lowest energy has been repeated, so that a fit must believe it."""
    confirmed: dict[str | None, Record] = {}
    for place, repeat in _judged_by(records):
        record = records[place]
        lowest = min(other.per_atom for other in records if other.key == record.key and other.competes)
        if max(abs(record.per_atom - repeat.per_atom), abs(lowest - repeat.per_atom)) <= SAME_SCALE:
            confirmed.setdefault(record.key, record)
    return list(confirmed.values())


def _judged_by(records: Sequence[Record]) -> Iterator[tuple[int, Record]]:
    """Yield the place of each record that a repeat judges, with that repeat."""
    repeats = (place for place, record in enumerate(records) if record.purpose == "repeat" and record.competes)
    newest = {records[place].start_key: place for place in repeats}
    for place, record in enumerate(records):
        if record.in_fit and place < newest.get(record.key, -1):
            yield place, records[newest[record.key]]
