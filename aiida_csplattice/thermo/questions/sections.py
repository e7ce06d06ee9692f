"""Isothermal sections: the equilibria over a plane of compositions.

A coarse grid finds the large regions. The edges of the grid along which the phases change are then halved, which finds
the narrow ones. Last, each two-phase region is filled with tie lines.
"""

from dataclasses import dataclass
from itertools import combinations, pairwise, product

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, Delaunay

from aiida_csplattice.thermo.calphad.database import with_database
from aiida_csplattice.thermo.phases.equilibrium import Equilibrium, Phase
from aiida_csplattice.thermo.phases.links import are_one_phase
from aiida_csplattice.thermo.phases.solver import LOCATING, MAPPING, Solver
from aiida_csplattice.thermo.questions.study import Study
from aiida_csplattice.thermo.questions.temperatures import disorder_temperature, even_temperatures
from aiida_csplattice.thermo.results import DOUBTFUL_END, UNRESOLVED, Row, SectionsAnswer
from aiida_csplattice.thermo.settings import DiagramSettings
from aiida_csplattice.thermo.units import beta_of

#: The steps of the grid along each axis. It is drawn towards its centre by `_MARGIN`, so that no species is absent.
_GRID_STEPS, _MARGIN = 8, 0.012
#: An edge of the grid is halved down to this length in x.
_RESOLUTION = 0.01
#: Each two-phase region gets at least so many tie lines, unless it is thinner than `_THIN` in x.
_TIE_LINES, _THIN = 10, 0.004
#: The widest step in x from one tie line to the next.
_STEP = 0.06
#: Two ends of tie lines are of one phase if they are of its kind and lie within this of each other.
_SAME_END = 0.17
#: The default section is at this share of the temperature above which every composition is disordered.
_DEFAULT_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Tie:
    """Two phases that coexist, in an `equilibrium` that may have a third."""

    equilibrium: Equilibrium
    ends: tuple[Phase, Phase]

    @property
    def x(self) -> np.ndarray:
        """(2, 2): the compositions of the ends."""
        return np.array([phase.x for phase in self.ends])

    def facing(self, other: "Tie") -> "Tie | None":
        """Return this tie line turned to match another, or None if they are not neighbours in one region."""
        for ends in (self.ends, self.ends[::-1]):
            if all(_are_alike(mine, theirs) for mine, theirs in zip(ends, other.ends, strict=True)):
                turned = Tie(self.equilibrium, ends)
                if np.diff(turned.x, axis=0)[0] @ np.diff(other.x, axis=0)[0] > 0:
                    return turned
        return None


