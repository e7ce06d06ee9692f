"""What a typed composition means on a lattice.

A fraction is one of all atoms. It is a fraction of the sites that its species can take in two cases: the text gives a
fraction of vacancies, or the fractions fill their sites and cannot be those of all atoms. ``ML`` marks a coverage.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache

import numpy as np

from aiida_csplattice.composition_text import (
    SEARCH_DENOMINATOR,
    Number,
    Statement,
    adds_up_to_one,
    parse_statement,
    simplified_together,
)
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.filling import filling_matrices
from aiida_csplattice.lattice.parent import VACANCY, Lattice

Range = tuple[Fraction, Fraction]
Terms = Mapping[str, Fraction]  # the coefficient of each species' count

_FEWEST_ATOMS = 1e-6  # per primitive cell; fewer are the solver's rounding of an empty lattice


@dataclass(frozen=True)
class Conditions:
    """Ranges of atom fractions, and sums of the species' counts that are not negative."""

    ranges: Mapping[str, Range] = field(default_factory=dict)
    inequalities: tuple[Terms, ...] = ()

    def rows(self, lattice: Lattice) -> np.ndarray:
        """Return all the conditions as ``rows @ counts >= 0``, for counts of the elements and then of vacancies."""
        atoms = dict.fromkeys(lattice.elements, Fraction(1))
        every = list(self.inequalities)
        for name, limits in self.ranges.items():
            every += _share_between(name, limits, atoms)
        species = [*lattice.elements, VACANCY]
        return np.array([[float(terms.get(name, 0)) for name in species] for terms in every]).reshape(-1, len(species))


@lru_cache(maxsize=256)
def read_composition(text: str, lattice: Lattice, largest_denominator: int = SEARCH_DENOMINATOR) -> Conditions:
    """Return the first reading of a text that some filling of the lattice meets, or else the plainest one.

    Decimals stand for fractions with up to the `largest_denominator`, as 0.333 does for a third.
    """
    statement = parse_statement(text)
    known = [*lattice.elements, *[VACANCY] * lattice.has_vacancies]
    for name in statement.species:
        if name not in known:
            raise InputError(f"The composition {text!r} names {name}, but the lattice has only {', '.join(known)}.")
    readings = list(_readings(statement, lattice, largest_denominator))
    return next((reading for reading in readings if _can_be_met(reading, lattice)), readings[0])


def _readings(statement: Statement, lattice: Lattice, largest_denominator: int) -> Iterator[Conditions]:
    """Yield what a statement may mean, in order of precedence."""
    if statement.amounts:
        yield from _formula_readings(statement.amounts, lattice, largest_denominator)
        return
    fractions = statement.exact_fractions
    gives_vacancies = any(limit.species == VACANCY for limit in statement.limits)
    filled = [site for site in set(lattice.allowed) if set(site) <= set(fractions)]
    fills_its_sites = all(adds_up_to_one([fractions[name] for name in site]) for site in filled)
    is_whole = adds_up_to_one(list(fractions.values()))
    if is_whole and gives_vacancies and not fills_its_sites:  # fractions of all the sites of several sublattices
        yield from _formula_readings(fractions, lattice, largest_denominator)
        return
    # Rounded values may add up to a little more than 1. If to less, the rest may be an element that is not named.
    is_rounded = set(fractions) >= set(lattice.elements) or sum(number.value for number in fractions.values()) > 1
    if is_whole and is_rounded and not gives_vacancies:
        yield next(_formula_readings(fractions, lattice, largest_denominator))
    else:
        for denominator in (largest_denominator, 1):  # simple fractions, or else the numbers as they were typed
            yield _limit_reading(statement, lattice, denominator, of_sites=gives_vacancies)
    if filled and fills_its_sites:
        yield _site_reading(statement, lattice, filled, largest_denominator)


def _formula_readings(given: Mapping[str, Number], lattice: Lattice, largest_denominator: int) -> Iterator[Conditions]:
    """Yield the formula of the whole crystal, and then that of the sites which the named species can take.

    So MoW is a composition of (Mo,W)S2, and LiVa one of (Li,Va)CoO2.
    """
    amounts = dict(zip(given, simplified_together(list(given.values()), largest_denominator), strict=True))
    total = sum(amounts.values())
    spectators = {name for name in lattice.elements if all(site == (name,) for site in lattice.allowed if name in site)}
    on_the_same_sites = {name for site in lattice.allowed if not amounts.keys().isdisjoint(site) for name in site}
    for unnamed in (set(lattice.elements), set(lattice.elements) - spectators, on_the_same_sites - {VACANCY}):
        shares = {name: amounts.get(name, Fraction(0)) / total for name in sorted({*unnamed, *amounts})}
        if set(shares) == set(lattice.elements):
            yield Conditions(ranges={name: (share, share) for name, share in shares.items()})
            continue
        whole = dict.fromkeys(shares, Fraction(1))
        sums = [terms for name, share in shares.items() for terms in _share_between(name, (share, share), whole)]
        yield Conditions(inequalities=tuple(sums))


