"""Read the fields of a binary at one temperature from its equilibria."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Kind, Phase
from aiida_csplattice.thermo.phases.state import State
from aiida_csplattice.thermo.sampling.order import DISORDERED

#: Two unlike phases that are not told apart, and are this near in x, stand for a change of order between them.
#: An unresolved range that is no wider than this hides no field.
NARROW = 0.03
#: A change of order is looked for within so many of its errors.
_SEARCHED_ERRORS = 3


@dataclass(eq=False)
class Field:
    """A range of x with one phase, and the `phases` that were found in it from left to right.

    It `is_sure` if one of them was established, with its order beyond doubt.
    """

    low: float
    high: float
    phases: list[Phase] = field(default_factory=list)
    is_sure: bool = False

    @property
    def kind(self) -> Kind:
        """The source and the symmetry of the phase."""
        return self.phases[0].kind

    @property
    def centre(self) -> float:
        """The middle of the range."""
        return (self.low + self.high) / 2


@dataclass(frozen=True, eq=False)
class Border:
    """Where one field ends and the next begins. Without a `tie`, no two-phase range was resolved there."""

    left: Field
    right: Field
    conditions: np.ndarray
    errors: tuple[float, float]
    tie: Equilibrium | None = None

    @property
    def middle(self) -> float:
        """The composition halfway between its two fields."""
        return (self.left.high + self.right.low) / 2

    @property
    def is_gap(self) -> bool:
        """Whether it parts two phases of the same kind."""
        return self.left.kind == self.right.kind


def lowest_x(equilibrium: Equilibrium) -> float:
    """Return the composition of an equilibrium's first phase."""
    return float(equilibrium.phases[0].x[0])


def highest_x(equilibrium: Equilibrium) -> float:
    """Return the composition of an equilibrium's last phase."""
    return float(equilibrium.phases[-1].x[0])


def middle_x(equilibrium: Equilibrium) -> float:
    """Return the middle of those two. It sorts a line compound between the two-phase ranges that end on it."""
    return (lowest_x(equilibrium) + highest_x(equilibrium)) / 2


def fields_and_borders(equilibria: Sequence[Equilibrium], low: float, high: float) -> tuple[list[Field], list[Border]]:
    """Return the fields from `low` to `high`, and the border between each two. The equilibria are by rising x."""
    fields = [Field(low, low)]
    borders: list[Border] = []
    for equilibrium in equilibria:
        for phase in equilibrium.phases:
            current, x = fields[-1], float(phase.x[0])
            is_tie = phase is not equilibrium.phases[0] and equilibrium.is_established
            if is_tie:
                fields.append(Field(x, x))
                left_error, right_error = equilibrium.x_errors[:, 0].tolist()
                errors = left_error, right_error
                borders.append(Border(current, fields[-1], equilibrium.conditions, errors, equilibrium))
            elif current.phases and phase.kind != current.kind:
                error = _error_of_boundary(equilibria, current.phases[-1], phase)
                current.high = (current.high + x) / 2
                fields.append(Field(current.high, x))
                borders.append(Border(current, fields[-1], equilibrium.conditions, (error, error)))
            fields[-1].high = max(x, fields[-1].low)
            fields[-1].phases.append(phase)
            fields[-1].is_sure |= equilibrium.is_established and not phase.state.order.is_undecided
    fields[-1].high = high
    while (place := _narrowest_sliver(fields, borders)) is not None:
        _dissolve(fields, borders, place)
    return fields, borders


