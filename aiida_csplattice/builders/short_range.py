"""The short-range order of a user's structures, as the library and the command offer it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

from aiida_csplattice.builders.tables import shell_table
from aiida_csplattice.cells.parent import parent_lattice
from aiida_csplattice.cells.short_range import PairOrder, first_shells, warren_cowley
from aiida_csplattice.cells.sqs.settings import MAX_SHELL
from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import Spec, load_lattice
from aiida_csplattice.io.lattices.scale import scaled_to
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class ShortRangeOrder:
    """Warren-Cowley parameters by shell and pair of species. 0 is random, and below 0 the two species attract.

    Attributes:
        shells: A row for each shell and pair, with `shell`, `distance_A`, `neighbours`, `pair` and `alpha`. For
            several structures `alpha` is their mean, and `spread` is their standard deviation.
        lattice: The lattice that the structures were mapped to.
        structures: The number of structures.
        notes: Which structures were left out, and why.

    Example:
        >>> from ase.build import bulk
        >>> short_range_order(bulk("CuZn", "cesiumchloride", a=2.95)).alpha("Cu", "Zn", shell=2)
        1.0
    """

    shells: list[dict[str, Any]]
    lattice: Lattice
    structures: int
    notes: list[str]

    def alpha(self, first: str, second: str, shell: int = 1) -> float:
        """Return the parameter of two species in a shell, which counts from 1."""
        for row in self.shells:
            if row["shell"] == shell and row["pair"] in (f"{first}-{second}", f"{second}-{first}"):
                return float(row["alpha"])
        raise InputError(f"{first} and {second} are no pair of unlike neighbours in shell {shell}.")

    def __repr__(self) -> str:
        mean = f", the mean of {self.structures} structures" if self.structures > 1 else ""
        heading = f"Short-range order on the lattice {self.lattice.name}{mean} (Warren-Cowley; 0 is random):"
        return "\n".join([heading, *shell_table(self.shells), *self.notes])

    def summary(self) -> dict[str, Any]:
        """Return the command's JSON, as plain values."""
        return {"lattice": self.lattice.name, "structures": self.structures, "shells": self.shells, "notes": self.notes}

    def to_dataframe(self) -> DataFrame:
        """Return `shells` as a table."""
        from pandas import DataFrame

        return DataFrame(self.shells)


def short_range_order(structures: Any, lattice: Spec = None, *, shells: int = 4) -> ShortRangeOrder:
    """Return the Warren-Cowley short-range order of a structure, or the mean of several.

    Each structure is mapped to a lattice first, so that relaxed and vibrating atoms fall in their proper shells. The
    reference is the random alloy in which each kind of site has the occupancies that it has in the structure.

    Args:
        structures: ASE `Atoms`, a pymatgen structure, a file, or a list of them.
        lattice: A name such as ``"fcc"``, or a file or a structure with each site's species. By default it is found
            from the first structure, which must then have no vacancies.
        shells: The number of neighbour shells, among the sites that mix.

    Returns:
        The parameter of each pair of unlike species in each shell. Distances are in Å.

    Example:
        >>> from ase.build import bulk
        >>> l12 = bulk("Cu", a=3.75, cubic=True)
        >>> l12.symbols[0] = "Au"
        >>> [round(row["alpha"], 3) for row in short_range_order(l12, shells=2).shells]
        [-0.333, 1.0]
    """
    if not 1 <= shells <= MAX_SHELL:
        raise InputError(f"shells: give a number from 1 to {MAX_SHELL}.")
    reading = read_data(structures, need_energy=False)
    frames = [item.crystal for item in reading.structures]
    parent = _lattice(lattice, frames)
    notes = [f"{item.origin} is left out: {item.reason}." for item in reading.skipped]
    orderings = []
    for item in reading.structures:
        mapped = map_structure(parent, item.crystal)
        if mapped.ordering is None:
            notes.append(f"{item.origin} is not on the lattice {parent.name}: {mapped.reason}.")
        else:
            orderings.append(mapped.ordering)
    if not orderings:
        raise InputError(notes[-1])
    return ShortRangeOrder(_mean_rows(parent, orderings, shells), parent, len(orderings), notes)


def _lattice(spec: Spec, frames: Sequence[Atoms]) -> Lattice:
    """The lattice, at the structures' own scale."""
    lattice = parent_lattice(frames[0]) if spec is None else load_lattice(spec, charges="none", structures=frames)
    return scaled_to(lattice, frames)


def _mean_rows(lattice: Lattice, orderings: Sequence[Ordering], count: int) -> list[dict[str, Any]]:
    groups = Occupancies.from_shares(lattice, np.zeros(lattice.element_index.shape))
    own = [groups.of_filling(groups.filling_of(ordering.array)) for ordering in orderings]
    # One set of shells serves all the structures: that of the sites which mix in any of them.
    pooled = replace(groups, shares=np.mean([each.shares for each in own], axis=0))
    if not any(each.mixing.any() for each in own):
        raise InputError(f"Each kind of site of the lattice {lattice.name} holds one species, so nothing mixes.")
    shells = first_shells(pooled, count)
    found: dict[tuple[int, str], list[PairOrder]] = defaultdict(list)
    for occupancies, ordering in zip(own, orderings, strict=True):
        for row in warren_cowley(occupancies, ordering, shells):
            found[row.shell, row.pair].append(row)
    rows = []
    for key in sorted(found):
        alphas = [row.alpha for row in found[key]]
        spread = float(np.std(alphas, ddof=1)) if len(alphas) > 1 else None
        rows.append(asdict(found[key][0]) | {"alpha": float(np.mean(alphas)), "spread": spread})
    return rows
