"""Drawing with matplotlib. `figures` chooses what to draw, and sets the style."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aiida_csplattice.analysis.diagrams import Diagram, tie_lines
from aiida_csplattice.analysis.phases import Analysis
from aiida_csplattice.analysis.rounds import Predictions, Stage
from aiida_csplattice.analysis.text import MEV, mev, printable
from aiida_csplattice.analysis.voltage import VoltageCurve
from aiida_csplattice.report.labels import phase_label, place_labels, typeset
from aiida_csplattice.report.marks import FAINT, INK, MARKS, drawn

BLUE = MARKS["stable"].colour
VIEW = np.array([[0.6, -0.325], [0.8, 0.245], [0.0, 0.91]])
"""A tetrahedron from a little above, turned so that no edge hides another."""

MOST_NAMED = 30
"""A triangle or tetrahedron with more stable compounds numbers them, and has a key."""

_MARKERS = {"cross": ("o", 2.6), "circle-open": ("o", 4.6), "square-open": ("s", 6), "x": ("X", 6)}
_MARKERS |= {"circle": ("o", 6), "square": ("s", 5.6), "diamond": ("D", 5.6)}
_KEY_WIDTH, _KEY_ROWS = 1.55, 36


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook, which otherwise needs pyplot."""
        self.savefig(content := io.BytesIO(), format="png", dpi=130)
        return content.getvalue()


def _panels(count: int, width: float, height: float, margins: Sequence[float] = (0.7, 0.5, 0.2, 0.2)) -> list[Axes]:
    """Make panels of a size in inches, with margins from the left anticlockwise. Labels need a fixed layout."""
    columns = 2 if count in (2, 4) else min(count, 3)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(columns * width, rows * height))
    FigureCanvasAgg(figure)
    left, bottom, right, top = margins
    panels = []
    for place in range(count):
        row, column = divmod(place, columns)
        corner = column * width + left, (rows - 1 - row) * height + bottom
        inches = np.array([*corner, width - left - right, height - bottom - top])
        panels.append(figure.add_axes(inches / np.tile(figure.get_size_inches(), 2)))
    return panels


def _figure_of(axes: Axes) -> Figure:
    assert isinstance(axes.figure, Figure)
    return axes.figure


def hull_plot(analysis: Analysis, diagrams: Sequence[Diagram]) -> Figure:
    """Draw lines side by side, or one triangle or tetrahedron."""
    if diagrams[0].dimension > 1:
        panels = [_simplex(analysis, diagrams[0])]
    else:
        growth = max(1.0, max(len(line.stable) for line in diagrams) / 16) ** 0.7
        panels = _panels(len(diagrams), 5.8 * growth, 4.0 * growth, (0.7, 0.5, 0.2, 0.35))
        for axes, line in zip(panels, diagrams, strict=True):
            _curve(axes, analysis, line)
    legend = {artist.get_label(): artist for axes in panels for artist in axes.get_legend_handles_labels()[0][::-1]}
    room = {"loc": "upper center", "ncols": 5 if len(legend) < 6 else 4, "borderaxespad": 0.1}
    for text in _figure_of(panels[0]).legend(handles=legend.values(), **room).texts:
        text.set_parse_math(False)  # a lattice's name is the user's
    return _figure_of(panels[0])


def _curve(axes: Axes, analysis: Analysis, line: Diagram) -> None:
    def place(indices: Sequence[int]) -> np.ndarray:
        return np.column_stack([line.coordinates(indices), MEV * line.energies(indices)])

    low, high = MEV * np.array(line.energy_range)
    for hull, dashes in zip(analysis.hulls, ("-", "--", ":", "-."), strict=False):
        path = np.array(sorted(place(line.held(hull.stable)).tolist())).reshape(-1, 2)
        axes.plot(*path.T, dashes, color=INK, linewidth=1, label=printable(hull.title) * (len(analysis.hulls) > 1))
        high = max(high, path[:, 1].max(initial=0) + 0.06 * (high - low))
    stable = sorted(line.stable, key=lambda index: place([index])[0, 0])
    points = place(stable)
    axes.fill(*points.T, color=BLUE, alpha=0.06, linewidth=0)
    axes.plot(points[[0, -1], 0], [0, 0], color=FAINT, linewidth=0.5, zorder=1)
    _marks(axes, analysis, line, place)
    _mark_above(axes, place(line.held(line.hull.distinct)), high)
    span = np.array([np.ptp(points[:, 0]), high - low])
    ends = points[[0, -1], 0]
    is_crowded = np.abs(points[[1, -2], 0] - ends) < 0.3 * span[0]  # a label there needs room beside the hull
    axes.set_xticks(
        [x for x in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*ends) if ends[0] - 1e-9 <= x <= ends[1] + 1e-9]
    )
    axes.set(xlim=ends + np.array([-1, 1]) * (0.17 if is_crowded.any() else 0.03) * span[0], ylim=(low, high))
    axes.spines["bottom"].set_bounds(*ends)
    axes.set(xlabel=typeset(line.axis_title), ylabel=f"Formation energy (meV/{line.hull.unit.name})")
    along = np.diff(points / span, axis=0)
    normals = _unit(along[:, ::-1] * [1, -1.4])
    outwards = _unit(np.vstack([[0, 1], normals[:-1] + normals[1:], [0, 1]]))
    place_labels(axes, points, [phase_label(line.hull, index) for index in stable], outwards)


