"""The grammar of compositions, as people type them. Every command reads a composition through `parse_statement`.

Nothing here knows a lattice. `lattice.composition.reading` gives a statement its meaning on one.
"""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

from ase.data import atomic_masses, atomic_numbers

from aiida_csplattice.errors import InputError

VACANCY = "Va"
FORMS = (
    "Write a formula such as Cu3Au, atom fractions such as 'Cu=0.5', 'Cu>=25%,Au<=50%' or 'Cu=0.25:0.5', "
    "or a linear constraint such as 'O=2*Zr+1.5*Y'."
)

#: A decimal stands for a simple fraction only from this many digits on: 0.333 is a third, and 0.33 is not.
_DIGITS_OF_A_FRACTION = 3
#: In units of the last digit. It is above 2/3, since people write 0.334 and 0.666 to make thirds add up to 1.
_DISTANCE_FROM_A_FRACTION = Fraction(7, 10)
#: Fractions of fewer digits that miss 1 are a slip, not rounding: 0.33 three times is accepted, and 0.5 and 0.4 is not.
_DIGITS_OF_A_ROUNDED_SUM = 2
#: A search must meet a composition exactly, so it takes 0.031 for 1/32. Its cells seldom have more sites than this.
SEARCH_DENOMINATOR = 64
#: Large cells can hold 0.705 as it was typed, so there only the familiar fractions are recognised.
FAMILIAR_DENOMINATOR = 16
_MOST_MONOLAYERS = 200  # no lattice has more sites in its cell
_LONGEST_TEXT = 2000  # characters; twelve elements with ranges and constraints need a few hundred

_NUMBER = r"[0-9.]+(?:/[0-9]+|%)?"
_SYMBOL = r"[A-Z][a-z]?"
_LIMIT = re.compile(
    rf"(?:(?P<floor>{_NUMBER})<=)?(?P<species>[A-Za-z]{{1,2}})(?P<sign>>=|<=|==?|:)"
    rf"(?P<value>{_NUMBER})(?:[:-](?P<ceiling>{_NUMBER}))?(?P<coverage>ML)?"
)
_BALANCE = re.compile(r"([A-Za-z]{1,2})[=:]?(?:bal|balance|rest)\.?", re.IGNORECASE)
_TERM = rf"(?:(?:{_NUMBER}\*?)?{_SYMBOL}(?:/[1-9][0-9]*)?|{_NUMBER})"
_FORMULA_TOKEN = re.compile(rf"({_SYMBOL}|[)\]])([0-9.]+(?:/[0-9]+)?|)|[(\[]")
_ATOM_PERCENT = re.compile(r"\s*(?:(?:at|mol)\.?\s*%|%\s*at\b\.?)")
_MASS_PERCENT = re.compile(r"\s*(?:(?:wt|mass)\.?\s*%|%\s*wt\b\.?)")


@dataclass(frozen=True)
class Number:
    """A number with the count of decimals that it was typed with. 25.5% has three, and 1/3 has none."""

    value: Fraction
    digits: int = 0

    def simplified(self, largest_denominator: int) -> Fraction:
        """Return the simplest fraction of which this is the rounded form, or else the value itself."""
        if self.digits < _DIGITS_OF_A_FRACTION or self.value.denominator <= largest_denominator:
            return self.value
        for denominator in range(1, largest_denominator + 1):
            simple = Fraction(round(self.value * denominator), denominator)
            if simple and abs(simple - self.value) * 10**self.digits < _DISTANCE_FROM_A_FRACTION:
                return simple
        return self.value


@dataclass(frozen=True)
class Limit:
    """The least and the greatest fraction of one species. A coverage is in atoms per surface cell."""

    species: str
    least: Number
    greatest: Number
    is_coverage: bool = False

    @property
    def is_exact(self) -> bool:
        """Whether it allows one value."""
        return self.least == self.greatest


@dataclass(frozen=True)
class Statement:
    """What a text says. It is either a formula, with `amounts`, or has `limits` and `inequalities`."""

    amounts: Mapping[str, Number] = field(default_factory=dict)
    limits: tuple[Limit, ...] = ()
    #: Each is a sum of species with coefficients, and is not negative. The key None stands for all atoms.
    inequalities: tuple[Mapping[str | None, Fraction], ...] = ()

    @property
    def species(self) -> list[str]:
        """Every species that is named."""
        summed = [name for terms in self.inequalities for name in terms if name is not None]
        return list(dict.fromkeys([*self.amounts, *(limit.species for limit in self.limits), *summed]))

    @property
    def exact_fractions(self) -> dict[str, Number]:
        """The fraction of each species, if the statement gives single values and nothing else."""
        fractions = {limit.species: limit.least for limit in self.limits if limit.is_exact and not limit.is_coverage}
        return fractions if len(fractions) == len(self.limits) and not self.inequalities else {}


