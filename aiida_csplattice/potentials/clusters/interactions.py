"""Effective cluster interactions (ECIs), as a table and as a plot.

The convention is icet's, up to the choice of site functions: the energy per primitive cell is the sum over rows of
the multiplicity, times the ECI, times the mean product of site functions. With two species, the site function is +1
for the first and -1 for the second.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from aiida_csplattice.lattice.sites import cartesian
from aiida_csplattice.potentials.clusters.space import ClusterSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

COLUMNS = ("order", "radius", "diameter", "multiplicity", "functions", "eci_meV", "std_meV")
ORDER_NAMES = ("pairs", "triplets", "quadruplets", "quintuplets", "sextuplets")
_MARKERS = "o^sDv"


def interaction_table(space: ClusterSpace, parameters: np.ndarray, stds: np.ndarray) -> "DataFrame":
    """Return a row for each of the `parameters` of a space, which are in eV and have these `stds`."""
    from pandas import DataFrame

    rows = [(0, 0.0, 0.0, 1, "", 1e3 * parameters[0], 1e3 * stds[0])]
    for orbit, columns in space.blocks():
        positions = cartesian(space.lattice, orbit.clusters[0])
        radius = float(np.linalg.norm(positions - positions.mean(axis=0), axis=1).mean())
        choices = [space.lattice.allowed[basis] for basis in orbit.clusters[0, :, 0]]
        for functions, products, value, std in zip(
            orbit.functions, orbit.products, parameters[columns], stds[columns], strict=True
        ):
            # A site function is equal on its first species and opposite on the next: it reads Ag+Au/Cu.
            label = " ".join(
                f"{'+'.join(site[: f + 1])}/{site[f + 1]}" for site, f in zip(choices, functions, strict=True)
            )
            multiplicity, scale = len(orbit.clusters) * int(np.count_nonzero(products)), 1e3 * products.max()
            rows.append((orbit.order, radius, orbit.diameter, multiplicity, label, scale * value, scale * std))
    table = DataFrame(rows, columns=list(COLUMNS)).round({"radius": 6, "diameter": 6})
    return table.sort_values(["order", "diameter", "radius"], kind="stable", ignore_index=True)


def draw_interactions(table: "DataFrame", axes: "Axes") -> None:
    """Draw the ECIs of two sites or more with one standard deviation: each order in turn, by the longest edge."""
    axes.axhline(0, color="0.6", linewidth=0.8)
    table = table[table["order"] > 1].reset_index(drop=True)
    ticks: dict[float, str] = {}
    for order, name, marker in zip(range(2, 2 + len(ORDER_NAMES)), ORDER_NAMES, _MARKERS, strict=True):
        rows = table[table["order"] == order]
        if rows.empty:
            continue
        # Each distinct longest edge gets a unit of the axis, across which its ECIs are spread.
        shells = rows.groupby(rows["diameter"].round(2))
        start = max(ticks, default=-2) + 2
        places = start + shells.ngroup() + 0.8 * ((shells.cumcount() + 0.5) / shells["order"].transform("size") - 0.5)
        look: dict[str, Any] = {"markersize": 3.5, "elinewidth": 0.8, "color": f"C{order - 2}"}
        axes.errorbar(places, rows["eci_meV"], rows["std_meV"], fmt=marker, label=name.capitalize(), **look)
        ticks |= {start + place: f"{edge:.2f}" for place, edge in enumerate(shells.groups)}
    step = 1 + len(ticks) // 40
    axes.set_xticks(list(ticks)[::step], list(ticks.values())[::step], rotation=90)
    axes.set(xlabel="Longest edge of the cluster (Å)", ylabel="ECI (meV per cluster)")
    if ticks:
        axes.legend()
