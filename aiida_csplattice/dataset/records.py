"""The two things that a campaign holds: a `Start` waits to be relaxed, and a `Record` is a result."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cached_property
from math import inf
from typing import Any, Literal, Self

from ase import Atoms

from aiida_csplattice.formulas import formula
from aiida_csplattice.lattice.ordering import Ordering

#: Why a campaign holds a structure.
Purpose = Literal[
    "search",  # chosen to find or rule out a ground state
    "shortlist",  # one of the many candidates that the guide tries before the round's choice
    "end_member",  # a corner of the composition range
    "competitor",  # an element's known ground state, on another lattice
    "reference",  # a known phase that the user gave
    "user",  # any other structure that the user wants relaxed
    "check",  # tests whether imported data are on the relaxer's scale
    "repeat",  # recomputes an energy that the fit found suspect
    "refine",  # recomputes a phase of another campaign
    "disordered",  # a large random cell
    "data",  # came with its energy
]

#: Whose energy scale a structure is computed on. Only the relaxer's energies can be on the hull.
Scale = Literal["relaxer", "guide"]


@dataclass(frozen=True, kw_only=True)
class _Structure:
    """What a structure is made of, where it came from, and why it was chosen. Predictions are in eV/atom."""

    counts: Mapping[str, int]
    purpose: Purpose
    scale: Scale = "relaxer"
    origin: str = ""  # the file or node that it came from
    atoms: Atoms | None = field(default=None, compare=False, repr=False)  # stored as a node of its own

    number: int | None = None  # the place in which the campaign chose it
    round: int | None = None
    start_key: str | None = None  # of the ordering that was chosen
    method: str = ""
    reason: str = ""
    predicted: float | None = None
    std: float | None = None
    predicted_volume: float | None = None  # in Å^3/atom, once relaxed
    parent: str | None = None  # UUID of the structure that a refinement recomputes

    @classmethod
    def from_atoms(cls, atoms: Atoms, **facts: Any) -> Self:
        """Return the item that holds these atoms."""
        return cls(counts=dict(Counter(atoms.get_chemical_symbols())), atoms=atoms, **facts)

    @property
    def crystal(self) -> Atoms:
        """The atoms, where they must have been loaded."""
        if self.atoms is None:
            raise ValueError(f"The atoms of {self.formula} were not loaded.")
        return self.atoms

    @property
    def natoms(self) -> int:
        """The number of atoms in the cell."""
        return sum(self.counts.values())

    @property
    def formula(self) -> str:
        """The cell's formula."""
        return formula(self.counts)

    @property
    def by_guide(self) -> bool:
        """Whether its energy is the guide's, which informs the fit and is never on the hull."""
        return self.scale == "guide"

    @property
    def source(self) -> str:
        """The one word that `why` prints and queries filter on: ``guide`` for the guide's, and else the purpose."""
        return "guide" if self.by_guide else self.purpose

    @cached_property
    def start_ordering(self) -> Ordering | None:
        """The ordering that was chosen; None for imported data and for phases of other lattices."""
        return Ordering.from_key(self.start_key) if self.start_key else None

    def amounts(self, elements: Sequence[str]) -> list[int]:
        """Return the number of atoms of each element."""
        return [self.counts.get(element, 0) for element in elements]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], **more: Any) -> Self:
        """Undo the `to_dict` of this or an earlier release. `more` are fields that were not stored."""
        values = dict(stored) if "purpose" in stored else _from_format_2(stored)
        del values["source"]
        return cls(**values | more)

    def to_dict(self) -> dict[str, Any]:
        """Return the `source`, and the stored fields that are not at their defaults, as JSON values."""
        values = {"source": self.source}
        for each in fields(self):
            value = getattr(self, each.name)
            if each.compare and (each.default is MISSING or value != each.default):
                values[each.name] = value
        return values


def _from_format_2(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Add the purpose and the scale, for both of which formats 1 and 2 have only the `source`."""
    if stored["source"] != "guide":
        return {**stored, "purpose": stored["source"]}
    if "inherited" in stored or "number" not in stored:
        return {**stored, "scale": "guide", "purpose": "data"}
    if stored.get("method") == "shortlist":
        return {**stored, "scale": "guide", "purpose": "shortlist", "method": ""}
    return {**stored, "scale": "guide", "purpose": "search"}


@dataclass(frozen=True, kw_only=True)
class Start(_Structure):
    """A structure that waits to be relaxed."""

    def ended(self, **result: Any) -> "Record":
        """Return the record of its relaxation, whose own fields are `result`."""
        return Record.from_dict(self.to_dict(), **result, start_atoms=self.atoms)


@dataclass(frozen=True, kw_only=True)
class Record(_Structure):
    """One ended relaxation or imported energy, in eV for the cell. Its `atoms` are the relaxed ones."""

    start: str | None = None  # UUID
    start_atoms: Atoms | None = field(default=None, compare=False, repr=False)  # stored as a node of its own
    job: str | None = None  # UUID
    core_hours: float = 0.0
    failure: str | None = None
    structure: str | None = None  # UUID
    energy: float | None = None
    volume: float | None = None  # in Å^3/atom, if it is on the lattice
    moments: list[float] | None = None
    moment_collapsed: bool = False
    failed_state: str | None = None  # why one spin state gave no energy, though another did

    key: str | None = None  # of the ordering that it is, on the campaign's lattice
    lattice: str | None = None  # the name of the lattice that it sits on
    note: str = ""  # why it is not on the campaign's lattice
    excluded: str | None = None  # why it stays off the hull
    replaced: bool = field(default=False, compare=False)  # whether it is excluded as it did not repeat; not stored
    settings: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)  # of a file; not stored
    unchecked: bool = False  # imported without the settings that it was computed with
    inherited: str | None = None  # UUID of the earlier campaign that computed it
    campaign: str = field(default="", compare=False)  # UUID of the campaign that holds it; not stored

    def as_guide_data(self) -> "Record":
        """Return this energy as a guide's, which was computed elsewhere."""
        return replace(self, purpose="data", scale="guide", unchecked=False)

    @property
    def uuid(self) -> str:
        """The UUID of its relaxed structure, or after a failure of its start; empty outside the graph."""
        return self.structure or self.start or ""

    @cached_property
    def ordering(self) -> Ordering | None:
        """The ordering that it became; None if it failed or is off the lattice."""
        return Ordering.from_key(self.key) if self.key else None

    @property
    def per_atom(self) -> float:
        """The energy in eV/atom; infinite if there is none."""
        return inf if self.energy is None else self.energy / self.natoms

    @property
    def is_relaxation(self) -> bool:
        """Whether it counts against this campaign's budget."""
        return not self.by_guide and self.purpose != "data" and self.inherited is None

    @property
    def is_guide_relaxation(self) -> bool:
        """Whether this campaign's guide relaxed it."""
        return self.by_guide and self.purpose != "data"

    @property
    def failed(self) -> bool:
        """Whether the relaxation gave no energy."""
        return self.energy is None

    @property
    def left_lattice(self) -> bool:
        """Whether an ordering relaxed to something that is not on the lattice."""
        return self.start_key is not None and self.key is None and not self.failed

    @property
    def competes(self) -> bool:
        """Whether it has an energy on the hull's scale."""
        return self.energy is not None and self.excluded is None and not self.by_guide

    @property
    def in_fit(self) -> bool:
        """Whether the potential is fitted to it."""
        return self.competes and self.key is not None

    @property
    def changed_ordering(self) -> bool:
        """Whether it relaxed into another ordering than its start."""
        return self.start_key is not None and self.key not in (None, self.start_key)
