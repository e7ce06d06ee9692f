"""The figure of isothermal sections: triangles for three species on one sublattice, and else a plane of two axes."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import fclusterdata
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

from aiida_csplattice.report.figures import paper_style
from aiida_csplattice.report.labels import typeset_name
from aiida_csplattice.report.marks import FAINT, INK
from aiida_csplattice.report.temperature.style import THREE_PHASES, TWO_PHASES, new_figure, prototype_in, shared_name
from aiida_csplattice.thermo.results import DOUBTFUL_END, UNRESOLVED, Row, SectionsAnswer

_TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(3) / 2]])
_COLUMNS = 2
#: Points of one phase or of one change of order that lie within this of each other are joined.
_JOINED = 0.2
#: Points of a change of order that lie within this of each other are one.
_SCATTER = 0.055
#: A region reaches a side of a triangle whose ends are within this of those of its last tie line.
_MEETS = 0.12
#: A tie line is drawn if one of its ends is this far from that of the one before.
_TIE_SPACING = 0.025
#: A name is put on a point that is this far from all else.
_ROOM = 0.025


class Plane:
    """Where a row's composition lies in the figure."""

    def __init__(self, answer: SectionsAnswer) -> None:
        self.is_triangle = len(answer.species) == 3
        self.corners = _TRIANGLE if self.is_triangle else np.array(answer.corners)
        self.columns = [f"x_{name}" for name in (answer.species if self.is_triangle else answer.axes)]

    def __call__(self, rows: Sequence[Row]) -> np.ndarray:
        shares = np.array([[row[column] for column in self.columns] for row in rows]).reshape(-1, len(self.columns))
        return shares / shares.sum(axis=1, keepdims=True) @ _TRIANGLE if self.is_triangle else shares


