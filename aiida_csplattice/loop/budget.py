"""The budget: how many of the relaxer's runs are left, and which starts they pay for. The guide's runs are free."""

from collections.abc import Iterable, Sequence

from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.errors import InputError


def runs_left(budget: int | None, stored: Sequence[Record], under_way: int = 0) -> int | None:
    """Return how many more relaxations may begin, beside those ended and `under_way`; None without a budget."""
    if budget is None:
        return None
    ended = sum(record.is_relaxation for record in stored)
    return max(budget - ended - under_way, 0)


def affordable(starts: Iterable[Start], room: int | None) -> list[Start]:
    """Return the guide's starts and the first `room` of the relaxer's, in the order in which they were chosen."""
    in_order = sorted(starts, key=lambda start: start.number or 0)
    own = [start for start in in_order if not start.by_guide]
    cut_off = set() if room is None else {start.number for start in own[room:]}
    return [start for start in in_order if start.number not in cut_off]


def too_small(budget: int, needed: Sequence[Start]) -> InputError:
    """Return the error for a budget that cannot pay for the starts without which there is no hull."""
    formulas = ", ".join(start.formula for start in needed)
    return InputError(f"A budget of {budget} is too small: {formulas} must be relaxed first.")
