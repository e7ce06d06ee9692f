"""The temperature-composition diagram of two species."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from aiida_csplattice.thermo.calphad.database import with_database
from aiida_csplattice.thermo.phases.branches import GroundBranch
from aiida_csplattice.thermo.phases.crystals import Crystal
from aiida_csplattice.thermo.phases.names import Name
from aiida_csplattice.thermo.questions.fields import Border, Field
from aiida_csplattice.thermo.questions.scan import Scan, composition_range, scan
from aiida_csplattice.thermo.questions.special_points import Ending, endings, without_flicker
from aiida_csplattice.thermo.questions.study import Study
from aiida_csplattice.thermo.questions.temperatures import above_polymorphism, disorder_temperature, even_temperatures
from aiida_csplattice.thermo.results import (
    UNRESOLVED,
    BinaryAnswer,
    Boundary,
    Disappearance,
    FieldRange,
    GroundState,
    OrderBoundary,
    SpecialPoint,
)
from aiida_csplattice.thermo.sampling.order import DISORDERED
from aiida_csplattice.thermo.settings import COLDEST, HOTTEST, DiagramSettings
from aiida_csplattice.thermo.units import MEV, beta_of

_ROWS = 20
#: The search for the top of the diagram goes by this ratio, and gives up so many steps below its first guess.
_SEARCH_RATIO, _SEARCH_STEPS = 1.4, 8
#: The widest step in x of the scans of that search.
_SEARCH_SPACING = 0.26
#: Where the fields change between two temperatures, the interval is halved down to this share of the diagram's top.
_RESOLUTION = 0.008
#: Two of the user's temperatures further apart than this ratio only bracket a change, which is then not looked for.
_BRACKET_ONLY = 1.15
#: An unresolved range within this of a critical composition belongs to that point.
_NEAR_TOP = 0.1
#: The shares of the work that are done after the search for the top, the rows, and the halving.
_TOP_FOUND, _ROWS_DONE, _HALVED = 0.08, 0.55, 0.9


class BinaryQuestion:
    """Does the work in `answer`."""

    def __init__(self, study: Study, settings: DiagramSettings) -> None:
        self.study = study
        self.solver = study.solver
        self.given = settings.temperatures
        self._scans: dict[float, Scan] = {}
        axis = study.alloy.axis_columns[0]
        self._per_share = float(study.alloy.sites.room[axis])  # x as the solver has it, for a share of 1
        self._range_of_x = composition_range(self.solver)

    def answer(self) -> BinaryAnswer:
        """Scan each temperature, and more where the fields change. Ctrl-C keeps the temperatures that are done."""
        ends: list[tuple[Ending, SpecialPoint]] = []
        is_interrupted = False
        try:
            self._scan_rows(sorted(self.given or self._default_temperatures()))
            self._halve_changes()
            self._read_again()
            ends = [(ending, self._special_point(ending)) for ending in self._endings()]
        except KeyboardInterrupt:
            if not self._shown():
                raise
            is_interrupted = True
        return self._assembled(ends, is_interrupted=is_interrupted)

    def _scan(self, kelvin: float) -> Scan:
        self._scans[kelvin] = scan(self.solver, beta_of(kelvin))
        return self._scans[kelvin]

    def _default_temperatures(self) -> list[float]:
        """Round temperatures up to just above the last boundary."""

        def has_features(kelvin: float) -> bool:
            found = scan(self.solver, beta_of(kelvin), spacing=_SEARCH_SPACING)
            is_critical = any(each.phases[0].state.order.is_wide for each in found.equilibria)
            return is_critical or not all(_may_last(border, found) for border in found.borders)

        low, high = self._range_of_x
        guess = max(disorder_temperature(self.solver, np.array([x])) for x in np.linspace(low, high, 5)[1:-1])
        ladder = guess * _SEARCH_RATIO ** np.arange(-_SEARCH_STEPS, _SEARCH_STEPS // 2)
        ladder = ladder[ladder < HOTTEST]
        place = min(_SEARCH_STEPS - 1, len(ladder) - 1)
        if has_features(ladder[place]):
            top = next((kelvin for kelvin in ladder[place + 1 :] if not has_features(kelvin)), None)
        else:
            highest = next((kelvin for kelvin in ladder[place - 1 :: -1] if has_features(kelvin)), None)
            top = highest and highest * _SEARCH_RATIO
        if top and not has_features(top / np.sqrt(_SEARCH_RATIO)):
            top /= np.sqrt(_SEARCH_RATIO)
        self.study.advance(0, _TOP_FOUND, 1)
        return even_temperatures(max(top or guess, above_polymorphism(self.solver)), _ROWS)

    def _scan_rows(self, kelvins: list[float]) -> None:
        """Go upwards, so that each ordered phase is followed from where its free energy is exact."""
        for done, kelvin in enumerate(kelvins, start=1):
            self._scan(kelvin)
            self.solver.fit()
            self.study.advance(_TOP_FOUND, _ROWS_DONE, (done / len(kelvins)) ** 2)
        # A phase that was first found at one temperature may be stable below it too.
        for colder, hotter in reversed(list(pairwise(kelvins))):
            if not set(self._scans[hotter].pattern) <= set(self._scans[colder].pattern):
                self._scan(colder)

    def _halve_changes(self) -> None:
        resolution = _RESOLUTION * max(self._scans)
        if not self.given:
            for share in (2, 4):  # of the lowest temperature, for the ground states that are gone even there
                if self._missing_ground_states() and (kelvin := round(min(self._scans) / 2, 3)) > COLDEST * share:
                    self._scan(kelvin)
        rounds = int(np.ceil(np.log2(1 / (_RESOLUTION * _ROWS)))) + 2
        for done in range(1, rounds + 1):
            for colder, hotter in list(pairwise(sorted(self._scans))):
                is_bracket = self.given is not None and hotter > _BRACKET_ONLY * colder
                is_wide = hotter - colder > resolution and not is_bracket
                if is_wide and _changes(self._scans[colder], self._scans[hotter]):
                    self._scan(round((colder + hotter) / 2, 3))
            self.solver.fit()
            self.study.advance(_ROWS_DONE, _HALVED, 1 - 0.5**done)

    def _read_again(self) -> None:
        """Read each two-phase range from the final free energies. Scan a temperature again if one of them is gone."""
        for kelvin in sorted(self._scans):
            found = self._scans[kelvin].read_again(self.solver)
            self._scans[kelvin] = found or self._scan(kelvin)

    def _endings(self) -> list[Ending]:
        found, scans = [], [self._scans[kelvin] for kelvin in sorted(self._scans)]
        for place, (colder, hotter) in enumerate(pairwise(scans), start=1):
            if self.given is None or hotter.kelvin <= _BRACKET_ONLY * colder.kelvin:
                found += endings(self.solver, scans[:place], scans[place:])
        return without_flicker(found)

    def _shown(self) -> dict[float, Scan]:
        """The scans that are reported, hottest first."""
        return {k: self._scans[k] for k in sorted(self._scans, reverse=True) if self.given is None or k in self.given}

    def _name(self, field: Field) -> Name:
        return self.study.names.of_field(field.phases)

    def _missing_ground_states(self) -> bool:
        coldest = self._scans[min(self._scans)]
        return len(coldest.fields) < len(self.solver.crystals.stable)

    def _special_point(self, ending: Ending) -> SpecialPoint:
        left, middle, right = (x / self._per_share for x in ending.x)
        return {
            **self.study.temperature(ending.beta, ending.error, np.array(ending.x[1:2])),
            "kind": ending.kind,
            "phases": [self._name(field).text for field in ending.fields],
            "x": middle,
            "x_left": left,
            "x_right": right,
        }

    def _assembled(self, ends: list[tuple[Ending, SpecialPoint]], *, is_interrupted: bool) -> BinaryAnswer:
        study = self.study
        shown = {kelvin: _with_tops_known(found, ends) for kelvin, found in self._shown().items()}
        sites, axis = study.alloy.sites, study.alloy.axes[0]
        partner = next(name for site in sites.names if axis in site for name in site if name != axis)
        boundaries = [row for kelvin, found in shown.items() for row in self._boundaries(kelvin, found)]
        boundaries += [self._critical_row(ending, point) for ending, point in ends if ending.kind == "critical"]
        equilibria = [equilibrium for found in shown.values() for equilibrium in found.equilibria]
        answer = BinaryAnswer(
            task="diagram",
            interrupted=is_interrupted,
            species=[partner, axis],
            cell_sites=study.cells.main.size,
            dimensions=study.alloy.model.dimensions,
            mean_field=any(ending.is_mean_field for ending, _ in ends),
            ground_states=self._ground_states(ends),
            miscibility_gap=self._miscibility_gap(ends),
            special_points=sorted((point for _, point in ends), key=lambda point: -point["temperature_K"]),
            boundaries=sorted(boundaries, key=lambda row: (-row["temperature_K"], row["x_left"])),
            order_boundaries=[row for kelvin, found in shown.items() for row in self._order_boundaries(kelvin, found)],
            fields=[row for kelvin, found in shown.items() for row in self._fields(kelvin, found)],
            unresolved=[row for kelvin, found in shown.items() for row in self._unresolved(kelvin, found)],
            composition_map=study.composition_map(),
            **study.common_keys(equilibria, np.array([np.mean(self._range_of_x)])),
        )
        scanned = [equilibrium for found in self._scans.values() for equilibrium in found.equilibria]
        return with_database(answer, self.solver, study.names, scanned)

    def _boundaries(self, kelvin: float, found: Scan) -> list[Boundary]:
        return [
            {
                "temperature_K": kelvin,
                "x_left": max(border.left.high, self._range_of_x[0]) / self._per_share,
                "x_right": min(border.right.low, self._range_of_x[1]) / self._per_share,
                "x_left_std": border.errors[0] / self._per_share,
                "x_right_std": border.errors[1] / self._per_share,
                "mu_meV": float(MEV * border.conditions[1] / border.conditions[0]),
                "left": self._name(border.left).text,
                "right": self._name(border.right).text,
            }
            for border in found.borders
            if border.tie
        ]

    def _critical_row(self, ending: Ending, point: SpecialPoint) -> Boundary:
        return {
            "temperature_K": point["temperature_K"],
            "x_left": point["x"],
            "x_right": point["x"],
            "x_left_std": ending.x_error / self._per_share,
            "x_right_std": ending.x_error / self._per_share,
            "mu_meV": MEV * ending.field / ending.beta,
            "left": point["phases"][0],
            "right": point["phases"][-1],
        }

    def _order_boundaries(self, kelvin: float, found: Scan) -> list[OrderBoundary]:
        return [
            {
                "temperature_K": kelvin,
                "x": border.left.high / self._per_share,
                "x_std": border.errors[0] / self._per_share,
                "left": self._name(border.left).text,
                "right": self._name(border.right).text,
            }
            for border in found.borders
            if not border.tie and found.is_clear_at(border.left.high)
        ]

    def _fields(self, kelvin: float, found: Scan) -> list[FieldRange]:
        rows = []
        for field in found.fields:
            name = self._name(field)
            ordering = name.ground_state.key if name.ground_state else None
            rows += [self._range(kelvin, low, high, name.text, ordering) for low, high in found.clear_parts(field)]
        return rows

    def _unresolved(self, kelvin: float, found: Scan) -> list[FieldRange]:
        return [self._range(kelvin, low, high, UNRESOLVED, None) for low, high in found.unresolved]

    def _range(self, kelvin: float, low: float, high: float, phase: str, ordering: str | None) -> FieldRange:
        left, right = (np.clip(np.sort([low, high]), *self._range_of_x) / self._per_share).tolist()
        return {"temperature_K": kelvin, "x_left": left, "x_right": right, "phase": phase, "ordering": ordering}

    def _ground_states(self, ends: list[tuple[Ending, SpecialPoint]]) -> list[GroundState]:
        rows: list[GroundState] = []
        grounds = [ground for lattice in self.solver.lattices for ground in lattice.free_energies.grounds]
        crystals: list[Crystal] = [*grounds, *self.solver.compounds]
        for crystal in sorted(crystals, key=lambda each: -each.slopes[1]):
            name = self.study.names.of_crystal(crystal)
            source = crystal.alloy if isinstance(crystal, GroundBranch) else crystal
            own = {
                field: kelvin
                for kelvin, found in self._scans.items()
                for field in found.fields
                if field.kind.source is source and self._name(field).ground_state == name.ground_state
                if found.clear_parts(field)
            }
            is_element = isinstance(crystal, GroundBranch) and crystal.order.symmetry == DISORDERED
            if is_element or not self._is_stable_at_zero(crystal, was_seen=bool(own)):
                continue
            last = max(own.values(), default=0.0)
            point = next(
                (point for ending, point in ends if ending.vanishing and own.get(ending.vanishing) == last), None
            )
            key = name.ground_state.key if name.ground_state else None
            x = -float(crystal.slopes[1])
            end = self._disappearance(last, point, x)
            rows.append({"name": name.text, "ordering": key, "x": x / self._per_share, **end})
        return rows

    def _is_stable_at_zero(self, crystal: Crystal, *, was_seen: bool) -> bool:
        """A crystal that Monte Carlo came upon counts only if it has a field."""
        crystals = self.solver.crystals
        if crystal in crystals.all:
            return crystal in crystals.stable
        return was_seen and crystal.slopes[0] < crystals.energy_at(-crystal.slopes[1:])

    def _miscibility_gap(self, ends: list[tuple[Ending, SpecialPoint]]) -> Disappearance | None:
        middles = {
            kelvin: border.middle
            for kelvin, found in self._scans.items()
            for border in found.borders
            if border.is_gap and border.left.kind.symmetry == DISORDERED
        }
        if not middles:
            return None
        last = max(middles)
        tops = [point for ending, point in ends if ending.kind == "critical" and point["temperature_K"] > last]
        return self._disappearance(last, min(tops, key=lambda top: top["temperature_K"], default=None), middles[last])

    def _disappearance(self, last: float, point: SpecialPoint | None, x: float) -> Disappearance:
        """Where something at x ends that was `last` seen at a temperature, which is 0 if it never was."""
        end = max(last, point["temperature_K"]) if point else last
        following = min((k for k, found in self._scans.items() if k > end and found.is_clear_at(x)), default=None)
        return {
            "temperature_K": point["temperature_K"] if point else None,
            "std_K": point["std_K"] if point else None,
            "sampling_std_K": point["sampling_std_K"] if point else None,
            "potential_std_K": point["potential_std_K"] if point else None,
            "above_K": last,
            "below_K": following,
        }


def _with_tops_known(found: Scan, ends: list[tuple[Ending, SpecialPoint]]) -> Scan:
    """Just above a critical point the composition varies widely, but is known to be one phase."""
    passed = [
        ending.x[1]
        for ending, point in ends
        if ending.kind == "critical" and found.kelvin > point["temperature_K"] + 2 * point["sampling_std_K"]
    ]
    ranges = [(a, b) for a, b in found.unresolved if not any(a - _NEAR_TOP < x < b + _NEAR_TOP for x in passed)]
    return replace(found, unresolved=ranges)


def _may_last(border: Border, found: Scan) -> bool:
    """Whether no heat need end a border: it parts the solutions of two lattices, or one from a compound at an end."""
    ends = found.fields[0], found.fields[-1]
    sides = border.left, border.right
    is_between_sources = border.left.kind.source is not border.right.kind.source
    return is_between_sources and all(side.kind.symmetry == DISORDERED or side in ends for side in sides)


def _changes(colder: Scan, hotter: Scan) -> bool:
    """Whether the fields differ in a way that more temperatures could locate.

    A gap that is too narrow to resolve is left to the search for its critical point. Where the atoms froze at both
    temperatures, the fields differ by chance.
    """
    is_closing = len(colder.fields) == len(hotter.fields) + 1 and bool(hotter.unresolved)
    is_near = hotter.kelvin < 1.03 * colder.kelvin
    if is_closing and is_near:
        return False
    when_colder, when_hotter = colder.frozen_ranges, hotter.frozen_ranges
    frozen = when_colder + when_hotter if when_colder and when_hotter else []
    return colder.pattern_outside(frozen) != hotter.pattern_outside(frozen)
