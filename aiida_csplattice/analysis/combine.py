"""Several campaigns as one hull."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from aiida_csplattice.analysis.results import CampaignFacts, Results
from aiida_csplattice.analysis.text import listing, system
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.settings import mismatches
from aiida_csplattice.lattice.named import NAMES
from aiida_csplattice.lattice.parent import Lattice


def combine(parts: Sequence[Results]) -> Results:
    """Pool results, each structure once. Raises `InputError` if their energies are on different scales."""
    if len(parts) == 1:
        return parts[0]
    parts = _lattices_apart(parts)
    campaigns = tuple({campaign.uuid: campaign for part in parts for campaign in part.campaigns}.values())
    for one, other in combinations(campaigns, 2):
        if reasons := mismatches(one.fingerprint, other.fingerprint):
            raise InputError(
                f"The energies of {_name(one)} and {_name(other)} are on different scales, so they cannot share a "
                f"hull: {'; '.join(reasons)}. Recompute one of them with `csplattice refine`."
            )
    elements = tuple(sorted({element for part in parts for element in part.elements}))
    return Results(
        elements=elements,
        phases=_each_once(phase for part in parts for phase in part.phases),
        failures=tuple({f.uuid or f.origin: f for part in parts for f in part.failures}.values()),
        campaigns=campaigns,
        warnings=(*dict.fromkeys(text for part in parts for text in part.warnings), *_unsearched(parts, elements)),
        lattice=_common_surface([part.lattice for part in parts]),
    )


def _common_surface(lattices: Sequence[Lattice | None]) -> Lattice | None:
    """Return a lattice that counts the sites of all: on one surface, the one with the most elements."""
    known = [lattice for lattice in lattices if lattice is not None]
    if len(known) < len(lattices) or len({(each.geometry, each.nsites, len(each.active)) for each in known}) > 1:
        return None
    return max(known, key=lambda lattice: len(lattice.elements))


def _lattices_apart(parts: Sequence[Results]) -> list[Results]:
    """Rename lattices from different files of one name, such as lat.in, so that each keeps its own hull."""
    files: dict[str, dict[str, str]] = {}
    names = {}
    for campaign in (campaign for part in parts for campaign in part.campaigns if campaign.lattice not in NAMES):
        seen = files.setdefault(campaign.lattice, {})
        name = f"{campaign.lattice} of {campaign.uuid[:8]}" if seen else campaign.lattice
        names[campaign.uuid] = seen.setdefault(json.dumps(campaign.settings.get("lattice"), sort_keys=True), name)
    apart = []
    for part in parts:
        new = {campaign.lattice: names[campaign.uuid] for campaign in part.campaigns if campaign.uuid in names}
        phases = tuple(replace(p, lattice=new[p.lattice]) if p.lattice in new else p for p in part.phases)
        campaigns = tuple(replace(c, lattice=names.get(c.uuid, c.lattice)) for c in part.campaigns)
        apart.append(replace(part, phases=phases, campaigns=campaigns))
    return apart


def _name(campaign: CampaignFacts) -> str:
    return f"campaign {campaign.uuid[:8]} ({campaign.relaxer})"


def _each_once(phases: Iterable[Record]) -> tuple[Record, ...]:
    """Keep one copy of a node that several campaigns hold: the one that knows its lattice and its start."""
    kept: dict[str | int, Record] = {}
    for position, phase in enumerate(phases):
        first = kept.setdefault(phase.uuid or position, phase)
        better = max(first, phase, key=lambda p: (p.excluded is None, p.start is not None, p.lattice is not None))
        if "reference" in (first.purpose, phase.purpose):
            better = replace(better, purpose="reference")
        kept[phase.uuid or position] = better
    return tuple(kept.values())


def _unsearched(parts: Sequence[Results], elements: tuple[str, ...]) -> list[str]:
    if any(part.elements == elements for part in parts):
        return []
    searched = listing(list(dict.fromkeys(system(part.elements) for part in parts)))
    return [f"Only {searched} were searched. Other mixtures of these elements may hold phases below this hull."]
