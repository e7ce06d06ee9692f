"""The group and the extras by which a plain query finds a campaign's nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm

from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.lattice import LatticeData
from aiida_csplattice.dataset.history import checked_records, hull_of
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.workflows.aiida_internals import replace_extras

GROUP_PREFIX = "csplattice/"


def campaign_group(uuid: str) -> orm.Group:
    """Return the group that holds a campaign's nodes, making it if need be."""
    return orm.Group.collection.get_or_create(label=GROUP_PREFIX + uuid)[0]


def label_relaxed(records: Sequence[Record], campaign: str) -> None:
    """Give relaxed structures extras that a plain query can filter on."""
    values = {
        record.structure: {
            "campaign": campaign,
            "formula": record.formula,
            "energy_eV": record.energy,
            "round": record.round,
            "natoms": record.natoms,
            "on_lattice": record.key is not None,
        }
        for record in records
        if record.structure
    }
    _add_extras(values)


def label_stability(dataset: DatasetData, lattice: LatticeData) -> None:
    """Give the campaign's own relaxed structures their place on its hull, as extras."""
    history = checked_records(dataset.get_records())
    competing, hull = hull_of(history, lattice.base.attributes.get("elements"))
    # An energy that has left the hull must lose what an earlier WorkChain noted on it.
    off_hull = {"formation_energy_meV": None, "above_hull_meV": None}
    values: dict[str | None, dict[str, Any]] = {
        record.structure: off_hull for record in history if record.excluded and record.inherited is None
    }
    for record, formation, above in zip(competing, hull.formation().tolist(), hull.above().tolist(), strict=True):
        if record.inherited is None:
            values[record.structure] = {"formation_energy_meV": 1000 * formation, "above_hull_meV": 1000 * above}
    _add_extras(values)


def _add_extras(values: Mapping[Any, dict[str, Any]]) -> None:
    """Add to the extras of the structures whose UUIDs are the keys."""
    if values:
        filters = {"uuid": {"in": list(values)}}
        query = orm.QueryBuilder().append(orm.StructureData, filters=filters, project=["id", "uuid", "extras"])
        replace_extras({pk: extras | values[uuid] for pk, uuid, extras in query.all()})
