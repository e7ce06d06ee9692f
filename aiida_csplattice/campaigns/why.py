"""Where one structure came from, read from the links of the graph."""

from dataclasses import dataclass, replace

from aiida import orm
from aiida.common import MultipleObjectsError, NotExistent

from aiida_csplattice.analysis.text import in_mev
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.structures import TAG, start_of
from aiida_csplattice.dataset.history import checked_records, hull_of
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.workflows.campaign import HULL_TYPE, REFINE_TYPE, Campaign, lookups


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """The potential and the search that put a candidate forward.

    Attributes:
        potential: The UUID of the potential's node.
        potential_description: Its kind and size, in a line.
        train_rmse_meV: Its error on its training structures, per atom.
        cv_rmse_meV: Its cross-validated error per atom; None if it had too few structures.
        trained_on: The UUIDs of the structures whose energies it was given.
        candidates: The UUID of the node with all that the search found.
        method: The search that found this candidate.
        exhaustive_up_to: The number of atoms up to which that round's search missed no ordering.
        predicted_eV_per_atom: The predicted energy.
        predicted_std_meV: Its standard deviation, per atom.

    Example:
        >>> from aiida_csplattice.api import load_hull
        >>> proposals = [why(phase.uuid).proposal for phase in load_hull("cuau").within()]
        >>> min(len(proposal.trained_on) for proposal in proposals if proposal)
        3
    """

    potential: str
    potential_description: str
    train_rmse_meV: float
    cv_rmse_meV: float | None
    trained_on: tuple[str, ...]
    candidates: str
    method: str
    exhaustive_up_to: int
    predicted_eV_per_atom: float | None
    predicted_std_meV: float | None


@dataclass(frozen=True, kw_only=True)
class Relaxation:
    """The job that relaxed a structure.

    Attributes:
        job: The UUID of its process node.
        process: The name of that process's class.
        relaxer: The relaxer and its settings, in a line.
        core_hours: What the relaxation cost.
        folders: Where its calculations ran, as ``host:path``, but for folders that have been deleted.
        calculations: Their UUIDs, oldest first. ``verdi calcjob outputcat`` prints the output of one.

    Example:
        >>> from aiida_csplattice.api import load_hull
        >>> why(load_hull("cuau").stable()[0].uuid).relaxation.process
        'RelaxBatch'
    """

    job: str
    process: str
    relaxer: str
    core_hours: float
    folders: tuple[str, ...]
    calculations: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Story:
    """Why a campaign holds a structure, and what came of it. Nodes are named by UUID.

    Attributes:
        campaign: The campaign that chose or imported it.
        formula: The formula of its cell.
        source: Why it is there: ``search``, ``end_member``, ``competitor``, ``reference``, ``user``, ``check``,
            ``repeat``, ``refine``, ``disordered`` or ``data``. It is ``guide`` if the guide relaxed it.
        origin: The file or node that it came from, if it was not built from the lattice.
        reason: Why it was chosen, in words.
        round: The round that chose it; None for imported data.
        start: The structure that the relaxation began from.
        structure: The relaxed structure; None after a failure, or while the relaxation has not ended.
        parent: The structure that a refinement recomputed.
        proposal: The potential and the search behind it; None unless a search proposed it.
        relaxation: Its job; None for imported data.
        failure: Why it has no energy.
        note: Whether it left the lattice, became another ordering or stays off the hull, and why.
        energy_eV: The energy of the whole cell.
        formation_energy_meV: Per atom. This and the next two are None if it is not on the hull's scale.
        above_hull_meV: Per atom.
        predicted_formation_energy_meV: Per atom.

    Example:
        >>> from aiida_csplattice.api import load_hull
        >>> story = why(load_hull("cuau").stable()[0].uuid)
        >>> story.round, story.above_hull_meV
        (0, 0.0)
    """

    campaign: str
    formula: str
    source: str
    origin: str
    reason: str
    round: int | None
    start: str | None
    structure: str | None
    parent: str | None
    proposal: Proposal | None
    relaxation: Relaxation | None
    failure: str | None
    note: str
    energy_eV: float | None
    formation_energy_meV: float | None = None
    above_hull_meV: float | None = None
    predicted_formation_energy_meV: float | None = None


def find_structure(identifier: str | int) -> orm.StructureData:
    """Return the structure that a PK, or a UUID or its beginning, names."""
    text = str(identifier).strip()
    hint = "The uuid column of hull.csv holds such IDs, as does `csplattice phases`."
    for lookup in lookups(text):
        try:
            node = orm.load_node(**lookup)
        except MultipleObjectsError:
            hint = "Several nodes begin like that, so give more of the UUID."
        except (NotExistent, ValueError, OverflowError):
            continue
        else:
            if isinstance(node, orm.StructureData):
                return node
    raise InputError(f"No structure in this profile has the ID {text!r}. {hint}")


