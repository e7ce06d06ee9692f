"""Tables of energies as people save them: any separator, with or without a header, under a title, with empty rows."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from ase.units import Hartree, Ry

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parse_number

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a rarer one comes first, since the others occur inside its cells
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|\.\d+)([eEdD][+-]?\d+)?( ?(?P<unit>m?eV|Ry|Ha)(?P<per>/atom)?)?", re.ASCII)
_ENERGY = re.compile(r"\b(\w*energ\w*|e|e0|e ?(tot\w*|dft|f|form|mix)|toten|enthalpy|h ?(f|form|mix))\b")
#: Words that mark a column as no calculated energy at all, and as one that is counted from the elements.
_OTHER = re.compile(r"hull|fermi|gap|cut|pred|fit|std|err|diff|delta|rel\b|relative|ads|bind|cohes|kinetic|initial")
_FORMATION = re.compile(r"form(?!ula)|mix|\b[eh] ?f\b")
_UNITS = {"ev": 1.0, "mev": 1e-3, "ry": Ry, "ryd": Ry, "rydberg": Ry, "ha": Hartree, "hartree": Hartree}
_UNCLEAR = re.compile(r"\b(k?j|kcal|mol|a ?u|kev|mry|mha|f ?u|formula|site|prim\w*|unit ?cell|cation)\b")
_PER_ATOM = re.compile(r"\b(at|atoms?|pa|peratom)\b")
#: In a title, these cast doubt on a column that does not state its own.
_OTHER_UNIT = re.compile(r"\b(m?ry|ryd|rydbergs?|m?ha|hartrees?|mev|kj|kcal|a u)\b")
_OTHER_BASIS = re.compile(r"\b(per|m?ev|ry|ha) (at|atom|site|f ?u|formula|prim\w*|cation)\b")
_FORMATION_ENERGY = re.compile(r"(formation|mixing) (energ|enthalp)|of (formation|mixing)")
_NAME_IT = "Head the column 'energy', with its unit if that is not eV for the whole cell, as in 'energy (Ry)'"


class Row(NamedTuple):
    """A line's number, its cells up to the last that is filled, and how many it has in all."""

    line: int
    cells: list[str]
    width: int


@dataclass(frozen=True)
class EnergyTable:
    """The rows below the header. `names` has one for each column, and is empty without a header."""

    rows: list[Row]
    names: list[str]
    column: int  #: of the energies
    unit: float  #: in eV
    per_atom: bool
    decimal_comma: bool

    def energy(self, row: Row, natoms: int) -> float:
        """Return a row's energy in eV for a cell of so many atoms."""
        if row.width > len(self.names) > 0 and len(row.cells) > sum(map(bool, self.names)) + (not self.names[0]):
            raise InputError("it has more cells than the header. Use a decimal point, and no separator for thousands")
        if not (word := cell(row, self.column)):
            raise InputError("it has no energy")
        word = word[: match.start("unit")] if (match := _NUMBER.fullmatch(word)) and match["unit"] else word
        number = parse_number(word.replace(",", ".") if self.decimal_comma else word)
        return number * self.unit * (natoms if self.per_atom else 1)


def cell(row: Row, column: int) -> str:
    """Return a cell, which is empty past the end of its row."""
    return row.cells[column] if column < len(row.cells) else ""


def parse_table(text: str) -> EnergyTable:
    """Find the data, their column of energies and its unit. Where one is unclear, `InputError` says why."""
    lines = text.split("\n")
    scores = {
        mark: sum(len(row.cells) > 1 and any(_numeric(row)) for row in _split(lines[:500], mark))
        for mark in _SEPARATORS
    }
    separator = next(mark for mark in _SEPARATORS if 2 * scores[mark] > max(scores.values()) or mark == " ")
    rows = _split(lines, separator)
    comments = {row.line for row in rows if lines[row.line - 1].lstrip(' "').startswith(("#", "!", "%"))}
    data = [row for row in rows if any(_numeric(row)) and row.line not in comments]
    if not data:
        last = lines[rows[-1].line - 1] if rows else ""
        raise InputError(f"it holds no row with a number such as -21.8; its last line is {last!r:.60}")
    shape = Counter(_numeric(row) for row in reversed(data)).most_common(1)[0][0]
    headers = [row for row in rows if not any(_numeric(row)) and _ENERGY.search(_words(" ".join(row.cells)))]
    shaped = [row for row in data if _numeric(row) == shape]
    first = next((row for row in shaped if headers and row.line > headers[0].line), shaped[0])
    above = [row for row in rows if row.line < first.line]
    header = _header(above, headers, first, separator)
    names = _names(header, above) if header else []
    column = _energy_column(names, shaped)
    # Rows of data above the first of the usual shape have a damaged number or lack a cell.
    early = [
        row
        for row in above
        if (row.line > header.line if header else len(shape) > 1 and 0 <= len(first.cells) - len(row.cells) <= 1)
        and not _is_unit(cell(row, column))
    ]
    body = [row for row in (*early, *rows[len(above) :]) if row.line not in comments]
    title = " ".join(" ".join(row.cells) for row in above if row is not header)
    words = [cell(row, column) for row in shaped]
    return EnergyTable(body, names, column, *_unit(names[column] if names else "", title, words), _decimal_comma(words))