def sections_figure(answer: SectionsAnswer) -> Figure:
    """Draw a panel for each temperature."""
    count, plane = len(answer.temperatures_K), Plane(answer)
    columns, rows = min(count, _COLUMNS), -(-count // _COLUMNS)
    with paper_style():
        figure = new_figure(5.2 * columns, 4.8 * rows)
        for place, kelvin in enumerate(answer.temperatures_K, start=1):
            axes = figure.add_subplot(rows, columns, place)
            ties = [row for row in answer.tie_lines if row["temperature_K"] == kelvin]
            points = [row for row in answer.points if row["temperature_K"] == kelvin]
            _draw_frame(axes, answer, plane)
            _draw_ties(axes, plane, ties)
            _draw_points(axes, plane, points)
            _name_phases(axes, plane, [row for row in points if row["kind"] == "one phase"], ties)
            axes.set_title(f"{kelvin:g} K", loc="left", fontsize="medium")
    return figure


def _draw_frame(axes: Axes, answer: SectionsAnswer, plane: Plane) -> None:
    if not plane.is_triangle:
        axes.fill(*plane.corners.T, fill=False, edgecolor=INK, linewidth=1)
        axes.set(xlabel=f"{answer.axes[0]} fraction", ylabel=f"{answer.axes[1]} fraction")
        return
    axes.set_axis_off()
    axes.set_aspect("equal")
    axes.fill(*_TRIANGLE.T, fill=False, edgecolor=INK, linewidth=1, zorder=3)
    centre = _TRIANGLE.mean(axis=0)
    for corner, name in zip(_TRIANGLE, answer.species, strict=True):
        x, y = corner + 0.09 * (corner - centre)
        axes.text(x, y, name, ha="center", va="center", fontsize=10)
    for start, end in pairwise([*_TRIANGLE, _TRIANGLE[0]]):
        outwards = (start + end) / 2 - centre
        for share in (0.2, 0.4, 0.6, 0.8):  # of the species at the side's end, going anticlockwise
            tick = start + share * (end - start)
            axes.plot(*np.transpose([tick, tick + 0.04 * outwards]), color=INK, linewidth=0.6)
            x, y = tick + 0.14 * outwards
            axes.text(x, y, f"{share:g}", ha="center", va="center", fontsize=6.5, color=INK)


def _draw_ties(axes: Axes, plane: Plane, rows: list[Row]) -> None:
    by_tie, regions = defaultdict(list), defaultdict(list)
    for row in rows:
        by_tie[row["region"], row["tie"]].append(row)
    for (region, _), own in by_tie.items():
        regions[region].append(plane(own))
    triangles = regions.pop(None, [])
    sides = [corners[[a, b]] for corners in triangles for a in range(3) for b in range(3) if a != b]
    for ties in regions.values():
        ends = np.array([*_side_beside(ties[0], sides), *ties, *_side_beside(ties[-1], sides)])
        axes.fill(*np.vstack([ends[:, 0], ends[::-1, 1]]).T, color=TWO_PHASES, linewidth=0)
        axes.plot(*np.transpose(_spaced(ties), (2, 1, 0)), color=FAINT, linewidth=0.5)
        axes.plot(*np.transpose(ends, (2, 0, 1)), color=INK, linewidth=1, marker="." if len(ends) == 1 else "")
    for corners in triangles:
        axes.fill(*corners.T, facecolor=THREE_PHASES, edgecolor=INK, linewidth=0.7, zorder=2)


def _spaced(ties: list[np.ndarray]) -> list[np.ndarray]:
    """Those of a region's tie lines that are far enough apart to be drawn."""
    kept = ties[:1]
    for tie in ties[1:]:
        if np.linalg.norm(tie - kept[-1], axis=1).max() > _TIE_SPACING:
            kept.append(tie)
    return kept


def _side_beside(tie: np.ndarray, sides: list[np.ndarray]) -> list[np.ndarray]:
    """The side of a triangle that a region's outermost tie line is next to, if there is one."""
    nearest = sorted(sides, key=lambda side: np.abs(side - tie).max())[:1]
    return [side for side in nearest if np.abs(side - tie).max() < _MEETS]


def _draw_points(axes: Axes, plane: Plane, rows: list[Row]) -> None:
    axes.plot(*plane([row for row in rows if row["kind"] == UNRESOLVED]).T, "x", color=FAINT, markersize=3)
    for row in rows:
        if row["kind"] == UNRESOLVED:
            overall = row
        elif row["kind"] == DOUBTFUL_END:
            axes.plot(*plane([overall, row]).T, ":", color=FAINT, linewidth=0.7)
    by_prototypes = defaultdict(list)
    for row in (row for row in rows if row["kind"] == "order boundary"):
        by_prototypes[frozenset(map(prototype_in, row["phase"].split(" | ")))].append(row)
    for own in by_prototypes.values():
        points = _merged(plane(own))
        tree = minimum_spanning_tree(cdist(points, points)).tocoo()
        for a, b in np.transpose([tree.row, tree.col])[tree.data < _JOINED]:
            axes.plot(*points[[a, b]].T, "--", color=INK, linewidth=0.9)
        axes.plot(*points.T, ".", color=INK, markersize=2)


def _merged(points: np.ndarray) -> np.ndarray:
    """Points on a change of order scatter across it. Those near each other give way to their mean."""
    if len(points) < 2:
        return points
    groups = fclusterdata(points, _SCATTER, criterion="distance", method="complete")
    return np.array([points[groups == group].mean(axis=0) for group in np.unique(groups)])


def _name_phases(axes: Axes, plane: Plane, alone: list[Row], ties: list[Row]) -> None:
    """Name each patch of a phase where it has most room, or else just above it."""
    for prototype in dict.fromkeys(prototype_in(row["phase"]) for row in (*alone, *ties)):
        rows = [row for row in (*alone, *ties) if prototype_in(row["phase"]) == prototype]
        points = plane(rows)
        others = plane([row for row in alone if prototype_in(row["phase"]) != prototype] + ties)
        room = cdist(points, np.vstack([others, _outline(plane)])).min(axis=1)
        count, patch = connected_components(cdist(points, points) < _JOINED)
        for own in (np.flatnonzero(patch == number) for number in range(count)):
            has_room = room[own].max() > _ROOM
            middle = own[cdist(points[own], points[own]).sum(axis=1).argmin()]
            axes.annotate(
                typeset_name(shared_name(rows[place]["phase"] for place in own)),
                tuple(points[own[room[own].argmax()] if has_room else middle]),
                xytext=(0, 0 if has_room else 7),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=7,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.8},
                zorder=4,
            )


def _outline(plane: Plane) -> np.ndarray:
    corners = plane.corners
    return np.vstack([np.linspace(start, end, 30) for start, end in pairwise([*corners, corners[0]])])
