"""Lines and small tables for people."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from ase.geometry import cell_to_cellpar

#: With more pairs of species than this, a shell's line gives their largest and their typical value instead.
_MOST_COLUMNS = 10


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table whose first row is its heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]


def cell_line(formula: str, cell: np.ndarray) -> str:
    """Return a sentence with a cell's formula, edges and angles."""
    a, b, c, alpha, beta, gamma = cell_to_cellpar(cell)
    return f"{formula} in a cell of {a:.2f}, {b:.2f}, {c:.2f} Å and {alpha:.0f}°, {beta:.0f}°, {gamma:.0f}°."


def shell_table(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a line for each shell, with the Warren-Cowley parameter of each pair of species and any target."""
    pairs = list(dict.fromkeys(row["pair"] for row in rows))
    is_wide = len(pairs) > _MOST_COLUMNS
    table = [["shell", "Å", "neighbours", *(["largest", "of", "mean size"] if is_wide else pairs)]]
    for number, group in groupby(rows, key=lambda row: row["shell"]):
        own = {row["pair"]: row for row in group}
        first = next(iter(own.values()))
        if is_wide:
            worst = max(own.values(), key=lambda row: abs(row["alpha"] - row.get("target", 0)))
            mean = sum(abs(row["alpha"]) for row in own.values()) / len(own)
            cells = [_alpha(worst), worst["pair"], f"{mean:.3f}"]
        else:
            cells = [_alpha(own[pair]) if pair in own else "" for pair in pairs]
        table.append([str(number), f"{first['distance_A']:.3f}", f"{first['neighbours']:.3g}", *cells])
    return aligned(table)


def _alpha(row: Mapping[str, Any]) -> str:
    target = f" (for {row['target']:g})" if row.get("target") else ""
    return f"{row['alpha']:z.3f}{target}"
