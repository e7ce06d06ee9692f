"""Why a campaign ends, in the words that both the library and the commands use."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from aiida_csplattice.dataset.history import failures
from aiida_csplattice.dataset.records import Record

END_MEMBER_FAILED = "{formula} failed, so the hull has no zero: {cause}"
ROUND_FAILED = "Every relaxation of round {round} failed: {causes}"
NOTHING_TO_FIT = (
    "No relaxed structure stayed on the lattice, so no potential was fitted and nothing was searched. "
    "The hull holds what they became. Search the lattice that they moved to."
)

_FAILURES_TO_STOP = 3  # one or two failures are no sign that the set-up is wrong
_CAUSES_NAMED = 3
_REASON_OF_VERDICT = {"continue": "budget", "exhausted": "converged"}


@dataclass(frozen=True)
class Failure:
    """Failed relaxations that end a campaign. `reason` is its stop reason."""

    reason: Literal["end_member_failed", "round_failed"]
    message: str


def fatal_failure(stored: Sequence[Record], batch: Sequence[Record], round: int) -> Failure | None:
    """Return the failure after which no more of the budget should be spent, if there is one.

    `batch` holds the relaxer's results of the newest round.
    """
    for record in failures(stored):
        if record.purpose == "end_member":
            return Failure("end_member_failed", END_MEMBER_FAILED.format(formula=record.formula, cause=record.failure))
    batch = [record for record in batch if record.purpose != "repeat"]  # suspects may well be hard to compute
    if not batch or not all(record.failed for record in batch):
        return None
    latest = [record for record in stored if not record.by_guide][-_FAILURES_TO_STOP:]
    if len(batch) < _FAILURES_TO_STOP and not all(record.failed for record in latest):
        return None
    commonest = Counter(record.failure for record in batch).most_common(_CAUSES_NAMED)
    causes = "; ".join(f"{cause} ({count}x)" for cause, count in commonest)
    return Failure("round_failed", ROUND_FAILED.format(round=round, causes=causes))


def stop_reason(verdict: str | None, *, starts_left: bool) -> str:
    """Return why a campaign ended that did not fail.

    `verdict` is that of its last selection, or None if it had nothing to fit. `starts_left` tells whether the budget
    cut off structures that had been chosen.
    """
    if starts_left:
        return "budget"
    if verdict is None:
        return "lattice_unstable"
    return _REASON_OF_VERDICT.get(verdict, verdict)
