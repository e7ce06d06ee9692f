"""The hull as the library hands it out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida_csplattice.analysis.phases import analyse
from aiida_csplattice.analysis.results import Results, results_of
from aiida_csplattice.analysis.standings import Status
from aiida_csplattice.analysis.text import MEV, in_mev
from aiida_csplattice.analysis.voltage import voltage_curve
from aiida_csplattice.dataset.history import checked_records, failures
from aiida_csplattice.dataset.importing import Sources, import_data
from aiida_csplattice.dataset.reading import Reading
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.io.structures.write import pymatgen_entries
from aiida_csplattice.report.figures import hull_figure
from aiida_csplattice.report.notes import hull_cautions
from aiida_csplattice.report.outputs import write_outputs
from aiida_csplattice.report.rows import VOLTAGE_COLUMNS, phase_columns, phase_row, voltage_rows
from aiida_csplattice.report.table import phase_cells

if TYPE_CHECKING:
    from ase import Atoms
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from aiida_csplattice.lattice.parent import Lattice


@dataclass(frozen=True, kw_only=True)
class HullPhase:
    """One structure and its place on a hull. The methods of `PhaseHull` return these.

    Attributes:
        formula: The reduced formula, such as "MoTa".
        spacegroup: The international symbol, such as "Pm-3m".
        prototype: Such as "B2", or empty if the structure has no name.
        status: "stable", "near-stable" (within 1 meV/atom of the hull) or "unstable".
        formation_energy_meV: Per atom, from the hull's end members.
        above_hull_meV: Per atom.
        margin_meV: For a stable compound, its depth per atom below the hull of all other phases; otherwise None.

    Example:
        >>> from ase.build import bulk
        >>> cells = [bulk("Mo"), bulk("Ta"), bulk("MoTa", "cesiumchloride", a=3.2)]
        >>> for atoms, energy in zip(cells, [-10.9, -11.8, -23.1]):
        ...     atoms.info["energy"] = energy
        >>> phase = convex_hull(cells).stable()[1]
        >>> phase.prototype, phase.formation_energy_meV, len(phase.atoms)
        ('B2', -200.0, 2)
    """

    record: Record = field(repr=False)
    formula: str
    spacegroup: str
    prototype: str
    status: Status
    formation_energy_meV: float
    above_hull_meV: float
    margin_meV: float | None

    @property
    def uuid(self) -> str:
        """Of the relaxed structure; empty outside a campaign."""
        return self.record.uuid

    @property
    def energy_eV(self) -> float:
        """Of the whole of `atoms`."""
        return self.record.energy or 0.0

    @cached_property
    def atoms(self) -> Atoms:
        """A copy of the relaxed structure."""
        return self.record.crystal.copy()


class PhaseHull:
    """The convex hull of some structures, or of one or more campaigns. `convex_hull` and `load_hull` make one.

    Example:
        >>> from ase.build import bulk
        >>> cells = [bulk("Mo"), bulk("Ta"), bulk("MoTa", "cesiumchloride", a=3.2)]
        >>> for atoms, energy in zip(cells, [-10.9, -11.8, -23.1]):
        ...     atoms.info["energy"] = energy
        >>> hull = convex_hull(cells)
        >>> [(phase.formula, round(share, 2)) for phase, share in hull.decompose("Ta=10%")]
        [('Mo', 0.8), ('MoTa', 0.2)]
    """

    def __init__(self, results: Results) -> None:
        self._analysis = analyse(results)

    @property
    def elements(self) -> tuple[str, ...]:
        """In alphabetical order."""
        return self._analysis.results.elements

    @property
    def warnings(self) -> list[str]:
        """What a reader should know before trusting the hull."""
        return hull_cautions(self._analysis)

    def stable(self) -> list[HullPhase]:
        """Return the hull's vertices, in order of composition."""
        return [phase for phase in self.within(0) if phase.status == "stable"]

    def within(self, meV: float = math.inf) -> list[HullPhase]:
        """Return each distinct phase that is near the hull.

        Args:
            meV: The greatest height above the hull, in meV/atom. By default there is no limit.
        """
        return [self._phase(index) for index in self._analysis.within(meV)]

    def decompose(self, formula: str) -> list[tuple[HullPhase, float]]:
        """Return the stable phases that a composition separates into, each with its share of the atoms.

        Args:
            formula: Such as "Mo2Ta", "Mo0.3Ta0.7" or "Mo=30%,Ta=70%".
        """
        return [(self._phase(index), share) for index, share in self._analysis.hull.decompose(formula)]

    def to_dataframe(self) -> DataFrame:
        """Return the rows and columns of ``hull.csv``."""
        from pandas import DataFrame

        rows = [phase_row(self._analysis, index) for index in range(len(self._analysis.crystals))]
        return DataFrame(rows, columns=phase_columns(self.elements))

    def plot(self, *elements: str) -> Figure:
        """Draw the hull as a matplotlib figure.

        Args:
            *elements: Two to four of the hull's elements, to draw their subsystem alone.
        """
        return hull_figure(self._analysis, elements)

    def voltages(self, ion: str, metal_energy: float | None = None, host: str | None = None) -> DataFrame:
        """Return the rows of ``csplattice voltage``, with voltages in V.

        Args:
            ion: The working ion, such as "Li".
            metal_energy: That of the ion's metal, in eV/atom. By default, the lowest among the hull's structures.
            host: The formula without the ion, such as "CoO2". By default, the host with the most structures.
        """
        from pandas import DataFrame

        curve = voltage_curve(self._analysis.results.phases, ion, metal_energy, host)
        return DataFrame(voltage_rows(curve), columns=list(VOLTAGE_COLUMNS))

    def pymatgen_entries(self) -> list[Any]:
        """Return a `ComputedStructureEntry` for each distinct phase, for pymatgen's `PhaseDiagram`."""
        records = [phase.record for phase in self.within()]
        return pymatgen_entries([r.crystal for r in records], [r.energy for r in records], [r.uuid for r in records])

    def write(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write what ``csplattice report`` writes, and return the paths.

        Args:
            folder: Where to write. It is made if need be.
            overwrite: Whether to replace files that csplattice did not write, or that were changed since.
        """
        return write_outputs(self._analysis.results, folder, overwrite=overwrite)

    def __repr__(self) -> str:
        full = self._analysis.full
        stable = "none" if full is None else ", ".join(map(full.name, full.stable))
        return f"<PhaseHull of {self._analysis.title}, {len(self._analysis.crystals)} structures; stable: {stable}>"

    def _repr_html_(self) -> str:
        from pandas import DataFrame

        analysis, full = self._analysis, self._analysis.full
        table = DataFrame(phase_cells(analysis, index) for index in (full.stable if full else ()))
        notes = "".join(f"<p>{escape(text)}</p>" for text in ([full.caption] if full else []) + self.warnings)
        title = f"<b>Stable phases of {escape(analysis.title)}</b>, among {len(analysis.crystals)} structures"
        return f"<p>{title}</p>{table.loc[:, table.ne('').any()].to_html(index=False, border=0)}{notes}"

    def _phase(self, index: int) -> HullPhase:
        full, crystal = self._analysis.hull, self._analysis.crystals[index]
        return HullPhase(
            record=crystal.record,
            formula=crystal.formula,
            spacegroup=crystal.symmetry.symbol,
            prototype=crystal.prototype,
            status=full.of[index].status,
            formation_energy_meV=round(MEV * full.of[index].formation, 6) + 0.0,
            above_hull_meV=round(MEV * full.of[index].above_hull, 6),
            margin_meV=in_mev(full.margins.get(index)),
        )


def convex_hull(structures: Sources, lattice: Lattice | None = None, *, trust_energies: bool = False) -> PhaseHull:
    """Build the convex hull of structures with energies.

    Args:
        structures: ASE `Atoms` with energies in eV per cell, pymatgen entries, or files and folders that hold some.
            The records of an exploration are taken as they are, without the checks of imported energies.
        lattice: From `make_lattice`. It adds the hull of its own orderings, and lets a surface be counted per site.
        trust_energies: Whether to keep energies that fail a check, with a warning, instead of refusing them.

    Returns:
        The hull.

    Example:
        >>> from ase.build import bulk
        >>> cells = [bulk("Mo"), bulk("Ta"), bulk("MoTa", "cesiumchloride", a=3.2)]
        >>> for atoms, energy in zip(cells, [-10.9, -11.8, -23.1]):
        ...     atoms.info["energy"] = energy
        >>> [phase.formula for phase in convex_hull(cells).stable()]
        ['Mo', 'MoTa', 'Ta']
    """
    if isinstance(structures, list | tuple) and all(isinstance(item, Record) for item in structures):
        records = checked_records(structures)
        reading = Reading([*(record for record in records if not record.failed), *failures(records)])
    else:
        reading = import_data(structures, lattice, trust_energies=trust_energies)
    return PhaseHull(results_of(reading, lattice))
