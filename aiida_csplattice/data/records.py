"""What a campaign knows of each structure."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from math import inf
from typing import Any, Literal, Self

from aiida import orm
from ase import Atoms
from ase.formula import Formula

TAG = "csplattice"

Source = Literal["search", "end_member", "competitor", "reference", "user", "check", "refine", "data"]


@dataclass(frozen=True, kw_only=True)
class Record:
    """One ended relaxation or imported energy. Energies are in eV for the cell, predictions in eV/atom.

    A starting or imported structure carries what is known so far as its attribute ``csplattice``, in this same form.
    """

    counts: Mapping[str, int]
    source: Source
    origin: str = ""  # the file or node that it came from

    number: int | None = None  # the place in which the campaign chose it
    round: int | None = None
    start: str | None = None  # UUID
    start_key: str | None = None
    method: str = ""
    reason: str = ""
    predicted: float | None = None
    std: float | None = None
    parent: str | None = None  # UUID of the structure that a refinement recomputes

    job: str | None = None  # UUID
    core_hours: float = 0.0
    failure: str | None = None
    structure: str | None = None  # UUID
    energy: float | None = None
    moments: list[float] | None = None
    moment_collapsed: bool = False
    failed_state: str | None = None  # why one spin state gave no energy, though another did

    key: str | None = None  # of the ordering that it is, on the campaign's lattice
    lattice: str | None = None  # the name of the lattice that it sits on
    note: str = ""  # why it is not on the campaign's lattice
    excluded: str | None = None  # why it stays off the hull
    unchecked: bool = False  # imported without the settings that it was computed with
    inherited: str | None = None  # UUID of the earlier campaign that computed it

    @property
    def natoms(self) -> int:
        """The number of atoms in the cell."""
        return sum(self.counts.values())

    @property
    def per_atom(self) -> float:
        """The energy in eV/atom; infinite if there is none."""
        return inf if self.energy is None else self.energy / self.natoms

    @property
    def formula(self) -> str:
        """The cell's formula, in alphabetical order."""
        return Formula.from_dict(dict(sorted(self.counts.items()))).format()

    @property
    def is_relaxation(self) -> bool:
        """Whether it counts against this campaign's budget."""
        return self.source != "data" and self.inherited is None

    @property
    def competes(self) -> bool:
        """Whether it has an energy on the hull's scale."""
        return self.energy is not None and self.excluded is None

    @property
    def changed_ordering(self) -> bool:
        """Whether it relaxed into another ordering than its start."""
        return self.start_key is not None and self.key not in (None, self.start_key)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields that are not at their defaults, as JSON values."""
        values = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        return {name: value for name, value, default in values if default is MISSING or value != default}

    @classmethod
    def of(cls, structure: orm.StructureData) -> Self:
        """Return the record that a starting or imported structure carries."""
        return cls(**structure.base.attributes.get(TAG))


def tagged_structure(atoms: Atoms, **facts: Any) -> orm.StructureData:
    """Return an unstored node of the bare crystal, sorted by element, that carries a record with these facts."""
    order = sorted(range(len(atoms)), key=atoms.get_chemical_symbols().__getitem__)
    node = orm.StructureData(ase=Atoms(atoms.numbers[order], atoms.positions[order], cell=atoms.cell, pbc=True))
    node.base.attributes.set(TAG, Record(counts=dict(Counter(atoms.get_chemical_symbols())), **facts).to_dict())
    return node


def atoms_from_attributes(attributes: Mapping[str, Any]) -> Atoms:
    """Return the crystal of a `StructureData` from its attributes; far quicker than loading the node."""
    symbols = {kind["name"]: kind["symbols"][0] for kind in attributes["kinds"]}
    sites = attributes["sites"]
    return Atoms(
        [symbols[site["kind_name"]] for site in sites],
        [site["position"] for site in sites],
        cell=attributes["cell"],
        pbc=True,
    )


def atoms_of(structure: orm.StructureData) -> Atoms:
    """Return a node's bare crystal."""
    return atoms_from_attributes(structure.base.attributes.all)


def link_label(number: int) -> str:
    """Return the label under which a numbered structure is linked."""
    return f"s{number:05d}"