def place_change_of_order(border: Border, states: Sequence[State]) -> None:
    """Move a border with no two-phase range to where it best parts all the runs of its two kinds.

    An equilibrium near it is read from one noisy run, at another composition than that run's own. All runs together
    know better.
    """
    reach = _SEARCHED_ERRORS * border.errors[0]
    low, high = max(border.middle - reach, border.left.low), min(border.middle + reach, border.right.high)

    def runs_of(side: Field) -> np.ndarray:
        x = np.array([state.x[0] for state in states if Kind(state.source, state.order.symmetry) == side.kind])
        return x[(low <= x) & (x <= high)]

    left, right = runs_of(border.left), runs_of(border.right)
    if not (len(left) and len(right)):
        return
    x = np.sort(np.concatenate([left, right]))
    places = (x[:-1] + x[1:]) / 2
    misplaced = np.array([np.count_nonzero(left > place) + np.count_nonzero(right < place) for place in places])
    border.left.high = border.right.low = float(places[misplaced == misplaced.min()].mean())


def unresolved_ranges(equilibria: Sequence[Equilibrium], low: float, high: float) -> list[tuple[float, float]]:
    """Return the ranges in which the runs could not tell one phase from two, or did not reach equilibrium."""
    ranges: list[tuple[float, float]] = []
    for place, equilibrium in enumerate(equilibria):
        is_narrow = highest_x(equilibrium) - lowest_x(equilibrium) < NARROW
        is_order_boundary = is_narrow and len({phase.kind for phase in equilibrium.phases}) > 1
        if equilibrium.is_established or is_order_boundary:
            continue
        before = highest_x(equilibria[place - 1]) if place else low
        after = lowest_x(equilibria[place + 1]) if place + 1 < len(equilibria) else high
        start = (before + lowest_x(equilibrium)) / 2
        if ranges and not equilibria[place - 1].is_established:
            start = ranges.pop()[0]
        ranges.append((start, (highest_x(equilibrium) + after) / 2))
    return ranges


def _narrowest_sliver(fields: list[Field], borders: list[Border]) -> int | None:
    """At the edge of an order, runs fall on either side by chance. A field that rests on those alone is a sliver.

    So is a long period in the midst of a simpler order, since that is only the order with cheap domain walls.
    """
    slivers = []
    for place in range(1, len(fields) - 1):
        left, own, right = fields[place - 1 : place + 2]
        is_within_order = left.kind == right.kind and left.kind.symmetry != DISORDERED
        has_walls = is_within_order and all(phase.branch.handicap for phase in own.phases)
        if (has_walls or not own.is_sure) and not (borders[place - 1].tie or borders[place].tie):
            slivers.append(place)
    return min(slivers, key=lambda place: fields[place].high - fields[place].low, default=None)


def _dissolve(fields: list[Field], borders: list[Border], place: int) -> None:
    """Give a field's range to its neighbours, which become one if they are of one kind."""
    left, sliver, right = fields[place - 1 : place + 2]
    first, second = borders[place - 1 : place + 1]
    if left.kind == right.kind:
        left.high = right.high
        left.phases += right.phases
        left.is_sure |= right.is_sure
        del fields[place : place + 2], borders[place - 1 : place + 1]
        if place - 1 < len(borders):
            borders[place - 1] = replace(borders[place - 1], left=left)
        return
    left.high = right.low = sliver.centre
    error = max(*first.errors, *second.errors, (sliver.high - sliver.low) / 2)
    borders[place - 1 : place + 1] = [Border(left, right, first.conditions, (error, error))]
    del fields[place]


def _error_of_boundary(equilibria: Sequence[Equilibrium], left: Phase, right: Phase) -> float:
    """Half the range around a change of symmetry in which the order is undecided, and at least the last step."""
    phases = [phase for equilibrium in equilibria for phase in equilibrium.phases]
    first, last = phases.index(left), phases.index(right)
    while first > 0 and phases[first - 1].state.order.is_undecided:
        first -= 1
    while last + 1 < len(phases) and phases[last + 1].state.order.is_undecided:
        last += 1
    fluctuation = np.sqrt(max(phase.state.covariance[1, 1] / phase.state.size for phase in (left, right)))
    return float(np.hypot((phases[last].x[0] - phases[first].x[0]) / 2, fluctuation / 2))
