"""One round's decision: which candidates to relax, what is left to gain, and whether to stop."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.selection.draws import draw_depths
from aiida_csplattice.selection.lowering import LoweringRule
from aiida_csplattice.selection.outcome import Selection
from aiida_csplattice.selection.prospects import gather_prospects
from aiida_csplattice.selection.risk import assess_risk
from aiida_csplattice.selection.rule import Round, Rule
from aiida_csplattice.selection.settings import SelectionSettings
from aiida_csplattice.selection.space import freedom, small_orderings
from aiida_csplattice.selection.verdict import estimate_convergence, estimate_without_candidates
from aiida_csplattice.selection.window import WINDOW_EMPTY, WindowRule

# Standard deviations above the known hull. A candidate beyond it is not worth even a guide's cheap relaxation.
_SHORTLIST_REACH = 4.0


@dataclass(frozen=True, kw_only=True)
class Request:
    """What one round asks of selection.

    Attributes:
        count: The most candidates to choose.
        max_atoms: The largest cell that may be chosen.
        composition: The campaign's composition window, if it has one.
        seed: The seed of the draws from the posterior.
        running: The orderings whose relaxations are under way.
        relaxed_by_guide: The orderings that the guide has been given already.
        shortlist_size: The most orderings that the guide may relax before anything is chosen.
    """

    count: int
    max_atoms: int
    composition: str | None = None
    seed: int = 0
    running: Sequence[Ordering] = ()
    relaxed_by_guide: Container[Ordering] = ()
    shortlist_size: int = 0


def select(
    potential: Potential,
    candidates: Candidates,
    history: Sequence[Record],
    settings: SelectionSettings,
    request: Request,
) -> Selection:
    """Choose the candidates to relax next, and estimate what is left to gain.

    If the choice depends on candidates that the guide has not relaxed, nothing is chosen yet. They are shortlisted for
    the guide instead.
    """
    lattice, max_atoms = potential.lattice, request.max_atoms
    window = CompositionWindow.parse(request.composition, lattice)
    waiting = len(request.running) > 0
    search_warning = _search_warning(candidates.exhaustive_up_to, max_atoms)

    # The paper's search offers only its window. Small cells outside it are weighed too, for the bound.
    by_window = settings.rule == "window"
    small, complete = small_orderings(lattice, max_atoms=max_atoms) if by_window else ([], True)
    prospects = gather_prospects(
        potential, candidates, history, request.running, unoffered=small, window=window, max_atoms=max_atoms
    )
    if prospects is None:
        why_stop = None if complete else WINDOW_EMPTY
        warning = "" if by_window and complete else search_warning
        estimate = estimate_without_candidates(lattice, history, why_stop, waiting=waiting, search_warning=warning)
        return Selection((), estimate)

    risk = assess_risk(lattice, history, prospects.compositions, prospects.natoms)
    depths = draw_depths(prospects, history, np.random.default_rng(request.seed))
    round_ = Round(potential, history, settings, window, prospects, risk, depths)
    rule: Rule = WindowRule(round_) if by_window else LoweringRule(round_)

    open_ = _open_candidates(round_, rule)
    batch = rule.choose(open_, request.count) if request.count > 0 and open_.any() else []
    exhausted = complete and bool(prospects.failed.all())
    estimate = estimate_convergence(
        round_, rule, n_open=int(open_.sum()), waiting=waiting, exhausted=exhausted, search_warning=search_warning
    )
    if batch and request.shortlist_size:
        new_to_guide = open_ & [ordering not in request.relaxed_by_guide for ordering in prospects.orderings]
        shortlist = _shortlist(round_, new_to_guide, [index for index, _ in batch], rule.tolerance)
        if shortlist:
            return Selection((), estimate, shortlist[: request.shortlist_size])
    return Selection(tuple(prospects.choice(index, reason) for index, reason in batch), estimate)


def _shortlist(round_: Round, new_to_guide: np.ndarray, batch: list[int], tolerance: float) -> tuple[Ordering, ...]:
    """Return the members of the batch that are new to the guide, and then the likeliest others.

    Return nothing if the guide's energies could not change the choice.
    """
    prospects = round_.prospects
    from_batch = [index for index in batch if new_to_guide[index]]
    _, bound = round_.remaining_depth(new_to_guide)
    if not from_batch and bound <= tolerance:
        return ()
    likely = np.flatnonzero(new_to_guide & (prospects.depth > -_SHORTLIST_REACH * prospects.std))
    by_gain = likely[np.argsort(-prospects.gain[likely], kind="stable")].tolist()
    return tuple(prospects.orderings[index] for index in dict.fromkeys([*from_batch, *by_gain]))


def _open_candidates(round_: Round, rule: Rule) -> np.ndarray:
    allowed = round_.prospects.fresh & ~round_.given_up
    if round_.settings.binaries_first:
        binaries = rule.still_open(allowed & (freedom(round_.potential.lattice, round_.prospects.orderings) <= 1))
        if binaries.any():
            return binaries
    return rule.still_open(allowed)


def _search_warning(exhaustive_up_to: int, max_atoms: int) -> str:
    if exhaustive_up_to >= max_atoms:
        return ""
    reach = f"was exhaustive only to {exhaustive_up_to} atoms" if exhaustive_up_to else "was not exhaustive"
    return f"The search {reach}; the remaining depth covers the orderings that it found."