class Section:
    """The equilibria of one temperature."""

    def __init__(self, solver: Solver, kelvin: float, corners: np.ndarray) -> None:
        self.solver = solver
        self.kelvin = kelvin
        self.corners = corners
        self.found: list[Equilibrium] = []
        #: Points on a change of order at which no two-phase range was resolved, with the phases on either side.
        self.order_points: list[tuple[np.ndarray, Phase, Phase]] = []
        centre = corners.mean(axis=0)
        self._inner = Delaunay(centre + (1 - _MARGIN) * (corners - centre))

    def grid(self) -> np.ndarray:
        """Return the compositions to begin with, in an order in which each is near the one before."""
        low, high = self.corners.min(axis=0), self.corners.max(axis=0)
        steps = [(i, j if i % 2 else _GRID_STEPS - j) for i, j in product(range(_GRID_STEPS + 1), repeat=2)]
        centre = self.corners.mean(axis=0)
        points = centre + (1 - _MARGIN) * (low + np.array(steps) / _GRID_STEPS * (high - low) - centre)
        return points[self._inner.find_simplex(points, tol=1e-9) >= 0]

    def at(self, x: np.ndarray, *, is_boundary: bool = False) -> Equilibrium:
        """Return the equilibrium of a composition. A three-phase triangle that is known serves all within it."""
        for known in self.found:
            if len(known.phases) == 3 and _is_within(known, x):
                return known
        new = self.solver.at_composition(beta_of(self.kelvin), x, LOCATING if is_boundary else MAPPING)
        self.found.append(new)
        return new

    def cross(self, first: np.ndarray, second: np.ndarray, at_first: Equilibrium, at_second: Equilibrium) -> None:
        """Halve the line between two compositions until all that lies along it is known."""
        if _are_neighbours(at_first, at_second):
            return
        middle, length = (first + second) / 2, np.abs(second - first).max()
        if length < _RESOLUTION:
            phases = [*at_first.phases, *at_second.phases]
            if len(phases) == 2 and phases[0].kind != phases[1].kind:
                self.order_points.append((middle, phases[0], phases[1]))
            return
        at_middle = self.at(middle, is_boundary=length < 4 * _RESOLUTION)
        self.cross(first, middle, at_first, at_middle)
        self.cross(middle, second, at_middle, at_second)

    def regions(self) -> list[list[Tie]]:
        """Return the tie lines of each two-phase region, in order across it. The sides of triangles are among them."""
        ties = [Tie(each, ends) for each in self.found if each.is_established for ends in combinations(each.phases, 2)]
        touches = np.array(
            [[a.equilibrium is not b.equilibrium and a.facing(b) is not None for a in ties] for b in ties]
        )
        count, region_of = connected_components(touches) if ties else (0, np.zeros(0))
        return [_in_order([ties[row] for row in np.flatnonzero(region_of == region)]) for region in range(count)]

    def fill(self, region: list[Tie]) -> None:
        """Extend a region to its ends, and add tie lines across it."""
        region = self._extended(self._extended(region)[::-1])
        failed: set[Tie] = set()
        for _ in range(3 * _TIE_LINES):
            gaps = [(_apart(a, b), place) for place, (a, b) in enumerate(pairwise(region)) if a not in failed]
            widest, place = max(gaps, default=(0.0, 0))
            is_thin = _apart(region[0], region[-1]) < _THIN
            if not gaps or is_thin or (len(region) >= _TIE_LINES + 2 and widest < _STEP):
                return
            if new := self._tie_near((region[place].x + region[place + 1].x) / 2, region[place]):
                region.insert(place + 1, new)
            else:
                failed.add(region[place])

    def _extended(self, region: list[Tie]) -> list[Tie]:
        """Go on past a region's last tie line, to a triangle, an edge or a critical point, in ever smaller steps."""
        step = _STEP
        while step > _RESOLUTION:
            last = region[-1]
            if len(last.equilibrium.phases) == 3 and len(region) > 1:
                break
            shift = step * _sideways(last, region[-2] if len(region) > 1 else None)
            new = self._tie_near(last.x + shift, last)
            if new and _apart(new, last) > step / 8:
                region = [*region, new]
            else:
                step /= 2
        return region

    def _tie_near(self, ends: np.ndarray, like: Tie) -> Tie | None:
        """Find the tie line that is expected to have these `ends`, by moving along it if its middle misses."""
        low, high = -2.0, 3.0  # along the line, whose ends are at 0 and 1
        for _ in range(4):
            x = ends[0] + (low + high) / 2 * (ends[1] - ends[0])
            if self._inner.find_simplex(x, tol=1e-9) < 0:
                return None
            found = self.at(x)
            if not found.is_established:
                return None
            for pair in combinations(found.phases, 2):
                if tie := Tie(found, pair).facing(like):
                    return tie
            is_narrow = np.abs(ends[1] - ends[0]).max() < _STEP and like.ends[0].kind != like.ends[1].kind
            if len(found.phases) > 1 or not is_narrow:
                return None
            is_before = found.phases[0].kind == like.ends[0].kind
            low, high = ((low + high) / 2, high) if is_before else (low, (low + high) / 2)
        return None

    def read_again(self) -> None:
        """Read the coexisting phases from the final free energies. Drop what a triangle or a twin has overtaken."""
        self.solver.fit()
        earlier, self.found = self.found, []
        for equilibrium in sorted(earlier, key=lambda each: -len(each.phases)):
            centre = np.mean([phase.x for phase in equilibrium.phases], axis=0)
            if any(len(known.phases) == 3 and _is_within(known, centre) for known in self.found):
                continue
            if len(equilibrium.phases) == 1:
                self.found.append(equilibrium)
            else:
                self.at(centre)


