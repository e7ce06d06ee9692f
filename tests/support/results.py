"""Made-up results: real orderings, with energies from random pair interactions."""

import uuid
from dataclasses import replace

import numpy as np
from ase.build import bulk
from ase.geometry import get_distances

from aiida_csplattice.analysis.results import CampaignFacts, Results, RoundFacts
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from support.lattices import random_ordering

BATCH = 8
POTENTIAL = {"format_version": 1, "kind": "ce"}


def name_of(*parts):
    """A UUID that depends only on `parts`."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, repr(parts)))


def phase(atoms, energy_per_atom, **facts):
    usual = {"structure": name_of(str(atoms.symbols), atoms.cell.array.tolist(), energy_per_atom), "purpose": "search"}
    return Record.from_atoms(atoms, energy=float(energy_per_atom) * len(atoms), **usual | facts)


def failure(reason, **facts):
    return Record(counts={"Mo": 3, "Ta": 1}, purpose="search", failure=reason, **facts)


def layers(symbols, energy_per_atom, **facts):
    """A phase of bcc (001) layers: "MoTa" is B2, "MoMoTaTa" B11. An odd number of layers is stacked twice."""
    from ase import Atoms

    symbols = list(Atoms(symbols).symbols)
    if len(set(symbols)) == 1:
        return phase(bulk(symbols[0], "bcc", a=3.2), energy_per_atom, **facts)
    symbols *= 1 + len(symbols) % 2
    positions = [[1.6 * (i % 2), 1.6 * (i % 2), 1.6 * i] for i in range(len(symbols))]
    return phase(Atoms(symbols, positions, cell=[3.2, 3.2, 1.6 * len(symbols)], pbc=True), energy_per_atom, **facts)


def results_of(*phases, **more):
    elements = sorted({symbol for item in phases for symbol in item.atoms.symbols})
    return Results(elements=tuple(elements), phases=phases, **more)


def campaign(**facts):
    usual = {"uuid": name_of(facts), "lattice": "bcc", "relaxer": "Random pair interactions"}
    return CampaignFacts(**{**usual, "fingerprint": {"code": "test", "functional": "pairs"}, **facts})


def _pair_energy(atoms, elements, couplings):
    kinds = np.array([elements.index(symbol) for symbol in atoms.symbols])
    shifts = np.mgrid[-2:3, -2:3, -2:3].reshape(3, -1).T @ atoms.cell.array
    distances = np.linalg.norm(get_distances(atoms.positions)[0][:, :, None] + shifts, axis=-1)
    shells = [np.exp(-(((distances - radius) / 0.25) ** 2)).sum(axis=2) for radius in (2.7, 3.2, 4.5)]
    return float((couplings[:, kinds][:, :, kinds] * shells).sum() - (8.0 + kinds).sum())


def made_up_results(lattice, *, cells=4, extra=0, largest=16, seed=0):
    """Every ordering to `cells` cells and `extra` random larger ones, as a finished campaign would hold them."""
    if isinstance(lattice, str):
        lattice = named_lattice("bcc", lattice.split(), 3.2)
    rng = np.random.default_rng(seed)
    orderings = [o for size in range(1, cells + 1) for o in enumerate_orderings(lattice, size)]
    larger = [random_ordering(lattice, rng, int(rng.integers(cells + 1, largest + 1))) for _ in range(extra)]
    orderings = list(dict.fromkeys(orderings + canonical_many(lattice, larger)))
    orderings = [o for o, counts in zip(orderings, element_counts(lattice, orderings), strict=True) if counts.any()]
    size = len(lattice.elements)
    couplings = rng.normal([[[-0.012]], [[-0.006]], [[0]]], [[[0.003]], [[0.003]], [[0.0005]]], (3, size, size))
    couplings = (couplings + couplings.transpose(0, 2, 1)) * (1 - np.eye(size))
    first = sum(ordering.ncells == 1 for ordering in orderings)
    order = [*range(first), *(first + rng.permutation(len(orderings) - first)).tolist()]
    owner = campaign(lattice=lattice.name or "lattice", label=f"made up, seed {seed}", settings={"seed": seed})
    phases = []
    for position, ordering in enumerate(orderings[i] for i in order):
        start = to_atoms(lattice, ordering)
        number = 0 if position < first else 1 + (position - first) // BATCH
        energy = _pair_energy(start, lattice.elements, couplings) / len(start) + rng.normal(0, 0.0005)
        guess = {"predicted": energy + rng.normal(0, 0.03 / number), "std": 0.03 / number} if number else {}
        relaxed = start.copy()
        relaxed.set_cell(start.cell * 1.01, scale_atoms=True)
        where = {"lattice": owner.lattice, "key": ordering.key, "campaign": owner.uuid, "round": number}
        phases.append(phase(relaxed, energy, start_atoms=start, method="sweep" if number else "", **where, **guess))
    shared = {"train_rmse": 0.001, "candidates": 100, "exhaustive_up_to": 8}
    rounds = tuple(
        RoundFacts(number=n, training_size=first + BATCH * (n - 1), cv_rmse=0.03 / n, **shared)
        for n in range(1, phases[-1].round + 1)
    )
    owner = replace(owner, rounds=rounds, max_atoms=largest, stop_reason="budget", potential=POTENTIAL)
    failed = failure("did not converge in 500 steps", start=name_of("failed"), round=1)
    return Results(
        elements=lattice.elements, phases=tuple(phases), failures=(failed,), campaigns=(owner,), lattice=lattice
    )
