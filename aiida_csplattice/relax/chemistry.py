"""What a campaign's elements and compositions ask of any DFT code: its smearing, its k-point mesh and its spin.

A campaign has one energy scale, so this is settled once, from the corners of its region of compositions:

    metal       Every member is a metal: alloys, interstitials in a metal, and adsorbates on one.
    compound    Some members are ionic or covalent, and some may be metals: LixCoO2, ZrO2-x, (Mg,Ni)O, Si-Ge.
    insulator   Every member is a neutral oxide or halide of closed-shell ions, with a wide gap: ZrO2-Y2O3, (Ba,Sr)TiO3.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from itertools import product
from math import ceil, floor, inf
from typing import Any, Literal, Self

import numpy as np

from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.relax import ions

Kind = Literal["metal", "compound", "insulator"]
Counts = Mapping[str, int]
Span = tuple[float, float]

# eV. Methfessel-Paxton and cold smearing give unphysical occupations at a gap, while a Gaussian is right with or
# without one. A metal needs the wider one to converge on the protocols' meshes.
_GAUSSIAN_WIDTH: dict[Kind, float] = {"compound": 0.1, "insulator": 0.05}
# Bohr magnetons, for an ion that may have no moment or a small one. It lets a moment grow, and is below the start
# from which an end without one counts as a collapse.
SEED_MOMENT = 0.4
# Co3+ and Co4+ are low-spin in oxides of these elements, whose octahedra share edges. In perovskites, phosphates and
# fluorides they may be either.
_LOW_SPIN_HOSTS = frozenset(("O", "H", "Li", "Na", "K", "Mg", "Zn", "Al", "Ga", *ions.FIRST_ROW))
# These need spin even as closed-shell ions, since their metals may be given as references.
_MAGNETIC_METALS = ("Cr", "Mn", "Fe", "Co", "Ni")
_ROUNDING = 1e-6  # of a charge


@dataclass(frozen=True)
class Chemistry:
    """The chemistry of a campaign. `Chemistry()` is that of a metal, which leaves every setting to the protocol.

    Attributes:
        kind: See the top of this module.
        charges: Each element's least and greatest oxidation state in the campaign. Empty for a metal.
        magnetic: The ions that have unpaired electrons in some member.
    """

    kind: Kind = "metal"
    charges: Mapping[str, Span] = field(default_factory=dict)
    magnetic: tuple[str, ...] = ()

    @classmethod
    def of(cls, elements: Sequence[str], lattice: Lattice | None = None) -> Self:
        """Work it out from the lattice and its charges. Without a lattice, every composition counts as possible."""
        corners = _corners(elements, lattice)
        given = {element: (least, greatest) for element, least, greatest in lattice.charges} if lattice else {}
        if any(least < 0 and element in ions.ANION_CHARGE for element, (least, _) in given.items()):
            choices = {element: _whole_numbers(span) for element, span in given.items()}
            spans = given
        elif _forms_ions(elements, corners):
            choices = {element: ions.usual_charges(element, elements) for element in elements}
            spans = {element: (charges[0], charges[-1]) for element, charges in choices.items()}
            given = {}
        else:
            return cls("compound") if _is_covalent(elements) else cls()

        if closed_shells := _closed_shell_charges(choices, corners):
            spans = {element: (charge, charge) for element, charge in closed_shells.items()}
        else:
            spans = {element: _narrowed(element, spans, corners) for element in elements}
        for element in ions.SELDOM_DIVALENT:
            if not given and element in spans and spans[element][1] > 2:
                spans[element] = (3, 3)

        kind: Kind = "insulator" if closed_shells and _has_wide_gap(closed_shells) else "compound"
        return cls(kind, spans, _magnetic_ions(spans, corners))

    @property
    def gaussian_width(self) -> float | None:
        """The width in eV of the Gaussian smearing that the campaign needs, or None for the protocol's smearing."""
        return _GAUSSIAN_WIDTH.get(self.kind)

    def is_insulating(self, counts: Counts) -> bool:
        """Tell whether a cell may take an insulator's coarse mesh. A metal that is there as a reference may not."""
        if self.kind != "insulator" or not counts.keys() <= self.charges.keys():
            return False
        return abs(sum(count * self.charges[element][0] for element, count in counts.items())) < _ROUNDING

    def ionic_moments(self, counts: Counts) -> list[dict[str, float]]:
        """Return the starting moment of each ion in a cell, in Bohr magnetons: twice if cobalt's spin is in doubt.

        A cell without anions is a metal. Its one mapping is empty, so that its atoms keep the metals' moments.
        """
        if not any(element in counts for element in _anions(self.charges)):
            return [{}]
        present = {element: span for element, span in self.charges.items() if element in counts}
        spans = {element: _narrowed(element, present, [counts]) for element in present}
        low_spin = self._moments(spans, counts, high_spin_cobalt=False)
        if "Co" not in spans or spans["Co"][1] <= 2:
            return [low_spin]
        high_spin = self._moments(spans, counts, high_spin_cobalt=True)
        if spans["Co"][0] < 3:
            # Co2+ is always high-spin, so the low-spin start is that of the more oxidised ions alone.
            oxidised = (3, max(3, spans["Co"][1]))
            return [self._moments(spans | {"Co": oxidised}, counts, high_spin_cobalt=False), high_spin]
        return [low_spin] if counts.keys() <= _LOW_SPIN_HOSTS else [low_spin, high_spin]

    def _moments(self, spans: Mapping[str, Span], counts: Counts, *, high_spin_cobalt: bool) -> dict[str, float]:
        moments = dict.fromkeys(spans, 0.0)
        for element in moments.keys() & set(self.magnetic) - {"O"}:
            unpaired = _most_unpaired(element, spans[element], high_spin_cobalt=high_spin_cobalt)
            moments[element] = max(round(unpaired, 1), SEED_MOMENT)
        if "O" in self.magnetic and _has_holes(spans, counts):
            moments["O"] = SEED_MOMENT
        return moments

    def to_dict(self) -> dict[str, Any]:
        """Return the form that a relaxer's plan stores."""
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> Self:
        """Rebuild it from a plan. Plans before 0.3.0 have none, and treated everything as a metal."""
        if stored is None:
            return cls()
        charges = {element: (least, greatest) for element, (least, greatest) in stored["charges"].items()}
        return cls(stored["kind"], charges, tuple(stored["magnetic"]))


