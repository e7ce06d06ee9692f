"""One round: plan it, fit, search and select. `stored` is always every record, the guide's too, oldest first."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from aiida_csplattice.dataset.history import checked_records, guide_energies
from aiida_csplattice.dataset.records import Purpose, Record, Start
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.checks import doubted_data, orderings_to_check, untested_data
from aiida_csplattice.loop.first import ideal_start, numbered, screened_orderings
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.selection.disordered import disordered_cells
from aiida_csplattice.selection.history import spent_orderings, training_set
from aiida_csplattice.selection.outcome import Choice, Selection
from aiida_csplattice.selection.propose import propose
from aiida_csplattice.selection.select import Request, select
from aiida_csplattice.settings.round import LoopSettings, MethodSettings, RoundSettings

_BATCH = 8
# Past this many relaxations, eight more hardly change the potential, so a round takes a fixed share instead.
_BATCH_GROWS_FROM = 300
_BATCH_SHARE = 20
_SHORTLIST = 60  # orderings that the guide relaxes between two fits
_SHORTLISTS = 3  # in a round at most
_USELESS = 0.05  # the weight below which a guide relaxes only what is chosen, which lets it recover


def plan_round(
    settings: LoopSettings,
    stored: Sequence[Record],
    *,
    round: int,
    first_number: int,
    under_way: Sequence[Start] = (),
    guided: bool = False,
) -> RoundSettings:
    """Settle what a round's fit, search and selection are told. It is `guided` if a guide can relax more for it."""
    running = [start for start in under_way if not start.by_guide]
    spent = [record for record in stored if record.is_relaxation]
    room = None if settings.budget is None else max(settings.budget - len(spent) - len(running), 0)
    disordered = max(settings.disordered - sum(item.purpose == "disordered" for item in [*spent, *running]), 0)
    count = _BATCH if len(spent) < _BATCH_GROWS_FROM else len(spent) // _BATCH_SHARE
    count = settings.batch or (1 if untested_data(stored) else count)
    changes: dict[str, object] = {"least_gain": 0.0} if settings.batch else {}
    if settings.budget is not None and 2 * len(spent) >= settings.budget:
        changes["binaries_first"] = False
    # The seed follows the data and not the round's number, so that a resumed campaign makes the same choices.
    size = sum(not record.by_guide for record in stored)
    return RoundSettings.parse(
        settings.model_dump(mode="json", include=set(MethodSettings.model_fields))
        | {
            "seed": int(np.random.SeedSequence([settings.seed, size]).generate_state(1)[0]),
            "selection": settings.selection.model_copy(update=changes).model_dump(mode="json"),
            "round": round,
            "first_number": first_number,
            "count": count if room is None else min(count, max(room - disordered, 0)),
            "running": [start.start_key for start in running if start.start_key],
            "room": room,
            "disordered": disordered,
            "screen": _guide_allowance(settings, stored) if guided else None,
        }
    )


def fit_round(lattice: Lattice, stored: Sequence[Record], plan: RoundSettings) -> Potential:
    """Fit the round's potential."""
    training = training_set(lattice, checked_records(stored))
    return fit(lattice, *training, plan.fit, seed=plan.seed, guide=guide_energies(stored) or None)


def search_round(potential: Potential, stored: Sequence[Record], plan: RoundSettings) -> Candidates:
    """Search the round's potential."""
    return propose(
        potential,
        checked_records(stored),
        plan.selection,
        max_atoms=plan.max_atoms,
        composition=plan.composition,
        seed=plan.seed,
        threads=plan.threads,
        relaxed_by_guide=list(guide_energies(stored)),
    )


def select_round(
    potential: Potential, candidates: Candidates, stored: Sequence[Record], plan: RoundSettings
) -> tuple[Selection, list[Start]]:
    """Return the round's decision and its numbered starts. Those whose scale is `guide` are for the guide.

    A campaign ends when there are no starts and nothing is under way.
    """
    lattice, history, screened = potential.lattice, checked_records(stored), screened_orderings(stored)
    running, guide = [Ordering.from_key(key) for key in plan.running], potential.quality.guide
    request = Request(
        running=running,
        count=plan.count,
        max_atoms=plan.max_atoms,
        composition=plan.composition,
        seed=plan.seed,
        relaxed_by_guide=screened,
        shortlist_size=(plan.screen or 0) if guide is None or guide.weight > _USELESS else 0,
    )
    selection = select(potential, candidates, history, plan.selection, request)
    starts = [_chosen(lattice, choice, "search") for choice in selection.chosen]
    stops = not (starts or selection.shortlist or running)
    if doubted_data(stored) or (stops and untested_data(stored)):
        checks = orderings_to_check(lattice, stored)
        if checks := [ordering for ordering in checks if ordering not in running][: plan.room]:
            selection = replace(selection, chosen=(), shortlist=())
            starts = [ideal_start(lattice, ordering, purpose="check") for ordering in checks]
    if stops and not starts:
        count = plan.disordered if plan.room is None else min(plan.disordered, plan.room)
        space: dict[str, Any] = {"max_atoms": plan.max_atoms, "composition": plan.composition, "seed": plan.seed}
        cells = disordered_cells(potential, spent_orderings(history), count, **space)
        selection, starts = replace(selection, chosen=tuple(cells)), [_chosen(lattice, c, "disordered") for c in cells]
    if plan.screen is not None:
        chosen = [start.start_ordering for start in starts]
        starts += [ideal_start(lattice, o, purpose="search", scale="guide") for o in chosen if o and o not in screened]
        starts += [ideal_start(lattice, o, purpose="shortlist", scale="guide") for o in selection.shortlist]
    return selection, numbered(starts, first_number=plan.first_number, round=plan.round)


def _chosen(lattice: Lattice, choice: Choice, purpose: Purpose) -> Start:
    facts = {name: getattr(choice, name) for name in ("method", "reason", "predicted", "std")}
    return ideal_start(lattice, choice.ordering, purpose=purpose, **facts)


def _guide_allowance(settings: LoopSettings, stored: Sequence[Record]) -> int:
    """Return how many orderings the guide may relax next, given what it has done since the last real choice."""
    chosen = sorted((r for r in stored if r.is_relaxation or r.is_guide_relaxation), key=lambda r: -(r.number or 0))
    recent = list(takewhile(lambda record: record.is_guide_relaxation, chosen))
    listed = sum(record.purpose == "shortlist" for record in recent)
    if listed % _SHORTLIST or listed >= _SHORTLISTS * _SHORTLIST:  # a short list has held all that was worth it
        return 0
    minutes = [60 * record.core_hours for record in chosen if record.is_guide_relaxation][:_SHORTLIST]
    left = settings.guide_minutes - 60 * sum(record.core_hours for record in recent)
    return int(np.clip(left / max(float(np.mean(minutes or [0.0])), 1e-9), 0, _SHORTLIST))
