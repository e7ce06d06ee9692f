"""Limits on the compositions that a search or a campaign looks at."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.corners import MAX_ATOMS
from aiida_csplattice.lattice.composition.filling import filling_matrices, solve_integers
from aiida_csplattice.lattice.constraints import Row, describe_rows, distinct_rows, whole_row
from aiida_csplattice.lattice.ordering import element_counts, end_members
from aiida_csplattice.lattice.parent import VACANCY, Lattice

_ROUNDING = 1e-9
_TYPED_DIGITS = 3  # 0.333 means a third; 0.33 does not
_LARGEST_DENOMINATOR = 64
_NUMBER = r"[0-9.]+(?:/[0-9]+|%)?"
_LIMIT = re.compile(rf"(?:({_NUMBER})<=)?([A-Za-z]{{1,2}})(>=|<=|==?|:)({_NUMBER})(?:[:-]({_NUMBER}))?")
_FORMULA_PART = re.compile(r"([A-Z][a-z]?)([0-9]*\.?[0-9]*)")
_TERM = rf"(?:(?:{_NUMBER}\*?)?[A-Z][a-z]?(?:/[1-9][0-9]*)?|{_NUMBER})"
_FORMS = (
    "Write a formula such as Cu3Au, atom fractions such as 'Cu=0.5', 'Cu>=0.25,Au<=0.5' or 'Cu=0.25:0.5', "
    "or a linear constraint such as 'O=2*Zr+1.5*Y'."
)


@dataclass(frozen=True)
class CompositionWindow:
    """The least and the greatest atom fraction of each of a lattice's elements, and linear constraints among them.

    Vacancies are not atoms. The `rows` include the lattice's own constraints.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    rows: tuple[Row, ...] = ()

    @classmethod
    def parse(cls, spec: str | Mapping[str, Any] | None, lattice: Lattice) -> Self:
        """Read a formula, limits such as ``Cu>=0.5,Au=0.25:0.5``, linear constraints such as ``O=2*Zr+1.5*Y``, or a
        mapping of elements to fractions or ranges.

        None is no limit beyond the lattice's own. A window that holds no composition of the lattice is refused.
        """
        return cls(*_parsed(None if spec is None else as_text(spec), lattice))

    @property
    def is_everything(self) -> bool:
        """Whether the window sets no limit."""
        return max(self.lower) <= 0 and min(self.upper) >= 1 and not self.rows

    @property
    def constraints(self) -> np.ndarray:
        """The `rows` as integers (rows, elements): ``constraints @ counts >= 0``. An equation is two opposite rows."""
        return np.array(self.rows, dtype=np.int64).reshape(-1, len(self.lower))

    @property
    def inequalities(self) -> np.ndarray:
        """The whole window, limits and constraints, as (rows, elements) with ``inequalities @ counts >= 0``."""
        each, lower, upper = np.eye(len(self.lower)), np.array(self.lower), np.array(self.upper)
        return np.vstack([(each - lower[:, None])[lower > 0], (upper[:, None] - each)[upper < 1], self.constraints])

    def with_rows(self, rows: ArrayLike) -> Self:
        """Return the part of the window where ``rows @ counts >= 0`` too. Each row's ratios are rational."""
        given = np.reshape(rows, (-1, len(self.lower))).astype(float)
        more = [whole_row(row / np.abs(row).max()) for row in given if row.any()]
        return replace(self, rows=distinct_rows([*self.rows, *more]))

    def contains(self, counts: ArrayLike) -> np.ndarray:
        """Return whether each row of atom counts, or of fractions, lies in the window."""
        atoms = np.asarray(counts, dtype=float)
        total = atoms.sum(axis=-1, keepdims=True)
        return (atoms @ self.inequalities.T >= -_ROUNDING * total).all(axis=-1) & (total[..., 0] > 0)

    def to_text(self, lattice: Lattice) -> str:
        """Return text that `parse` reads as this window."""
        ranges = zip(lattice.elements, self.lower, self.upper, strict=True)
        limits = [
            f"{name}={Fraction(a).limit_denominator()}:{Fraction(b).limit_denominator()}" for name, a, b in ranges
        ]
        return ",".join([*limits, *describe_rows(self.rows, lattice.elements)])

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

    def fits(self, lattice: Lattice, ncells: int, max_atoms: int) -> bool:
        """Return whether `ncells` cells can hold a composition in the window with at most `max_atoms` atoms."""
        if not len(self.count_ranges(lattice, ncells, max_atoms)[0]):
            return False
        return not self.rows or (_atoms(lattice, self, ncells) or np.inf) <= max_atoms

    def check_reachable(self, lattice: Lattice, max_atoms: int) -> None:
        """Refuse a window that holds no ordering of at most `max_atoms` atoms, and name the size that it needs."""
        atoms, ncells = self._smallest_cell(lattice, max_atoms)
        if atoms > max_atoms:
            raise InputError(
                f"The smallest cell{'' if self.is_everything else ' of an allowed composition'} has {atoms} atoms, "
                f"with {ncells * len(lattice.active)} sites to order, and max_atoms is {max_atoms}. Raise max_atoms."
            )

    def atoms_needed(self, lattice: Lattice, max_atoms: int) -> int:
        """Return `max_atoms`, or the size of the window's smallest cell if that has more atoms than `max_atoms` but
        no more sites to order. Otherwise refuse as `check_reachable` does."""
        atoms, ncells = self._smallest_cell(lattice, max_atoms)
        if atoms > max_atoms >= ncells * len(lattice.active):
            return _atoms(lattice, self, ncells, most=True) or atoms
        self.check_reachable(lattice, max_atoms)
        return max_atoms

    def _smallest_cell(self, lattice: Lattice, max_atoms: int) -> tuple[int, int]:
        """The atoms and cells of a composition in the window: one within `max_atoms`, or else the smallest."""
        if self.is_everything:
            return max(lattice.fewest_atoms, 1), 1
        found = []
        for ncells in range(1, lattice.max_cells(max(max_atoms, MAX_ATOMS)) + 1):
            possible = len(self.count_ranges(lattice, ncells, ncells * lattice.nsites)[0])
            if possible and (atoms := _atoms(lattice, self, ncells)):
                found.append((atoms, ncells))
            if found and (found[-1][0] <= max_atoms or ncells >= lattice.max_cells(min(found)[0])):
                return min(found)
        raise InputError(
            f"The composition needs a cell of more than {MAX_ATOMS} atoms, which is the limit. Give simpler "
            "fractions, such as 1/3, or a range."
        )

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
        ones, rows = np.ones((1, len(counts))), self.inequalities
        if len(rows) and not linprog(ones[0], -rows @ corners, np.zeros(len(rows)), ones, [1.0]).success:
            ranges = (f"{e} {x.min():.3g} to {x.max():.3g}" for e, x in zip(lattice.elements, corners, strict=True))
            kind = "neutral " if lattice.charges else "allowed " * lattice.is_constrained
            return f"no {kind}filling of the lattice's sites gives it. As fractions of all atoms: {', '.join(ranges)}"
        return None