def _corners(elements: Sequence[str], lattice: Lattice | None) -> list[Counts]:
    if lattice is None:
        return [{element: 1} for element in elements]
    rows = element_counts(lattice, end_members(lattice)).tolist()
    return [{element: count for element, count in zip(lattice.elements, row, strict=True) if count} for row in rows]


def _whole_numbers(span: Span) -> list[int]:
    return list(range(ceil(span[0]), floor(span[1]) + 1))


def _anions(spans: Mapping[str, Span]) -> list[str]:
    return [element for element, (least, _) in spans.items() if least < 0]


def _is_covalent(elements: Sequence[str]) -> bool:
    has_no_metal = all(element in ions.COVALENT or element in ions.ANION_CHARGE for element in elements)
    return has_no_metal and set(elements) != {"Sn"}


def _forms_ions(elements: Sequence[str], corners: Sequence[Counts]) -> bool:
    """Tell whether some member has anions enough to oxidise all its other atoms. If none has, all are metals."""
    anions = ions.anions(elements)
    are_soft = all(element in ions.SOFT_ANIONS for element in anions)
    least_charge = {element: _least_charge(element, are_soft) for element in elements if element not in anions}
    if not anions or all(charge == inf for charge in least_charge.values()):
        return False
    least_charge |= {element: ions.ANION_CHARGE[element] for element in anions}
    return any(
        sum(count * least_charge[element] for element, count in corner.items()) <= 0 for corner in corners if corner
    )


