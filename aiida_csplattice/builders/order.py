"""The distinct orderings of a disordered crystal, as the library and the command offer them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_csplattice.builders.inputs import read_inputs
from aiida_csplattice.builders.tables import aligned, cell_line
from aiida_csplattice.cells.order.cell import Cell
from aiida_csplattice.cells.order.ranking import CoulombRanking
from aiida_csplattice.cells.order.run import Found, OrderRun, OrderSettings
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.energy_keys import COULOMB_ENERGY, PREDICTED
from aiida_csplattice.io.lattices.load import ChargeSpec
from aiida_csplattice.io.lattices.supercell import SupercellSpec
from aiida_csplattice.io.structures.write import holds_several, write_structures
from aiida_csplattice.lattice.ordering import to_atoms

if TYPE_CHECKING:
    from pandas import DataFrame

    from aiida_csplattice.potentials.base import Potential

#: The most files that are written, and the most atoms in all. That many take about 0.6 GB of extended XYZ.
MAX_FILES, MAX_WRITTEN_ATOMS = 10_000, 10_000_000
#: Structures that are listed for people, and in the command's JSON.
_SHOWN, _LISTED = 20, 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Orderings(Sequence[Atoms]):
    """The ordered cells that `order` kept, as a sequence of ASE `Atoms` with the lowest energy first.

    Each has ``info["multiplicity"]``: the number of orderings of the supercell that are equivalent to it. If they are
    ranked, ``get_potential_energy()`` is in eV for the cell.

    Attributes:
        orderings: The number of ways to fill the supercell's sites.
        distinct: The number of them that no symmetry relates.
        multiplicities: The multiplicity of each cell, as an array.
        energies: The energy in eV of each cell, as an array, or None if nothing ranks them.
        notes: How occupancies were rounded, and whether lower orderings may exist.

    Example:
        >>> cells = order("fcc:3.8", "1x1x2", composition="AuCu", keep="all")
        >>> cells.orderings, cells.distinct, int(cells.multiplicities.sum())
        (70, 8, 70)
    """

    cell: Cell
    found: Found

    @property
    def orderings(self) -> int:
        return self.found.counts.orderings

    @property
    def distinct(self) -> int:
        return self.found.counts.distinct

    @property
    def multiplicities(self) -> np.ndarray:
        return self.found.multiplicities

    @property
    def energies(self) -> np.ndarray | None:
        return self.found.energies

    @property
    def notes(self) -> list[str]:
        return [*self.cell.content.notes, *self.found.notes]

    def __len__(self) -> int:
        return len(self.found.rows)

    @overload
    def __getitem__(self, index: int) -> Atoms: ...

    @overload
    def __getitem__(self, index: slice) -> list[Atoms]: ...

    def __getitem__(self, index: int | slice) -> Atoms | list[Atoms]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        atoms = to_atoms(self.cell.lattice, self.cell.ordering(self.found.rows[index]), self.cell.supercell)
        atoms.info["multiplicity"] = int(self.multiplicities[index])
        if self.energies is not None:
            # The second name keeps the energy from being taken for that of a calculation when the file is read.
            key = COULOMB_ENERGY if self.found.ranked_by == CoulombRanking.name else PREDICTED
            atoms.info[key] = float(self.energies[index])
            atoms.calc = SinglePointCalculator(atoms, energy=atoms.info[key])
        return atoms

    def __repr__(self) -> str:
        found, content = self.found, self.cell.content
        lines = [cell_line(content.formula, self.cell.supercell @ content.lattice.cell), f"{found.counts}."]
        if len(self):
            lines += [self._heading(), *aligned(self._table())]
        if len(self) > _SHOWN:
            lines.append(f"  and {len(self) - _SHOWN:,} more")
        return "\n".join([*lines, *self.notes])

    def _heading(self) -> str:
        found = self.found
        if found.is_random:
            return f"{len(self):,} at random:"
        by_energy = f", by {found.ranked_by}" if found.ranked_by else ""
        if found.method == "enumeration" and len(self) == self.distinct:
            return f"All of them{by_energy}:"
        return f"The lowest {len(self):,}{' found' if found.method == 'annealing' else ''}{by_energy}:"

    def _table(self) -> list[list[str]]:
        table = [["#", "multiplicity"]]
        table += [[str(n), f"{count:,}"] for n, count in enumerate(self.multiplicities[:_SHOWN], start=1)]
        if self.energies is not None:
            table[0] += ["energy (eV)", "above the first (meV/atom)"]
            for row, energy in zip(table[1:], self.energies, strict=False):
                row += [f"{energy:.3f}", f"{1000 * (energy - self.energies[0]) / self.cell.content.atoms:z.1f}"]
        return table

    def _records(self, most: int | None) -> list[dict[str, Any]]:
        energies = [None] * len(self) if self.energies is None else self.energies[:most].tolist()
        pairs = zip(self.multiplicities[:most].tolist(), energies, strict=False)
        return [{"multiplicity": multiplicity, "energy_eV": energy} for multiplicity, energy in pairs]

    def summary(self) -> dict[str, Any]:
        """Return the command's JSON, as plain values."""
        found, content = self.found, self.cell.content
        return {
            "formula": content.formula,
            "atoms": content.atoms,
            "cell_A": (self.cell.supercell @ content.lattice.cell).round(10).tolist(),
            "orderings": self.orderings,
            "distinct": self.distinct,
            "counts_are": found.counts.exactness,
            "method": found.method,
            "ranked_by": found.ranked_by,
            "kept": len(self),
            "structures": self._records(_LISTED),
            "occupancies": [asdict(site) for site in content.sites],
            "notes": self.notes,
        }

    def to_dataframe(self) -> DataFrame:
        """Return the `multiplicity` and the `energy_eV` of each cell."""
        from pandas import DataFrame

        return DataFrame(self._records(None), columns=["multiplicity", "energy_eV"])

    def write(self, path: str | Path) -> list[Path]:
        """Write the cells, in the format that the file's name stands for. POSCAR and CIF files are numbered."""
        check_writable(Path(path), len(self), self.cell.content.atoms)
        structures = self[:]
        return write_structures(path, structures, self.energies, [atoms.info for atoms in structures]) if self else []


