"""Limits on the compositions that a search or a campaign looks at."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.end_members import MAX_ATOMS, end_members
from aiida_csplattice.lattice.composition.filling import filling_matrices, solve_integers
from aiida_csplattice.lattice.composition.reading import Conditions, read_composition, without_vacancies
from aiida_csplattice.lattice.constraints import Row, describe_rows, distinct_rows, whole_row
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice

_ROUNDING = 1e-9  # of an atom fraction in floating point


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

    @classmethod
    def of(cls, conditions: Conditions, lattice: Lattice, text: str | None) -> Self:
        """Return the window of the conditions that were read from `text`, or refuse it if it is empty."""
        ranges = [conditions.ranges.get(element, (0, 1)) for element in lattice.elements]
        typed_rows = [whole_row(without_vacancies(terms, lattice)) for terms in conditions.inequalities]
        window = cls(
            lower=tuple(float(least) for least, _ in ranges),
            upper=tuple(float(greatest) for _, greatest in ranges),
            rows=distinct_rows([*map(tuple, lattice.constraints.tolist()), *typed_rows]),
        )
        if text is not None and (reason := window._why_empty(lattice)):
            raise InputError(f"The composition window {text!r} is empty: {reason}.")
        return window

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
        one_element = np.eye(len(self.lower))
        lower, upper = np.array(self.lower), np.array(self.upper)
        at_least = one_element - lower[:, None]
        at_most = upper[:, None] - one_element
        return np.vstack([at_least[lower > 0], at_most[upper < 1], self.constraints])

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
        if not self.rows:
            return True
        fewest_atoms = _atoms(lattice, self, ncells)
        return fewest_atoms is not None and fewest_atoms <= max_atoms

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
            possible_sizes, _, _ = self.count_ranges(lattice, ncells, ncells * lattice.nsites)
            if len(possible_sizes) and (atoms := _atoms(lattice, self, ncells)):
                found.append((atoms, ncells))
            if not found:
                continue
            # With vacancies, more cells can hold fewer atoms, until the sites that are never vacant forbid it.
            fewest_atoms, _ = min(found)
            if fewest_atoms <= max_atoms or ncells >= lattice.max_cells(fewest_atoms):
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
        # Is there a mixture of the end members, with weights that add up to 1, inside the window?
        if not len(rows) or linprog(ones[0], -rows @ corners, np.zeros(len(rows)), ones, [1.0]).success:
            return None
        ranges = (f"{e} {x.min():.3g} to {x.max():.3g}" for e, x in zip(lattice.elements, corners, strict=True))
        filling = "allowed filling" if lattice.is_constrained else "filling"
        filling = "neutral filling" if lattice.charges else filling
        return f"no {filling} of the lattice's sites gives it. As fractions of all atoms: {', '.join(ranges)}"


@lru_cache(maxsize=256)
def _parsed(text: str | None, lattice: Lattice) -> tuple[tuple[float, ...], tuple[float, ...], tuple[Row, ...]]:
    """A campaign reads its window many times in a round, and each reading solves linear programs."""
    window = CompositionWindow.of(Conditions() if text is None else read_composition(text, lattice), lattice, text)
    return window.lower, window.upper, window.rows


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
        return ",".join(_clause(element, value) for element, value in spec.items())
    return ",".join(map(str, spec)) if isinstance(spec, list | tuple) else str(spec)


def _clause(element: str, value: Any) -> str:
    """The text for one entry of a mapping, whose value is a number, a range or text such as ">= 0.5"."""
    text = ":".join(map(str, value)) if isinstance(value, list | tuple) else str(value).strip()
    return f"{element}{text}" if text.startswith(("<", ">", "=")) else f"{element}={text}"
