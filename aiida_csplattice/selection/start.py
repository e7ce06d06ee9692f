"""What a campaign relaxes before it has a potential."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import VACANCY, Lattice
from aiida_csplattice.lattice.supercells import distinct_supercells, stabiliser
from aiida_csplattice.selection.history import spent_orderings, training_set
from aiida_csplattice.selection.space import binary_windows, closest_filling, freedom, random_ordering

_TRIES = 8  # arrangements in cells of one size, where all but the last were taken already


def first_orderings(
    lattice: Lattice,
    history: Sequence[Record],
    *,
    max_atoms: int,
    composition: str | None = None,
    seed: int = 0,
    binaries_first: bool = False,
) -> list[Ordering]:
    """Return the end members that are not yet known, and one mixed cell if there is none to fit.

    End members are the zero of formation energies, so they are relaxed even outside the composition window. With
    `binaries_first` there is a mixed cell for each binary instead, if the window holds any.
    """
    window = CompositionWindow.parse(composition, lattice)
    spent, members = spent_orderings(history), end_members(lattice)
    first = [member for member in members if member not in spent]
    if not set(members).issuperset(training_set(lattice, history)[0]):
        return first
    window.check_reachable(lattice, max_atoms)
    rng = np.random.default_rng(seed)
    taken, whole = spent.union(members), {(*lattice.elements, VACANCY): window}
    for parts in (binary_windows(lattice, window) if binaries_first else {}, whole):
        mixed = [_mixed_cell(lattice, *part, taken, rng, max_atoms) for part in parts.items()]
        if any(mixed):
            return first + list(dict.fromkeys(filter(None, mixed)))
    return first


def _mixed_cell(
    lattice: Lattice,
    wanted: Sequence[str],
    window: CompositionWindow,
    taken: set[Ordering],
    rng: np.random.Generator,
    max_atoms: int,
) -> Ordering | None:
    """Return the smallest cell with as many species as the window allows: B2 for a bcc binary, as in the paper."""
    absent = {element for element, most in zip(lattice.elements, window.upper, strict=True) if most == 0}
    sublattices = [
        (np.flatnonzero([name in wanted and name not in absent for name in species]), len(species), sites)
        for species, sites in Counter(lattice.allowed).items()
    ]
    most_freedom = sum(len(labels) - 1 for labels, _, _ in sublattices)
    best, best_freedom = None, -1
    for ncells in range(1, lattice.max_cells(max_atoms) + 1):
        even = [np.bincount(np.resize(labels, n * ncells), minlength=size) for labels, size, n in sublattices]
        filling = closest_filling(lattice, even, window, max_atoms)
        if filling is None:
            continue
        supercells = distinct_supercells(lattice, ncells)
        for attempt in range(_TRIES):
            if ncells <= 2 and attempt == 0:
                hnf = supercells[stabiliser(lattice, supercells).sum(axis=1).argmax()]
            else:
                hnf = supercells[rng.integers(len(supercells))]
            drawn = random_ordering(lattice, hnf, filling, window, max_atoms, rng)
            if drawn is not None and (ordering := canonical(lattice, drawn)) not in taken:
                if (found := freedom(lattice, [ordering])[0]) > best_freedom:
                    best, best_freedom = ordering, found
                break
        if best_freedom >= most_freedom:
            break
    return best
