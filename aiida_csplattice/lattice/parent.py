"""The parent lattice: a primitive cell whose sites each list their allowed species."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from ase.data import chemical_symbols
from ase.geometry import get_distances
from numpy.typing import ArrayLike

from aiida_csplattice.errors import InputError, check_format_version
from aiida_csplattice.lattice.symmetry import Symmetry, find_symmetry, primitive_cell, symmetrise

VACANCY = "Va"
MAX_ELEMENTS = 12
MAX_SITES = 200  # of the primitive cell
MAX_GIVEN_SITES = 2000  # before reduction to the primitive cell
_COINCIDENT = 0.05  # Å between two sites that are really one


@dataclass(frozen=True, eq=False)
class Lattice:
    """A parent lattice. Build one with `create`, which checks and tidies it.

    `cell` has the vectors as rows, in Å; `positions` are fractional; `allowed` lists each site's species in
    alphabetical order, the vacancy last. Lattices that are equal hash alike, so they can key a cache.
    """

    cell: np.ndarray
    positions: np.ndarray
    allowed: tuple[tuple[str, ...], ...]
    name: str = "custom"

    @classmethod
    def create(
        cls, cell: ArrayLike, positions: ArrayLike, allowed: Sequence[Iterable[str]], *, name: str = "custom"
    ) -> Self:
        """Check a lattice, reduce it to its primitive cell and remove rounding errors by symmetry."""
        vectors, sites, species = _checked(cell, positions, allowed, limit=MAX_GIVEN_SITES)
        distinct = sorted(set(species))
        vectors, sites, kinds = primitive_cell(vectors, sites, _kinds(species))
        _check_site_count(len(sites), MAX_SITES)
        sites = sites - np.floor(sites + 1e-3)
        vectors, sites = symmetrise(vectors, sites, find_symmetry(vectors, sites, kinds))
        return cls(vectors, sites, tuple(distinct[kind] for kind in kinds), name)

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
    def symmetry(self) -> Symmetry:
        """The space group, one operation for each rotation."""
        return find_symmetry(self.cell, self.positions, _kinds(self.allowed))

    @property
    def volume(self) -> float:
        """The primitive cell's volume in Å³."""
        return abs(float(np.linalg.det(self.cell)))

    def scaled(self, factor: float) -> Self:
        """Return the lattice with every length multiplied by `factor`. Orderings and their keys carry over."""
        return replace(self, cell=self.cell * factor)

    def to_dict(self) -> dict[str, Any]:
        """Return the lattice as plain JSON values."""
        return {
            "format_version": 1,
            "name": self.name,
            "cell": self.cell.tolist(),
            "positions": self.positions.tolist(),
            "allowed": [list(site) for site in self.allowed],
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild a lattice exactly as stored, since stored orderings refer to its cell and its order of sites."""
        check_format_version(stored, "lattice")
        try:
            checked = _checked(stored["cell"], stored["positions"], stored["allowed"], limit=MAX_SITES)
            return cls(*checked, str(stored["name"]))
        except (KeyError, TypeError) as error:
            raise InputError(f"The stored lattice is damaged: {error}.") from None

    @cached_property
    def _identity(self) -> tuple[bytes, bytes, tuple[tuple[str, ...], ...]]:
        # Nodes keep 14 digits, and adding zero turns -0.0 into 0.0.
        return (self.cell.round(9) + 0.0).tobytes(), (self.positions.round(9) + 0.0).tobytes(), self.allowed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lattice) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _kinds(allowed: Sequence[tuple[str, ...]]) -> np.ndarray:
    distinct = sorted(set(allowed))
    return np.array([distinct.index(site) for site in allowed])


def _check_site_count(count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"The lattice has {count} sites in its cell; the limit is {limit}.")


def _checked(
    cell: ArrayLike, positions: ArrayLike, allowed: Sequence[Iterable[str]], *, limit: int
) -> tuple[np.ndarray, np.ndarray, tuple[tuple[str, ...], ...]]:
    _check_site_count(len(allowed), limit)
    species = _checked_species(allowed)
    try:
        vectors = np.array(cell, dtype=float).reshape(3, 3)
        sites = np.array(positions, dtype=float).reshape(len(allowed), 3)
    except ValueError:
        raise InputError("A lattice needs three cell vectors, and three coordinates for each site.") from None
    if not (np.isfinite(vectors).all() and np.isfinite(sites).all()):
        raise InputError("The lattice's cell or positions hold a value that is not a finite number.")
    if abs(np.linalg.det(vectors)) <= 1e-4 * np.linalg.norm(vectors, axis=1).prod():
        raise InputError("The lattice's cell has no volume: its vectors lie in one plane.")
    if len(sites) <= MAX_SITES:
        distances = get_distances(sites @ vectors, cell=vectors, pbc=True)[1]
        for first, second in np.argwhere(np.triu(distances < _COINCIDENT, k=1))[:1]:
            raise InputError(f"Sites {first + 1} and {second + 1} of the lattice coincide.")
    return vectors, sites, species


def _checked_species(allowed: Sequence[Iterable[str]]) -> tuple[tuple[str, ...], ...]:
    species = tuple(tuple(sorted(set(site), key=lambda name: (name == VACANCY, name))) for site in allowed)
    elements = {name for site in species for name in site} - {VACANCY}
    for name in sorted(elements - set(chemical_symbols[1:]))[:1]:
        raise InputError(f"Unknown element {name!r}.")
    if not elements or not all(species):
        raise InputError("The lattice needs at least one element, and a species for every site.")
    if len(elements) > MAX_ELEMENTS:
        raise InputError(f"The lattice has {len(elements)} elements; the limit is {MAX_ELEMENTS}.")
    return species
