"""One round's decision: which candidates to relax, what is left to gain, and whether to stop."""

from collections.abc import Container, Sequence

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

_WORTH_SCREENING = 4.0  # standard deviations above the known hull


def select(
    potential: Potential,
    candidates: Candidates,
    history: Sequence[Record],
    settings: SelectionSettings,
    *,
    running: Sequence[Ordering] = (),
    count: int,
    max_atoms: int,
    composition: str | None = None,
    seed: int = 0,
    screened: Container[Ordering] = (),
    screen: int = 0,
) -> Selection:
    """Choose up to `count` candidates to relax beside those `running`, and estimate what is left to gain.

    If candidates that a guide has not `screened` matter, up to `screen` of them are shortlisted for it instead.
    """
    lattice = potential.lattice
    window = CompositionWindow.parse(composition, lattice)
    # The paper's search offers only its window. Small cells outside it are weighed too, for the bound.
    by_window = settings.rule == "window"
    small, complete = small_orderings(lattice, max_atoms=max_atoms) if by_window else ([], True)
    prospects = gather_prospects(
        potential, candidates, history, running, unoffered=small, window=window, max_atoms=max_atoms
    )
    searched = "" if candidates.exhaustive_up_to >= max_atoms else _search_warning(candidates.exhaustive_up_to)
    if prospects is None:
        why_stop, warning = None if complete else WINDOW_EMPTY, "" if by_window and complete else searched
        return Selection(
            (),
            estimate_without_candidates(lattice, history, why_stop, waiting=len(running) > 0, search_warning=warning),
        )
    risk = assess_risk(lattice, history, prospects.compositions, prospects.natoms)
    depths = draw_depths(prospects, history, np.random.default_rng(seed))
    round_ = Round(potential, history, settings, window, prospects, risk, depths)
    rule: Rule = WindowRule(round_) if by_window else LoweringRule(round_)

    open_ = _open_candidates(round_, rule)
    batch = rule.choose(open_, count) if count > 0 and open_.any() else []
    exhausted = complete and bool(prospects.failed.all())
    estimate = estimate_convergence(
        round_, rule, n_open=int(open_.sum()), waiting=len(running) > 0, exhausted=exhausted, search_warning=searched
    )
    if batch and screen:
        unscreened = open_ & [ordering not in screened for ordering in prospects.orderings]
        if shortlist := _shortlist(round_, unscreened, [index for index, _ in batch], screen, rule.tolerance):
            return Selection((), estimate, shortlist)
    return Selection(tuple(prospects.choice(index, reason) for index, reason in batch), estimate)


def _shortlist(
    round_: Round, unscreened: np.ndarray, batch: list[int], size: int, tolerance: float
) -> tuple[Ordering, ...]:
    """Return the batch's unscreened members and the likeliest others; nothing if neither could change the choice."""
    prospects, first = round_.prospects, [index for index in batch if unscreened[index]]
    if not first and round_.remaining_depth(unscreened)[1] <= tolerance:
        return ()
    likely = np.flatnonzero(unscreened & (prospects.depth > -_WORTH_SCREENING * prospects.std))
    order = dict.fromkeys([*first, *likely[np.argsort(-prospects.gain[likely], kind="stable")].tolist()])
    return tuple(prospects.orderings[index] for index in list(order)[:size])


def _open_candidates(round_: Round, rule: Rule) -> np.ndarray:
    allowed = round_.prospects.fresh & ~round_.given_up
    if round_.settings.binaries_first:
        binaries = rule.still_open(allowed & (freedom(round_.potential.lattice, round_.prospects.orderings) <= 1))
        if binaries.any():
            return binaries
    return rule.still_open(allowed)


def _search_warning(exhaustive_up_to: int) -> str:
    reach = f"was exhaustive only to {exhaustive_up_to} atoms" if exhaustive_up_to else "was not exhaustive"
    return f"The search {reach}; the remaining depth covers the orderings that it found."