def parse_statement(text: str) -> Statement:
    """Read a formula, fractions, percentages, ranges or linear constraints.

    >>> parse_statement("Fe-20at%Cr").exact_fractions["Fe"].value
    Fraction(4, 5)
    """
    if len(text) > _LONGEST_TEXT:
        raise InputError(f"The composition has {len(text):,} characters; the limit is {_LONGEST_TEXT:,}.")
    plain, by_mass = _MASS_PERCENT.subn("%", _plain_spelling(text))
    plain, by_atoms = _ATOM_PERCENT.subn("%", plain)
    if by_mass and by_atoms:
        raise InputError(f"The composition {text!r} mixes at% and wt%. Give one of them.")
    plain = _as_clauses(plain, text, names_its_unit=bool(by_mass or by_atoms))
    if not re.search(r"[<>=:]", plain):
        return Statement(amounts=_formula_amounts("".join(plain.split()), text))
    if ratio := re.fullmatch(rf"({_SYMBOL}(?::{_SYMBOL})+)=({_NUMBER}(?::{_NUMBER})+)", plain.replace(" ", "")):
        names, numbers = ratio[1].split(":"), ratio[2].split(":")
        if len(names) != len(numbers) or len(set(names)) != len(names):
            raise _unreadable(text)
        statement = Statement(amounts=_with_atoms(dict(zip(names, map(_number, numbers), strict=True)), text))
    else:
        statement = _clauses(plain, text)
    return _from_masses(statement, text) if by_mass else statement


def adds_up_to_one(numbers: Sequence[Number]) -> bool:
    """Return whether fractions add up to 1, or miss it by no more than their rounding explains."""
    error = abs(sum((number.value for number in numbers), Fraction(0)) - 1)
    digits = max((number.digits for number in numbers), default=0)
    return error == 0 or (digits >= _DIGITS_OF_A_ROUNDED_SUM and 2 * error * 10**digits < len(numbers))


def simplified_together(numbers: Sequence[Number], largest_denominator: int) -> list[Fraction]:
    """Return the simple fractions that the numbers stand for, if one small cell holds them all, or else the numbers.

    Almost any decimal lies near some simple fraction. Only a common denominator shows that fractions were meant.
    """
    simple = [number.simplified(largest_denominator) for number in numbers]
    typed = [number.value for number in numbers]
    common_denominator = math.lcm(*(value.denominator for value in simple))
    spoils_the_sum = sum(typed) == 1 and sum(simple) != 1
    return typed if spoils_the_sum or common_denominator > 2 * largest_denominator else simple


def with_vacancies_per_atom(text: str) -> str:
    """Rewrite limits on Va as linear constraints, whose numbers are per atom. Formats 1 and 2 stored them so.

    >>> with_vacancies_per_atom("Va<=0.1"), with_vacancies_per_atom("Va=Y/2")
    ('Va/1<=0.1', 'Va=Y/2')
    """
    if any(limit.species == VACANCY for limit in parse_statement(text).limits):
        return re.sub(r"Va(?!\s*/)", "Va/1", text)
    return text


def _plain_spelling(text: str) -> str:
    """Return the text with ASCII signs and digits, 0.001 for 1e-3, Va for a vacancy, and Cu for x(Cu) or x_Cu."""
    plain = unicodedata.normalize("NFKC", text).strip()
    for typed, meant in {"≥": ">=", "≤": "<=", "−": "-", "–": "-", "□": VACANCY}.items():
        plain = plain.replace(typed, meant)
    plain = re.sub(r"[0-9]+(?:\.[0-9]*)?e-[0-9]{1,2}", lambda match: f"{Decimal(match[0]):f}", plain)
    plain = re.sub(r"Vac(?:ancy|ancies)?(?![a-z])|\bvac(?:ancy|ancies)?\b", VACANCY, plain)
    return re.sub(rf"\bx(?:_?({_SYMBOL})|\(({_SYMBOL})\))", lambda match: match[1] or match[2], plain)