@lru_cache(maxsize=256)
def _parsed(text: str | None, lattice: Lattice) -> tuple[tuple[float, ...], tuple[float, ...], tuple[Row, ...]]:
    lower, upper = [0.0] * len(lattice.elements), [1.0] * len(lattice.elements)
    limits, rows = ([], []) if text is None else _limits(text, lattice)
    for element, least, greatest in limits:
        index = _index(element, str(text), lattice)
        lower[index], upper[index] = max(lower[index], least), min(upper[index], greatest)
    parts = tuple(lower), tuple(upper), distinct_rows([*map(tuple, lattice.constraints.tolist()), *rows])
    if text is not None and (reason := CompositionWindow(*parts)._why_empty(lattice)):
        raise InputError(f"The composition window {text!r} is empty: {reason}.")
    return parts


def _index(element: str, text: str, lattice: Lattice) -> int:
    if element not in lattice.elements:
        known = ", ".join(lattice.elements)
        raise InputError(f"The composition {text!r} names {element}, but the lattice has only {known}.")
    return lattice.elements.index(element)


@lru_cache(maxsize=4096)
def _atoms(lattice: Lattice, window: CompositionWindow, ncells: int, *, most: bool = False) -> int | None:
    """The fewest or `most` atoms that the sites of `ncells` cells hold with a composition in the window, if any."""
    to_counts, to_sites, sites = filling_matrices(lattice)
    atoms = to_counts.sum(axis=0)
    limits = [
        (to_sites, ncells * sites, ncells * sites),
        (atoms, 1, np.inf),
        (window.inequalities @ to_counts + _ROUNDING * atoms, 0, np.inf),
    ]
    filling = solve_integers(-atoms if most else atoms, limits)
    return None if filling is None else int(atoms @ filling)


def as_text(spec: Any) -> str:
    """Return a window in its text form, whether it was given so, as a list of limits or as a mapping."""
    if isinstance(spec, Mapping):
        values = (":".join(map(str, v)) if isinstance(v, list | tuple) else str(v).strip() for v in spec.values())
        return ",".join(f"{e}{v}" if v[:1] in "<>=" else f"{e}={v}" for e, v in zip(spec, values, strict=True))
    return ",".join(map(str, spec)) if isinstance(spec, list | tuple) else str(spec)


