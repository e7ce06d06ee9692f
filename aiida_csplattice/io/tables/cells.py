"""The numbers in a table's cells, which may have a decimal comma or a unit behind them."""

import re
from collections.abc import Sequence

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parse_number

#: The first word of a unit that may follow a number. Those that are refused later are here too, to be named then.
UNIT_WORD = r"(?:m?eV|m?Ry|Rydbergs?|m?Ha|Hartrees?|kJ|kcal|a\.u\.)"
_NUMBER = re.compile(
    rf"(?P<number>[+-]?(\d[\d.,]*|\.\d+)([eEdD][+-]?\d+)?)( ?(?P<unit>(?i:{UNIT_WORD})([ /].*)?))?", re.ASCII
)


def split_unit(word: str) -> tuple[str, str] | None:
    """Return a cell's number as text, and the unit behind it if it has one; None if the cell is no number."""
    match = _NUMBER.fullmatch(word)
    return None if match is None else (match["number"], match["unit"] or "")


def read_number(word: str, *, decimal_comma: bool) -> float:
    """Return a cell's number, without its unit, or say why it has none."""
    number, _ = split_unit(word) or (word, "")
    return parse_number(number.replace(",", ".") if decimal_comma else number)


def number_in(word: str, *, decimal_comma: bool) -> float | None:
    """Return a cell's number, or None."""
    try:
        return read_number(word, decimal_comma=decimal_comma) if split_unit(word) else None
    except InputError:
        return None


def has_decimal_comma(words: Sequence[str]) -> bool:
    """Return whether a column is written with decimal commas. ``-1,234`` alone could be either, and is refused."""
    numbers = [parts[0] for word in words if (parts := split_unit(word))]
    has_point = any("." in number for number in numbers)
    return not has_point and any(re.search(r",(?!\d{3}\b)\d", number) for number in numbers)
