"""Calculation functions for the starting structures that no search proposes, and for the lattice constant.

Their `progress` holds the `round`, the `first_number` to give, the starts `under_way`, and the `perturbation`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.lattice import LatticeData
from aiida_csplattice.data.structures import TAG, atoms_of, link_label, tagged_structure
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.first import admit, mixed_cells, numbered, scaled_lattice, zero_points
from aiida_csplattice.loop.refine import perturbed_start, recomputed, refinement_starts
from aiida_csplattice.settings.campaign import CampaignSettings


def start_nodes(starts: Sequence[Start], perturbation: Mapping[str, Any] | None) -> dict[str, orm.StructureData]:
    """Return numbered starts as nodes. A refinement has a `perturbation`: the arguments of `perturbed_start`."""
    starts = [perturbed_start(start, **perturbation) for start in starts] if perturbation else starts
    return {link_label(start.number or 0): tagged_structure(start) for start in starts}


@calcfunction
def ChooseEndMembers(
    lattice: LatticeData, dataset: DatasetData, settings: orm.Dict, progress: orm.Dict
) -> dict[str, Any]:
    """Return the `starts` that fix the hull's zero."""
    return _outputs(zero_points(*_loaded(lattice, dataset, settings), _under_way(progress)), progress)


@calcfunction
def ChooseMixedCells(
    lattice: LatticeData, dataset: DatasetData, settings: orm.Dict, progress: orm.Dict
) -> dict[str, Any]:
    """Return the `starts` that the first potential needs beside the end members."""
    guided = settings.get("guide") is not None
    return _outputs(mixed_cells(*_loaded(lattice, dataset, settings), _under_way(progress), guided=guided), progress)


@calcfunction
def AdmitStructures(
    lattice: LatticeData, dataset: DatasetData, settings: orm.Dict, progress: orm.Dict, **given: Any
) -> dict[str, Any]:
    """Return `starts` for the `references` and the user's own `structures`, but none for what is known already.

    `admitted` lists the UUIDs of all that were given, and the keys of the orderings that the references are.
    """
    structures = {
        node.uuid: Start.from_atoms(
            atoms_of(node), purpose=purpose, origin=node.base.attributes.get(TAG, {}).get("origin", node.uuid)
        )
        for purpose, namespace in (("reference", "references"), ("user", "structures"))
        for _, node in sorted(given.get(namespace, {}).items())
    }
    starts, keys = admit(*_loaded(lattice, dataset, settings), structures.values(), _under_way(progress))
    admitted = orm.Dict({"format_version": 1, "structures": list(structures), "reference_keys": keys})
    return {**_outputs(starts, progress), "admitted": admitted}


@calcfunction
def ChooseRecomputed(
    lattice: LatticeData,
    dataset: DatasetData,
    settings: orm.Dict,
    progress: orm.Dict,
    within: orm.Float | None = None,
    **given: Any,
) -> dict[str, Any]:
    """Return the `starts` that recompute the relaxed `structures` on a dataset's hull, or `within` meV/atom of it."""
    parent, screening, campaign = _loaded(lattice, dataset, settings)
    crystals = {node.uuid: atoms_of(node) for node in given["structures"].values()}
    chosen = recomputed(parent, screening, None if within is None else within.value / 1000)
    records = [replace(record, atoms=crystals[record.structure]) for record in chosen]
    return _outputs(refinement_starts(parent, records, from_table=campaign.relaxer.name == "table"), progress)


@calcfunction
def ScaleLattice(lattice: LatticeData, **nodes: Any) -> dict[str, LatticeData]:
    """Return the `lattice` whose constant is the mean of its relaxed end `members`', labelled by their place."""
    members = {int(label[1:]): atoms_of(node) for label, node in nodes.get("members", {}).items()}
    return {"lattice": LatticeData(scaled_lattice(lattice.get_lattice(), members))}


def _loaded(
    lattice: LatticeData, dataset: DatasetData, settings: orm.Dict
) -> tuple[Lattice, list[Record], CampaignSettings]:
    return lattice.get_lattice(), dataset.get_records(), CampaignSettings.from_stored(settings.get_dict())


def _under_way(progress: orm.Dict) -> list[Start]:
    return [Start.from_dict(stored) for stored in progress["under_way"]]


def _outputs(starts: Sequence[Start], progress: orm.Dict) -> dict[str, Any]:
    starts = numbered(starts, first_number=progress["first_number"], round=progress["round"])
    return {"starts": start_nodes(starts, progress["perturbation"])}
