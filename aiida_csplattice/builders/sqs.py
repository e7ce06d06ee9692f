"""Special quasirandom structures, as the library and the command offer them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from aiida_csplattice.builders.inputs import read_inputs
from aiida_csplattice.builders.tables import cell_line, shell_table
from aiida_csplattice.cells.sqs.design import Progress, SqsDesigner
from aiida_csplattice.cells.sqs.settings import SqsSettings
from aiida_csplattice.io.dft.energy_keys import PREDICTED
from aiida_csplattice.io.lattices.load import ChargeSpec
from aiida_csplattice.io.lattices.supercell import SupercellSpec
from aiida_csplattice.io.structures.write import write_structures
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Quasirandom:
    """A special quasirandom structure, and how well it matches. Each key of the command's JSON is an attribute.

    Attributes:
        structure: The cell as ASE `Atoms`, on ideal sites.
        shells: For each shell and pair of species, the Warren-Cowley parameter `alpha` and its `target`.
        pairs_exact_to_A: The distance in Å up to which all pairs match exactly.
        energy_eV: The cell's energy. Like the next two, it is None unless a potential determines it.
        mixing_energy_meV: The cell's mixing energy per atom.
        random_energy_meV: The random alloy's mixing energy per atom, whose error is `random_std_meV`.

    Example:
        >>> result = sqs("fcc:3.6", "CuNi", 8, cutoffs=[3.0])
        >>> result.formula, result.shells[0]["alpha"]
        ('Cu4Ni4', 0.0)
    """

    lattice: Lattice
    values: Mapping[str, Any]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("values", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return self.values[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.values})

    def __repr__(self) -> str:
        lines = [cell_line(self.formula, self.structure.cell[:])]
        if self.shells:
            lines += ["Short-range order by shell (Warren-Cowley; 0 is random):", *shell_table(self.shells)]
        if self.pairs_exact_to_A:
            lines.append(f"Pairs match exactly to {self.pairs_exact_to_A:.2f} Å.")
        if self.energy_eV is not None:
            lines.append(
                f"Mixing energy in meV/atom: {self.random_energy_meV:.1f} ± {self.random_std_meV:.1f} for the random "
                f"alloy, {self.mixing_energy_meV:.1f} for this cell."
            )
        if self.interrupted:
            lines.append("Interrupted: this is the best cell until then.")
        return "\n".join([*lines, *self.notes])

    @property
    def structure(self) -> Atoms:
        """The cell, on ideal sites."""
        return to_atoms(self.lattice, Ordering.from_key(self.ordering), np.array(self.supercell))

    def summary(self) -> dict[str, Any]:
        """Return the command's JSON, as plain values."""
        return dict(self.values)

    def to_dataframe(self) -> DataFrame:
        """Return each cluster's `order`, its `diameter_A`, and its correlations' `mismatch` with their targets."""
        from pandas import DataFrame

        return DataFrame(self.clusters)

    def plot(self) -> Figure:
        """Draw each cluster's mismatch against its diameter."""
        from matplotlib import pyplot

        from aiida_csplattice.report.figures import paper_style

        with paper_style():
            figure = pyplot.figure(figsize=(4.5, 3), layout="constrained")
            pyplot.close(figure)  # a notebook still shows it, and no window opens
            axes = figure.subplots()
            for order, rows in self.to_dataframe().query("order > 1").groupby("order"):
                axes.plot(rows["diameter_A"], rows["mismatch"], "o", label=f"{order} sites")
            axes.set(xlabel="Cluster diameter (Å)", ylabel="Distance of the correlation from its target")
            axes.legend()
        return figure

    def write(self, path: str | Path) -> list[Path]:
        """Write the structure, in the format that the file's name stands for."""
        info = {PREDICTED: self.energy_eV, "ordering": self.ordering}
        return write_structures(path, [self.structure], [self.energy_eV], [info])


def sqs(
    source: Any = None,
    composition: str | Mapping[str, float] | None = None,
    atoms: int | None = None,
    *,
    supercell: SupercellSpec = None,
    sro: str | Mapping[str, float] | None = None,
    cutoffs: Sequence[float] | None = None,
    potential: Potential | str | Path | None = None,
    charges: ChargeSpec = None,
    min_distance: float | None = None,
    effort: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Quasirandom:
    """Return a special quasirandom structure: a cell whose correlations are nearest to the random alloy's.

    Args:
        source: A lattice such as ``"fcc:3.6"``; a file or a pymatgen structure, with or without occupancies; or a
            potential or its file.
        composition: A formula such as ``"Cu3Au"``, or atom fractions. It is not needed with occupancies.
        atoms: The number of atoms. The cell's shape is then chosen.
        supercell: The cell, in place of `atoms`: ``"3x3x5"``, nine integers, or a structure or its file.
        sro: Warren-Cowley parameters to aim at, by shell and pair, such as ``{"1:Cu-Zn": -0.2}``. Others aim at 0.
        cutoffs: The longest edges in Å of the pairs, triplets and so on to match. By default, about six shells of
            pairs and two of triplets.
        potential: A potential or its file, which adds the energies.
        charges: Oxidation states, such as ``"Zr=4,Y=3,O=-2"``. Occupancies are then rounded to a neutral cell.
        min_distance: Partly filled sites closer than this, in Å, never both hold an atom. By default, from the radii.
        effort: The work to spend, in nominal seconds of one core. The default is about one.
        seed: The seed of all random choices.
        threads: The number of threads. It does not change the result.
        progress: A function that is told the work done and the whole.

    Returns:
        The structure, with its short-range order and any energies.

    Example:
        >>> result = sqs("bcc:3.2", "MoW", supercell="2x2x2")
        >>> result.structure.get_chemical_formula(), result.structure.cell.lengths().tolist()
        ('Mo8W8', [6.4, 6.4, 6.4])
    """
    given = read_inputs(source, composition, supercell, potential, charges=charges, min_distance=min_distance)
    wanted = {
        "composition": composition,
        "atoms": atoms,
        "supercell": None if given.supercell is None else given.supercell.tolist(),
        "cutoffs": cutoffs,
        "sro": sro,
        "effort": effort,
        "seed": seed,
        "threads": threads,
    }
    settings = SqsSettings.parse({key: value for key, value in wanted.items() if value is not None})
    designer = SqsDesigner(given.crystal, settings, given.potential, progress)
    return Quasirandom(given.crystal.lattice, designer.result())
