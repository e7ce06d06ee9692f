"""Limits on the compositions that a search or a campaign looks at."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import element_counts, end_members
from aiida_csplattice.lattice.parent import Lattice

_ROUNDING = 1e-9
_TYPED_DIGITS = 3  # 0.333 means a third; 0.33 does not
_LARGEST_DENOMINATOR = 64
_NUMBER = r"[0-9.]+(?:/[0-9]+|%)?"
_LIMIT = re.compile(rf"(?:({_NUMBER})<=)?([A-Za-z]{{1,2}})(>=|<=|==?|:)({_NUMBER})(?:[:-]({_NUMBER}))?")
_FORMULA_PART = re.compile(r"([A-Z][a-z]?)([0-9]*\.?[0-9]*)")
_FORMS = "Write a formula such as Cu3Au, or atom fractions such as 'Cu=0.5', 'Cu>=0.25,Au<=0.5' or 'Cu=0.25:0.5'."


@dataclass(frozen=True)
class CompositionWindow:
    """The least and the greatest atom fraction of each of a lattice's elements. Vacancies are not atoms."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @classmethod
    def parse(cls, spec: str | Mapping[str, Any] | None, lattice: Lattice) -> Self:
        """Read a formula, limits such as ``Cu>=0.5,Au=0.25:0.5``, or a mapping of elements to fractions or ranges.

        None is no limit. A window that holds no composition of the lattice is refused.
        """
        lower, upper = [0.0] * len(lattice.elements), [1.0] * len(lattice.elements)
        if spec is None:
            return cls(tuple(lower), tuple(upper))
        text = as_text(spec)
        for element, least, greatest in _limits(text, lattice.elements):
            if element not in lattice.elements:
                known = ", ".join(lattice.elements)
                raise InputError(f"The composition {text!r} names {element}, but the lattice has only {known}.")
            index = lattice.elements.index(element)
            lower[index], upper[index] = max(lower[index], least), min(upper[index], greatest)
        window = cls(tuple(lower), tuple(upper))
        if reason := window._why_empty(lattice):
            raise InputError(f"The composition window {text!r} is empty: {reason}.")
        return window

    @property
    def is_everything(self) -> bool:
        """Whether the window sets no limit."""
        return max(self.lower) <= 0 and min(self.upper) >= 1

    def contains(self, counts: ArrayLike) -> np.ndarray:
        """Return whether each row of atom counts, or of fractions, lies in the window."""
        atoms = np.asarray(counts, dtype=float)
        total = atoms.sum(axis=-1, keepdims=True)
        inside = (atoms >= (np.array(self.lower) - _ROUNDING) * total) & (
            atoms <= (np.array(self.upper) + _ROUNDING) * total
        )
        return inside.all(axis=-1) & (total[..., 0] > 0)

    def admits(self, counts: np.ndarray, max_atoms: int) -> np.ndarray:
        """Return whether each cell with these atom counts lies in the window and is small enough."""
        return self.contains(counts) & (counts.sum(axis=-1) <= max_atoms)

    def count_ranges(self, lattice: Lattice, ncells: int, max_atoms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the numbers of atoms that may be admitted in `ncells` cells, and for each the least and the greatest
        count of each element. Elements are judged one at a time, so the ranges can be too wide but not too narrow."""
        atoms = np.arange(max(ncells * lattice.fewest_atoms, 1), min(ncells * lattice.nsites, max_atoms) + 1)
        fewest = [ncells * lattice.allowed.count((element,)) for element in lattice.elements]
        most = [ncells * sum(element in site for site in lattice.allowed) for element in lattice.elements]
        lower = np.maximum(np.ceil(np.outer(atoms, np.subtract(self.lower, _ROUNDING))), fewest).astype(int)
        upper = np.minimum(np.floor(np.outer(atoms, np.add(self.upper, _ROUNDING))), most).astype(int)
        fits = (lower <= upper).all(axis=1) & (lower.sum(axis=1) <= atoms) & (atoms <= upper.sum(axis=1))
        return atoms[fits], lower[fits], upper[fits]

    def check_reachable(self, lattice: Lattice, max_atoms: int) -> None:
        """Refuse a window that holds no ordering of at most `max_atoms` atoms."""
        sizes = range(1, lattice.max_cells(max_atoms) + 1)
        if not sizes:
            raise InputError(
                f"The lattice's primitive cell has at least {lattice.fewest_atoms} atoms, "
                f"so no ordering has at most {max_atoms}. Raise max_atoms."
            )
        if not self.is_everything and not any(
            _can_fill(lattice, ncells, *limits)
            for ncells in sizes
            for limits in zip(*self.count_ranges(lattice, ncells, max_atoms), strict=True)
        ):
            raise InputError(f"No cell of at most {max_atoms} atoms has a composition in the window. Raise max_atoms.")

    def _why_empty(self, lattice: Lattice) -> str | None:
        from scipy.optimize import linprog

        for element, least, greatest in zip(lattice.elements, self.lower, self.upper, strict=True):
            if least > greatest + _ROUNDING:
                return f"{element} would have to be at least {least:g} and at most {greatest:g}"
        if sum(self.lower) > 1 + _ROUNDING:
            return f"the least fractions add up to {sum(self.lower):g}, more than 1"
        if sum(self.upper) < 1 - _ROUNDING:
            return f"the greatest fractions add up to {sum(self.upper):g}, less than 1"
        counts = element_counts(lattice, end_members(lattice))
        corners = (counts / counts.sum(axis=1, keepdims=True)).T
        limits = np.concatenate([self.upper, np.negative(self.lower)])
        ones = np.ones((1, len(counts)))
        if not linprog(ones[0], np.vstack([corners, -corners]), limits, ones, [1.0]).success:
            ranges = (f"{e} {x.min():.3g} to {x.max():.3g}" for e, x in zip(lattice.elements, corners, strict=True))
            return f"no filling of the lattice's sites gives it. As fractions of all atoms: {', '.join(ranges)}"
        return None


def _can_fill(lattice: Lattice, ncells: int, atoms: int, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether the sites of `ncells` cells can hold so many `atoms`, with each element's count in its range.

    This is a flow from sites to species, so if it has a solution, it has one in whole numbers.
    """
    from scipy.optimize import linprog

    sites, names = np.array([(basis, name) for basis, site in enumerate(lattice.allowed) for name in site]).T
    to_counts = (names == np.array(lattice.elements)[:, None]).astype(float)
    totals = np.vstack([sites.astype(int) == np.arange(lattice.nsites)[:, None], to_counts.sum(axis=0)])
    ranges = np.vstack([to_counts, -to_counts]), np.concatenate([upper, -lower])
    return bool(linprog(np.zeros(len(names)), *ranges, totals, [*[ncells] * lattice.nsites, atoms]).success)


def as_text(spec: Any) -> str:
    """Return a window in its text form, whether it was given so, as a list of limits or as a mapping."""
    if isinstance(spec, Mapping):
        values = (":".join(map(str, v)) if isinstance(v, list | tuple) else str(v).strip() for v in spec.values())
        return ",".join(f"{e}{v}" if v[:1] in "<>=" else f"{e}={v}" for e, v in zip(spec, values, strict=True))
    return ",".join(map(str, spec)) if isinstance(spec, list | tuple) else str(spec)


def _limits(text: str, elements: tuple[str, ...]) -> list[tuple[str, float, float]]:
    tight = re.sub(r"\s*([<>=:%/-]=?)\s*", r"\1", text.replace("≥", ">=").replace("≤", "<=")).strip()
    if not re.search(r"[<>=:]", tight):
        return _formula_limits("".join(tight.split()), elements)
    limits = []
    for part in re.split(r"(?:[,;\s]|\band\b)+", re.sub(r"%(?=[\w.])", "% ", tight).strip(",; ")):
        match = _LIMIT.fullmatch(part)
        if match is None or (match[1] and match[3] != "<=") or (match[5] and match[3] in ("<=", ">=")):
            raise InputError(f"Cannot read {part!r} in the composition {text!r}. {_FORMS}")
        least = "0" if match[3] == "<=" else match[4]
        greatest = "1" if match[3] == ">=" else match[5] or match[4]
        limits.append((match[2].capitalize(), _fraction(match[1] or least), _fraction(greatest)))
    return limits


def _formula_limits(text: str, elements: tuple[str, ...]) -> list[tuple[str, float, float]]:
    amounts = dict.fromkeys(elements, 0.0)
    parts = _FORMULA_PART.findall(text)
    if "".join(symbol + amount for symbol, amount in parts) != text or any(amount == "." for _, amount in parts):
        raise InputError(f"Cannot read the composition {text!r}. {_FORMS}")
    for symbol, amount in parts:
        amounts[symbol] = amounts.get(symbol, 0.0) + float(amount or 1)
    total = sum(amounts.values())
    if total == 0:
        raise InputError(f"The composition {text!r} has no atoms. {_FORMS}")
    return [(element, amount / total, amount / total) for element, amount in amounts.items()]


def _fraction(text: str) -> float:
    try:
        value = Fraction(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is not a fraction. {_FORMS}") from None
    if value > 1:
        raise InputError(f"{text} is not an atom fraction between 0 and 1. {_FORMS}")
    digits = len(text.removesuffix("%").partition(".")[2]) + 2 * text.endswith("%")
    simple = value.limit_denominator(_LARGEST_DENOMINATOR)
    return float(simple if digits >= _TYPED_DIGITS and abs(simple - value) < 0.7 * 10.0**-digits else value)