class SectionsQuestion:
    """Does the work in `answer`."""

    def __init__(self, study: Study, settings: DiagramSettings) -> None:
        self.study = study
        corners = study.solver.crystals.corners
        self.corners = corners[ConvexHull(corners).vertices]
        self.kelvins = list(settings.temperatures or [self._default_temperature()])

    def answer(self) -> SectionsAnswer:
        """Map each temperature in turn. Ctrl-C keeps the sections that are done, and the one that is begun."""
        study, sections, is_interrupted = self.study, list[Section](), False
        try:
            for done, kelvin in enumerate(self.kelvins):
                sections.append(Section(study.solver, kelvin, self.corners))
                self._map(sections[-1], done / len(self.kelvins), (done + 1) / len(self.kelvins))
        except KeyboardInterrupt:
            sections = [section for section in sections if section.found]
            if not sections:
                raise
            is_interrupted = True
        alloy = study.alloy
        equilibria = [each for section in sections for each in section.found]
        answer = SectionsAnswer(
            task="diagram",
            interrupted=is_interrupted,
            species=alloy.sites.species,
            axes=alloy.axes,
            corners=(self.corners / alloy.sites.room[alloy.axis_columns]).tolist(),
            cell_sites=study.cells.main.size,
            temperatures_K=[section.kelvin for section in sections],
            tie_lines=self._tie_lines(sections),
            points=[row for section in sections for row in self._points(section)],
            composition_map=study.composition_map(),
            **study.common_keys(equilibria, self.corners.mean(axis=0)),
        )
        return with_database(answer, study.solver, study.names, equilibria)

    def _default_temperature(self) -> float:
        middles = [self.corners.mean(axis=0), *(np.mean(pair, axis=0) for pair in combinations(self.corners, 2))]
        top = max(disorder_temperature(self.study.solver, x) for x in middles)
        return even_temperatures(_DEFAULT_SHARE * top, 10)[0]

    def _map(self, section: Section, start: float, end: float) -> None:
        def advance(share: float) -> None:
            self.study.advance(start, end, share)

        grid, at_grid = section.grid(), []
        for x in grid:
            section.at(x)
            advance(0.4 * len(section.found) / len(grid))
        # Each facet of the hull at 0 K may be a three-phase triangle, however small it is.
        for centre in section.solver.crystals.facet_centres():
            if len(section.solver.read(beta_of(section.kelvin), centre).phases) > 1:
                section.at(centre)
        section.read_again()
        at_grid = [section.at(x) for x in grid]

        edges = sorted(
            {tuple(sorted(pair)) for corners in Delaunay(grid).simplices for pair in combinations(corners, 2)}
        )
        for done, (a, b) in enumerate(edges, start=1):
            section.cross(grid[a], grid[b], at_grid[a], at_grid[b])
            advance(0.45 + 0.25 * done / len(edges))
        regions = section.regions()
        for done, region in enumerate(regions, start=1):
            section.fill(region)
            advance(0.7 + 0.25 * done / len(regions))
        section.read_again()

    def _tie_lines(self, sections: list[Section]) -> list[Row]:
        """Each region's tie lines in order, and then the triangles. `region` is empty for a triangle."""
        groups: list[tuple[float, int | None, Equilibrium, tuple[Phase, ...]]] = []
        regions = [(section.kelvin, region) for section in sections for region in section.regions()]
        for number, (kelvin, region) in enumerate(regions, start=1):
            own = [tie for tie in region if len(tie.equilibrium.phases) == 2]
            kept = [tie for place, tie in enumerate(own) if not place or _apart(own[place - 1], tie) > 1e-5]
            groups += [(kelvin, number, tie.equilibrium, tie.ends) for tie in kept]
        for section in sections:
            triangles = [each for each in section.found if len(each.phases) == 3 and each.is_established]
            groups += [(section.kelvin, None, each, tuple(each.phases)) for each in triangles]

        rows = []
        for tie, (kelvin, own_region, equilibrium, phases) in enumerate(sorted(groups, key=lambda g: -g[0]), start=1):
            errors = dict(zip(equilibrium.phases, self.study.share_errors(equilibrium), strict=True))
            for phase in phases:
                where = {"temperature_K": kelvin, "tie": tie, "phase": self.study.names.of(phase).text}
                rows.append(where | self.study.shares(phase.x) | errors[phase] | {"region": own_region})
        return rows

    def _points(self, section: Section) -> list[Row]:
        """Compositions with one phase, those that are unresolved, and those on a change of order.

        One that is unresolved is followed by the phases that it may separate into.
        """
        study, at = self.study, {"temperature_K": section.kelvin}
        rows = []
        for each in section.found:
            if not each.is_established:
                rows.append(at | {"kind": UNRESOLVED, "phase": UNRESOLVED} | study.shares(each.x))
                ends = each.phases if each.has_converged and len(each.phases) > 1 else []
                rows += [at | {"kind": DOUBTFUL_END, "phase": UNRESOLVED} | study.shares(end.x) for end in ends]
            elif len(each.phases) == 1:
                rows.append(
                    at | {"kind": "one phase", "phase": study.names.of(each.phases[0]).text} | study.shares(each.x)
                )
        for x, *phases in section.order_points:
            names = " | ".join(sorted(study.names.of(phase).text for phase in phases))
            rows.append(at | {"kind": "order boundary", "phase": names} | study.shares(x))
        return rows