def find_record(structure: orm.StructureData) -> tuple[Campaign, Record]:
    """Return the campaign that made or imported a structure, and its newest record of it."""
    campaign = _campaign_of(structure)
    if campaign is not None:
        stored = campaign.dataset.get_records()
        for record in reversed([*(r for r in stored if r.is_guide_relaxation), *checked_records(stored)]):
            if structure.uuid in (record.structure, record.start):
                return campaign, record
        if structure.creator is not None and TAG in structure.base.attributes.all:
            return campaign, start_of(structure).ended(start=structure.uuid)
    raise InputError(f"No campaign in this profile has chosen, relaxed or imported structure {structure.uuid}.")


def why(structure: str | int) -> Story:
    """Tell where a structure of a stored campaign came from, and what came of it.

    Args:
        structure: The PK, or the UUID or its beginning, of a relaxed or imported structure or of a relaxation's start.

    Returns:
        Its story.

    Example:
        >>> from aiida_csplattice.api import load_hull
        >>> story = why(load_hull("cuau").stable()[0].uuid)
        >>> story.formula, story.source
        ('Au', 'end_member')
    """
    campaign, record = find_record(find_structure(structure))
    changed = "it relaxed into another ordering" if record.changed_ordering else ""
    story = Story(
        campaign=campaign.uuid,
        formula=record.formula,
        source=record.source,
        origin=record.origin,
        reason=record.reason,
        round=record.round,
        start=record.start,
        structure=record.structure,
        parent=record.parent,
        failure=record.failure,
        proposal=_proposal(record),
        relaxation=_relaxation(campaign, record),
        note="; ".join(filter(None, [record.note, changed, record.excluded and f"off the hull: {record.excluded}"])),
        energy_eV=record.energy,
    )
    if not record.competes or record.energy is None:
        return story
    competing, hull = hull_of(
        checked_records(campaign.dataset.get_records()), campaign.lattice.base.attributes.get("elements")
    )
    index = competing.index(record)
    formation = float(hull.formation()[index])
    predicted = None if record.predicted is None else formation + record.predicted - record.energy / record.natoms
    return replace(
        story,
        formation_energy_meV=in_mev(formation),
        above_hull_meV=in_mev(float(hull.above()[index])),
        predicted_formation_energy_meV=in_mev(predicted),
    )


def _campaign_of(structure: orm.StructureData) -> Campaign | None:
    """Find the campaign by the dataset that the structure was entered in, or else by the step that made it."""
    entered = orm.QueryBuilder().append(orm.StructureData, filters={"id": structure.pk}, tag="structure")
    entered.append(orm.CalcFunctionNode, with_incoming="structure", tag="step")
    series = entered.append(DatasetData, with_incoming="step", project="attributes.series").first(flat=True)
    if series is not None:
        runs = orm.QueryBuilder().append(DatasetData, filters={"attributes.series": series}, tag="dataset")
        kinds = {"process_type": {"in": [HULL_TYPE, REFINE_TYPE]}}
        runs.append(orm.WorkChainNode, with_incoming="dataset", edge_filters={"label": "dataset"}, filters=kinds)
        run = runs.first(flat=True)
    else:
        run = structure.creator and structure.creator.caller
    return Campaign.of(run) if run is not None and run.process_type in (HULL_TYPE, REFINE_TYPE) else None


def _proposal(record: Record) -> Proposal | None:
    chooser = record.start and orm.load_node(record.start).creator
    if not chooser or record.predicted is None or "potential" not in chooser.inputs:
        return None
    potential, candidates = chooser.inputs.potential, chooser.inputs.candidates
    fit, dataset = potential.base.attributes.all, potential.creator.inputs.dataset
    return Proposal(
        potential=potential.uuid,
        potential_description=fit["description"],
        train_rmse_meV=fit["train_rmse_meV"],
        cv_rmse_meV=fit["cv_rmse_meV"],
        trained_on=tuple(r.structure for r in checked_records(dataset.get_records()) if r.structure and r.in_fit),
        candidates=candidates.uuid,
        method=record.method,
        exhaustive_up_to=candidates.base.attributes.get("exhaustive_up_to", 0),
        predicted_eV_per_atom=record.predicted,
        predicted_std_meV=in_mev(record.std),
    )


def _relaxation(campaign: Campaign, record: Record) -> Relaxation | None:
    if record.job is None:
        return None
    job = orm.load_node(record.job)
    calculations = [node for node in (job, *job.called_descendants) if isinstance(node, orm.CalcJobNode)]
    calculations.sort(key=lambda node: node.ctime)
    submitter = job
    while submitter.caller is not None and submitter not in campaign.runs:
        submitter = submitter.caller
    run = submitter if submitter in campaign.runs else campaign.latest
    return Relaxation(
        job=job.uuid,
        process=job.process_label,
        relaxer=run.inputs[record.scale].plan["description"],
        core_hours=record.core_hours,
        folders=tuple(filter(None, map(_working_folder, calculations))),
        calculations=tuple(node.uuid for node in calculations),
    )


def _working_folder(calculation: orm.CalcJobNode) -> str | None:
    """Return where a calculation ran, unless that folder has been deleted."""
    is_deleted = "remote_folder" in calculation.outputs and calculation.outputs.remote_folder.is_cleaned
    if is_deleted or not calculation.get_remote_workdir():
        return None
    return f"{calculation.computer.hostname}:{calculation.get_remote_workdir()}"
