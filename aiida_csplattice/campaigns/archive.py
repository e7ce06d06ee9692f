"""Campaigns as standard AiiDA archives.

AiiDA's own export refuses a process that has not ended. Ending it in the profile would throw away running jobs, so
the archive is written here, with AiiDA's writer, from a snapshot in which such a process counts as killed.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.common import AiidaException
from aiida.orm import EntityTypes
from aiida.tools.archive.abstract import get_format
from aiida.tools.archive.imports import import_archive

from aiida_csplattice.campaigns.licensed import POTCAR_FILE_TYPE, files_in, is_potcar, without_files
from aiida_csplattice.campaigns.snapshot import Snapshot, rows_of, take_snapshot
from aiida_csplattice.errors import InputError
from aiida_csplattice.workflows.aiida_internals import stored_files
from aiida_csplattice.workflows.campaign import Campaign
from aiida_csplattice.workflows.processes import RUNNER

_UNFINISHED = "It had not ended when it was exported."
_BATCH = 1000  # rows in memory at once


@dataclass(frozen=True, kw_only=True)
class ArchiveContents:
    """What an archive holds, and what it tells about its author.

    Attributes:
        campaigns: The UUIDs of those asked for, and then of those that they build on, refine or are guided by.
        nodes: The number of nodes.
        unfinished: The number of processes that had not ended. They count as killed in the archive.
        withheld_potcars: The number of POTCAR files that were left out, since they are licensed.
        users: The e-mail address, name and institution of each owner.
        computers: The label and host name of each computer.

    Example:
        >>> contents = export_campaigns("cuau", "checked.aiida")
        >>> len(contents.campaigns), contents.unfinished
        (1, 0)
    """

    campaigns: tuple[str, ...]
    nodes: int
    unfinished: int
    withheld_potcars: int
    users: tuple[str, ...]
    computers: tuple[str, ...]


def export_campaigns(
    campaigns: str | int | Sequence[str | int], path: str | Path, *, overwrite: bool = False
) -> ArchiveContents:
    """Write campaigns, with all that they came from, to an AiiDA archive. The profile is not changed.

    Args:
        campaigns: One ID or several. An ID is a PK, a UUID or its beginning, or a label.
        path: The file to write.
        overwrite: Replace that file if it exists.

    Returns:
        What the archive holds.

    Example:
        >>> export_campaigns("cuau", "cuau.aiida").withheld_potcars
        0
    """
    path = Path(path)
    identifiers = [campaigns] if isinstance(campaigns, str | int) else campaigns
    if path.is_dir() or (path.exists() and not (overwrite and path.is_file())):
        raise InputError(f"{path} exists already. Choose another name, or replace a file with --overwrite.")
    snapshot = take_snapshot([Campaign.find(identifier) for identifier in identifiers])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".export") as folder:
            with get_format().open(Path(folder) / "archive", mode="x") as writer:
                contents = _write(writer, snapshot)
            (Path(folder) / "archive").replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    return contents


def import_campaigns(path: str | Path) -> list[str]:
    """Import an archive into the loaded profile, and return the UUIDs of its campaigns."""
    if not Path(path).is_file():
        raise InputError(f"The archive {path} {'is not a file' if Path(path).exists() else 'does not exist'}.")
    try:
        with get_format().open(path, mode="r") as reader:
            query = reader.querybuilder().append(orm.WorkChainNode, project="attributes.campaign", tag="run")
            uuids = query.order_by({"run": "ctime"}).all(flat=True)
        import_archive(path, create_group=False)
    except AiidaException as error:
        raise InputError(f"{path} cannot be imported as an AiiDA archive: {error}") from None
    return [uuid for uuid in dict.fromkeys(uuids) if uuid]


def _write(writer: Any, snapshot: Snapshot) -> ArchiveContents:
    """Insert each kind of entity after the kinds that it refers to."""
    withheld = _write_files(writer, snapshot.nodes)
    owners = list(rows_of(orm.Node, "id", snapshot.nodes, ["user_id", "dbcomputer_id"]))
    groups = list(rows_of(orm.Group, "id", snapshot.groups))
    comments = list(rows_of(orm.Comment, "dbnode_id", snapshot.nodes))
    users = list(rows_of(orm.User, "id", {row["user_id"] for row in owners + groups + comments}))
    computers = list(rows_of(orm.Computer, "id", {row["dbcomputer_id"] for row in owners} - {None}))
    nodes = (_shared(row, snapshot, withheld) for row in rows_of(orm.Node, "id", snapshot.nodes))
    links = ({"input_id": a, "output_id": b, "type": kind, "label": label} for a, b, kind, label in snapshot.links)
    members = ({"dbgroup_id": group, "dbnode_id": node} for group, node in snapshot.members)
    for kind, rows in (
        (EntityTypes.USER, users),
        (EntityTypes.COMPUTER, computers),
        (EntityTypes.GROUP, groups),
        (EntityTypes.NODE, nodes),
        (EntityTypes.COMMENT, comments),
        (EntityTypes.LOG, rows_of(orm.Log, "dbnode_id", snapshot.nodes)),
        (EntityTypes.LINK, links),
        (EntityTypes.GROUP_NODE, members),
    ):
        for batch in _batches(rows):
            writer.bulk_insert(kind, batch, allow_defaults=True)
    included = {"include_authinfos": False, "include_comments": True, "include_logs": True}
    writer.update_metadata({"ctime": datetime.now().isoformat(), "creation_parameters": included})
    return ArchiveContents(
        campaigns=snapshot.campaigns,
        nodes=len(snapshot.nodes),
        unfinished=len(snapshot.unfinished),
        withheld_potcars=len(withheld),
        users=tuple(
            " ".join(filter(None, map(row.get, ("email", "first_name", "last_name", "institution")))) for row in users
        ),
        computers=tuple(f"{row['label']} ({row['hostname']})" for row in computers),
    )


def _write_files(writer: Any, nodes: Iterable[int]) -> set[str]:
    """Copy the nodes' files, and return the keys of those that are withheld."""
    names: dict[str, set[str]] = {}
    for row in rows_of(orm.Node, "id", nodes, ["node_type", "repository_metadata"]):
        for key, name in files_in(row["repository_metadata"]):
            names.setdefault(key, set()).add("POTCAR" if row["node_type"] == POTCAR_FILE_TYPE else name)
    withheld = set()
    for key, stream in stored_files(list(names)):
        if is_potcar(names[key], stream):
            withheld.add(key)
        else:
            writer.put_object(stream, key=key)
    return withheld


def _shared(row: dict[str, Any], snapshot: Snapshot, withheld: set[str]) -> dict[str, Any]:
    """Return a node as the archive has it."""
    attributes = dict(row["attributes"])
    if row["node_type"].startswith("process."):
        attributes.pop(orm.ProcessNode.CHECKPOINT_KEY, None)  # serialised Python, which must never be loaded elsewhere
    if row["id"] in snapshot.unfinished:
        attributes = {key: value for key, value in attributes.items() if key not in ("exit_status", "paused")}
        attributes |= {"process_state": "killed", "process_status": _UNFINISHED, "sealed": True}
    extras = {key: value for key, value in row["extras"].items() if key != RUNNER}  # a host's name and a PID
    files = without_files(row["repository_metadata"], withheld)
    return {**row, "attributes": attributes, "extras": extras, "repository_metadata": files}


def _batches(rows: Iterable[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    remaining = iter(rows)
    while batch := list(islice(remaining, _BATCH)):
        yield batch
