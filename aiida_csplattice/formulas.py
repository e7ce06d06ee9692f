"""The one spelling of chemical formulas, for every message, table and file."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import lru_cache

from ase import Atoms
from ase.data import chemical_symbols

from aiida_csplattice.composition_text import (
    FAMILIAR_DENOMINATOR,
    FORMS,
    VACANCY,
    adds_up_to_one,
    parse_statement,
    simplified_together,
)
from aiida_csplattice.errors import InputError

NON_METALS = (
    *("He", "Ne", "Ar", "Kr", "Xe", "Rn", "B", "Si", "Ge", "C", "Sb", "As", "P", "N", "H"),
    *("Te", "Se", "S", "O", "I", "Br", "Cl", "F"),
)
_LARGE_CATIONS = (
    *("Li", "Na", "K", "Rb", "Cs", "Ba", "Sr", "Ca", "Mg", "Be"),
    *chemical_symbols[57:72],
    *("Y", "Sc", "Tl", "Pb", "Bi"),
)


def ordered(elements: Iterable[str]) -> list[str]:
    """Order elements as chemists do: an alloy alphabetically, a compound from its large cations to its anions.

    >>> ordered(["Ta", "Mo"]), ordered(["Co", "Li", "O"])
    (['Mo', 'Ta'], ['Li', 'Co', 'O'])
    """
    names = set(elements)
    if names.isdisjoint(NON_METALS):
        return sorted(names)
    order = [*_LARGE_CATIONS, *sorted(names.difference(_LARGE_CATIONS, NON_METALS)), *NON_METALS]
    if {"O", "H"} <= names and not names.issubset(NON_METALS):  # a hydroxide
        order.sort(key="H".__eq__)
    return [name for name in order if name in names]


def formula(composition: Atoms | Mapping[str, float], *, reduce: bool = False) -> str:
    """Write the formula of a structure, or of amounts by element. `reduce` divides whole amounts by their factor.

    >>> formula({"Ta": 6, "Mo": 4}, reduce=True), formula({"Co": 1, "Li": 0.5, "O": 2, "Ni": 0})
    ('Mo2Ta3', 'Li0.5CoO2')
    """
    amounts = Counter(composition.get_chemical_symbols()) if isinstance(composition, Atoms) else composition
    return _spelled(tuple(amounts.items()), reduce)


@lru_cache(maxsize=4096)
def _spelled(amounts: tuple[tuple[str, float], ...], reduce: bool) -> str:
    divisor = (math.gcd(*(int(n) for _, n in amounts)) or 1) if reduce else 1
    shown = {name: f"{n / divisor:.3f}".rstrip("0").rstrip(".") for name, n in amounts if n}
    return "".join(name if shown[name] == "1" else name + shown[name] for name in ordered(shown))


def parse_formula(text: str, elements: Iterable[str] = ()) -> dict[str, float]:
    """Return the amount of each element in one composition, given as a formula or as fractions. Vacancies are dropped.

    If the fractions leave out exactly one of the `elements`, that is the rest.

    >>> parse_formula("Li(Co0.5Ni0.5)O2"), parse_formula("Cu=25%", ["Au", "Cu"])
    ({'Li': 1.0, 'Co': 0.5, 'Ni': 0.5, 'O': 2.0}, {'Cu': 0.25, 'Au': 0.75})
    """
    problem = f"{text!r} is not a formula. Write it like Mo2Ta, Mo0.3Ta0.7 or Mo=30%,Ta=70%."
    try:
        statement = parse_statement(text)
    except InputError as error:
        raise InputError(problem if FORMS in str(error) else str(error)) from None
    numbers = dict(statement.amounts or statement.exact_fractions)
    values = simplified_together(list(numbers.values()), FAMILIAR_DENOMINATOR)
    amounts = {name: float(value) for name, value in zip(numbers, values, strict=True) if name != VACANCY}
    if not amounts or not set(amounts) <= set(chemical_symbols[1:]):
        raise InputError(problem)
    if statement.amounts or adds_up_to_one(list(numbers.values())):
        return amounts
    unnamed = [name for name in elements if name not in amounts]
    if len(unnamed) != 1 or sum(values) > 1 or VACANCY in numbers:
        raise InputError(f"The fractions in {text!r} add up to {float(sum(values)):g}. Give one for each element.")
    return amounts | {unnamed[0]: float(1 - sum(values))}
