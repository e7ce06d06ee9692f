"""What the name of a column says about its energies.

A name is understood only if every word of it is known. One unknown word may be a unit, a factor or a divisor, and
taking such a column for eV per cell would give a wrong hull without a sign.
"""

import re
from dataclasses import dataclass, replace
from typing import Literal, get_args

from ase.units import Hartree, Ry, kcal, kJ, mol

Basis = Literal["cell", "atom"]

#: In eV, by the name that messages use.
UNITS = {"eV": 1.0, "meV": 1e-3, "Ry": Ry, "mRy": 1e-3 * Ry, "Ha": Hartree, "mHa": 1e-3 * Hartree}
UNITS |= {"kJ/mol": kJ / mol, "kcal/mol": kcal / mol}
_UNIT_WORDS = {
    **dict.fromkeys(("ev", "electronvolt", "electronvolts"), "eV"),
    **dict.fromkeys(("ry", "ryd", "rydberg", "rydbergs"), "Ry"),
    **dict.fromkeys(("ha", "hartree", "hartrees"), "Ha"),
    **{"mev": "meV", "mry": "mRy", "mha": "mHa", "kjmol": "kJ/mol", "kcalmol": "kcal/mol"},
}
#: Phrases that become one word, in order. They act on the text as `words_of` has spaced it.
_PHRASES = {
    r"\b(kj|kcal) (per mol(e)?|mol(e)? 1)( of)?( per)?(?= at\b| atoms?\b)": r"\1mol per",
    r"\b(kj|kcal) (per mol(e)?|mol(e)? 1)\b": r"\1mol",
    r"\b(per (at|atoms?|atome|atomo|n ?atoms?|nat)|atom 1|at 1|peratom|pa)\b": "peratom",
    r"\b(m?ev|ry|ha|energy|e) (at|atom)$": r"\1 peratom",
    r"\bepa\b": "e peratom",
    r"\b(per )?(whole |simulation )?(super)?cell( 1)?\b|\bper structure\b": "percell",
    r"\b(at )?0 ?k\b|\bsigma ?0\b": "static",
}
_ENERGY_WORDS = {"energy", "energies", "energie", "energia", "energía", "e", "e0", "etot", "etotal", "edft", "toten"}
_ENERGY_WORDS |= {"enthalpy", "totalenergy", "totenergy", "gesamtenergie"}
_FORMATION_WORDS = {"formation", "form", "mixing", "mix"}
_FORMATION_ENERGY_WORDS = {"ef", "eform", "emix", "hf", "hform", "hmix", "dhf", "dhmix"}
_FILLER_WORDS = {"total", "tot", "totale", "in", "of", "the", "unit", "units"}
#: Codes whose own unit is not eV, so that their columns must state one.
_CODES_IN_OTHER_UNITS = {"qe", "pw", "pwscf", "espresso", "quantum", "abinit", "cp2k", "wien2k", "elk", "exciting"}
#: Words that say how or when an energy was computed, and nothing of its unit.
_METHOD_WORDS = {
    *_CODES_IN_OTHER_UNITS,
    *("dft", "vasp", "gpaw", "castep", "aims", "pbe", "pbesol", "lda", "gga", "scan", "r2scan", "hse", "hse06"),
    *("ref", "reference", "calc", "calculated", "computed", "final", "relaxed", "relax", "optimized", "optimised"),
    *("static", "scf", "free", "extrapolated", "corrected", "uncorrected", "raw"),
    *("mace", "chgnet", "m3gnet", "sevennet", "ml", "mlip", "emt", "eam"),
}
#: Quantities that are named like an energy, and are not a calculation's result for the structure.
_OTHER_QUANTITY = re.compile(
    r"hull|fermi|gap|cut|pred|\bfit|\bce\b|\bstd|\berr|uncert|\bdiff|\brel\b|relative|\bads|\bbind|cohes|\bcoh\b"
    r"|kinetic|initial|unrelaxed|\bzpe\b|zero point|correction|toleran|\bconv"
)
_NAMES_AN_ENERGY = re.compile(r"energ|enthalp|\b(e|e0|epa|e ?(tot\w*|dft|f|form|mix)|toten|d?h ?(f|form|mix))\b")
_PER_CELL_MULTIPLE = re.compile(r"\b(unit|prim\w*|conventional) (percell|cell)")