def _limits(text: str, lattice: Lattice) -> tuple[list[tuple[str, float, float]], list[Row]]:
    tight = re.sub(r"\s*([<>=:%/*+-]=?)\s*", r"\1", text.replace("≥", ">=").replace("≤", "<=")).strip()
    if not re.search(r"[<>=:]", tight):
        return _formula_limits("".join(tight.split()), lattice.elements), []
    parts: list[Any] = []
    for clause in re.split(r"[,;]|\band\b", re.sub(r"%(?=[\w.])", "% ", tight)):
        words = clause.split()  # they are limits of their own, or the factors in such as O=2 Zr
        parts += words if all(re.search(r"[<>=:]", word) for word in words) else ["".join(words)]
    limits, rows = [], []
    for part in parts:
        match = _LIMIT.fullmatch(part)
        if match is None or match[2] == VACANCY:
            rows += _linear_rows(part, text, lattice)
            continue
        if (match[1] and match[3] != "<=") or (match[5] and match[3] in ("<=", ">=")):
            raise InputError(f"Cannot read {part!r} in the composition {text!r}. {_FORMS}")
        least = "0" if match[3] == "<=" else match[4]
        greatest = "1" if match[3] == ">=" else match[5] or match[4]
        limits.append((match[2].capitalize(), _fraction(match[1] or least), _fraction(greatest)))
    return limits, rows


def _linear_rows(part: str, text: str, lattice: Lattice) -> list[Row]:
    """The rows of an equation or of a chain of inequalities. A bare number is a fraction of all atoms."""
    pieces = re.split(r"(>=|<=|==?)", part)
    if len(pieces) < 3 or not all(re.fullmatch(rf"[+-]?{_TERM}(?:[+-]{_TERM})*", side) for side in pieces[::2]):
        raise InputError(f"Cannot read {part!r} in the composition {text!r}. {_FORMS}")
    sides, rows = [_linear_form(side, text, lattice) for side in pieces[::2]], []
    for left, relation, right in zip(sides, pieces[1::2], sides[1:], strict=False):
        rows += [whole_row(sign * (left - right)) for sign, skip in ((1, "<="), (-1, ">=")) if relation != skip]
    return rows


def _linear_form(side: str, text: str, lattice: Lattice) -> np.ndarray:
    form = np.zeros(len(lattice.elements))
    for sign, term in re.findall(r"([+-]?)([^+-]+)", side):
        number, name, divisor = re.findall(r"^([^A-Z*]*)\*?([A-Za-z]*)/?(.*)$", term)[0]
        factor = _number(number or "1") / _number(divisor or "1") * (-1 if sign == "-" else 1)
        if name == VACANCY:
            form += factor * _vacancies(lattice)
        elif name:
            form[_index(name, text, lattice)] += factor
        else:
            form += factor
    return form


def _vacancies(lattice: Lattice) -> np.ndarray:
    """The number of vacancies as a linear form of the counts, from elements whose sites are never vacant."""
    holds = np.array([[name in site for name in lattice.elements] for site in lattice.allowed], dtype=float)
    linked = np.linalg.matrix_power(holds.T @ holds, len(lattice.elements)) > 0
    for members in linked:
        sites = np.flatnonzero(holds @ members)
        if lattice.has_vacancies and not any(VACANCY in lattice.allowed[site] for site in sites):
            return members * lattice.nsites / len(sites) - 1
    raise InputError("The composition names Va, but on this lattice the atoms do not fix the number of vacancies.")


def _formula_limits(text: str, elements: tuple[str, ...]) -> list[tuple[str, float, float]]:
    amounts = dict.fromkeys(elements, 0.0)
    parts = _FORMULA_PART.findall(text)
    if "".join(symbol + amount for symbol, amount in parts) != text or any(amount == "." for _, amount in parts):
        raise InputError(f"Cannot read the composition {text!r}. {_FORMS}")
    for symbol, amount in parts:
        amounts[symbol] = amounts.get(symbol, 0.0) + _number(amount or "1")
    total = sum(amounts.values())
    if total == 0:
        raise InputError(f"The composition {text!r} has no atoms. {_FORMS}")
    return [(element, amount / total, amount / total) for element, amount in amounts.items()]


def _fraction(text: str) -> float:
    if (value := _number(text)) > 1:
        raise InputError(f"{text} is not an atom fraction between 0 and 1. {_FORMS}")
    return value


def _number(text: str) -> float:
    try:
        value = Fraction(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is not a fraction. {_FORMS}") from None
    digits = len(text.removesuffix("%").partition(".")[2]) + 2 * text.endswith("%")
    simple = value.limit_denominator(_LARGEST_DENOMINATOR)
    return float(simple if digits >= _TYPED_DIGITS and abs(simple - value) < 0.7 * 10.0**-digits else value)
