"""The oxidation states that each element takes in solids, and the unpaired electrons that go with them.

The tables are the package's own and not a library's, because a campaign's energy scale follows from them.
"""

from collections.abc import Collection

from ase.data import atomic_numbers, chemical_symbols

HALOGENS = ("F", "Cl", "Br", "I")
#: Anions whose compounds usually have a gap if their cations have closed shells, and local moments if not.
HARD_ANIONS = ("O", *HALOGENS)
CHALCOGENS = ("S", "Se", "Te")
#: Most hydrides, nitrides and pnictides of the transition metals are metals, as PdH, TiN and NiAs are.
SOFT_ANIONS = ("H", "N", "P", "As", "Sb")
#: Elements that form semiconductors among themselves, as in SiC and Ge-Sn.
COVALENT = ("B", "C", "Si", "Ge", "Sn")

ANION_CHARGE = {
    **dict.fromkeys(("H", *HALOGENS), -1),
    **dict.fromkeys(("O", *CHALCOGENS), -2),
    **dict.fromkeys(("N", "P", "As", "Sb"), -3),
}

LANTHANIDES = tuple(chemical_symbols[atomic_numbers["Ce"] : atomic_numbers["Yb"] + 1])
ACTINIDES = tuple(chemical_symbols[atomic_numbers["Pa"] : atomic_numbers["Cm"] + 1])
FIRST_ROW = ("Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu")
_SECOND_ROW = ("Zr", "Nb", "Mo", "Tc", "Ru", "Rh", "Pd", "Ag")
_THIRD_ROW = ("Hf", "Ta", "W", "Re", "Os", "Ir", "Pt", "Au")
HEAVY_TRANSITION_METALS = (*_SECOND_ROW, *_THIRD_ROW)
COINAGE_METALS = ("Cu", "Ag", "Au")

# The d or f electrons of an ion are this number less its charge.
_VALENCE_ELECTRONS = {
    **{element: 4 + column for row in (FIRST_ROW, _SECOND_ROW, _THIRD_ROW) for column, element in enumerate(row)},
    **{element: 4 + column for column, element in enumerate(LANTHANIDES)},
    **{element: 5 + column for column, element in enumerate(ACTINIDES)},
}

# The least and the greatest charge that each cation commonly has.
_CATION_CHARGES = {
    **dict.fromkeys(("H", "Li", "Na", "K", "Rb", "Cs"), (1, 1)),
    **dict.fromkeys(("Be", "Mg", "Ca", "Sr", "Ba", "Ra", "Zn", "Cd", "Hg"), (2, 2)),
    **dict.fromkeys(("B", "Al", "Ga", "Sc", "Y", "La", "Lu", "Ac", *LANTHANIDES), (3, 3)),
    **dict.fromkeys(("C", "Si", "Th"), (4, 4)),
    **dict.fromkeys(("In", "Tl"), (1, 3)),
    **dict.fromkeys(("Ge", "Sn", "Pb"), (2, 4)),
    **dict.fromkeys(("N", "P", "As", "Sb", "Bi"), (3, 5)),
    **dict.fromkeys(CHALCOGENS, (4, 6)),
    "Ti": (2, 4), "V": (2, 5), "Cr": (2, 6), "Mn": (2, 4), "Fe": (2, 4), "Co": (2, 4), "Ni": (2, 4), "Cu": (1, 3),
    "Zr": (3, 4), "Nb": (2, 5), "Mo": (3, 6), "Tc": (4, 7), "Ru": (3, 5), "Rh": (3, 4), "Pd": (2, 4), "Ag": (1, 2),
    "Hf": (3, 4), "Ta": (3, 5), "W": (4, 6), "Re": (4, 7), "Os": (4, 7), "Ir": (3, 5), "Pt": (2, 4), "Au": (1, 3),
    **dict.fromkeys(("Ce", "Pr", "Tb"), (3, 4)),
    **dict.fromkeys(("Sm", "Eu", "Yb"), (2, 3)),
    **dict.fromkeys(ACTINIDES, (3, 6)),
}  # fmt: skip
#: Lanthanides that are divalent only where neutrality leaves them no choice.
SELDOM_DIVALENT = ("Sm", "Yb")

# Unpaired electrons of d0 to d10 in an octahedron whose field pairs them.
_LOW_SPIN = (0, 1, 2, 3, 2, 1, 0, 1, 2, 1, 0)
_D_SHELL, _F_SHELL = 10, 14


def cation_charges(element: str) -> tuple[int, int]:
    """Return the least and the greatest common charge of a cation. An element that forms none, as argon, has zero."""
    return _CATION_CHARGES.get(element, (0, 0))


def usual_charges(element: str, elements: Collection[str]) -> list[int]:
    """Return the charges that an element may have in a compound of these elements, in rising order."""
    least, greatest = cation_charges(element)
    # A main-group ion keeps or loses its s electrons as a pair.
    step = 1 if element in _VALENCE_ELECTRONS else 2
    as_cation = list(range(least, greatest + 1, step))
    if element not in anions(elements):
        is_hydride_possible = element == "H"  # as in an oxyhydride
        return [ANION_CHARGE["H"], *as_cation] if is_hydride_possible else as_cation
    # Beside oxygen, sulfur may be a sulfide or a sulfate, and nitrogen a nitride or a nitrate.
    can_be_oxidised = "O" in elements and element not in HARD_ANIONS
    return [ANION_CHARGE[element], *as_cation] if can_be_oxidised else [ANION_CHARGE[element]]


def anions(elements: Collection[str]) -> list[str]:
    """Return the elements that take up electrons. Beside a stronger anion, H, P, As and Sb give theirs up."""
    strong = [element for element in elements if element in (*HARD_ANIONS, *CHALCOGENS)]
    if strong:
        return [*strong, "N"] if "N" in elements else strong
    return [element for element in elements if element in SOFT_ANIONS]


def shell_electrons(element: str, charge: int) -> int:
    """Return the electrons in an ion's outer d or f shell, or zero for a main-group element."""
    if element not in _VALENCE_ELECTRONS:
        return 0
    return min(max(_VALENCE_ELECTRONS[element] - charge, 0), _shell_size(element))


def has_closed_shell(element: str, charge: int) -> bool:
    """Tell whether an ion leaves no band partly filled. The 4f shell of a lanthanide is too deep to count."""
    return element in LANTHANIDES or shell_electrons(element, charge) in (0, _shell_size(element))


def narrows_gap(element: str, charge: int) -> bool:
    """Tell whether a closed-shell cation's oxides may still have little or no gap, as CdO, Ag2O and BaPbO3 have."""
    has_lost_its_s_electrons = element in ("Sn", "Pb", "Sb", "Bi") and charge == cation_charges(element)[1]
    return has_lost_its_s_electrons or element in (*COINAGE_METALS, "Cd", "Hg", "In", "Tl")


def unpaired_electrons(element: str, charge: int, *, high_spin_cobalt: bool = False) -> int:
    """Return an ion's unpaired electrons: by Hund's rule, but low-spin for 4d and 5d, and for Co and Ni from 3+."""
    electrons = shell_electrons(element, charge)
    is_oxidised = charge >= 3
    is_low_spin = (
        element in HEAVY_TRANSITION_METALS
        or (element == "Ni" and is_oxidised)
        or (element == "Co" and is_oxidised and not high_spin_cobalt)
    )
    return _LOW_SPIN[electrons] if is_low_spin else min(electrons, _shell_size(element) - electrons)


def _shell_size(element: str) -> int:
    return _F_SHELL if element in (*LANTHANIDES, *ACTINIDES) else _D_SHELL
