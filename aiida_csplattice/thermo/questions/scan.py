"""The equilibria of a binary at one temperature, from one end of its composition range to the other."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Kind
from aiida_csplattice.thermo.phases.links import are_one_phase
from aiida_csplattice.thermo.phases.solver import LOCATING, MAPPING, Precision, Solver
from aiida_csplattice.thermo.questions.fields import (
    NARROW,
    Border,
    Field,
    fields_and_borders,
    highest_x,
    lowest_x,
    middle_x,
    place_change_of_order,
    unresolved_ranges,
)

#: As shares of the composition range: how near to its ends a scan goes, and to what a boundary is located.
EDGE, RESOLUTION = 0.003, 0.003
#: The widest step between two equilibria, likewise.
_SPACING = 0.13
_MOST_STEPS = 200
#: A boundary is located so many times less finely beside an order that is undecided, and between two equilibria of
#: which neither is established. Finer steps would only follow the noise.
_COARSER_IF_UNDECIDED, _COARSER_IF_DOUBTFUL = 3, 10


@dataclass(frozen=True, eq=False)
class Scan:
    """The `equilibria` by rising x, and the `fields` and `borders` that they show.

    In the `unresolved` ranges the runs could not tell one phase from two, or did not reach equilibrium.
    """

    equilibria: list[Equilibrium]
    fields: list[Field]
    borders: list[Border]
    unresolved: list[tuple[float, float]]

    @property
    def kelvin(self) -> float:
        """The temperature."""
        return self.equilibria[0].kelvin

    @property
    def pattern(self) -> list[Kind]:
        """The kind of each field."""
        return [each.kind for each in self.fields]

    @property
    def frozen_ranges(self) -> list[tuple[float, float]]:
        """Those of the `unresolved` ranges in which some atoms froze."""
        frozen = [phase.x[0] for each in self.equilibria for phase in each.phases if phase.state.order.is_frozen]
        return [(low, high) for low, high in self.unresolved if any(low <= x <= high for x in frozen)]

    def pattern_outside(self, ranges: Sequence[tuple[float, float]]) -> list[Kind]:
        """Return the kind of each field that has neither of its ends in one of some ranges."""

        def is_outside(x: float) -> bool:
            return not any(low <= x <= high for low, high in ranges)

        return [each.kind for each in self.fields if is_outside(each.low) and is_outside(each.high)]

    def read_again(self, solver: Solver) -> "Scan | None":
        """Return the scan with its two-phase ranges as the free energies now give them, or None if one is gone.

        An equilibrium that did not converge gets another try, with all that has been learnt since.
        """
        equilibria = []
        for old in self.equilibria:
            new = old
            if len(old.phases) > 1 and old.is_established:
                new = solver.at_composition(old.beta, np.mean([phase.x for phase in old.phases], axis=0), MAPPING)
                if not new.is_established or [p.kind for p in new.phases] != [p.kind for p in old.phases]:
                    return None
            elif not old.has_converged:
                retried = solver.at_composition(old.beta, old.x, MAPPING)
                new = retried if retried.is_established else old
            equilibria.append(new)
        kept: list[Equilibrium] = []
        for equilibrium in sorted(equilibria, key=lambda each: (not each.is_established, -len(each.phases))):
            if not any(_is_overtaken(equilibrium, surer) for surer in kept):
                kept.append(equilibrium)
        return _read(solver, sorted(kept, key=middle_x), self.fields[0].low, self.fields[-1].high)

    def is_clear_at(self, x: float) -> bool:
        """Whether a composition is in no wide range that is unresolved."""
        return not any(low <= x <= high for low, high in self.unresolved if high - low > NARROW)

    def clear_parts(self, field: Field) -> list[tuple[float, float]]:
        """Return the ranges of a field that lie outside every wide range that is unresolved."""
        parts = [(field.low, field.high)]
        for start, end in (each for each in self.unresolved if each[1] - each[0] > NARROW):
            below = [(low, min(high, start)) for low, high in parts if low < start]
            above = [(max(low, end), high) for low, high in parts if high > end]
            parts = below + above
        return parts

    def tie_over(self, x: float) -> Border | None:
        """Return the two-phase range that holds a composition, if there is one."""
        return next((each for each in self.borders if each.tie and each.left.high <= x <= each.right.low), None)


def composition_range(solver: Solver) -> tuple[float, float]:
    """Return the least and the greatest x of a binary."""
    x = solver.crystals.x[:, 0]
    return float(x.min()), float(x.max())


def scan(solver: Solver, beta: float, precision: Precision = MAPPING, spacing: float = _SPACING) -> Scan:
    """Fill the range by halving it, until neighbours are one phase and near each other, or a boundary is located."""
    low, high = composition_range(solver)
    span = high - low
    ends = low + EDGE * span, high - EDGE * span
    found: list[Equilibrium] = []
    tried: list[float] = []
    for _ in range(_MOST_STEPS):
        wanted = _next_composition(found, ends, spacing * span, RESOLUTION * span, tried)
        if wanted is None:
            break
        x, is_boundary = wanted
        tried.append(x)
        new = solver.at_composition(beta, np.array([x]), LOCATING if is_boundary else precision)
        found = sorted([new, *(each for each in found if not _is_overtaken(each, new))], key=middle_x)
    return _read(solver, found, low, high)


def _is_overtaken(old: Equilibrium, new: Equilibrium) -> bool:
    """Whether the middle of one of two equilibria lies within the two-phase range of the other."""
    return lowest_x(new) < middle_x(old) < highest_x(new) or lowest_x(old) < middle_x(new) < highest_x(old)


def _next_composition(
    found: Sequence[Equilibrium], ends: tuple[float, float], spacing: float, resolution: float, tried: list[float]
) -> tuple[float, bool] | None:
    """The next x to ask for, and whether it is to locate a boundary. None is asked for more than twice."""
    wishes = []
    if not found or lowest_x(found[0]) > ends[0] + resolution / 2:
        wishes.append((np.inf, ends[0], False))
    if not found or highest_x(found[-1]) < ends[1] - resolution / 2:
        wishes.append((np.inf, ends[1], False))
    for left, right in pairwise(found):
        first, second = left.phases[-1], right.phases[0]
        width, middle = second.x[0] - first.x[0], (first.x[0] + second.x[0]) / 2
        is_boundary = first.kind != second.kind
        is_linked = first.branch is second.branch or are_one_phase(first.state, second.state)
        finest = resolution
        if not (left.is_established or right.is_established):
            finest *= _COARSER_IF_DOUBTFUL
        elif first.state.order.is_undecided or second.state.order.is_undecided:
            finest *= _COARSER_IF_UNDECIDED
        if width > spacing or (width > finest and (is_boundary or not is_linked)):
            wishes.append((width, middle, is_boundary and width < spacing / 2))
    wishes = [wish for wish in wishes if sum(abs(wish[1] - x) < resolution / 4 for x in tried) < 2]
    return max(wishes)[1:] if wishes else None


def _read(solver: Solver, equilibria: list[Equilibrium], low: float, high: float) -> Scan:
    fields, borders = fields_and_borders(equilibria, low, high)
    states = solver.states_at(equilibria[0].beta)
    for border in borders:
        if not border.tie:
            place_change_of_order(border, states)
    return Scan(equilibria, fields, borders, unresolved_ranges(equilibria, low, high))
