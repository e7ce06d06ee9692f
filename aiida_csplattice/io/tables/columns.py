"""Choose a table's column of energies, and its unit. Where either is in doubt, ask instead of guessing."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Self

from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.io.tables.cells import has_decimal_comma, number_in, split_unit
from aiida_csplattice.io.tables.headers import UNITS, EnergyUnit, Header, names_another_quantity, read_header, words_of

_GIVE_COLUMN = "Choose with --energy-column NAME, or keep one column and head it as in 'energy (eV/cell)'"
_GIVE_UNIT = "Give --energy-unit, such as eV/atom or Ry/cell, or head the column as in 'energy (eV/atom)'"
#: Words in a title, a comment or the file's name that cast doubt on a column which does not state its own unit.
_MENTIONS_A_UNIT = re.compile(r"\b(m?ry|ryd|rydbergs?|m?ha|hartrees?|mev|kj|kcal|joules?|a u|atomic units)\b")
_MENTIONS_A_BASIS = re.compile(r"\b((per|m?ev|ry|ha) (at|atom|site|f ?u|formula|prim\w*|cation|mol\w*)|peratom|epa)\b")
_MENTIONS_FORMATION = re.compile(r"(formation|mixing) (energ|enthalp)|of (formation|mixing)")
#: Two calculations of one structure agree to within this share of a total energy, and unrelated quantities do not.
_LOOKS_ALIKE = 0.1
#: Tables of constants differ in the seventh digit of a rydberg, and people cut it to 13.6057.
_ERROR_OF_A_UNIT = 1e-6


@dataclass(frozen=True)
class EnergyChoice:
    """What the user says of the energies in files: their column or key, and their unit."""

    column: str | None = None
    unit: EnergyUnit | None = None

    @classmethod
    def parse(cls, column: str | None = None, unit: str | None = None) -> Self:
        """Read ``--energy-column`` and ``--energy-unit``."""
        if unit is not None and not read_header(unit).is_unit:
            raise InputError(
                f"The energy unit {unit!r} is not one of {', '.join(UNITS)}, followed by /cell or /atom, "
                "as in eV/atom or kJ/mol/atom."
            )
        return cls(column, None if unit is None else read_header(unit).unit)


NO_CHOICE = EnergyChoice()


@dataclass(frozen=True)
class Column:
    """A column's name, which is empty without a header, and its cells in the rows of data."""

    name: str
    cells: Sequence[str]

    @cached_property
    def header(self) -> Header:
        """What the name says."""
        return read_header(self.name)

    @cached_property
    def numbers(self) -> list[float | None]:
        """The number in each cell, where it holds one."""
        decimal_comma = has_decimal_comma(self.cells)
        return [number_in(word, decimal_comma=decimal_comma) for word in self.cells]

    @property
    def has_decimals(self) -> bool:
        """Whether it holds measured numbers, as opposed to counts or text."""
        return any(split_unit(word) and re.search("[.,]", word) for word in self.cells)

    @cached_property
    def rounding(self) -> float:
        """Half a unit in the last decimal that any cell has."""
        written = (parts[0].replace(",", ".").lower().replace("d", "e") for w in self.cells if (parts := split_unit(w)))
        return 0.5 * 10.0 ** min(int(Decimal(word).as_tuple().exponent) for word in written if word.count(".") < 2)


def energy_column(columns: Sequence[Column], choice: EnergyChoice) -> int:
    """Return the index of the column of energies."""
    if choice.column is not None:
        return _chosen_column(columns, choice.column)
    numeric = [index for index, column in enumerate(columns) if any(n is not None for n in column.numbers)]
    if not any(column.name for column in columns):
        measured = [index for index in numeric if columns[index].has_decimals]
        if len(measured) != 1:
            raise InputError(
                f"it has {len(measured)} columns of decimals, and no header. "
                "Choose with --energy-column NUMBER, or head the column as in 'energy (eV/cell)'"
            )
        return measured[0]
    possible = [index for index in numeric if not columns[index].header.is_other_quantity]
    energies = [index for index in possible if columns[index].header.names_an_energy]
    if not energies:
        for column in columns:
            if column.header.names_an_energy and not column.header.is_other_quantity and any(column.cells):
                word = next(filter(None, column.cells))
                raise InputError(f"its column {column.name!r} holds {word!r:.40}. Write numbers as in -1650.04")
        raise InputError(f"none of its columns ({_listed(columns)}) is named as the energy. {_GIVE_COLUMN}")
    best = min(energies, key=lambda index: _preference(columns[index].header))
    rivals = [index for index in possible if index != best and _is_rival(columns[index], columns[best])]
    if rivals:
        listed = _listed([columns[index] for index in sorted([best, *rivals])])
        raise InputError(f"more than one of its columns ({listed}) may be the energy, and they differ. {_GIVE_COLUMN}")
    return best


