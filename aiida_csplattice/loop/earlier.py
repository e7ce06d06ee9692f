"""An earlier campaign's records on this campaign's lattice, as data or as a guide."""

from collections.abc import Sequence
from dataclasses import replace

from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.named import NAMES
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import Lattice

_IDEAL = 1e-3  # the strain and displacement of ideal sites that really are on another lattice


def inherited_records(
    earlier: Sequence[Record], there: Lattice, here: Lattice, known: Sequence[Record], campaign: str
) -> list[Record]:
    """Return another campaign's energies that have only this lattice's elements and are not `known` already.

    Those on another lattice compete on the hull and stay out of the fit.
    """
    known_structures = {record.structure for record in known}
    known_keys = {record.key for record in known if record.competes}
    records = []
    for record in checked_records(earlier):
        has_energy = not (record.failed or record.replaced)
        if has_energy and record.structure not in known_structures and set(record.counts) <= set(here.elements):
            moved = _moved(record, there, here, campaign)
            if moved.key is None or moved.key not in known_keys:
                records.append(moved)
    return records


def guiding_records(earlier: Sequence[Record], there: Lattice, here: Lattice, campaign: str) -> list[Record]:
    """Return what another campaign knows of this lattice's orderings, as a guide's records."""
    records = inherited_records(earlier, there, here, (), campaign)
    return [record.as_guide_data() for record in records if record.competes and (record.key or record.start_key)]


def _moved(record: Record, there: Lattice, here: Lattice, campaign: str) -> Record:
    """Return a record of the lattice `there` with the keys that its orderings have `here`."""
    key, start_key = _converted(record.key, there, here), _converted(record.start_key, there, here)
    computed_by = record.inherited or campaign
    lattice_name = here.name if key else record.lattice
    if key is None and lattice_name == here.name and lattice_name not in NAMES:
        lattice_name = f"{lattice_name} of {computed_by[:8]}"  # two files can both be called lat.in
    return replace(record, key=key, start_key=start_key, lattice=lattice_name, inherited=computed_by)


def _converted(key: str | None, there: Lattice, here: Lattice) -> str | None:
    """Return the key that an ordering of `there` has `here`; None if the two are not the same lattice."""
    if key is None or there == here:
        return key
    mapped = map_structure(here, to_atoms(there, Ordering.from_key(key)))
    have_one_name = there.name == here.name and here.name in NAMES
    fits_exactly = max(mapped.strain or 0, mapped.displacement or 0) < _IDEAL
    return mapped.ordering.key if mapped.ordering is not None and (have_one_name or fits_exactly) else None
