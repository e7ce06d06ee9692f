"""One round: plan it, fit, search and select. `stored` is always every record, the guide's too, oldest first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aiida_csplattice.dataset.history import checked_records, guide_energies
from aiida_csplattice.dataset.records import Purpose, Record, Start
from aiida_csplattice.dataset.repeats import confirmed_records
from aiida_csplattice.dataset.volumes import predicted_volume, relaxed_volumes
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.budget import runs_left
from aiida_csplattice.loop.checks import doubted_data, orderings_to_check, untested_data
from aiida_csplattice.loop.first import ideal_start, numbered
from aiida_csplattice.loop.guide import asked_of_guide, shortlist_allowance, shortlist_size
from aiida_csplattice.loop.suspects import repeat_starts, suspect_offsets
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.selection.disordered import disordered_cells
from aiida_csplattice.selection.history import spent_orderings, training_set
from aiida_csplattice.selection.outcome import Choice, Selection
from aiida_csplattice.selection.propose import propose
from aiida_csplattice.selection.select import Request, select
from aiida_csplattice.settings.round import LoopSettings, MethodSettings, RoundSettings

_BATCH = 8  # relaxations a round at most: enough to fill a queue, and few enough for each round to learn from the last
# Past this many relaxations, eight more hardly change the potential, so a round takes a twentieth of them instead.
_BATCH_GROWS_FROM = 300
_BATCH_SHARE = 20

_SUSPECT_IS_OPEN = "No new ordering is worth relaxing, but a suspect energy is still to be recomputed."
_DATA_ARE_UNCHECKED = (
    "No new ordering is worth relaxing, but the data are still to be checked against the relaxer's energies."
)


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
    ended = [record for record in stored if record.is_relaxation]
    room = runs_left(settings.budget, stored, len(running))
    disordered_begun = sum(item.purpose == "disordered" for item in [*ended, *running])
    disordered_left = max(settings.disordered - disordered_begun, 0)

    count = settings.batch or _default_batch(stored, len(ended))
    if room is not None:
        count = min(count, max(room - disordered_left, 0))

    selection = settings.selection
    if settings.batch:  # a batch that the user set is always filled
        selection = selection.model_copy(update={"least_gain": 0.0})
    if settings.budget is not None and 2 * len(ended) >= settings.budget:  # the binaries get half of a budget at most
        selection = selection.model_copy(update={"binaries_first": False})

    # The seed follows the data and not the round's number, so that a resumed campaign makes the same choices.
    size = sum(not record.by_guide for record in stored)
    seed = int(np.random.SeedSequence([settings.seed, size]).generate_state(1)[0])

    method = settings.model_dump(mode="json", include=set(MethodSettings.model_fields))
    this_round = {
        "seed": seed,
        "selection": selection.model_dump(mode="json"),
        "round": round,
        "first_number": first_number,
        "count": count,
        "running": [start.start_key for start in running if start.start_key],
        "room": room,
        "disordered": disordered_left,
        "screen": shortlist_allowance(settings, stored) if guided else None,
    }
    return RoundSettings.parse(method | this_round)


def fit_round(lattice: Lattice, stored: Sequence[Record], plan: RoundSettings) -> Potential:
    """Fit the round's potential."""
    history = checked_records(stored)
    orderings, energies = training_set(lattice, history)
    trusted = [record.ordering for record in confirmed_records(history) if record.ordering]
    return fit(
        lattice,
        orderings,
        energies,
        plan.fit,
        seed=plan.seed,
        guide=guide_energies(stored) or None,
        guide_per="atom",
        trusted=trusted,
        volumes=relaxed_volumes(lattice, history),
    )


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
    """Return the round's decision and its numbered starts, the guide's among them.

    Checks of doubtful data take a round for themselves. Otherwise suspect energies are recomputed first, and the best
    candidates fill the batch. Disordered cells come when nothing else is left. A campaign ends when there are no starts
    and nothing is under way.
    """
    lattice, history = potential.lattice, checked_records(stored)
    offsets = suspect_offsets(potential) if plan.recompute_suspects else {}
    suspects = repeat_starts(lattice, history, offsets, plan.running)
    # If the data prove to be on another scale, their suspects need no repeat.
    repeats = [] if untested_data(stored) else suspects[: plan.room]
    request = Request(
        count=max(plan.count - len(repeats), 0),
        max_atoms=plan.max_atoms,
        composition=plan.composition,
        seed=plan.seed,
        running=[Ordering.from_key(key) for key in plan.running],
        relaxed_by_guide=asked_of_guide(stored),
        shortlist_size=shortlist_size(potential, plan.screen),
    )
    selection = select(potential, candidates, history, plan.selection, request)
    starts = [] if selection.shortlist else [*repeats, *_chosen(potential, selection.chosen, "search")]
    if suspects:
        selection = _not_converged(selection, _SUSPECT_IS_OPEN)

    would_stop = not (starts or selection.shortlist or plan.running)
    if checks := _checks(potential, stored, plan, would_stop=would_stop):
        selection = _not_converged(replace(selection, chosen=(), shortlist=()), _DATA_ARE_UNCHECKED)
        starts = checks[: plan.room]
    elif would_stop and suspects:
        starts = suspects[: plan.room]
    elif would_stop:
        cells = _disordered(potential, history, plan)
        selection, starts = replace(selection, chosen=tuple(cells)), _chosen(potential, cells, "disordered")

    if plan.screen is not None:
        starts += _for_guide(lattice, starts, selection, stored)
    return selection, numbered(starts, first_number=plan.first_number, round=plan.round)


