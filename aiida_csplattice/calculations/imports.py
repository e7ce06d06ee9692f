"""Calculation functions that bring energies from elsewhere into a dataset."""

from collections.abc import Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction
from ase import Atoms

from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.lattice import LatticeData
from aiida_csplattice.data.structures import link_label, record_of, tagged_structure
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import FORMAT_VERSION
from aiida_csplattice.loop.earlier import guiding_records, inherited_records


def data_node(records: Sequence[Record]) -> orm.Dict:
    """Return the unstored `data` of `ImportData`. One node holds many records, so a WorkChain has few inputs."""
    geometry = ("numbers", "positions", "cell", "pbc")
    items = [
        {"record": record.to_dict(), "atoms": {name: getattr(record.crystal, name).tolist() for name in geometry}}
        for record in records
    ]
    return orm.Dict({"format_version": FORMAT_VERSION, "items": items})


@calcfunction
def ImportData(previous: DatasetData, data: orm.Dict) -> dict[str, Any]:
    """Make `structures` of imported energies, and append their records to the dataset."""
    records = [Record.from_dict(item["record"], atoms=Atoms(**item["atoms"])) for item in data["items"]]
    nodes = [tagged_structure(record) for record in records]
    structures = {link_label(place): node for place, node in enumerate(nodes)}
    return {"structures": structures, "dataset": DatasetData([record_of(node) for node in nodes], previous)}


@calcfunction
def InheritData(
    previous: DatasetData, lattice: LatticeData, source: DatasetData, source_lattice: LatticeData, campaign: orm.Str
) -> dict[str, DatasetData]:
    """Append the energies of another `campaign`, which are on this one's scale."""
    lattices = source_lattice.get_lattice(), lattice.get_lattice()
    records = inherited_records(source.get_records(), *lattices, previous.get_records(), campaign.value)
    return {"dataset": DatasetData(records, previous)}


@calcfunction
def InheritGuide(
    previous: DatasetData, lattice: LatticeData, source: DatasetData, source_lattice: LatticeData, campaign: orm.Str
) -> dict[str, DatasetData]:
    """Append the energies of another `campaign` as a guide's, which stay off the hull."""
    records = guiding_records(source.get_records(), source_lattice.get_lattice(), lattice.get_lattice(), campaign.value)
    return {"dataset": DatasetData(records, previous)}
