"""States to begin from: the random alloy, the ground states side by side, and a first quick descent."""

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.thermo.cell import Cell
from aiida_csplattice.thermo.mixture import Mixture
from aiida_csplattice.thermo.model import FORBIDDEN, HOT
from aiida_csplattice.thermo.sampling import Run, Sampler

_MOST_SWEEPS = 20_000  # to clear the sites that exclude each other


def filled(
    sampler: Sampler,
    cell: Cell,
    mixture: Mixture,
    rng: np.random.Generator,
    phases: dict[Ordering, float] | None = None,
) -> np.ndarray:
    """Return allowed labels of the mixture's composition: random, or slabs of `phases` with these shares."""
    model, like = cell.model, None
    if phases:
        height = np.concatenate([(cell.points @ np.linalg.inv(cell.matrix))[:, 0] + n for n in range(cell.boxes)])
        slabs = np.split(
            np.argsort(height, kind="stable"), np.rint(np.cumsum([*phases.values()]) * cell.ncells).astype(int)
        )
        like = np.tile([kept[0] for kept in model.kept], (cell.ncells, 1)).astype(np.uint8)
        for ordering, rows in zip(phases, slabs, strict=False):
            own = cell.tiled(ordering).reshape(cell.ncells, -1)[rows]
            for n, basis in enumerate(model.mobile):
                like[rows, basis] = model.kept[basis][own[:, n]]
    whole = mixture.filled(cell.ncells, rng, like)
    labels = np.transpose([model.kept[basis].searchsorted(whole[:, basis]) for basis in model.mobile])
    labels, sweeps = labels.ravel().astype(np.uint8), 2
    while model.lattice.has_exclusions and not are_allowed(model.lattice, cell.orderings(labels)).all():
        if sweeps > _MOST_SWEEPS:
            raise InputError(f"Found no filling of {mixture.name} in which no two atoms exclude each other.")
        for cost in (4, 6, 9, 20):
            labels = sampler.run(cell, labels, cost / FORBIDDEN, sweeps, rng).labels
        sweeps *= 4
    return labels


def descend(
    sampler: Sampler, cell: Cell, labels: np.ndarray, betas: np.ndarray, sweeps: int, rng: np.random.Generator
) -> list[Run]:
    """Run at each of `betas` in turn, each run from the end of the one before."""
    runs = []
    for beta in betas:
        runs.append(sampler.run(cell, labels, beta, sweeps, rng))
        labels = runs[-1].labels
    return runs


def random_alloy(sampler: Sampler, cell: Cell, mixture: Mixture, sweeps: int, rng: np.random.Generator) -> Run:
    """Sample the allowed states at infinite temperature."""
    return sampler.run(cell, filled(sampler, cell, mixture, rng), HOT, sweeps, rng)


def energy_scale(run: Run) -> float:
    """Return the spread in eV of a site's energy in the random alloy, as it would be if that were not dilute."""
    cell = run.cell
    counts = [np.bincount(run.labels[cell.model.pools[cell.basis] == pool]) for pool in set(cell.model.pools)]
    mixing = max(2 * (1 - ((n / n.sum()) ** 2).sum()) for n in counts)
    return max(float(np.sqrt(run.energy_variance) / max(mixing, 1e-3)), 1e-4)
