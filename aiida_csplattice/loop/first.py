"""What a campaign relaxes before it has a potential, and the structures that a user names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ground_states import other_ground_states
from aiida_csplattice.lattice.mapping import MappingLimits, map_structure
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.checks import orderings_to_check
from aiida_csplattice.loop.guide import asked_of_guide, first_for_guide
from aiida_csplattice.selection.history import known_orderings, spent_orderings
from aiida_csplattice.selection.start import first_orderings
from aiida_csplattice.settings.round import LoopSettings

# A given structure that is further than this from ideal sites may be another minimum than its ordering's.
_NEARLY_IDEAL = MappingLimits(max_strain=0.03, max_displacement=0.1)


def ideal_start(lattice: Lattice, ordering: Ordering, **facts: Any) -> Start:
    """Return the start that is an ordering on ideal sites."""
    return Start.from_atoms(to_atoms(lattice, ordering), start_key=ordering.key, **facts)


def numbered(starts: Iterable[Start], *, first_number: int, round: int) -> list[Start]:
    """Return the starts with their places in the campaign."""
    return [replace(start, number=number, round=round) for number, start in enumerate(starts, first_number)]


def zero_points(
    lattice: Lattice, stored: Sequence[Record], settings: LoopSettings, under_way: Sequence[Start] = ()
) -> list[Start]:
    """Return what fixes the hull's zero and is not yet known: end members, known ground states, checks of the data."""
    records = checked_records(stored)
    begun = [*records, *(start for start in under_way if not start.by_guide)]
    known = {*known_orderings(records), *(item.start_ordering for item in begun)}
    checks = orderings_to_check(lattice, stored, under_way) if settings.check_data else []
    purposes = {member: "end_member" for member in end_members(lattice) if member not in known}
    purposes |= dict.fromkeys(checks, "check")
    starts = [ideal_start(lattice, ordering, purpose=purpose) for ordering, purpose in purposes.items()]
    if settings.relaxes_competitors:
        tried = {element for item in begun if item.purpose == "competitor" for element in item.counts}
        have = {(record.lattice, *record.counts) for record in records if record.competes}
        starts += [
            Start.from_atoms(atoms, purpose="competitor")
            for element, (name, atoms) in other_ground_states(lattice).items()
            if element not in tried and (name, element) not in have
        ]
    return starts


def relaxed_end_members(lattice: Lattice, stored: Sequence[Record]) -> dict[int, Record]:
    """Return the record of each end member that has one, by its place in `end_members`."""
    competing = [record for record in checked_records(stored) if record.competes]
    by_key = {key: record for record in competing for key in (record.start_key, record.key)}
    return {place: by_key[member.key] for place, member in enumerate(end_members(lattice)) if member.key in by_key}


def scaled_lattice(lattice: Lattice, members: Mapping[int, Atoms]) -> Lattice:
    """Return the lattice whose constant is the mean of its relaxed end members', given by their place."""
    ideal = [to_atoms(lattice, member) for member in end_members(lattice)]
    volume_ratios = [_atomic_volume(atoms) / _atomic_volume(ideal[place]) for place, atoms in members.items()]
    return lattice.scaled(float(np.cbrt(volume_ratios).mean())) if members else lattice


def _atomic_volume(atoms: Atoms) -> float:
    return atoms.get_volume() / len(atoms)


def mixed_cells(
    lattice: Lattice,
    stored: Sequence[Record],
    settings: LoopSettings,
    under_way: Sequence[Start] = (),
    *,
    guided: bool = False,
) -> list[Start]:
    """Return what the first potential needs beside the end members. If it is `guided`, most are for the guide."""
    first = first_orderings(
        lattice,
        checked_records(stored),
        max_atoms=settings.max_atoms,
        composition=settings.composition,
        seed=settings.seed,
        binaries_first=settings.selection.binaries_first,
    )
    running = {start.start_ordering for start in under_way if not start.by_guide}
    reason = "the first potential needs a mixed cell"
    starts = [ideal_start(lattice, each, purpose="search", reason=reason) for each in first if each not in running]
    if guided:
        asked = asked_of_guide(stored, under_way)
        wanted = dict.fromkeys([*end_members(lattice), *first, *first_for_guide(lattice, settings)])
        starts += [ideal_start(lattice, each, purpose="search", scale="guide") for each in wanted if each not in asked]
    return starts


def admit(
    lattice: Lattice,
    stored: Sequence[Record],
    settings: LoopSettings,
    given: Iterable[Start],
    under_way: Sequence[Start] = (),
) -> tuple[list[Start], list[str]]:
    """Return the starts for references and a user's own structures, but none for what is known already.

    Also return the keys of the orderings that the references are.
    """
    taken = {start.start_ordering for start in under_way if not start.by_guide}
    taken |= spent_orderings(checked_records(stored))
    starts, reference_keys = [], []
    for start in given:
        ordering = map_structure(lattice, start.crystal, limits=settings.mapping).ordering
        if ordering is None:
            starts.append(start)
        elif map_structure(lattice, start.crystal, limits=_NEARLY_IDEAL).ordering != ordering:
            starts.append(replace(start, start_key=ordering.key))
        else:
            if ordering not in taken:
                starts.append(ideal_start(lattice, ordering, purpose=start.purpose, origin=start.origin))
            if start.purpose == "reference":
                reference_keys.append(ordering.key)
        taken.add(ordering)
    return starts, reference_keys
