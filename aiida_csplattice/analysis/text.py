"""Numbers, lists and users' text, as people read them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from aiida_csplattice.formulas import ordered

MEV = 1000.0
"""meV in an eV."""

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]+")


def system(elements: Sequence[str]) -> str:
    """Name a set of elements.

    >>> system(["O", "Ti", "Zr"])
    'Ti–Zr–O'
    """
    return "–".join(ordered(elements))


def in_mev(energy: float | None, digits: int = 6) -> float | None:
    """Convert eV, keeping None. The default rounding adds nothing that another program's hull would notice."""
    return None if energy is None else round(energy * MEV, digits) + 0.0


def mev(energy: float | None, digits: int = 1) -> str:
    """Write eV as meV, and a missing or unbounded value as nothing.

    >>> mev(-0.2191), mev(-1e-9), mev(None)
    ('-219.1', '0.0', '')
    """
    if energy is None or not math.isfinite(energy):
        return ""
    return f"{in_mev(energy, digits):.{digits}f}"


def small_mev(energy: float | None) -> str:
    """Write a margin or a height above the hull, given in eV, so that it never reads as 0 or 1 meV unless it is.

    A phase is stable from a margin of 0, and firm or near-stable on either side of 1 meV/atom.

    >>> [small_mev(value / MEV) for value in (0, 0.0002, 0.012, 0.4, 0.977, 0.9999, 1.04, 8.37)]
    ['0.0', '<0.001', '0.012', '0.4', '0.98', '0.999', '1.04', '8.4']
    """
    if energy is None or not math.isfinite(energy):
        return ""
    value = round(energy * MEV, 6)
    if 0 < value < 0.001:
        return "<0.001"
    if 0.999 < value < 1:
        return "0.999"
    digits = 2 if 0 < value < 1.05 else 1
    if 0 < value < 0.1 or abs(value - 1) < 0.005:
        digits = 3
    return re.sub(r"(?<=\.\d)0+$|(?<=\.\d\d)0$", "", f"{value:z.{digits}f}")


def amount(value: float) -> str:
    """Write a cost to three figures, and a large one in full.

    >>> amount(0.01234), amount(12345.6)
    ('0.0123', '12346')
    """
    return f"{value:.3g}" if value < 100 else f"{value:.0f}"


def listing(words: Sequence[str]) -> str:
    """Join words as a sentence does.

    >>> listing(["Mo", "Nb", "Ta"])
    'Mo, Nb and Ta'
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def printable(text: str) -> str:
    """Replace control characters, which a terminal would obey, and the undecodable bytes of file names with a space."""
    return _CONTROL_CHARACTERS.sub(" ", text)


def short_listing(names: list[str], most: int = 6) -> str:
    """List a few names, and count the rest."""
    return listing(names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"])
