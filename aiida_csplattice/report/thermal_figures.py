"""The figures of a cooling and a phase diagram."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from aiida_csplattice.report.labels import typeset, typeset_name
from aiida_csplattice.report.marks import FAINT, INK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]
_KELVIN = "Temperature (K)"
_TWO_PHASES = "#e4e7eb"


def _figure(width: float, height: float) -> Figure:
    """Return a figure that a notebook shows, and that needs no window."""
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    pyplot.close(figure)
    return figure


def cooling_figure(result: Row) -> Figure:
    """Draw four panels against temperature, with the transitions as vertical lines."""
    figure, table = _figure(7, 5), {name: np.array([r[name] for r in result["rows"]]) for name in result["rows"][0]}
    (energy, heat), (order, short) = panels = figure.subplots(2, 2, sharex=True)
    kelvin = table["temperature_K"]
    for name in ("energy", "free_energy"):
        mean, error = table[f"{name}_meV"], np.hypot(table[f"{name}_std_meV"], table["potential_std_meV"])
        energy.plot(kelvin, mean, ".-", label=name.replace("_", " "))
        energy.fill_between(kelvin, mean - error, mean + error, alpha=0.2, linewidth=0)
    heat.plot(kelvin, table["entropy_kB"], ".-", label="entropy")
    heat.plot(kelvin, table["heat_capacity_kB"], ".-", label="heat capacity")
    order.plot(kelvin, table["order_parameter"], ".-", color=INK)
    pairs = [name for name in table if name.startswith("sro")]
    unlike = [name for name in pairs if name[:5] == pairs[0][:5] and len(set(name.split("_")[1:])) == 2]
    for name in unlike[:10]:
        short.plot(kelvin, table[name], ".-", label="-".join(name.split("_")[1:]))
    labels = "meV/atom", "kB/atom", "Long-range order", "Warren-Cowley parameter, nearest shell"
    for panel, label in zip(panels.flat, labels, strict=True):
        panel.set_ylabel(label)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(ncols=1 + (len(panel.lines) > 3))
        for transition in result["transitions"]:
            panel.axvline(transition["temperature_K"], color=FAINT, linestyle="--", linewidth=0.8)
    figure.supxlabel(_KELVIN, fontsize="medium")
    energy.set_title(typeset(result["composition"]), loc="left", fontsize="medium")
    return figure


def diagram_figure(result: Row) -> Figure:
    """Draw one-phase fields in colour with their names, and two-phase fields in grey."""
    figure = _figure(6.5, 4.8)
    axes, fields = figure.subplots(), result["fields"]
    kelvins = sorted({field["temperature_K"] for field in fields})
    low, high = min(field["x_left"] for field in fields), max(field["x_right"] for field in fields)
    steps = np.diff(kelvins) if len(kelvins) > 1 else np.array([0.1 * kelvins[0]])
    edges = np.array([max(kelvins[0] - steps[0] / 2, 0), *np.add(kelvins[:-1], steps / 2), kelvins[-1] + steps[-1] / 2])
    names = list(dict.fromkeys(field["phase"] for field in fields))
    axes.set_facecolor(_TWO_PHASES)
    for name in names:
        colour, own = f"C{names.index(name) - 1}" if name != "disordered" else "white", []
        for band in _bands([field for field in fields if field["phase"] == name], kelvins):
            first, last = (kelvins.index(field["temperature_K"]) for field in (band[0], band[-1]))
            heights = [edges[first], *(field["temperature_K"] for field in band), edges[last + 1]]
            left, right = ([field[side] for field in (band[0], *band, band[-1])] for side in ("x_left", "x_right"))
            paint: dict[str, Any] = {
                "facecolor": colour,
                "edgecolor": colour,
                "linewidth": 0 if name == "disordered" else 1,
            }
            axes.fill_betweenx(heights, left, right, alpha=1 if name == "disordered" else 0.45, **paint)
            own += band
        widest = max(map(_width, own))
        wide = [f["temperature_K"] for f in own if _width(f) + 0.02 >= widest / 2]
        middle = (min(wide) + max(wide)) / 2
        at = min(own, key=lambda f: (abs(f["temperature_K"] - middle), -_width(f)))
        style = {"ha": "center", "va": "center", "rotation": 90 * (_width(at) < 0.2 * (high - low)), "fontsize": 8}
        beside = 0.025 * (high - low) * (_width(at) < 0.04 * (high - low))
        axes.text((at["x_left"] + at["x_right"]) / 2 + beside, at["temperature_K"], typeset_name(name), **style)
    for row in result["boundaries"]:
        axes.errorbar(
            [row["x_left"], row["x_right"]],
            [row["temperature_K"]] * 2,
            xerr=[row["x_left_std"], row["x_right_std"]],
            fmt=".",
            color=INK,
            markersize=3,
            linewidth=0.6,
        )
    touching = [(a["x_right"], a["temperature_K"]) for a, b in pairwise(fields) if a["x_right"] == b["x_left"]]
    axes.plot(*np.reshape(touching, (-1, 2)).T, "o", color=INK, markerfacecolor="none", markersize=3)
    axes.set(xlim=(low, high), ylim=edges[[0, -1]], xlabel=f"{result['species'][1]} fraction", ylabel=_KELVIN)
    return figure


def _width(field: Row) -> float:
    return float(field["x_right"] - field["x_left"])


def _bands(fields: Sequence[Row], kelvins: list[float]) -> list[list[Row]]:
    """Chain one phase's ranges upwards in temperature, for as long as each overlaps with just one of the next."""
    bands: list[list[Row]] = []
    for kelvin, group in groupby(sorted(fields, key=lambda f: f["temperature_K"]), key=lambda f: f["temperature_K"]):
        now, place = list(group), kelvins.index(kelvin)
        before = [band for band in bands if kelvins.index(band[-1]["temperature_K"]) == place - 1]
        gaps = [[max(b[-1]["x_left"], f["x_left"]) - min(b[-1]["x_right"], f["x_right"]) for f in now] for b in before]
        meets = np.reshape(gaps, (len(before), len(now))) < 0.02
        for field, column in zip(now, meets.T, strict=True):
            if column.sum() == 1 and meets[column.argmax()].sum() == 1:
                before[column.argmax()].append(field)
            else:
                bands.append([field])
    return bands
