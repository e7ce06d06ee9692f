"""Special quasirandom structures, by annealing in many supercells.

The objective is that of van de Walle et al. (Calphad 42, 13, 2013): the sum of the correlations' distances from those
of the random alloy, less the radius in Å to which the pairs match exactly.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.sites import shell_radii
from aiida_csplattice.lattice.supercells import Hnf, distinct_supercells, hermite, hnf_matrix, site_indices
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.clusters.orbits import Orbit
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.search.compiling import bare_kernel
from aiida_csplattice.search.streams import draw, new_stream
from aiida_csplattice.thermo import supercells
from aiida_csplattice.thermo.cell import Cell
from aiida_csplattice.thermo.energies import MEV, Zero, cautions, check_determined, random_energy
from aiida_csplattice.thermo.mixture import Mixture
from aiida_csplattice.thermo.model import Model
from aiida_csplattice.thermo.sampling import Sampler
from aiida_csplattice.thermo.settings import SqsSettings
from aiida_csplattice.thermo.states import random_alloy

_SHELLS = (6, 2)  # pairs and triplets this far count a little, even where the potential does not reach
_BEYOND = 0.2
_ROUNDS = (200, 32, 8)  # supercells that are annealed in turn, each round with the same work
_WORK = 6e8  # changes of a correlation by one cluster, in a round
_EXACT = 1e-5
_ALL_SHAPES = 64  # primitive cells


class Targets(NamedTuple):
    """Correlations to match. Row r of `values` is what a cluster with the code r adds to those of its orbit."""

    values: np.ndarray
    spans: np.ndarray  #: (orbit, 2) its first correlation, and their number
    wanted: np.ndarray
    weights: np.ndarray
    rewards: np.ndarray  #: for matching this correlation and all the pairs before it; negative if it is no pair


@bare_kernel
def _anneal(
    t: Targets,
    entries: np.ndarray,
    first: np.ndarray,
    codes: np.ndarray,
    partners: np.ndarray,
    labels: np.ndarray,
    errors: np.ndarray,
    temperatures: np.ndarray,
    steps: int,
    stream: np.ndarray,
) -> float:
    """Return the least objective, and leave its labels in ``labels[1]`` and its errors in ``errors[2]``.

    `entries` from ``first[site]`` on are (cluster, the site's stride, orbit). `partners` are (site, first, count):
    the rows that it may swap with. ``errors[0]`` are the present ones, and ``errors[1]`` those of a trial.
    """
    now, best = math.inf, math.inf
    for step in range(steps * len(temperatures)):
        row = draw(stream, len(partners))
        a, b = partners[row, 0], partners[partners[row, 1] + draw(stream, partners[row, 2]), 0]
        change = (np.int64(labels[0, b]) - np.int64(labels[0, a])) * (step > 0)
        if change == 0 and step > 0:
            continue
        for n in range(len(t.wanted)):
            errors[1, n] = errors[0, n]
        for site, shift in ((a, change), (b, -change)):
            for entry in range(first[site], first[site + 1]):
                old, orbit = codes[entries[entry, 0]], entries[entry, 2]
                new = codes[entries[entry, 0]] = np.uint32(old + shift * entries[entry, 1])
                for n in range(t.spans[orbit, 1]):
                    errors[1, t.spans[orbit, 0] + n] += t.values[new, n] - t.values[old, n]
        trial, matched = 0.0, True
        for n in range(len(t.wanted)):
            matched &= t.rewards[n] < 0 or abs(errors[1, n]) < _EXACT
            trial += t.weights[n] * abs(errors[1, n]) - matched * max(t.rewards[n], 0.0)
        if trial - now > -temperatures[step // steps] * math.log((draw(stream, 1 << 31) + 0.5) / (1 << 31)):
            for site, shift in ((a, change), (b, -change)):
                for entry in range(first[site], first[site + 1]):
                    codes[entries[entry, 0]] -= shift * entries[entry, 1]
            continue
        now, labels[0, a], labels[0, b] = trial, labels[0, a] + change, labels[0, b] - change
        for n in range(len(t.wanted)):
            errors[0, n] = errors[1, n]
        if now < best - 1e-9:
            best = now
            for n in range(len(t.wanted)):
                errors[2, n] = errors[1, n]
            for n in range(labels.shape[1]):
                labels[1, n] = labels[0, n]
    return best


def _site_functions(site: tuple[str, ...], shares: np.ndarray) -> np.ndarray:
    """(label, function): the trigonometric basis of ATAT and icet, over the species present by atomic number."""
    present = sorted(np.flatnonzero(shares), key=lambda label: atomic_numbers.get(site[label], 0))
    functions, angles = np.zeros((len(site), len(site) - 1)), 2 * np.pi * np.arange(len(present)) / len(present)
    for n in range(len(present) - 1):
        functions[present, n] = -(np.sin if n % 2 else np.cos)((n // 2 + 1) * angles)
    return functions


class _Problem:
    def __init__(self, potential: Potential, mixture: Mixture, settings: SqsSettings, ncells: int) -> None:
        lattice, shares = potential.lattice, mixture.shares
        self.lattice, self.mixture, self.ncells = lattice, mixture, ncells
        radii = shell_radii(lattice, max(_SHELLS))
        own = getattr(getattr(potential, "space", None), "cutoffs", ()) or (radii[2], radii[0])
        full = settings.cutoffs or (*own, 0.0)[:2]
        self.cutoffs = settings.cutoffs or tuple(max(c, radii[n - 1]) for c, n in zip(full, _SHELLS, strict=True))
        self.orbits: list[Orbit] = []
        self.clusters, tables, wanted, weights, rewards, reached = [], [], [], [], [], 0.0
        for orbit in ClusterSpace.from_cutoffs(lattice, self.cutoffs).orbits:
            bases = orbit.clusters[0, :, 0]
            functions = [_site_functions(lattice.allowed[basis], shares[basis]) for basis in bases]
            means = [shares[basis, None, : len(each)] @ each for basis, each in zip(bases, functions, strict=True)]
            table, target = (orbit.expand(each).reshape(orbit.size, -1) for each in (functions, means))
            norms, used = orbit.products.reshape(orbit.size, -1).sum(axis=1), table.any(axis=1)
            if used.any():
                weight = 1.0 if orbit.order == 1 or orbit.diameter < full[orbit.order - 2] + 1e-3 else _BEYOND
                self.orbits.append(orbit)
                self.clusters.append((orbit.clusters, orbit.shape))
                tables.append((table.T / norms)[:, used] / (ncells * len(orbit.clusters)))
                wanted += (target[:, 0] / norms)[used].tolist()
                weights += [weight] * used.sum()
                rewards += [0.0 if orbit.order == 2 else -1.0] * used.sum()
                if orbit.order == 2:
                    rewards[-1], reached = weight * max(orbit.diameter / 2 - reached, 0), orbit.diameter / 2
        self.scale = float(np.linalg.norm(weights))
        for pair in lattice.exclusions:
            self.clusters.append((pair[None], (lattice.element_index.shape[1],) * 2))
            tables.append(np.outer(*(lattice.element_index[pair[:, 0]] >= 0)).reshape(-1, 1).astype(float))
            wanted, weights, rewards = [*wanted, 0.0], [*weights, 10.0], [*rewards, -1.0]
        sizes = np.array([table.shape[1] for table in tables])
        values = np.vstack([np.pad(table, ((0, 0), (0, sizes.max() - table.shape[1]))) for table in tables])
        spans = np.column_stack([np.cumsum(sizes) - sizes, sizes]).astype(np.uint32)
        self.targets = Targets(values, spans, *map(np.array, (wanted, weights, rewards)))
        self.offsets = np.cumsum([0, *map(len, tables)])
        self.start = mixture.filled(ncells, np.random.default_rng(0)).ravel()
        kinds = np.tile(lattice.sublattices, ncells)
        mobile = np.flatnonzero(np.tile((shares > 0).sum(axis=1) > 1, ncells))
        mobile = mobile[np.argsort(kinds[mobile], kind="stable")]
        low, high = (np.searchsorted(kinds[mobile], kinds[mobile], side) for side in ("left", "right"))
        self.partners = np.column_stack([mobile, low, high - low])

    def anneal(self, item: tuple[Hnf, float], rng: np.random.Generator) -> tuple[float, Ordering, np.ndarray]:
        """Return the best objective that so much work finds in a supercell, with its ordering and errors."""
        (hnf, work), t, labels, rows, codes = item, self.targets, self.start, [], []
        errors, count = np.tile(-t.wanted, (3, 1)), 0
        for orbit, (clusters, shape) in enumerate(self.clusters):
            sites = site_indices(hnf, self.lattice.nsites, clusters).reshape(-1, len(shape))
            strides = np.cumprod([1, *shape[:0:-1]])[::-1]
            codes.append(self.offsets[orbit] + labels[sites] @ strides)
            parts = np.broadcast_arrays(sites, count + np.arange(len(sites))[:, None], strides, orbit)
            rows.append(np.stack(parts, axis=-1).reshape(-1, 4))
            (begin, size), count = t.spans[orbit], count + len(sites)
            errors[:, begin : begin + size] += t.values[codes[-1], :size].sum(axis=0)
        entries = np.concatenate(rows)
        entries = entries[np.argsort(entries[:, 0], kind="stable")]
        first = np.searchsorted(entries[:, 0], np.arange(len(labels) + 1)).astype(np.uint32)
        price = 2 * (t.spans[entries[:, 3], 1] + 2).sum() / len(self.partners) + 2 * len(t.wanted)
        hottest = 3 * self.scale / len(self.partners)
        temperatures, both = np.geomspace(hottest, hottest / 20, 20), np.array([labels, labels])
        arrays = entries[:, 1:].astype(np.uint32), first, np.concatenate(codes).astype(np.uint32), self.partners
        steps = max(int(work / price / len(temperatures)), len(self.partners) // 4, 1)
        best = _anneal(t, *arrays, both, errors, temperatures, steps, new_stream(rng))
        return best, Ordering(hnf, both[1].tobytes()), errors[2]


def _supercells(potential: Potential, ncells: int) -> list[Hnf]:
    """Return supercells to try, the most compact first."""
    lattice, dimensions = potential.lattice, sum(potential.lattice.pbc)
    if ncells <= _ALL_SHAPES:
        found = distinct_supercells(lattice, ncells)
    else:
        found = tuple(map(hermite, supercells.shapes(ncells, dimensions, 2 * _ROUNDS[0])))
    shortest = {hnf: supercells.reduced(lattice, hnf_matrix(hnf), dimensions)[1].min().round(6) for hnf in found}
    return sorted(found, key=lambda hnf: -shortest[hnf])[: max(_ROUNDS[0] * min(_ALL_SHAPES, ncells) // ncells, 8)]


def _random(zero: Zero, mixture: Mixture, sampler: Sampler) -> tuple[float, float]:
    """Return the random alloy's mixing energy in eV/atom, and its error from the posterior."""
    potential, lattice, rng = zero.potential, mixture.lattice, sampler.rng
    sites = max(4000, 2 / mixture.shares[mixture.shares > 0].min())
    if lattice.excluded:  # sites are then not independent
        model = Model(potential, mixture.shares > 0)
        cell = Cell(model, supercells.multiple_of(model, model.axes, sites))
        run = random_alloy(sampler, cell, mixture, 400, rng)
        (ordering,), energy = cell.orderings(run.labels), run.energy * len(model.mobile)
        totals = element_counts(lattice, [ordering])[0] / ordering.ncells
    else:
        edge = math.ceil((sites / len(lattice.active)) ** (1 / sum(lattice.pbc)))
        hnf = (edge, 0, edge, 0, 0, edge if lattice.pbc[2] else 1)
        ordering = Ordering(hnf, mixture.filled(edge ** sum(lattice.pbc), rng).tobytes())
        energy, totals = random_energy(potential, mixture.shares), mixture.totals[:-1]
    return float((energy - zero.energy(totals)) / totals.sum()), zero.std([ordering])


class Designer:
    """Its `result` is the best structure, how well that matches, and the random alloy's mixing energy."""

    def __init__(self, potential: Potential, settings: SqsSettings, sampler: Sampler) -> None:
        mixture = Mixture(potential.lattice, settings.composition)
        check_determined(potential, mixture.totals[:-1], mixture.name)
        ncells = max(round(settings.atoms / mixture.atoms), 1)
        if not mixture.fits(ncells) or round(ncells * mixture.atoms) != settings.atoms:
            sizes = [round(n * mixture.atoms) for n in range(1, ncells + 1000) if mixture.fits(n)]
            nearest = " or ".join(map(str, sorted(sorted(sizes, key=lambda size: abs(size - settings.atoms))[:2])))
            hint = f"Try {nearest} atoms." if sizes else "Give a simpler composition."
            raise InputError(f"No cell of {settings.atoms} atoms has the composition {settings.composition}. {hint}")
        self.potential, self.settings, self.sampler = potential, settings, sampler
        self.problem = _Problem(potential, mixture, settings, ncells)

    def result(self) -> dict[str, Any]:
        potential, settings, sampler, problem = self.potential, self.settings, self.sampler, self.problem
        mixture, hnfs = problem.mixture, _supercells(potential, problem.ncells)
        found: list[tuple[float, Ordering, np.ndarray]] = []
        for number, most in enumerate(_ROUNDS, 1):
            items = [(hnf, _WORK / len(hnfs[:most])) for hnf in hnfs[:most]]
            found += filter(None, sampler.map(problem.anneal, items, number / len(_ROUNDS)))
            found.sort(key=lambda each: round(each[0], 7))
            hnfs = list(dict.fromkeys(ordering.hnf for _, ordering, _ in found))
        if not found:
            raise KeyboardInterrupt
        objective, ordering, errors = found[0]
        if not are_allowed(potential.lattice, [ordering])[0]:
            raise InputError(f"Found no cell of {mixture.name} in which no two atoms exclude each other.")
        zero, t = Zero(potential), problem.targets
        energy, std = _random(zero, mixture, sampler)
        orbits = [
            {
                "order": orbit.order,
                "diameter_A": orbit.diameter,
                "mismatch": float(np.abs(errors[at : at + size]).max()),
            }
            for orbit, (at, size) in zip(problem.orbits, t.spans, strict=False)
        ]
        pairs = [orbit for orbit in orbits if orbit["order"] == 2]
        first_miss = min((pair["diameter_A"] for pair in pairs if pair["mismatch"] > _EXACT), default=np.inf)
        return {
            "composition": mixture.name,
            "atoms": settings.atoms,
            "ordering": ordering.key,
            "energy_eV": float(potential.energies([ordering])[0]),
            "mixing_energy_meV": float(MEV * zero.posterior([ordering]).mean[0] / mixture.atoms),
            "random_energy_meV": MEV * energy,
            "random_std_meV": MEV * std,
            "objective": objective,
            "pairs_exact_to_A": max(
                (pair["diameter_A"] for pair in pairs if pair["diameter_A"] < first_miss), default=0.0
            ),
            "cutoffs_A": [float(cutoff) for cutoff in problem.cutoffs],
            "clusters": orbits,
            "interrupted": sampler.interrupted,
            "notes": cautions(potential, std),
        }