@dataclass(frozen=True)
class EnergyUnit:
    """A unit as far as it is stated: one of `UNITS`, and what the energy is per."""

    name: str | None = None
    basis: Basis | None = None

    def in_ev(self, value: float, natoms: int) -> float:
        """Return a value as eV for a cell of so many atoms. What is not stated is eV, and per cell."""
        return value * UNITS[self.name or "eV"] * (natoms if self.basis == "atom" else 1)

    def contradicts(self, other: "EnergyUnit") -> bool:
        """Return whether both state a part, and state it differently."""
        pairs = (self.name, other.name), (self.basis, other.basis)
        return any(None not in pair and pair[0] != pair[1] for pair in pairs)

    def completed_by(self, other: "EnergyUnit") -> "EnergyUnit":
        """Return the unit with what it does not state taken from another."""
        return replace(self, name=self.name or other.name, basis=self.basis or other.basis)

    def __str__(self) -> str:
        return f"{self.name or 'eV'} per {self.basis or 'cell'}"


@dataclass(frozen=True)
class Header:
    """The reading of a column's name, or of a unit on its own."""

    unit: EnergyUnit
    names_an_energy: bool
    is_formation: bool  #: counted from the elements, which may be per atom by convention
    is_other_quantity: bool  #: such as a Fermi energy or an error
    methods: frozenset[str]
    is_understood: bool  #: every word is known, and no two contradict each other

    @property
    def is_unit(self) -> bool:
        """Whether the text is a unit and nothing else."""
        return self.is_understood and self.unit != EnergyUnit() and not (self.names_an_energy or self.methods)

    @property
    def may_not_be_ev(self) -> bool:
        """Whether it names a code that has another unit than eV."""
        return not self.methods.isdisjoint(_CODES_IN_OTHER_UNITS)


def words_of(text: str) -> str:
    """Return text as words in lower case, with "per" for a slash.

    >>> words_of("TotalEnergy_eV/atom")
    'total energy ev per atom'
    """
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text.replace("⁻¹", " 1"))
    spaced = spaced.replace("/", " per ").replace("σ", " sigma ").replace("Δ", " delta ")
    words = " ".join(re.findall(r"[^\W_]+", spaced.lower()))
    return re.sub(r"\b(pro|par|por)\b", "per", words)


def names_an_energy(text: str) -> bool:
    """Return whether a text holds a word for an energy, understood or not."""
    return _NAMES_AN_ENERGY.search(words_of(text)) is not None


def names_another_quantity(text: str) -> bool:
    """Return whether a text holds a word such as "Fermi", "hull" or "cohesive"."""
    return _OTHER_QUANTITY.search(words_of(text)) is not None


def read_header(text: str) -> Header:
    """Read a column's name.

    >>> header = read_header("DFT energy (Ry/atom)")
    >>> str(header.unit), header.is_understood, read_header("energy per site").is_understood
    ('Ry per atom', True, False)
    """
    joined = words_of(text)
    for phrase, word in _PHRASES.items():
        joined = re.sub(phrase, word, joined)
    joined = re.sub(rf"\bper (?=({'|'.join(_UNIT_WORDS)})\b)", "", joined)  # as in "E / eV"
    joined = re.sub(r"\b(delta )?([eh]) ?(f|form|mix)\b", r"\2\3", joined)
    words = set(joined.split())
    units = {_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS}
    bases: list[Basis] = [basis for basis in get_args(Basis) if f"per{basis}" in words]
    known = {*_ENERGY_WORDS, *_FORMATION_WORDS, *_FORMATION_ENERGY_WORDS, *_FILLER_WORDS, *_METHOD_WORDS, *_UNIT_WORDS}
    is_negated = re.match(r"\s*[-−]\s*\w", text) is not None
    is_per_mole_of_anything = any("mol" in unit for unit in units) and not bases
    is_doubtful = is_negated or is_per_mole_of_anything or _PER_CELL_MULTIPLE.search(joined) is not None
    return Header(
        unit=EnergyUnit(min(units, default=None), bases[0] if bases else None),
        names_an_energy=names_an_energy(text),
        is_formation=not words.isdisjoint(_FORMATION_WORDS | _FORMATION_ENERGY_WORDS),
        is_other_quantity=names_another_quantity(text),
        methods=frozenset(words & _METHOD_WORDS),
        is_understood=words <= {*known, "percell", "peratom"} and max(len(units), len(bases)) < 2 and not is_doubtful,
    )