def _as_clauses(plain: str, text: str, *, names_its_unit: bool) -> str:
    """Rewrite lists without a sign, such as "70% Fe, 30% Cr", "Fe 0.7, Cr 0.3" and "Fe-30%Cr", as "Fe=70%,Cr=30%"."""
    if re.search(r"[<>=:]", plain):
        return plain
    tight = "".join(plain.split())
    if re.fullmatch(rf"{_SYMBOL}(?:-[0-9.]+%?{_SYMBOL})+(?:\(%\)|%)?", tight):
        if not names_its_unit:
            raise InputError(
                f"{text!r} could be by mass or by atoms. Say which, as in Fe-18wt%Cr-8wt%Ni or Cu-25at%Au."
            )
        solutes = [f"{name}={number}%" for number, name in re.findall(rf"-([0-9.]+)%?({_SYMBOL})", tight)]
        return ",".join([f"{tight.partition('-')[0]}=balance", *solutes])
    if not re.search(r"[%,;]|ML", tight):
        return plain
    if re.fullmatch(rf"(?:{_NUMBER}(?:ML)?{_SYMBOL}[,;+]?)+", tight):
        pairs = re.findall(rf"({_NUMBER}(?:ML)?)({_SYMBOL})", tight)
        return ",".join(f"{name}={number}" for number, name in pairs)
    named_number = rf"({_SYMBOL})({_NUMBER}(?:ML)?|bal(?:ance|\.)?)[,;]?"
    if re.fullmatch(f"(?:{named_number})+", tight):
        return ",".join(f"{name}={number}" for name, number in re.findall(named_number, tight))
    raise _unreadable(text)


def _formula_amounts(formula: str, text: str) -> dict[str, Number]:
    """Return the amounts in a formula, which may have brackets."""
    tokens = list(_FORMULA_TOKEN.finditer(formula))
    if "".join(token[0] for token in tokens) != formula:
        raise _unreadable(text)
    groups: list[dict[str, Number]] = [{}]  # one for each open bracket
    for token in tokens:
        if token[1] is None:
            groups.append({})
            continue
        closes_a_bracket = token[1] in ")]"
        if closes_a_bracket and len(groups) == 1:
            raise _unreadable(text)
        inside = groups.pop() if closes_a_bracket else {token[1]: Number(Fraction(1))}
        factor = _number(token[2] or "1")
        for name, amount in inside.items():
            before = groups[-1].get(name, Number(Fraction(0)))
            digits = max(before.digits, amount.digits, factor.digits)
            groups[-1][name] = Number(before.value + amount.value * factor.value, digits)
    if len(groups) > 1:
        raise _unreadable(text)
    return _with_atoms(groups[0], text)


def _with_atoms(amounts: dict[str, Number], text: str) -> dict[str, Number]:
    if not any(amount.value for name, amount in amounts.items() if name != VACANCY):
        raise InputError(f"The composition {text!r} has no atoms. {FORMS}")
    return amounts


def _clauses(plain: str, text: str) -> Statement:
    """Read a list of limits, linear constraints, and at most one element that is the balance."""
    tight = re.sub(r"\s*([<>=:%/*+-]=?)\s*", r"\1", plain)
    tight = re.sub(r"\s+(?=ML\b)", "", re.sub(r"%(?=[\w.])", "% ", tight))
    parts: list[str] = []
    for clause in re.split(r"[,;]|\band\b", tight):
        words = clause.split()  # they are limits of their own, or the factors in such as O=2 Zr
        parts += words if all(re.search(r"[<>=:]", word) for word in words) else ["".join(words)]
    limits: list[Limit] = []
    inequalities: list[Mapping[str | None, Fraction]] = []
    balances: list[str] = []
    for part in parts:
        if match := _BALANCE.fullmatch(part):
            balances.append(match[1].capitalize())
        elif match := _LIMIT.fullmatch(part):
            limits.append(_limit(match, text))
        else:
            inequalities += _inequalities(part, text)
    statement = _without_percent_signs(Statement(limits=tuple(limits), inequalities=tuple(inequalities)))
    for limit in statement.limits:
        if (largest := max(limit.least.value, limit.greatest.value)) > 1 and not limit.is_coverage:
            raise InputError(
                f"{float(largest):g} is not a fraction between 0 and 1. Give a percentage its sign. {FORMS}"
            )
    return _with_balance(statement, balances, text) if balances else statement