def _split(lines: list[str], separator: str) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, start=1):
        line = line.strip(" ").lstrip("#!% ")
        if separator == " ":
            line = line.strip()
            cells = [
                word.strip('"')
                for word in re.findall(r'"[^"]*"|\S+(?:\s+(?:[(\[].*?[)\]]|(?:m?eV|Ry|Ha)\b\S*))?', line)
            ]
        else:
            try:
                cells = next(csv.reader([line.strip("|")], delimiter=separator, skipinitialspace=True), [])
            except csv.Error as error:
                raise InputError(f"line {number}: {error}") from None
        cells, width = [word.strip() for word in cells], len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if re.search(r"\w", line) and not line.startswith("```"):
            rows.append(Row(number, cells, width))
    return rows


def _numeric(row: Row) -> tuple[bool, ...]:
    """Which cells are numbers, up to the last that is."""
    flags = [_NUMBER.fullmatch(word) is not None for word in row.cells]
    return tuple(flags[: len(flags) - flags[::-1].index(True)]) if any(flags) else ()


def _words(name: str) -> str:
    """``TotalEnergy_eV/atom`` as ``total energy ev atom``."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).replace("Au", "gold")  # and not atomic units
    return " ".join(re.findall(r"[a-z0-9]+", spaced.lower()))


def _is_unit(word: str) -> bool:
    return bool(_UNITS.keys() & _words(word).split() or _UNCLEAR.search(_words(word))) and not re.search(r"\d", word)


def _header(above: list[Row], headers: list[Row], first: Row, separator: str) -> Row | None:
    """The last row that names an energy over a number. Or else words right above the data, one to a column."""
    numbers = [column for column, is_number in enumerate(_numeric(first)) if is_number]
    for row in reversed(above):
        aligned = len(row.cells) == len(first.cells) or (separator != " " and row.width > 1)
        if row in headers and aligned and any(_ENERGY.search(_words(cell(row, column))) for column in numbers):
            return row
    last = above[-1] if above and above[-1].line == first.line - 1 else None
    if not last or any(_numeric(last)) or not len(last.cells) == len(first.cells) > 1:
        return None
    # With a damaged number in it, the first row of data looks like words too.
    named = (re.fullmatch(r"[^\d#]{4,}|[a-zA-Z]\w*(?i:(?<!nan)(?<!inf))", last.cells[n]) for n in numbers)
    return last if all(named) else None


def _names(header: Row, above: list[Row]) -> list[str]:
    """Each column's name, with the unit from a row below the header."""
    below = [row for row in above if row.line > header.line]
    columns = range(header.width)
    return [
        " ".join([cell(header, n), *(cell(row, n) for row in below if _is_unit(cell(row, n)))]).strip() for n in columns
    ]


def _energy_column(names: list[str], rows: list[Row]) -> int:
    numbers = [column for column, is_number in enumerate(_numeric(rows[0])) if is_number]
    if not names:
        measured = [column for column in numbers if any(re.search("[.,]", row.cells[column]) for row in rows)]
        if len(measured) != 1:
            raise InputError(f"it has {len(measured)} columns of decimals, and no header. {_NAME_IT}")
        return measured[0]
    words = {column: _words(name) for column, name in enumerate(names)}
    named = [column for column, name in words.items() if _ENERGY.search(name) and not _OTHER.search(name)]
    # A total energy comes before a formation energy, that of the cell before that per atom, and a plain name first.
    ranks = {
        column: (bool(_FORMATION.search(name)), bool(_PER_ATOM.search(name)), name not in ("energy", "energy ev"))
        for column in named
        if (name := words[column])
    }
    best = [column for column in named if ranks[column] == min(ranks.values())]
    if len(best) != 1:
        listed = ", ".join(repr(names[column]) for column in best or words if names[column])
        raise InputError(
            f"{'more than one' if best else 'none'} of its columns ({listed:.200}) is the energy. {_NAME_IT}"
        )
    return best[0]


def _unit(name: str, title: str, cells: list[str]) -> tuple[float, bool]:
    """The energy's unit in eV, and whether it is per atom."""
    written = {
        match[0][match.start("unit") :] for word in cells if (match := _NUMBER.fullmatch(word)) and match["unit"]
    }
    given = " ".join([name, *written]).strip()
    words, around = _words(given), _words(title)
    units, per_atom = {_UNITS[word] for word in words.split() if word in _UNITS}, bool(_PER_ATOM.search(words))
    if len(units) > 1 or len(written) > 1 or _UNCLEAR.search(words):
        raise InputError(f"the unit of {given!r} is unclear. Give eV, meV, Ry or Ha, per cell or per atom")
    if _FORMATION.search(words) and not per_atom and "cell" not in words:
        raise InputError(f"{name!r} may be per atom or per cell. Add '(eV/atom)' or '(eV/cell)' to its name")
    other_unit = not units and _OTHER_UNIT.search(around)
    other_basis = not per_atom and "cell" not in words and _OTHER_BASIS.search(around)
    if other_unit or other_basis or (not name and _FORMATION_ENERGY.search(around)):
        raise InputError(f"its title, {title!r:.80}, leaves the unit of the energies unclear. {_NAME_IT}")
    return units.pop() if units else 1.0, per_atom


def _decimal_comma(words: list[str]) -> bool:
    """``-1,234`` alone could be either, and is refused when it is read."""
    return not any("." in word for word in words) and any(re.search(r",(?!\d{3}\b)\d", word) for word in words)