def _least_charge(element: str, anions_are_soft: bool) -> float:
    """Return the charge from which a cation's compounds need not be metals. Soft anions need a closed shell for it."""
    least, greatest = ions.cation_charges(element)
    if not anions_are_soft:
        return least
    if element in ions.COINAGE_METALS:
        return inf
    return min((q for q in range(least, greatest + 1) if ions.has_closed_shell(element, q)), default=inf)


def _closed_shell_charges(choices: Mapping[str, list[int]], corners: Sequence[Counts]) -> dict[str, int] | None:
    """Return a charge for each element that closes all shells and makes every member neutral, if there is one."""
    closed = [[q for q in charges if ions.has_closed_shell(element, q)] for element, charges in choices.items()]
    counts = np.array([[corner.get(element, 0) for element in choices] for corner in corners])
    for charges in product(*closed):
        if not (counts @ charges).any():
            return dict(zip(choices, charges, strict=True))
    return None


def _has_wide_gap(closed_shells: Mapping[str, int]) -> bool:
    return all(
        element in ions.HARD_ANIONS if charge < 0 else not ions.narrows_gap(element, charge)
        for element, charge in closed_shells.items()
    )


def _narrowed(element: str, spans: Mapping[str, Span], members: Sequence[Counts]) -> Span:
    """Return the part of an element's span of charges that neutrality allows in mixtures of these members."""
    least, greatest = inf, -inf
    for counts in members:
        others = [(count, spans[other]) for other, count in counts.items() if other != element and other in spans]
        # The charge that is left for this element, with the others at their highest and at their lowest.
        smallest_share = -sum(count * span[1] for count, span in others)
        largest_share = -sum(count * span[0] for count, span in others)
        if own := counts.get(element):
            least, greatest = min(least, smallest_share / own), max(greatest, largest_share / own)
            continue
        # As a dopant in this member, the element may be driven to either end of its span.
        if smallest_share < 0:
            least = -inf
        if largest_share > 0:
            greatest = inf
    lowest, highest = spans[element]
    return float(np.clip(least, lowest, highest)), float(np.clip(greatest, lowest, highest))


def _most_unpaired(element: str, span: Span, *, high_spin_cobalt: bool) -> float:
    """Return the most unpaired electrons over a span of mean charges. A fractional charge is a mixture of two ions."""
    whole = range(floor(span[0]), ceil(span[1]) + 1)
    unpaired = [ions.unpaired_electrons(element, charge, high_spin_cobalt=high_spin_cobalt) for charge in whole]
    return float(np.interp([*span, *_whole_numbers(span)], whole, unpaired).max())


def _has_holes(spans: Mapping[str, Span], counts: Counts) -> bool:
    """Tell whether the cations have too few electrons to fill the anions' shells."""
    return sum(count * spans[element][1] for element, count in counts.items() if element in spans) < -_ROUNDING


def _magnetic_ions(spans: Mapping[str, Span], corners: Sequence[Counts]) -> tuple[str, ...]:
    candidates = [*ions.FIRST_ROW, *ions.LANTHANIDES, *ions.ACTINIDES]
    # The 4d and 5d bands of sulfides and nitrides, such as MoS2, are too wide for moments.
    if any(element in ions.HARD_ANIONS for element in _anions(spans)):
        candidates += ions.HEAVY_TRANSITION_METALS
    magnetic = [
        element
        for element, span in spans.items()
        if element in candidates and _most_unpaired(element, span, high_spin_cobalt=True) > 0
    ]
    magnetic += [element for element in spans if element in _MAGNETIC_METALS and element not in magnetic]
    if "O" in spans and any(_has_holes(spans, corner) for corner in corners if "O" in corner):
        magnetic.append("O")
    return tuple(sorted(magnetic))
