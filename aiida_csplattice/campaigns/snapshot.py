"""The part of the graph that some campaigns need, as it stood at one moment."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from aiida import orm

from aiida_csplattice.workflows.aiida_internals import exported_graph
from aiida_csplattice.workflows.campaign import ADDED, Campaign
from aiida_csplattice.workflows.labels import GROUP_PREFIX

_QUERY_SIZE = 900  # rows in memory at once


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """Entities by their PKs."""

    campaigns: tuple[str, ...]
    nodes: set[int]
    unfinished: set[int]
    links: list[tuple[int, int, str, str]]
    """Source, target, type and label."""
    groups: set[int]
    members: list[tuple[int, int]]
    """Group and node."""


def take_snapshot(asked: Sequence[Campaign]) -> Snapshot:
    """Collect campaigns with their sources. What a running campaign adds meanwhile is left out."""
    newest = orm.QueryBuilder().append(orm.Node, project="id", tag="n").order_by({"n": {"id": "desc"}}).first(flat=True)
    unsealed = {"or": [{"attributes": {"!has_key": "sealed"}}, {"attributes.sealed": False}]}
    unfinished = orm.QueryBuilder().append(orm.ProcessNode, filters=unsealed, project="id").all(flat=True)
    campaigns = _with_sources(asked)
    query = orm.QueryBuilder().append(
        orm.Group, filters={"label": {"in": [GROUP_PREFIX + uuid for uuid in campaigns]}}, project="id", tag="group"
    )
    members = query.append(orm.Node, with_group="group", filters={"id": {"<=": newest}}, project="id").all()
    runs = [run for campaign in campaigns.values() for run in campaign.runs]
    added = [row["id"] for run in runs for row in rows_of(orm.Node, "uuid", run.base.extras.get(ADDED, []), ["id"])]
    graph = exported_graph({*(node for _, node in members), *(run.pk for run in runs), *added})
    nodes = {pk for pk in graph["nodes"] if pk <= newest}
    return Snapshot(
        campaigns=tuple(campaigns),
        nodes=nodes,
        unfinished=nodes.intersection(unfinished),
        links=sorted(tuple(link) for link in graph["links"] if {link.source_id, link.target_id} <= nodes),
        groups={group for group, _ in members},
        members=[(group, node) for group, node in members],
    )


def rows_of(
    entity: type, column: str, values: Iterable[Any], project: Sequence[str] = ("**",)
) -> Iterator[dict[str, Any]]:
    """Yield the database rows whose `column` has one of the `values`."""
    ordered = sorted(values)
    for begin in range(0, len(ordered), _QUERY_SIZE):
        filters = {column: {"in": ordered[begin : begin + _QUERY_SIZE]}}
        query = orm.QueryBuilder().append(entity, filters=filters, project=list(project), tag="row")
        yield from (found["row"] for found in query.dict())


def _with_sources(asked: Sequence[Campaign]) -> dict[str, Campaign]:
    """Add the campaigns that these refine, build on or are guided by. Links reach only one of each one's WorkChains."""
    found = {campaign.uuid: campaign for campaign in asked}
    waiting = list(found.values())
    while waiting:
        campaign = waiting.pop()
        sources = {record.inherited for record in campaign.dataset.get_records() if record.inherited}
        sources |= {nodes.campaign.value for nodes in dict(getattr(campaign.latest.inputs, "build_on", {})).values()}
        sources |= set() if campaign.guiding is None else {campaign.guiding.uuid}
        for uuid in sorted(sources - found.keys()):
            found[uuid] = Campaign.find(uuid)
            waiting.append(found[uuid])
    return found