def energy_unit(columns: Sequence[Column], index: int, around: str, choice: EnergyChoice) -> EnergyUnit:
    """Return the unit of a column, from its name, its cells and any column of units.

    `around` is the rest of the table's text, and its file's name. What that says is never taken, but raises a doubt.
    """
    column, header = columns[index], columns[index].header
    unit = choice.unit or EnergyUnit()
    for text in dict.fromkeys([column.name, *_units_in_cells(columns, index)]):
        stated = read_header(text)
        is_clear = stated.is_understood if text == column.name else stated.is_unit
        if is_clear and stated.unit.contradicts(unit):
            raise InputError(
                f"its energies are said to be in more than one unit ({text!r:.60}, and {unit}). Give all of them one"
            )
        if not is_clear and choice.unit is None:
            raise InputError(f"the unit of {text!r:.60} is unclear. {_GIVE_UNIT}")
        if not is_clear and not (unit.name and unit.basis):
            raise InputError(f"the unit of {text!r:.60} is unclear, so --energy-unit needs both parts, as in eV/cell")
        unit = unit.completed_by(stated.unit) if is_clear else unit
    if header.is_formation and unit.basis is None:
        raise InputError(f"{column.name!r} may be per atom or per cell. {_GIVE_UNIT}")
    if header.may_not_be_ev and unit.name is None:
        raise InputError(f"{column.name!r} names a code whose own unit is not eV. {_GIVE_UNIT}")
    words = words_of(around.replace("Au", "gold"))  # and not atomic units
    doubts = [
        unit.name is None and _MENTIONS_A_UNIT.search(words),
        unit.basis is None and _MENTIONS_A_BASIS.search(words),
        unit.basis is None and not column.name and _MENTIONS_FORMATION.search(words),
        unit.basis is None and not column.name and names_another_quantity(re.sub(r"\w*cut\w*|hull", "", words)),
    ]
    if any(doubts):
        raise InputError(f"its name or title, {around!r:.80}, leaves the unit of the energies unclear. {_GIVE_UNIT}")
    return unit


def _chosen_column(columns: Sequence[Column], wanted: str) -> int:
    """Find a column by its name, with or without the unit behind it, or by its number from 1."""
    names = [column.name.lower() for column in columns]
    for spellings in (names, [re.split(r"\s*[(\[]", name)[0] for name in names]):
        if spellings.count(wanted.strip().lower()) == 1:
            return spellings.index(wanted.strip().lower())
    if wanted.isdecimal() and 1 <= int(wanted) <= len(columns):
        return int(wanted) - 1
    hint = did_you_mean(wanted, [column.name for column in columns if column.name]) if any(names) else ""
    raise InputError(f"it has no single column {wanted!r}.{hint} A column's number, from 1, serves too")


def _preference(header: Header) -> tuple[bool, bool, bool]:
    """A total energy comes before a formation energy, and that of the cell, which has more digits, before others."""
    return header.is_formation, not header.is_understood, header.unit.basis == "atom"


def _is_rival(other: Column, best: Column) -> bool:
    """Whether another column could as well be meant, and would give other energies."""
    header = other.header
    if header.is_formation and not best.header.is_formation:  # it is derived from the total, unless of another method
        return bool(header.methods) and header.methods != best.header.methods
    pairs = [(ours, theirs) for ours, theirs in zip(best.numbers, other.numbers, strict=True) if ours and theirs]
    looks_alike = bool(pairs) and all(abs(theirs / ours - 1) < _LOOKS_ALIKE for ours, theirs in pairs)
    is_energy = header.names_an_energy or (header.is_understood and bool(other.name) and other.has_decimals)
    return (is_energy or (looks_alike and other.has_decimals)) and not _says_the_same(other, best, pairs)


def _says_the_same(other: Column, best: Column, pairs: Sequence[tuple[float, float]]) -> bool:
    """Whether another column repeats the energies to within rounding, in its own unit or per atom."""
    our_unit, their_unit = (UNITS[column.header.unit.name or "eV"] for column in (best, other))
    is_divided = other.header.unit.basis == "atom" and best.header.unit.basis != "atom"
    for ours, theirs in pairs:
        ours, theirs = ours * our_unit, theirs * their_unit
        atoms = max(round(ours / theirs), 1) if is_divided else 1
        allowed = best.rounding * our_unit + atoms * other.rounding * their_unit + _ERROR_OF_A_UNIT * abs(ours)
        if abs(ours - atoms * theirs) > allowed:
            return False
    return bool(pairs)


def _units_in_cells(columns: Sequence[Column], index: int) -> list[str]:
    """Return what stands behind the numbers, and the cells of each column that is named "unit" or holds units."""
    found = [parts[1] for word in columns[index].cells if (parts := split_unit(word)) and parts[1]]
    for column in columns:
        words = [word for word in dict.fromkeys(column.cells) if word]
        is_named_so = re.fullmatch(r"((energy|e) )?(units?|einheit|per|normali[sz]ation)", words_of(column.name))
        if is_named_so or any(_is_energy_unit(word) for word in words):
            found += words
    return found


def _is_energy_unit(word: str) -> bool:
    """Whether a cell is a unit, known or not. A file may be called Ha.vasp, so the unit must be all of it."""
    lower = word.lower()
    return (
        re.fullmatch(r"[(\[]?(m?ev|m?ry|ryd|rydbergs?|m?ha|hartrees?|kj|kcal|a\.u\.|per)([ /].*)?[)\]]?", lower)
        is not None
    )


def _listed(columns: Sequence[Column]) -> str:
    return f"{', '.join(repr(column.name) for column in columns if column.name):.200}"