def _mark_above(axes: Axes, points: np.ndarray, top: float) -> None:
    """Show the points that lie above the axes as triangles on their upper edge, with their number."""
    above = points[points[:, 1] > top, 0]
    if not len(above):
        return
    places = np.unique(above)
    look: dict[str, Any] = {"color": "#52606d", "markersize": 4, "markeredgewidth": 0, "clip_on": False}
    axes.plot(places, np.full(len(places), top), "^", label="Beyond the top", **look)
    note = f"{len(above)} above the axis"
    axes.annotate(note, (1, 1), (0, 4), xycoords="axes fraction", textcoords="offset points", ha="right", fontsize=7)


def _simplex(analysis: Analysis, diagram: Diagram) -> Axes:
    def place(indices: Sequence[int]) -> np.ndarray:
        return diagram.coordinates(indices) @ (VIEW if diagram.dimension == 3 else np.eye(2))

    stable = sorted(diagram.stable, key=lambda index: index not in diagram.corners)
    names, ends = [phase_label(diagram.hull, index) for index in stable], len(diagram.corners)
    key = [f"{n}  {name}" for n, name in enumerate(names[ends:], start=1)] if len(names) - ends > MOST_NAMED else []
    key_width = _KEY_WIDTH * math.ceil(len(key) / _KEY_ROWS)
    (axes,) = _panels(1, 6.6 + key_width, 6.0, (0.85, 1.15, 0.85 + key_width, 0.55))
    lines = [place(pair) for pair in tie_lines(stable, [diagram])]
    axes.add_collection(
        LineCollection(lines, colors=FAINT, linewidths=0.6 if diagram.dimension == 2 else 0.3, zorder=1)
    )
    for pair in combinations(diagram.corners, 2) if ends == diagram.dimension + 1 else ():
        axes.plot(*place(pair).T, color=INK, linewidth=1, zorder=1.5)
    _marks(axes, analysis, diagram, place)
    axes.set(aspect="equal", xmargin=0.02, ymargin=0.02)
    axes.set_axis_off()
    axes.autoscale_view()
    for position, entry in enumerate(key):
        at = 6.6 + _KEY_WIDTH * (position // _KEY_ROWS), 5.45 - 0.145 * (position % _KEY_ROWS)
        axes.figure.text(*at, entry, fontsize=7.5, transform=axes.figure.dpi_scale_trans)
        names[ends + position] = str(position + 1)
    points = place(stable)
    outwards = _unit(points - points[:ends].mean(axis=0))
    outwards[ends:][points[ends:, 1] < points[:, 1].min() + 1e-6] = 0, -1
    place_labels(axes, points, names, outwards, anywhere=True)
    return axes


def _marks(axes: Axes, analysis: Analysis, diagram: Diagram, place: Callable[[Sequence[int]], np.ndarray]) -> None:
    for key, group in drawn(analysis, diagram.hull, diagram.held(diagram.hull.distinct), diagram.dimension).items():
        mark = MARKS[key]
        look: dict[str, Any] = {"color": mark.colour, "markeredgecolor": "white", "markeredgewidth": 0.5}
        if mark.symbol.endswith("-open"):
            look |= {"fillstyle": "none", "markeredgecolor": mark.colour, "markeredgewidth": 0.7}
        elif key == "unstable":
            look |= {"markeredgewidth": 0, "rasterized": len(group) > 2000, "zorder": 1.2}
        if key != "unstable" or diagram.dimension < 3:  # they would hide the inside
            marker, size = _MARKERS[mark.symbol]
            axes.plot(*place(group).T, marker, markersize=size, label=mark.label, **look)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12))


