"""What a campaign does about an energy that its fit cannot believe: recompute it, and say what came of that.

A suspect may be a faulty run or a real and surprising ground state. So it stays on the hull until a new relaxation, its
repeat, has judged it. That judgement is in `dataset.repeats`, since every reader of the records must apply it.

`offsets` maps the key of each suspect ordering to its energy less the fit's prediction, in eV/atom.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from ase import Atoms

from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.dataset.repeats import confirmed_records
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import Lattice

if TYPE_CHECKING:  # `status` reads suspects, and should not wait for the potentials' imports
    from aiida_csplattice.potentials.base import Potential

_MOST_REPEATS = 2  # of one ordering. The second is for a first repeat whose own energy is suspect.


@dataclass(frozen=True)
class SuspectEnergy:
    """A record whose energy is or was suspect, and what became of it. `detail` is a clause that says so."""

    record: Record
    state: Literal["open", "confirmed", "replaced"]
    detail: str

    @property
    def name(self) -> str:
        """Its formula, with the beginning of its ID or else its file."""
        where = self.record.uuid[:8] or self.record.origin
        return f"{self.record.formula} ({where})" if where else self.record.formula


def suspect_offsets(potential: "Potential") -> dict[str, float]:
    """Return the `offsets` of a potential's suspects, the furthest off first."""
    return {suspect.key: suspect.offset for suspect in potential.quality.suspects}


def suspect_records(history: Sequence[Record], offsets: Mapping[str, float]) -> list[Record]:
    """Return the record that holds each suspect energy: the lowest of its ordering, which is what a fit is given."""
    found = []
    for key in offsets:
        if same := [record for record in history if record.key == key and record.competes]:
            found.append(min(same, key=lambda record: record.per_atom))
    return found


def repeat_starts(
    lattice: Lattice, history: Sequence[Record], offsets: Mapping[str, float], running: Collection[str]
) -> list[Start]:
    """Return a start for each suspect that is still to be recomputed. `running` are keys of orderings under way."""
    repeats = [record for record in history if record.purpose == "repeat"]
    tries = Counter(record.start_key for record in repeats if not record.failed)
    failed = {record.start_key for record in repeats if record.failed}
    starts = []
    for record in suspect_records(history, offsets):
        key = str(record.key)
        if key in running or key in failed or tries[key] >= _MOST_REPEATS:
            continue
        atoms, reason = _starting_atoms(lattice, record), _how_far_off(offsets[key])
        starts.append(Start.from_atoms(atoms, purpose="repeat", start_key=key, origin=record.uuid, reason=reason))
    return starts


def suspect_energies(history: Sequence[Record], offsets: Mapping[str, float]) -> list[SuspectEnergy]:
    """Return the newest fit's suspects, and then the earlier ones that a repeat has replaced or confirmed."""
    confirmed = confirmed_records(history)
    failed = {record.start_key: record.failure for record in history if record.purpose == "repeat" and record.failed}
    # The newest fit may be older than a repeat, and then has not heard of its outcome.
    judged = {record.key for record in confirmed}
    found = []
    for record in suspect_records(history, {key: offset for key, offset in offsets.items() if key not in judged}):
        detail = _how_far_off(offsets[str(record.key)])
        if record.key in failed:
            detail += f", and recomputing it failed: {failed[record.key]}"
        found.append(SuspectEnergy(record, "open", detail))
    found += [SuspectEnergy(record, "replaced", str(record.excluded)) for record in history if record.replaced]
    found += [SuspectEnergy(record, "confirmed", "a new relaxation gave the same energy") for record in confirmed]
    return found


def suspect_warnings(history: Sequence[Record], offsets: Mapping[str, float]) -> list[str]:
    """Return a warning for each energy that is suspect or was replaced. A confirmed one needs none."""
    warnings = []
    for suspect in suspect_energies(history, offsets):
        if suspect.state == "open":
            warnings.append(
                f"The energy of {suspect.name} is suspect: {suspect.detail}. "
                "It counts on the hull, but no second relaxation has confirmed it."
            )
        elif suspect.state == "replaced":
            warnings.append(f"The energy of {suspect.name} was replaced and is off the hull: {suspect.detail}.")
    return warnings


def _starting_atoms(lattice: Lattice, record: Record) -> Atoms:
    """Return the suspect's relaxed atoms. From ideal sites, a repeat could miss a real distortion and discard it.

    Imported atoms do not say which of them were held or where the vacuum is, so a slab of those begins on ideal sites.
    """
    ideal = to_atoms(lattice, Ordering.from_key(str(record.key)))
    is_plain_bulk = ideal.pbc.all() and not ideal.constraints
    if record.atoms is None or (record.purpose == "data" and not is_plain_bulk):
        return ideal
    relaxed = record.atoms
    held = [] if record.purpose == "data" else relaxed.copy().constraints
    return Atoms(relaxed.numbers, relaxed.positions, cell=relaxed.cell, pbc=ideal.pbc, constraint=held)


def _how_far_off(offset: float) -> str:
    side = "below" if offset < 0 else "above"
    return f"it lies {1000 * abs(offset):.0f} meV/atom {side} what the other structures predict"