def _are_alike(first: Phase, second: Phase) -> bool:
    return first.kind == second.kind and np.abs(first.x - second.x).max() < _SAME_END


def _are_neighbours(first: Equilibrium, second: Equilibrium) -> bool:
    """Whether nothing else need lie between two equilibria: the phases of one are all among those of the other."""
    fewer, more = sorted((first, second), key=lambda equilibrium: len(equilibrium.phases))
    if first is second or len(more.phases) - len(fewer.phases) > 1:
        return first is second
    if len(more.phases) == 1:
        one, other = fewer.phases[0], more.phases[0]
        is_near = np.abs(one.x - other.x).max() < _SAME_END / 2
        return one.kind == other.kind and (is_near or are_one_phase(one.state, other.state))
    if len(fewer.phases) == 3:
        return False
    return all(any(_are_alike(mine, theirs) for theirs in more.phases) for mine in fewer.phases)


def _is_within(triangle: Equilibrium, x: np.ndarray) -> bool:
    corners = np.column_stack([np.append(phase.x, 1.0) for phase in triangle.phases])
    return triangle.is_established and bool(np.linalg.lstsq(corners, np.append(x, 1.0), rcond=None)[0].min() > 0)


def _apart(first: Tie, second: Tie) -> float:
    return float(np.abs(first.x - second.x).max())


def _sideways(tie: Tie, previous: Tie | None) -> np.ndarray:
    """The unit vector across a tie line that leads away from the previous one, or out of its triangle."""
    along = np.diff(tie.x, axis=0)[0]
    across = np.array([-along[1], along[0]]) / np.linalg.norm(along)
    behind = previous.x if previous else np.array([phase.x for phase in tie.equilibrium.phases])
    return across if across @ (tie.x.mean(axis=0) - behind.mean(axis=0)) >= 0 else -across


def _in_order(ties: list[Tie]) -> list[Tie]:
    """Turn a region's tie lines alike, and sort them from one end of the region to the other."""
    turned, waiting = [ties[0]], ties[1:]
    for known in turned:
        matches = [(tie, tie.facing(known)) for tie in waiting]
        turned += [match for _, match in matches if match]
        waiting = [tie for tie, match in matches if not match]
    chain = [max(turned, key=lambda tie: _apart(tie, turned[0]))]
    turned.remove(chain[0])
    while turned:
        chain.append(min(turned, key=lambda tie: _apart(tie, chain[-1])))
        turned.remove(chain[-1])
    return chain