def _default_batch(stored: Sequence[Record], ended: int) -> int:
    if untested_data(stored):  # one relaxation shows whether they are on another scale, before a batch rests on them
        return 1
    return _BATCH if ended < _BATCH_GROWS_FROM else ended // _BATCH_SHARE


def _not_converged(selection: Selection, message: str) -> Selection:
    """Withhold the verdict, since the hull that it was judged against may change with energies that are in doubt."""
    if selection.estimate.verdict not in ("converged", "exhausted"):
        return selection
    return replace(selection, estimate=replace(selection.estimate, verdict="continue", message=message))


def _checks(potential: Potential, stored: Sequence[Record], plan: RoundSettings, *, would_stop: bool) -> list[Start]:
    """Return the starts that test the scale of imported data, if those are doubted or would end the campaign."""
    if not (doubted_data(stored) or (would_stop and untested_data(stored))):
        return []
    # One faulty energy among the checks would take all the data off the hull.
    sound = [record for record in stored if record.is_relaxation or record.key not in suspect_offsets(potential)]
    orderings = [each for each in orderings_to_check(potential.lattice, sound) if each.key not in plan.running]
    return [ideal_start(potential.lattice, ordering, purpose="check") for ordering in orderings]


def _disordered(potential: Potential, history: Sequence[Record], plan: RoundSettings) -> list[Choice]:
    count = plan.disordered if plan.room is None else min(plan.disordered, plan.room)
    spent = spent_orderings(history)
    cells = disordered_cells(
        potential, spent, count, max_atoms=plan.max_atoms, composition=plan.composition, seed=plan.seed
    )
    return list(cells)


def _for_guide(
    lattice: Lattice, starts: Sequence[Start], selection: Selection, stored: Sequence[Record]
) -> list[Start]:
    """Return the guide's starts: each of the relaxer's orderings that is new to it, and any shortlist."""
    asked = asked_of_guide(stored)
    new = [start.start_ordering for start in starts if start.start_ordering and start.start_ordering not in asked]
    return [
        *(ideal_start(lattice, ordering, purpose="search", scale="guide") for ordering in new),
        *(ideal_start(lattice, ordering, purpose="shortlist", scale="guide") for ordering in selection.shortlist),
    ]


def _chosen(potential: Potential, choices: Sequence[Choice], purpose: Purpose) -> list[Start]:
    return [
        ideal_start(
            potential.lattice,
            choice.ordering,
            purpose=purpose,
            method=choice.method,
            reason=choice.reason,
            predicted=choice.predicted,
            std=choice.std,
            predicted_volume=predicted_volume(potential, choice.ordering),
        )
        for choice in choices
    ]