def _limit(match: re.Match[str], text: str) -> Limit:
    sign, value = match["sign"], match["value"]
    if (match["floor"] and sign != "<=") or (match["ceiling"] and sign in ("<=", ">=")):
        raise _unreadable(text, match[0])
    least = _number(match["floor"] or ("0" if sign == "<=" else value))
    no_limit = str(_MOST_MONOLAYERS) if match["coverage"] else "1"
    greatest = _number(no_limit if sign == ">=" else match["ceiling"] or value)
    if (match["ceiling"] or "").endswith("%") and least.value >= 1:  # as in 25-40%
        least = _as_percentage(least)
    return Limit(match["species"].capitalize(), least, greatest, is_coverage=bool(match["coverage"]))


def _without_percent_signs(statement: Statement) -> Statement:
    """Take values that add up to 100, as in "Fe=70,Cr=20,Ni=10", for percentages."""
    shares = {name: _as_percentage(number) for name, number in statement.exact_fractions.items()}
    return _of_fractions(shares) if len(shares) > 1 and adds_up_to_one(list(shares.values())) else statement


def _with_balance(statement: Statement, balances: list[str], text: str) -> Statement:
    fractions = statement.exact_fractions
    if len(balances) > 1 or not fractions or balances[0] in fractions:
        raise InputError(f"In the composition {text!r}, a balance needs one value for each of the other elements.")
    rest = 1 - sum((number.value for number in fractions.values()), Fraction(0))
    if rest < 0:
        raise InputError(f"The fractions in {text!r} add up to {float(1 - rest):g}, more than 1.")
    digits = max(number.digits for number in fractions.values())
    return _of_fractions({balances[0]: Number(rest, digits), **fractions})


def _from_masses(statement: Statement, text: str) -> Statement:
    """Turn percentages by mass into a formula."""
    fractions = statement.exact_fractions
    if not adds_up_to_one(list(fractions.values())) or not set(fractions) <= set(atomic_numbers):
        raise InputError(
            f"{text!r} is by mass, so it needs a value for every element, or a balance, as in Fe-18wt%Cr-8wt%Ni."
        )
    masses = {name: Fraction(str(atomic_masses[atomic_numbers[name]])) for name in fractions}
    return Statement(amounts={name: Number(share.value / masses[name]) for name, share in fractions.items()})


def _of_fractions(fractions: Mapping[str, Number]) -> Statement:
    return Statement(limits=tuple(Limit(name, number, number) for name, number in fractions.items()))


def _inequalities(part: str, text: str) -> list[Mapping[str | None, Fraction]]:
    """Read an equation, which is two inequalities, or a chain of inequalities."""
    pieces = re.split(r"(>=|<=|==?)", part)
    sides, signs = pieces[::2], pieces[1::2]
    if not signs or not all(re.fullmatch(rf"[+-]?{_TERM}(?:[+-]{_TERM})*", side) for side in sides):
        raise _unreadable(text, part)
    found: list[Mapping[str | None, Fraction]] = []
    for (left, right), sign in zip(pairwise(map(_sum_of_terms, sides)), signs, strict=True):
        difference = {name: left.get(name, Fraction(0)) - right.get(name, Fraction(0)) for name in [*left, *right]}
        if sign != "<=":
            found.append(difference)
        if sign != ">=":
            found.append({name: -coefficient for name, coefficient in difference.items()})
    return found


def _sum_of_terms(side: str) -> dict[str | None, Fraction]:
    terms: dict[str | None, Fraction] = {}
    for sign, term in re.findall(r"([+-]?)([^+-]+)", side):
        factor, name, divisor = re.findall(r"^([^A-Z*]*)\*?([A-Za-z]*)/?(.*)$", term)[0]
        coefficient = _number(factor or "1").simplified(SEARCH_DENOMINATOR) / int(divisor or 1)
        terms[name or None] = terms.get(name or None, Fraction(0)) + (-coefficient if sign == "-" else coefficient)
    return terms


def _number(text: str) -> Number:
    plain = text.removesuffix("%")
    try:
        number = Number(Fraction(plain), digits=len(plain.partition(".")[2]))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is not a fraction. {FORMS}") from None
    return _as_percentage(number) if text.endswith("%") else number


def _as_percentage(number: Number) -> Number:
    return replace(number, value=number.value / 100, digits=number.digits + 2)


def _unreadable(text: str, part: str | None = None) -> InputError:
    if re.search(r"(?<![0-9.])[0-9]+,[0-9]", text):
        return InputError(f"The composition {text!r} has a comma inside a number. Write decimals with a point.")
    where = "" if part is None else f"{part!r} in "
    return InputError(f"Cannot read {where}the composition {text!r}. {FORMS}")
