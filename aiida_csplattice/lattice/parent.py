"""The parent lattice: a primitive cell whose sites each list their allowed species."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice import composition_text
from aiida_csplattice.errors import InputError, check_format_version, did_you_mean
from aiida_csplattice.lattice.checks import MAX_GIVEN_SITES, MAX_SITES, check_site_count, checked_sites
from aiida_csplattice.lattice.constraints import (
    Charges,
    Row,
    charge_rows,
    describe_rows,
    distinct_rows,
    parse_charges,
    read_charges,
)
from aiida_csplattice.lattice.description import as_html, as_text, cell_line, site_table
from aiida_csplattice.lattice.exclusions import exclusions_from_rows, find_exclusions
from aiida_csplattice.lattice.idealise import idealised
from aiida_csplattice.lattice.slabs import LEAST_VACUUM, is_cut_from_bulk, periodic_directions, upright
from aiida_csplattice.lattice.symmetry import Symmetry, find_symmetry, primitive_cell, symmetrise

VACANCY = composition_text.VACANCY

Geometry = Literal["bulk", "slab", "sheet"]
GEOMETRIES: tuple[Geometry, ...] = get_args(Geometry)
_MEANINGS = {"slab": "slab on a substrate, whose cell is kept", "sheet": "free sheet, whose cell relaxes in its plane"}


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """A parent lattice. Build one with `create`, which checks and tidies it.

    `cell` has the vectors as rows, in Å; `positions` are fractional; `allowed` lists each site's species in
    alphabetical order, the vacancy last. Lattices that are equal hash alike, so they can key a cache.

    A ``slab`` lies on a substrate and keeps its cell, and a free ``sheet`` relaxes in its plane. Both lie in the xy
    plane, in the middle of a cell whose third vector is along z and is never multiplied.
    """

    cell: np.ndarray
    positions: np.ndarray
    allowed: tuple[tuple[str, ...], ...]
    name: str = "custom"
    geometry: Geometry = "bulk"
    #: (basis sites, 3): whether a relaxation holds the site's atom along x, y and z. By default, none is held.
    fixed: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), dtype=bool))
    charges: Charges = ()  #: each element with its least and greatest charge, or nothing
    #: The limits that a user has set on the composition. With neutrality, they make up the `constraints`.
    composition_limits: tuple[Row, ...] = ()
    #: (pairs, 2, 4): the sites ``(basis, i, j, k)`` that may not both hold an atom. Each pair is listed once.
    exclusions: np.ndarray = field(default_factory=lambda: exclusions_from_rows([]))
    notes: tuple[str, ...] = ()  #: what the user should be told of how the lattice was read; not stored
    #: The cell of the lattice's file, as rows in units of the primitive vectors; not stored.
    given_cell: tuple[tuple[int, ...], ...] = ()
    #: A number for each site, or nothing. Sites with unlike marks, such as unlike occupancies, are never equivalent.
    #: Only lattices that `order` and `sqs` read have marks, and they are not stored.
    marks: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not len(self.fixed):
            object.__setattr__(self, "fixed", np.zeros((self.nsites, 3), dtype=bool))

    @classmethod
    def create(
        cls,
        cell: ArrayLike,
        positions: ArrayLike,
        allowed: Sequence[Iterable[str]],
        *,
        name: str = "custom",
        geometry: str | None = None,
        flat: bool = False,
        fixed: ArrayLike | None = None,
        charges: str | Mapping[str, Any] | None = None,
        min_distance: float | None = None,
        idealise: bool = True,
        marks: Sequence[int] = (),
    ) -> Self:
        """Check a lattice, reduce it to its primitive cell and remove rounding errors by symmetry.

        By default the `geometry` follows from the vacuum and the layers, and the `min_distance` in Å between two sites
        that may be vacant from their atoms' radii. A lattice that is known to be `flat` is a slab or a sheet whatever
        its vacuum. `fixed` is (sites, 3), along x, y and z. With `idealise`, a nearly symmetric lattice becomes so.
        """
        vectors, sites, species = checked_sites(cell, positions, allowed, limit=MAX_GIVEN_SITES)
        if geometry not in (None, *GEOMETRIES):
            raise InputError(f"Unknown geometry {geometry!r}.{did_you_mean(str(geometry), GEOMETRIES)}")
        flags = np.zeros((len(sites), 3), bool) if fixed is None else np.array(fixed, bool).reshape(len(sites), 3)
        given = list(zip(species, map(tuple, flags.tolist()), marks or [0] * len(sites), strict=True))
        given_vectors = vectors
        distinct = sorted(set(given))
        vectors, sites, kinds = primitive_cell(vectors, sites, _kinds(given))
        flat = (flat or _is_flat(vectors, sites)) if geometry is None else geometry != "bulk"
        normal, notes = None, []
        if flat:
            vectors, sites, axes = upright(vectors, sites)
            normal, given_vectors = axes[2], given_vectors @ axes.T
        if idealise and len(sites) <= MAX_SITES and (ideal := idealised(vectors, sites, kinds)):
            vectors, sites, kinds, moved, strain = ideal
            if flat:
                vectors, sites, axes = upright(vectors, sites)
                given_vectors = given_vectors @ axes.T
            notes.append(
                f"The lattice {name} is nearly symmetric, and is given that symmetry: sites move by up to "
                f"{moved:.3f} Å, and the cell by {strain:.1%}. To keep it as it is, give it 'idealise: false'."
            )
        check_site_count(len(sites), MAX_SITES)
        species = tuple(distinct[kind][0] for kind in kinds)
        flags = _turned_flags(np.array([distinct[kind][1] for kind in kinds]), normal)
        if flat and geometry is None:
            geometry = (
                "slab" if flags.all(axis=1).any() or is_cut_from_bulk(sites @ vectors[:, 2], species) else "sheet"
            )
        sites = sites - np.floor(sites + 1e-3)
        vectors, sites = symmetrise(vectors, sites, find_symmetry(vectors, sites, kinds, flat=flat))
        lattice = cls(
            vectors,
            sites,
            species,
            name,
            cast(Geometry, geometry or "bulk"),
            fixed=flags,
            exclusions=find_exclusions(vectors, sites, species, min_distance, flat=flat),
            notes=tuple(notes),
            given_cell=_as_multiples(given_vectors, vectors, flat=flat),
            marks=tuple(distinct[kind][2] for kind in kinds) if marks else (),
        )
        return lattice.with_charges(charges)

    def with_charges(self, charges: str | Mapping[str, Any] | None) -> Self:
        """Return the lattice on which only neutral orderings are allowed; None or ``"none"`` for no charges."""
        return replace(self, charges=parse_charges(charges, self.elements) if read_charges(charges) else ())

    @property
    def pbc(self) -> tuple[bool, bool, bool]:
        """Whether the crystal repeats along each cell vector."""
        return True, True, self.geometry == "bulk"

    @property
    def has_fixed_sites(self) -> bool:
        """Whether a relaxation holds any atom in place."""
        return bool(self.fixed.any())

    @cached_property
    def constraints(self) -> np.ndarray:
        """Integers (rows, elements), with ``constraints @ counts >= 0`` for every allowed ordering.

        An equation, such as neutrality, is two opposite rows.
        """
        rows = distinct_rows([*charge_rows(self.charges), *self.composition_limits])
        return np.array(rows, dtype=np.int64).reshape(-1, len(self.elements))

    @property
    def has_exclusions(self) -> bool:
        """Whether any two sites may not both hold an atom."""
        return len(self.exclusions) > 0

    @property
    def is_constrained(self) -> bool:
        """Whether some fillings of the sites are forbidden."""
        return bool(len(self.constraints) or self.has_exclusions)

    @property
    def nsites(self) -> int:
        """The number of sites in the primitive cell."""
        return len(self.allowed)

    @cached_property
    def elements(self) -> tuple[str, ...]:
        """The elements in alphabetical order: the axes of every composition."""
        return tuple(sorted({name for site in self.allowed for name in site} - {VACANCY}))

    @cached_property
    def active(self) -> tuple[int, ...]:
        """The basis sites that have a choice of species."""
        return tuple(index for index, site in enumerate(self.allowed) if len(site) > 1)

    @cached_property
    def sublattices(self) -> tuple[int, ...]:
        """For each basis site, the first that allows the same species."""
        return tuple(self.allowed.index(site) for site in self.allowed)

    @cached_property
    def has_vacancies(self) -> bool:
        """Whether any site may be empty."""
        return any(VACANCY in site for site in self.allowed)

    @cached_property
    def fewest_atoms(self) -> int:
        """The number of sites of the primitive cell that cannot be vacant."""
        return sum(VACANCY not in site for site in self.allowed)

    def max_cells(self, max_atoms: int) -> int:
        """Return the most primitive cells of an ordering. Where every site may be vacant, a cell counts as one atom."""
        return max_atoms // max(self.fewest_atoms, 1)

    @cached_property
    def element_index(self) -> np.ndarray:
        """``[basis, label]`` is the index in `elements`; -1 for a vacancy and for labels that the site lacks."""
        table = np.full((self.nsites, max(map(len, self.allowed))), -1, dtype=np.int64)
        for basis, site in enumerate(self.allowed):
            table[basis, : len(site)] = [-1 if name == VACANCY else self.elements.index(name) for name in site]
        return table

    @cached_property
    def site_kinds(self) -> np.ndarray:
        """A number for each basis site. Symmetry relates only sites of one kind."""
        marks = self.marks or [0] * self.nsites
        return _kinds(list(zip(self.allowed, map(tuple, self.fixed.tolist()), marks, strict=True)))

    @cached_property
    def symmetry(self) -> Symmetry:
        """The space group, one operation for each rotation."""
        return find_symmetry(self.cell, self.positions, self.site_kinds, flat=not self.pbc[2])

    @property
    def volume(self) -> float:
        """The primitive cell's volume in Å³."""
        return abs(float(np.linalg.det(self.cell)))

    def scaled(self, factor: float) -> Self:
        """Return the lattice with every length multiplied by `factor`. Orderings and their keys carry over."""
        return replace(self, cell=self.cell * factor)

    @cached_property
    def without_stacking(self) -> Self:
        """The two-dimensional lattice with the same sites and axes, if this is a slab in the xy plane that is taken
        as bulk, as format 1 had to. Otherwise the lattice itself."""
        heights, (a, b, c) = self.positions @ self.cell[:, 2], self.cell
        if self.geometry != "bulk" or self.has_exclusions or np.abs([a[2], b[2], *c[:2]]).max() > 1e-6:
            return self
        if c[2] - np.ptp(heights) < LEAST_VACUUM or periodic_directions(self.cell, self.positions) != 2:
            return self
        centred = self.positions + np.array([0, 0, 0.5 - (heights.min() + heights.max()) / 2 / c[2]])
        return replace(self, positions=centred, geometry="slab" if is_cut_from_bulk(heights, self.allowed) else "sheet")

    def to_dict(self) -> dict[str, Any]:
        """Return the lattice as plain JSON values: in format 1 if a reader of that would miss nothing."""
        later = {
            "geometry": self.geometry,
            "fixed": self.fixed.tolist() if self.has_fixed_sites else [],
            "charges": {element: [least, most] for element, least, most in self.charges},
            "constraints": [list(row) for row in self.composition_limits],
            "exclusions": [[first[0], *second] for first, second in self.exclusions.tolist()],
        }
        later = {key: value for key, value in later.items() if value}
        if self.geometry == "bulk" and self.without_stacking is self:
            del later["geometry"]
        return {
            "format_version": 2 if later else 1,
            "name": self.name,
            "cell": self.cell.tolist(),
            "positions": self.positions.tolist(),
            "allowed": [list(site) for site in self.allowed],
            **later,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild a lattice exactly as stored, since stored orderings refer to its cell and its order of sites."""
        check_format_version(stored, "lattice")
        try:
            checked = checked_sites(stored["cell"], stored["positions"], stored["allowed"], limit=MAX_SITES)
            lattice = cls(
                *checked,
                str(stored["name"]),
                stored.get("geometry", "bulk"),
                fixed=np.array([list(map(bool, site)) for site in stored.get("fixed", ())]),
                composition_limits=tuple(tuple(map(int, row)) for row in stored.get("constraints", ())),
                exclusions=exclusions_from_rows([list(map(int, row)) for row in stored.get("exclusions", ())]),
            ).with_charges(stored.get("charges"))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"The stored lattice is damaged: {error}.") from None
        optional = {basis for basis, site in enumerate(lattice.allowed) if VACANCY in site}
        if not (
            lattice.geometry in GEOMETRIES
            and lattice.fixed.shape == (lattice.nsites, 3)
            and all(len(row) == len(lattice.elements) for row in lattice.composition_limits)
            and optional.issuperset(lattice.exclusions[..., 0].ravel().tolist())
        ):
            raise InputError("The stored lattice is damaged: its geometry or its constraints do not fit its sites.")
        return lattice

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        # Nodes keep 14 digits, and adding zero turns -0.0 into 0.0.
        sites = (self.cell.round(9) + 0.0).tobytes(), (self.positions.round(9) + 0.0).tobytes(), self.allowed
        rules = self.fixed.tobytes(), self.constraints.tobytes(), self.exclusions.tobytes()
        return *sites, self.geometry, *rules, self.marks

    @property
    def facts(self) -> dict[str, str]:
        """What sets the lattice apart from a plain bulk alloy, by name. For one of those, it is empty."""
        found = {}
        if self.geometry != "bulk":
            found["Geometry"] = _MEANINGS[self.geometry]
        if self.has_fixed_sites:
            found["Fixed sites"] = f"{self.fixed.any(axis=1).sum()} of {self.nsites}"
        if self.charges:
            ranges = (f"{name} {a:+g}" if a == b else f"{name} {a:+g} to {b:+g}" for name, a, b in self.charges)
            found["Charges"] = ", ".join(ranges)
        if rows := [row for row in self.composition_limits if row not in charge_rows(self.charges)]:
            found["Constraints"] = ", ".join(describe_rows(rows, self.elements))
        if self.has_exclusions:
            ends = (self.positions[self.exclusions[..., 0]] + self.exclusions[..., 1:]) @ self.cell
            longest = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).max()
            found["Exclusions"] = f"sites up to {longest:.2f} Å apart are never both filled"
        return found

    def _heading(self) -> list[str]:
        title = f"Lattice {self.name} of {'-'.join(self.elements)}, with {len(self.symmetry)} symmetry operations"
        return [title, cell_line(self.cell), *(f"{name}: {text}" for name, text in self.facts.items()), *self.notes]

    def _site_table(self) -> list[list[str]]:
        return site_table(self.allowed, self.positions, self.fixed)

    def __repr__(self) -> str:
        sites = ", ".join(f"{count} x {'/'.join(species)}" for species, count in Counter(self.allowed).items())
        return f"<Lattice {self.name}: {self.geometry}, {sites}>"

    def __str__(self) -> str:
        return as_text(self._heading(), self._site_table())

    def _repr_html_(self) -> str:
        return as_html(self._heading(), self._site_table())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _kinds(sites: Sequence[Any]) -> np.ndarray:
    distinct = sorted(set(sites))
    return np.array([distinct.index(site) for site in sites])


def _as_multiples(given: np.ndarray, primitive: np.ndarray, *, flat: bool) -> tuple[tuple[int, ...], ...]:
    """The `given` cell in units of the `primitive` vectors. In a slab, one of its vectors crosses the vacuum."""
    multiples = given @ np.linalg.inv(primitive)
    if flat:
        crosses_vacuum = np.abs(given[:, 2]) > LEAST_VACUUM / 2
        if crosses_vacuum.sum() != 1:
            crosses_vacuum = np.arange(3) == np.linalg.norm(given[:, :2], axis=1).argmin()
        multiples[:, 2] = 0
        multiples[crosses_vacuum] = [0, 0, 1]
    whole = np.rint(multiples).astype(np.int64)
    return tuple(map(tuple, whole.tolist())) if abs(np.linalg.det(whole)) > 0.5 else ()


def _is_flat(cell: np.ndarray, positions: np.ndarray) -> bool:
    directions = periodic_directions(cell, positions)
    if directions == 1:
        raise InputError(
            "The lattice has vacuum in two directions, and wires are not supported. "
            "If it is a crystal, give it 'geometry: bulk'."
        )
    return directions == 2


def _turned_flags(flags: np.ndarray, normal: np.ndarray | None) -> np.ndarray:
    """The fixed directions of a slab once it is upright. Others than its plane and normal would break its symmetry."""
    partial = flags[flags.any(axis=1) & ~flags.all(axis=1)]
    if not len(partial):
        return flags
    if normal is not None and np.abs(normal).max() > 1 - 1e-6:
        flags = flags[:, np.argsort(np.abs(normal))]
        if np.array_equal(flags[:, 0], flags[:, 1]):
            return flags
    raise InputError(
        "An atom may be fixed wholly or, in a slab, in the plane or across it; not along other directions."
    )
