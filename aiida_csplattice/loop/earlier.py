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
    structures, keys = {record.structure for record in known}, {record.key for record in known if record.competes}
    records = []
    for record in checked_records(earlier):
        has_energy = not (record.failed or record.replaced)
        if not has_energy or record.structure in structures or not set(record.counts) <= set(here.elements):
            continue
        key, start_key = (_converted(old, there, here) for old in (record.key, record.start_key))
        if key is None or key not in keys:
            inherited, lattice_name = record.inherited or campaign, here.name if key else record.lattice
            if key is None and lattice_name == here.name and lattice_name not in NAMES:
                lattice_name = f"{lattice_name} of {inherited[:8]}"  # two files can both be called lat.in
            records.append(replace(record, key=key, start_key=start_key, lattice=lattice_name, inherited=inherited))
    return records


def guiding_records(earlier: Sequence[Record], there: Lattice, here: Lattice, campaign: str) -> list[Record]:
    """Return what another campaign knows of this lattice's orderings, as a guide's records."""
    records = inherited_records(earlier, there, here, (), campaign)
    return [r.as_guide_data() for r in records if r.competes and (r.key or r.start_key)]


def _converted(key: str | None, source: Lattice, target: Lattice) -> str | None:
    """The key on `target` of an ordering of `source`; None if the two are not the same lattice."""
    if key is None or source == target:
        return key
    mapped = map_structure(target, to_atoms(source, Ordering.from_key(key)))
    same = source.name == target.name in NAMES or max(mapped.strain or 0, mapped.displacement or 0) < _IDEAL
    return mapped.ordering.key if mapped.ordering is not None and same else None
