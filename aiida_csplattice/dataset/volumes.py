"""The volumes that records keep: relaxed ones, and predicted ones."""

from collections.abc import Sequence

from ase import Atoms

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.properties.names import VOLUME
from aiida_csplattice.potentials.properties.volume import of_relaxed_cells

_DECIMALS = 7  # few enough to be the same after a database has stored them
_PREDICTED_DECIMALS = 3  # far finer than a prediction is, and safe from the rounding in a fit


def volume_of(atoms: Atoms) -> float | None:
    """Return the volume in Å^3/atom, as a record keeps it; None for a slab or a sheet."""
    return round(float(atoms.cell.volume) / len(atoms), _DECIMALS) if atoms.pbc.all() else None


def predicted_volume(potential: Potential, ordering: Ordering) -> float | None:
    """Return the volume in Å^3/atom that an ordering should relax to; None if the potential has seen no volumes."""
    volume = potential.properties.get(VOLUME)
    return None if volume is None else round(float(volume.values([ordering])[0]), _PREDICTED_DECIMALS)


def relaxed_volumes(lattice: Lattice, records: Sequence[Record]) -> dict[Ordering, float]:
    """Return the volume in Å^3/atom of each ordering that is in the fit and has a relaxed cell."""
    orderings, volumes, energies = [], [], []
    for record in records:
        if record.in_fit and record.ordering is not None and record.volume is not None:
            orderings.append(record.ordering)
            volumes.append(record.volume)
            energies.append(record.per_atom)
    return of_relaxed_cells(lattice, orderings, volumes, energies)
