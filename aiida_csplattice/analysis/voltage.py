"""The intercalation voltage of a host against the metal of its ion."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from aiida_csplattice.analysis.crystals import Crystal, Points
from aiida_csplattice.analysis.diagrams import Diagram
from aiida_csplattice.analysis.results import elements_of
from aiida_csplattice.analysis.standings import Standings
from aiida_csplattice.analysis.text import listing, short_listing
from aiida_csplattice.analysis.units import Unit
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.formulas import formula, parse_formula

CHARGES = {
    **dict.fromkeys(("H", "Li", "Na", "K", "Rb", "Cs", "Ag"), 1),
    **dict.fromkeys(("Be", "Mg", "Ca", "Sr", "Ba", "Zn"), 2),
    **dict.fromkeys(("Al", "Y"), 3),
}


class Step(NamedTuple):
    """A plateau between two stable phases. x is ions per formula unit of the host."""

    x_from: float
    x_to: float
    voltage: float
    first: int
    second: int


@dataclass(frozen=True)
class VoltageCurve:
    """The `steps` by rising x. Their phases are indices of `line.hull`."""

    ion: str
    metal_energy: float  # eV/atom
    line: Diagram
    steps: list[Step]
    warnings: list[str]

    @property
    def average(self) -> float:
        """The mean voltage over the whole range of x."""
        return float(np.average([s.voltage for s in self.steps], weights=[s.x_to - s.x_from for s in self.steps]))


def working_ion(name: str) -> tuple[str, int]:
    """Return a working ion's symbol and its charge."""
    ion = name.strip().capitalize()
    if ion not in CHARGES:
        known = "has no fixed charge as a working ion" if ion in chemical_symbols else "is not an element"
        raise InputError(f"{ion!r} {known}. Choose from {listing(list(CHARGES))}.")
    return ion, CHARGES[ion]


def metal_energy_of(records: Sequence[Record], ion: str, given: float | None) -> float:
    """Return the energy of the ion's metal in eV/atom: that which is `given`, or else the lowest among the records."""
    if given is not None and not math.isfinite(given):
        raise InputError(f"The energy of {ion} metal is a number of eV/atom, not {given}.")
    metal = [record.per_atom for record in records if record.competes and record.counts.get(ion) == record.natoms]
    if given is None and not metal:
        raise InputError(f"There is no energy for {ion} metal. Add its calculation, or give --metal-energy in eV/atom.")
    return min(metal) if given is None else given


def voltage_curve(
    records: Sequence[Record], ion: str, metal_energy: float | None = None, host: str | None = None
) -> VoltageCurve:
    """Return V = −(dE/dx − E_metal)/z along the hull of one host, by default that with the most structures.

    `metal_energy` is in eV/atom. By default it is the lowest among the records that hold the ion alone.
    """
    ion, charge = working_ion(ion)
    hosts = defaultdict(list)
    for record in records:
        if record.competes:
            hosts[formula({**record.counts, ion: 0}, reduce=True)].append(record)
    hosts.pop("", None)  # the metal
    usable = [name for name, found in hosts.items() if len({r.counts.get(ion, 0) / r.natoms for r in found}) > 1]
    if not usable:
        raise InputError(f"A voltage needs one host with two or more amounts of {ion}, and these structures have none.")
    chosen = max(usable, key=lambda name: len(hosts[name])) if host is None else _named(host, ion, usable)
    metal_energy = metal_energy_of(records, ion, metal_energy)
    line = _line(hosts.pop(chosen), parse_formula(chosen))

    def x(index: int) -> float:
        return float(line.coordinates([index])[0, 0])

    steps = [
        Step(x(first), x(second), (metal_energy - mu) / charge, first, second)
        for (first, _, mu), (second, _, _) in pairwise(line.stable_ranges())
    ]
    warnings = []
    if hosts:
        count, names = sum(map(len, hosts.values())), short_listing(list(hosts))
        warnings.append(f"The host is {chosen}. Left out, as they have another ({names}): {count} structures.")
    if steps[-1].voltage < 0:
        warnings.append(f"At a negative voltage {ion} plates as metal, and does not enter the host.")
    return VoltageCurve(ion, metal_energy, line, steps, warnings)


def _named(host: str, ion: str, usable: list[str]) -> str:
    amounts = parse_formula(host) | {ion: 0.0}
    name = formula(amounts, reduce=all(amount.is_integer() for amount in amounts.values()))
    if name not in usable:
        raise InputError(f"{host} is not a host with several amounts of {ion}. Choose from {listing(usable)}.")
    return name


def _line(records: Sequence[Record], host: dict[str, float]) -> Diagram:
    elements = elements_of(records)
    unit = Unit("f.u.", np.array([[(name in host) / sum(host.values()) for name in elements]]))
    points = Points.of([Crystal(record, elements) for record in records])
    hull = Standings(points, range(len(records)), np.arange(len(records)), unit)
    return Diagram(hull, tuple(range(len(elements))), hull.end_members, 1)
