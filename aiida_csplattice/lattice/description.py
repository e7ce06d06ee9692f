"""The parts of a lattice's description, for a terminal and for a notebook."""

from collections.abc import Sequence
from html import escape

import numpy as np
from ase.geometry import cell_to_cellpar

Table = Sequence[Sequence[str]]  # whose first row is its heading


def cell_line(cell: np.ndarray) -> str:
    """Return the edges and angles of a primitive cell."""
    a, b, c, *angles = cell_to_cellpar(cell)
    return f"Primitive cell: {a:.3f}, {b:.3f}, {c:.3f} Å; {', '.join(f'{angle:.1f}°' for angle in angles)}"


def site_table(allowed: Sequence[Sequence[str]], positions: np.ndarray, fixed: np.ndarray) -> list[list[str]]:
    """Return a row for each site. The directions in which it is fixed are there only if some site has any."""
    table = [["Site", "Species", "Fractional position", "Fixed"]]
    for number, (species, position, flags) in enumerate(zip(allowed, positions, fixed, strict=True), start=1):
        coordinates = " ".join(f"{x:z.4f}" for x in position)
        directions = "".join(axis for axis, is_fixed in zip("xyz", flags, strict=True) if is_fixed)
        table.append([str(number), ", ".join(species), coordinates, directions])
    return table if fixed.any() else [row[:-1] for row in table]


def as_text(heading: Sequence[str], table: Table) -> str:
    """Return the lines of a heading, and a table in columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join([*heading, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)])


def as_html(heading: Sequence[str], table: Table) -> str:
    """Return the same in HTML."""
    names = "".join(f"<th>{escape(text)}</th>" for text in table[0])
    rows = ["".join(f"<td>{escape(text)}</td>" for text in row) for row in table[1:]]
    return f"<p>{'<br>'.join(map(escape, heading))}</p><table><tr>{'</tr><tr>'.join([names, *rows])}</tr></table>"
