"""What a potential adds to a quasirandom structure: its energy, and that of the random alloy."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from aiida_csplattice.cells.crystal import CellContent
from aiida_csplattice.cells.embedding import Embedding
from aiida_csplattice.cells.shuffling import random_ordering
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.supercells import hermite, hnf_matrix
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.mixing import EndMemberZero, random_alloy_cautions, random_energy

_MEV = 1000.0
#: Mixing sites of a random cell that stands for the random alloy. Its correlations are then within about 0.005.
_RANDOM_SITES = 4000
#: Such cells that are averaged where the random alloy's energy has no closed form.
_RANDOM_CELLS = 12


@dataclass(frozen=True)
class SqsEnergies:
    """The cell's energy, and mixing energies per atom. All are None where no potential determines them."""

    energy_eV: float | None = None
    mixing_energy_meV: float | None = None
    random_energy_meV: float | None = None
    random_std_meV: float | None = None
    notes: tuple[str, ...] = ()


def sqs_energies(
    potential: Potential, embedding: Embedding, content: CellContent, ordering: Ordering, rng: np.random.Generator
) -> SqsEnergies:
    """Return the energies of an ordering, and of the random alloy with the same occupancies."""
    cell = embedding.orderings(ordering.hnf, ordering.array[None])
    counts = element_counts(potential.lattice, cell)[0]
    if not potential.determines(counts):
        name = content.occupancies.name
        return SqsEnergies(notes=(f"The potential's training data do not determine the energy of {name}.",))
    zero = EndMemberZero(potential)
    energy, reference = float(potential.energies(cell)[0]), zero.energy(counts)

    # Sites are independent, and the mean is exact, unless they exclude each other or the lattice is another one.
    is_exact = content.lattice == potential.lattice and not content.lattice.has_exclusions
    samples = _random_cells(embedding, content, ordering, 1 if is_exact else _RANDOM_CELLS, rng)
    if is_exact:
        mean, sampling_error = content.ncells * random_energy(potential, content.occupancies.shares), 0.0
    else:
        energies = potential.energies(samples) * cell[0].ncells / samples[0].ncells
        mean, sampling_error = energies.mean(), energies.std(ddof=1) / np.sqrt(len(samples))
    std = zero.std(samples)
    return SqsEnergies(
        energy_eV=energy,
        mixing_energy_meV=_MEV * (energy - reference) / content.atoms,
        random_energy_meV=float(_MEV * (mean - reference) / content.atoms),
        random_std_meV=float(_MEV * np.hypot(std, sampling_error / content.atoms)),
        notes=tuple(random_alloy_cautions(potential, std, counts)),
    )


def _random_cells(
    embedding: Embedding, content: CellContent, ordering: Ordering, count: int, rng: np.random.Generator
) -> list[Ordering]:
    """Random orderings on the potential's lattice, in a large multiple of the ordering's cell."""
    lattice = content.lattice
    mixing_sites = content.ncells * content.occupancies.mixing.sum()
    repeats = ceil((_RANDOM_SITES / mixing_sites) ** (1 / sum(lattice.pbc)))
    multiples = np.where(lattice.pbc, repeats, 1)
    hnf, factor = hermite(multiples[:, None] * hnf_matrix(ordering.hnf)), int(multiples.prod())
    filling = [factor * counts for counts in content.filling]
    large = CellContent(content.crystal, content.given, factor * content.ncells, filling)
    return embedding.orderings(hnf, np.array([random_ordering(large, hnf, rng).array for _ in range(count)]))