def _limit_reading(statement: Statement, lattice: Lattice, largest_denominator: int, *, of_sites: bool) -> Conditions:
    """Take each limit for a fraction of all atoms, unless it is a coverage or all are `of_sites`."""
    exact = [limit for limit in statement.limits if limit.is_exact]
    values = dict(zip(exact, simplified_together([limit.least for limit in exact], largest_denominator), strict=True))
    ranges: dict[str, Range] = {}
    inequalities = [_on_species(terms, lattice) for terms in statement.inequalities]
    for limit in statement.limits:
        least = values.get(limit, limit.least.simplified(largest_denominator))
        greatest = values.get(limit, limit.greatest.simplified(largest_denominator))
        if limit.is_coverage:
            inequalities += _coverage_between(limit.species, (least, greatest), lattice)
        elif of_sites:
            inequalities += _share_between(limit.species, (least, greatest), _sites_of(limit.species, lattice))
        else:
            before = ranges.get(limit.species, (least, greatest))
            ranges[limit.species] = max(before[0], least), min(before[1], greatest)
    return Conditions(ranges, tuple(inequalities))


def _site_reading(
    statement: Statement, lattice: Lattice, filled: list[tuple[str, ...]], largest_denominator: int
) -> Conditions:
    """Take the fractions for occupancies, and scale those of each `filled` kind of site to add up to exactly 1."""
    fractions = statement.exact_fractions
    shares = {name: number.simplified(largest_denominator) for name, number in fractions.items()}
    for site in sorted(filled):
        values = simplified_together([fractions[name] for name in site], largest_denominator)
        shares |= {name: value / sum(values) for name, value in zip(site, values, strict=True)}
    sums = [_share_between(name, (share, share), _sites_of(name, lattice)) for name, share in shares.items()]
    return Conditions(inequalities=tuple(terms for pair in sums for terms in pair))


def _sites_of(name: str, lattice: Lattice) -> Terms:
    """The number of sites that a species can take, as a sum of the counts: every site holds exactly one species."""
    share = Fraction(sum(name in site for site in lattice.allowed), lattice.nsites)
    return dict.fromkeys([*lattice.elements, VACANCY], share)


def _coverage_between(name: str, limits: Range, lattice: Lattice) -> list[Terms]:
    """Limit the atoms of a species on the active sites, per primitive cell of a surface."""
    if lattice.geometry == "bulk":
        raise InputError("A coverage in ML needs a surface, and this lattice is a bulk crystal.")
    cells = dict.fromkeys([*lattice.elements, VACANCY], Fraction(1, lattice.nsites))
    in_substrate = lattice.allowed.count((name,))
    return _share_between(name, (limits[0] + in_substrate, limits[1] + in_substrate), cells)


def _share_between(name: str, limits: Range, whole: Terms) -> list[Terms]:
    """The two inequalities which say that a species' share of the sum `whole` lies within the limits."""
    least, greatest = limits
    return [
        {other: (other == name) - least * weight for other, weight in whole.items()},
        {other: greatest * weight - (other == name) for other, weight in whole.items()},
    ]


def _on_species(terms: Mapping[str | None, Fraction], lattice: Lattice) -> Terms:
    """Spread a bare number, which is a fraction of all atoms, over the elements."""
    of_all = terms.get(None, Fraction(0))
    elements = {name: terms.get(name, Fraction(0)) + of_all for name in lattice.elements}
    return elements | {VACANCY: terms.get(VACANCY, Fraction(0))}


def _can_be_met(conditions: Conditions, lattice: Lattice) -> bool:
    """Whether some filling of the sites, in a cell of any size, has atoms and meets the conditions."""
    from scipy.optimize import linprog

    to_counts, to_sites, sites = filling_matrices(lattice)
    atoms = to_counts.sum(axis=0)
    rows = np.vstack([conditions.rows(lattice) @ np.vstack([to_counts, 1 - atoms]), lattice.constraints @ to_counts])
    fullest = linprog(-atoms, -rows, np.zeros(len(rows)), to_sites, sites)
    return bool(fullest.success and -fullest.fun > _FEWEST_ATOMS)


def without_vacancies(terms: Terms, lattice: Lattice) -> list[int]:
    """Return an inequality as whole coefficients of the elements alone."""
    coefficients = [terms.get(name, Fraction(0)) for name in lattice.elements]
    if of_vacancies := terms.get(VACANCY) if lattice.has_vacancies else 0:
        coefficients = [own + of_vacancies * n for own, n in zip(coefficients, _vacancies(lattice), strict=True)]
    multiple = math.lcm(*(value.denominator for value in coefficients))
    return [int(value * multiple) for value in coefficients]


def _vacancies(lattice: Lattice) -> list[Fraction]:
    """The number of vacancies as a sum of the elements' counts, from elements whose sites are never vacant."""
    holds = np.array([[name in site for name in lattice.elements] for site in lattice.allowed], dtype=float)
    share_sites = np.linalg.matrix_power(holds.T @ holds, len(lattice.elements)) > 0
    for members in share_sites:
        their_sites = np.flatnonzero(holds @ members)
        if not any(VACANCY in lattice.allowed[site] for site in their_sites):
            sites_per_atom = Fraction(lattice.nsites, len(their_sites))
            return [sites_per_atom * bool(is_member) - 1 for is_member in members]
    raise InputError(
        "The composition counts vacancies or sites, but on this lattice the atoms do not fix the number of vacancies. "
        "A search can limit only the fractions of the atoms here."
    )
