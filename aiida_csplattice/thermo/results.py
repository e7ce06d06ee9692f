"""The answers, as plain values. Each is stored as JSON, and its fields are the keys of a command's ``--json``.

A name carries its unit. A ``std`` is one standard deviation. A table is a list of rows. Where a table's columns
depend on the species, its rows are plain mappings, and `docs/reference/temperature.md` lists their columns.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

Row = dict[str, Any]
TransitionKind = Literal["first order", "continuous", "solvus", "unresolved"]
PointKind = Literal["critical", "congruent", "order-disorder", "peritectoid", "eutectoid", "polymorphic", "junction"]

#: The name that stands for the phases wherever the runs do not establish them.
UNRESOLVED = "unresolved"
#: In a section, a phase that an unresolved composition may separate into.
DOUBTFUL_END = "doubtful end"


class Temperature(TypedDict):
    """A temperature, with its whole error and the two parts of that."""

    temperature_K: float
    std_K: float
    sampling_std_K: float
    potential_std_K: float


class Transition(Temperature):
    """A change of the phases on cooling, from those `above` to those `below`."""

    kind: TransitionKind
    description: str
    above: list[str]
    below: list[str]
    prototype: str
    wave_vector: list[float] | None
    latent_heat_meV: float | None


class SpecialPoint(Temperature):
    """Where a field of a binary diagram ends. An invariant line runs from `x_left` to `x_right`."""

    kind: PointKind
    phases: list[str]
    x: float
    x_left: float
    x_right: float


class Disappearance(TypedDict):
    """Where a phase or a gap ends on heating. If that was not found, it is `above_K` or `below_K`."""

    temperature_K: float | None
    std_K: float | None
    sampling_std_K: float | None
    potential_std_K: float | None
    above_K: float
    below_K: float | None


class GroundState(Disappearance):
    """A ground state of a binary, and where its phase ends. A compound has no `ordering`."""

    name: str
    ordering: str | None
    x: float


class Boundary(TypedDict):
    """The two ends of a two-phase range, which meet at a critical point."""

    temperature_K: float
    x_left: float
    x_right: float
    x_left_std: float
    x_right_std: float
    mu_meV: float
    left: str
    right: str


class OrderBoundary(TypedDict):
    """A change of order at which no two-phase range was resolved."""

    temperature_K: float
    x: float
    x_std: float
    left: str
    right: str


class FieldRange(TypedDict):
    """A range of one phase."""

    temperature_K: float
    x_left: float
    x_right: float
    phase: str
    ordering: str | None


class SiteKind(TypedDict):
    """The lattice's `sites` that symmetry relates, counted from 1. A surface's have a height."""

    kind: int
    sites: list[int]
    species: list[str]
    height_A: float | None


class PresentPhase(TypedDict):
    """One of the phases that a composition becomes. `composition` is each element's share of its atoms."""

    phase: str
    lattice: str
    atom_fraction: float
    atom_fraction_std: float
    composition: dict[str, float]
    composition_std: dict[str, float]
    ordering: str | None


class Misfit(TypedDict):
    """How far a database is from a diagram: its free energies per atom, and its boundaries in x."""

    rms_meV: float
    max_meV: float
    max_x: float


class TdbPhase(TypedDict):
    """The phase `name` of a database, which stands for the diagram's `phase`. If that has no field, it has no misfit.

    A formula unit has so many `sites` on each sublattice, which hold its `constituents`.
    """

    name: str
    phase: str
    model: Literal["solution", "line compound"]
    sites: list[float]
    constituents: list[list[str]]
    misfit: Misfit | None


class Database(TypedDict):
    """A CALPHAD database, fitted to a diagram from `low_K` to `high_K`. `cautions` say where its fields differ."""

    low_K: float
    high_K: float
    misfit: Misfit | None
    phases: list[TdbPhase]
    cautions: list[str]


class TdbRange(TypedDict):
    """A polynomial in the temperature, per mole of formula units. The last range has no end."""

    up_to_K: float | None
    powers: list[int]
    J_per_mol: list[float]


class TdbParameter(TypedDict):
    """An end member or an interaction of the phase `name`."""

    name: str
    constituents: list[list[str]]
    order: int
    ranges: list[TdbRange]


class CompositionMap(TypedDict):
    """How a diagram's `axes` fix each species' share, and each element's atoms per mixing site.

    Each list has the value where all axes are 0, and then what a share of 1 on each axis adds.
    """

    axes: list[str]
    shares: dict[str, list[float]]
    atoms: dict[str, list[float]]


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What every answer has. `free_energies` has a row for each phase of each equilibrium that it rests on."""

    task: str
    random_std_meV: float
    moves_tried: int
    interrupted: bool
    lattices: list[str]
    compounds: list[str]
    has_vibrations: bool = False
    notes: list[str]
    free_energies: list[Row]


@dataclass(frozen=True, kw_only=True)
class CoolingAnswer(Answer):
    """One composition against temperature. `snapshots` has the key of an ordering for each phase of each row.

    `snapshot_sources` says likewise which of the potentials each ordering belongs to.
    """

    composition: str
    counts: dict[str, int]
    cell_atoms: list[int]
    site_kinds: list[SiteKind]
    transitions: list[Transition]
    unresolved_K: list[float]
    rows: list[Row]
    snapshots: list[list[str]]
    snapshot_sources: list[list[int]]


@dataclass(frozen=True, kw_only=True)
class DecompositionAnswer(Answer):
    """One composition at one temperature."""

    composition: str
    temperature_K: float
    phases: list[PresentPhase]
    established: bool
    free_energy_meV: float
    free_energy_std_meV: float
    potential_std_meV: float


@dataclass(frozen=True, kw_only=True)
class DiagramAnswer(Answer):
    """What both kinds of diagram have. Where no database can express the lattices, a note says why."""

    composition_map: CompositionMap | None = None
    tdb: Database | None = None
    tdb_parameters: list[TdbParameter] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class BinaryAnswer(DiagramAnswer):
    """A temperature-composition diagram. x is the second of the `species`.

    `mean_field` says that strain gives the top of a gap mean-field exponents.
    """

    species: list[str]
    cell_sites: int
    dimensions: int
    mean_field: bool
    ground_states: list[GroundState]
    miscibility_gap: Disappearance | None
    special_points: list[SpecialPoint]
    boundaries: list[Boundary]
    order_boundaries: list[OrderBoundary]
    fields: list[FieldRange]
    unresolved: list[FieldRange]


@dataclass(frozen=True, kw_only=True)
class SectionsAnswer(DiagramAnswer):
    """Isothermal sections. `axes` are the two species that fix a composition, and `corners` bound those."""

    species: list[str]
    axes: list[str]
    corners: list[list[float]]
    cell_sites: int
    temperatures_K: list[float]
    tie_lines: list[Row]
    points: list[Row]


@dataclass(frozen=True, kw_only=True)
class IsothermAnswer(Answer):
    """Composition against the chemical potential of one `species`."""

    species: str
    temperature_K: float
    site_kinds: list[SiteKind]
    rows: list[Row]


@dataclass(frozen=True, kw_only=True)
class VoltageAnswer(Answer):
    """Voltage against x, the ions per formula unit of the `host`."""

    ion: str
    host: str
    temperature_K: float
    metal_energy_eV: float
    average_voltage_V: float
    rows: list[Row]