def coverage_plot(lines: Sequence[Diagram]) -> Figure:
    """Draw the stable coverage against the chemical potential."""
    panels = _panels(len(lines), 5.4, 3.9)
    for axes, line in zip(panels, lines, strict=True):
        phases, _, limits = zip(*line.stable_ranges(), strict=True)
        beyond = max(0.25 * (limits[-2] - limits[0]), 0.05)
        edges = np.array([limits[0] - beyond, *limits[:-1], limits[-2] + beyond])
        x = line.coordinates(phases)[:, 0]
        axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(x, 2), color=BLUE)
        axes.set(xlabel=f"{line.exchange} (eV)", ylabel=typeset(line.axis_title), xlim=edges[[0, -1]])
        axes.set_ylim(x[[0, -1]] + np.array([-0.05, 0.1]) * np.ptp(x))
        middles, names = np.column_stack([(edges[:-1] + edges[1:]) / 2, x]), [phase_label(line.hull, i) for i in phases]
        place_labels(axes, middles, names, np.tile([-0.26, 0.97], (len(x), 1)))
    return _figure_of(panels[0])


def voltage_plot(curve: VoltageCurve) -> Figure:
    """Draw the plateaus, and name the phase at each step."""
    (axes,) = _panels(1, 5.4, 3.9)
    x, volts = np.array([step[:2] for step in curve.steps]).ravel(), np.array([step.voltage for step in curve.steps])
    axes.plot(x, np.repeat(volts, 2), color=BLUE)
    points = np.column_stack([[*x[::2], x[-1]], (np.r_[volts[0], volts] + np.r_[volts, volts[-1]]) / 2])
    axes.plot(*points.T, "o", color=BLUE, markersize=4)
    axes.set(xlabel=typeset(curve.line.axis_title), ylabel=f"Voltage against {curve.ion} metal (V)")
    axes.set_xlim(x[[0, -1]] + np.array([-0.03, 0.03]) * np.ptp(x))
    axes.set_ylim(volts[[-1, 0]] + np.array([-0.15, 0.15]) * max(np.ptp(volts), 0.5))
    names = [phase_label(curve.line.hull, i) for i in (curve.steps[0].first, *(step.second for step in curve.steps))]
    place_labels(axes, points, names, np.tile([0.85, 0.5], (len(names), 1)))
    return _figure_of(axes)


def parity_plot(found: Predictions) -> Figure:
    """Draw each prediction with its standard deviation against the relaxed energy."""
    (axes,) = _panels(1, 4.4, 3.6, (0.7, 0.5, 0.8, 0.2))
    x, y, many = MEV * found.relaxed, MEV * found.predicted, len(found.phases) > 1000
    axes.errorbar(x, y, MEV * found.stds, fmt="none", ecolor=FAINT, elinewidth=0.6, zorder=1, rasterized=many)
    dots = axes.scatter(x, y, c=found.rounds, s=14, cmap="viridis_r", edgecolors=INK, linewidths=0.3, rasterized=many)
    low, high = min(x.min(), y.min()), max(x.max(), y.max())
    limits = np.array([low, high]) + np.array([-0.1, 0.1]) * max(high - low, 1.0)
    axes.plot(limits, limits, color=INK, linewidth=0.6, zorder=0)
    axes.set(xlim=limits, ylim=limits, xlabel="Relaxed formation energy (meV/atom)")
    axes.set_ylabel("Predicted before relaxation (meV/atom)")
    errors = [f"RMSE {mev(found.rmse())} meV/atom"]
    if len(numbers := np.unique(found.rounds)) > 1:
        ticks = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10])
        axes.figure.colorbar(dots, axes.inset_axes((1.04, 0, 0.04, 1)), label="Round", ticks=ticks)
        errors.append(f"{mev(found.rmse(since := numbers[len(numbers) // 2]))} from round {since} on")
    backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
    axes.text(0.04, 0.98, "\n".join(errors), va="top", transform=axes.transAxes, bbox=backing)
    return _figure_of(axes)


def rounds_plot(replay: Sequence[Stage]) -> Figure:
    """Draw how far each earlier hull lay above the final one."""
    (axes,) = _panels(1, 4.4, 3.2)
    axes.plot([s.structures for s in replay], [MEV * (s.gap or 0) for s in replay], "o-", color=BLUE, markersize=4)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlabel="Structures with an energy", ylabel="Largest gap to the final hull (meV/atom)")
    axes.set_ylim(bottom=-0.15)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter("{x:g}")
    return _figure_of(axes)
