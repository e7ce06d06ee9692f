"""Turn files into orderings and energies that a potential can be fitted to."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_csplattice.io.consistency import check_energies
from aiida_csplattice.io.dft_settings import commonest, mismatches, zero_mismatches
from aiida_csplattice.io.entries import Entry, Skipped, nothing_usable
from aiida_csplattice.io.lattices import Spec, load_lattice
from aiida_csplattice.io.read import read_entries
from aiida_csplattice.lattice.mapping import DEFAULT_LIMITS, MappingLimits, map_structure
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice


@dataclass(frozen=True, eq=False)
class Training:
    """Distinct canonical orderings, each with its energy in eV per canonical cell and the entry that it came from."""

    lattice: Lattice
    orderings: Sequence[Ordering]
    energies: np.ndarray
    entries: Sequence[Entry]
    skipped: Sequence[Skipped]
    unfinished: Sequence[Entry] = ()
    warnings: Sequence[str] = ()


def load_training(
    paths: str | Path | Iterable[str | Path],
    lattice_spec: Spec | Lattice,
    *,
    elements: Sequence[str] | None = None,
    limits: MappingLimits = DEFAULT_LIMITS,
) -> Training:
    """Read data, map it to the lattice and check its energies. Of two entries of one ordering, the lower is kept."""
    reading = read_entries(paths)
    if isinstance(lattice_spec, Lattice):
        lattice = lattice_spec
    else:
        lattice = load_lattice(lattice_spec, elements, structures=[entry.atoms for entry in reading.entries])
    skipped, entries, orderings = list(reading.skipped), [], []
    for entry in reading.entries:
        mapped = map_structure(lattice, entry.atoms, limits=limits)
        if mapped.ordering is None:
            skipped.append(Skipped(entry.origin, f"not on the lattice: {mapped.reason}"))
        else:
            entries.append(entry)
            orderings.append(mapped.ordering)
    if not entries:
        raise nothing_usable(f"No structure with an energy lies on the lattice {lattice.name}.", skipped)
    kept, other_zero, warnings = _on_one_scale(entries)
    warnings += check_energies([entries[index] for index in kept], [orderings[index] for index in kept])
    lowest, repeats = _lowest([(orderings[index], entries[index]) for index in kept])
    energies = element_counts(lattice, list(lowest)).sum(axis=1) * [entry.per_atom for entry in lowest.values()]
    skipped += other_zero + repeats
    return Training(lattice, list(lowest), energies, list(lowest.values()), skipped, reading.unfinished, warnings)


def _on_one_scale(entries: Sequence[Entry]) -> tuple[list[int], list[Skipped], list[str]]:
    """Keep the entries with the commonest zero of energy. Smaller differences of settings draw a warning."""
    reference = commonest([entry.settings for entry in entries])
    kept, skipped, differing = [], [], []
    for index, entry in enumerate(entries):
        if reasons := zero_mismatches(entry.settings, reference):
            skipped.append(Skipped(entry.origin, f"its settings differ from the rest: {'; '.join(reasons)}"))
            continue
        kept.append(index)
        if reasons := mismatches(entry.settings, reference):
            differing.append(f"{entry.origin} ({'; '.join(reasons)})")
    warning = f"{len(differing)} of the fitted runs differ from the rest in their settings, such as "
    return kept, skipped, [f"{warning}{first}." for first in differing[:1]]


def _lowest(pairs: Sequence[tuple[Ordering, Entry]]) -> tuple[dict[Ordering, Entry], list[Skipped]]:
    lowest: dict[Ordering, Entry] = {}
    for ordering, entry in pairs:
        if ordering not in lowest or entry.per_atom < lowest[ordering].per_atom:
            lowest[ordering] = entry
    repeats = [
        Skipped(entry.origin, f"the same ordering as {lowest[ordering].origin}, which is no higher in energy")
        for ordering, entry in pairs
        if lowest[ordering] is not entry
    ]
    return lowest, repeats