def check_writable(path: Path, count: int, atoms: int) -> None:
    """Refuse to write more files or more atoms than a disk and a file manager cope with."""
    if count > MAX_FILES and not holds_several(path):
        raise InputError(
            f"That would write {count:,} files; the limit is {MAX_FILES:,}. Keep fewer, or write one *.extxyz file."
        )
    if count * atoms > MAX_WRITTEN_ATOMS:
        raise InputError(
            f"That would write {count:,} structures of {atoms} atoms; the limit is {MAX_WRITTEN_ATOMS // atoms:,}. "
            "Give a smaller number to --keep."
        )


def prepare_order(
    source: Any,
    supercell: SupercellSpec = None,
    *,
    composition: str | Mapping[str, float] | None = None,
    charges: ChargeSpec = None,
    potential: Potential | str | Path | None = None,
    min_distance: float | None = None,
    **settings: Any,
) -> OrderRun:
    """Read the arguments of `order` and count the orderings, which is quick."""
    checked = OrderSettings.parse({key: value for key, value in settings.items() if value is not None})
    given = read_inputs(source, composition, supercell, potential, charges=charges, min_distance=min_distance)
    return OrderRun(Cell.create(given.crystal, given.supercell), checked, given.potential)


def order(
    source: Any,
    supercell: SupercellSpec = None,
    *,
    keep: int | str = 10,
    random: bool = False,
    composition: str | Mapping[str, float] | None = None,
    charges: ChargeSpec = None,
    potential: Potential | str | Path | None = None,
    min_distance: float | None = None,
    effort: float | None = None,
    seed: int = 0,
    progress: Callable[[float, float], None] | None = None,
) -> Orderings:
    """Return symmetrically distinct orderings of a disordered crystal in a supercell.

    They are ranked by a potential, or else by Coulomb energy where there are charges. Where there are too many to
    visit, the lowest are found by annealing, and the result's `notes` say so.

    Args:
        source: A file with occupancies, such as a CIF or ``rndstr.in``, or a pymatgen structure. With a `composition`,
            also a lattice such as ``"fcc:3.6"``, or a potential.
        supercell: ``"2x2x2"`` or nine integers, as multiples of the source's cell; or a structure or its file. By
            default, the smallest compact cell that fits the occupancies.
        keep: How many orderings to return, or ``"all"``. With 0, they are only counted.
        random: Keep random orderings, in proportion to their multiplicities. That is also done if nothing ranks them.
        composition: A formula such as ``"Cu3Au"``, in place of the source's occupancies.
        charges: Oxidation states, such as ``"Li=1,Sc=3,O=-2"``, in place of the source's; or ``"none"``.
        potential: A potential or its file, to rank by.
        min_distance: Partly filled sites closer than this, in Å, never both hold an atom. By default, from the radii.
        effort: The nominal seconds of one core within which all orderings are visited. The default is 60.
        seed: The seed of all random choices.
        progress: A function that is told the work done and the whole.

    Returns:
        The cells, with their multiplicities and energies, and the counts.

    Example:
        >>> from pymatgen.core import Lattice, Structure
        >>> sites = [{"Li+": 0.5, "Sc3+": 0.5}, "O2-"]
        >>> rocksalt = Structure.from_spacegroup("Fm-3m", Lattice.cubic(4.2), sites, [[0, 0, 0], [0.5, 0.5, 0.5]])
        >>> cells = order(rocksalt, "1x1x2", keep=3)
        >>> cells.distinct, cells[0].info["multiplicity"], round(cells[0].get_potential_energy(), 3)
        (8, 4, -415.198)
    """
    run = prepare_order(
        source,
        supercell,
        composition=composition,
        charges=charges,
        potential=potential,
        min_distance=min_distance,
        keep=keep,
        random=random,
        effort=effort,
        seed=seed,
    )
    return Orderings(run.cell, run.find(progress))
