"""Find a special quasirandom structure, by annealing in one supercell or in many."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from aiida_csplattice.cells.crystal import CellContent, DisorderedCrystal
from aiida_csplattice.cells.embedding import Embedding
from aiida_csplattice.cells.short_range import warren_cowley
from aiida_csplattice.cells.shuffling import no_room, swap_partners, with_room
from aiida_csplattice.cells.sqs.energies import SqsEnergies, sqs_energies
from aiida_csplattice.cells.sqs.kernel import BEST, EXACT, Clusters, anneal
from aiida_csplattice.cells.sqs.settings import MAX_SQS_ATOMS, SqsSettings
from aiida_csplattice.cells.sqs.targets import Targets
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.composition.filling import shuffled
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.given_supercell import checked_supercell
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercell_choice import cell_count, choose_supercell, ranked_supercells
from aiida_csplattice.lattice.supercells import distinct_supercells, hermite, hnf_matrix, site_indices
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.search.budget import Budget, available_cores
from aiida_csplattice.search.streams import new_stream

Progress = Callable[[float, float], None]

#: The most supercells in each round. The best of one round go on to the next, and every round has the same work.
_ROUNDS = (200, 32, 8)
#: The work of one nominal second, in changes of one correlation by one cluster.
_WORK = 1.2e9
#: The default effort in nominal seconds: where shapes compete, and for one supercell.
_EFFORT_OF_SHAPES, _EFFORT_OF_ONE = 1.5, 0.45
#: Up to this many mixing sites, a cell's shape decides how well it can match, and so all shapes compete.
_ALL_SHAPES = 48
#: The swaps that a run tries for each site at each temperature: at least, and before the work goes to a second run.
_LEAST_SWEEPS, _AMPLE_SWEEPS = 1, 40
#: A cell that is alone in its round gets at least this many, however large it is.
_SWEEPS_ALONE = 10
#: Runs in a round when the supercell is given, which threads can share.
_RUNS = 4
#: Runs of one supercell focus in turn on so many orbits of pairs beyond those that it has matched.
_FURTHER = (1, 1, 1, 0)
#: The temperature falls in so many steps by this factor. It starts at a few times the change that one swap makes.
_TEMPERATURES, _COOLING, _HOTTEST = 20, 25.0, 1.5
#: Sizes beyond the one asked for that are searched for one that holds the composition.
_SIZES_SEARCHED = 1000


@dataclass(frozen=True, eq=False)
class _Found:
    objective: float
    supercell: np.ndarray
    ordering: Ordering
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class _Run:
    """One annealing of a supercell, with so many `steps` at each temperature and its focus on so many `pairs`."""

    supercell: np.ndarray
    steps: int
    pairs: int
    rng: np.random.Generator


class SqsDesigner:
    """Checks what is asked for when it is made. `result` then does the work."""

    def __init__(
        self,
        crystal: DisorderedCrystal,
        settings: SqsSettings,
        potential: Potential | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.settings, self.potential, self.progress = settings, potential, progress
        self.content = _content(crystal, settings)
        if crystal.soft_exclusions and crystal.lattice.has_exclusions:
            supercell = settings.supercell or choose_supercell(crystal.lattice, self.content.ncells)
            self.content = with_room(self.content, hermite(supercell))
        occupancies = self.content.occupancies
        if not occupancies.mixing.any():
            raise InputError(f"A cell of {self.content.atoms} atoms is too small for anything to mix in it.")
        self.embedding = None if potential is None else Embedding.find(occupancies, potential.lattice)
        is_on_own_lattice = potential is not None and potential.lattice == crystal.lattice
        space = getattr(potential, "space", None) if is_on_own_lattice else None
        self.targets = Targets.create(
            occupancies,
            self.content.ncells,
            cutoffs=settings.cutoffs,
            own_cutoffs=space.cutoffs if space else (),
            aims=settings.sro,
        )
        self.partners = swap_partners(self.content)

    @classmethod
    def of_potential(cls, potential: Potential, settings: SqsSettings, progress: Progress | None = None) -> Self:
        """Return the designer for a composition on a potential's lattice."""
        if settings.composition is None:
            raise InputError("A potential has no occupancies. Give a composition, such as --composition Cu3Au.")
        return cls(
            DisorderedCrystal.of_composition(potential.lattice, settings.composition), settings, potential, progress
        )

    def result(self) -> dict[str, Any]:
        """Return the best structure and how well it matches, as JSON values. Ctrl-C gives the best so far."""
        content, rng = self.content, np.random.default_rng(self.settings.seed)
        best, interrupted = self._search(rng)
        if not are_allowed(content.lattice, [best.ordering])[0]:
            raise no_room(content)
        energies = SqsEnergies()
        if self.potential and self.embedding:
            energies = sqs_energies(self.potential, self.embedding, content, best.ordering, rng)
        clusters = [
            {
                "order": orbit.order,
                "diameter_A": orbit.diameter,
                "mismatch": float(np.abs(best.errors[at : at + n]).max()),
            }
            for orbit, (at, n) in zip(self.targets.orbits, self.targets.correlations.spans, strict=False)
        ]
        return {
            "composition": content.occupancies.name,
            "formula": content.formula,
            "atoms": content.atoms,
            "ordering": best.ordering.key,
            "supercell": best.supercell.tolist(),
            **asdict(energies),
            "objective": best.objective,
            "pairs_exact_to_A": _exact_reach([each for each in clusters if each["order"] == 2]),
            "cutoffs_A": list(self.targets.cutoffs),
            "clusters": clusters,
            "shells": self._shells(best.ordering),
            "occupancies": [asdict(site) for site in content.sites],
            "interrupted": interrupted,
            "notes": [*content.notes, *energies.notes],
        }

    def _shells(self, ordering: Ordering) -> list[dict[str, Any]]:
        """Each pair's short-range order in each shell, beside its target."""
        names, rows = self.content.occupancies.species, []
        for found in warren_cowley(self.content.occupancies, ordering, self.targets.shells):
            a, b = map(names.index, found.pair.split("-"))
            rows.append(asdict(found) | {"target": float(self.targets.alphas[found.shell - 1, a, b])})
        return rows

    def _search(self, rng: np.random.Generator) -> tuple[_Found, bool]:
        """Return the best of all rounds, and whether Ctrl-C ended them."""
        supercells, found = self._supercells(), list[_Found]()
        threads = Budget(self.settings.threads or available_cores())
        effort = self.settings.effort or (_EFFORT_OF_SHAPES if len(supercells) > 1 else _EFFORT_OF_ONE)
        swaps_a_round = effort * _WORK / len(_ROUNDS) / self._work_of_a_swap()
        with suppress(KeyboardInterrupt):
            for number, most in enumerate(_ROUNDS):
                runs = self._runs(supercells[:most], found, swaps_a_round, rng)
                for done, result in enumerate(threads.map(self._anneal, runs), start=1):
                    found.append(result)
                    if self.progress:
                        self.progress(number + done / len(runs), len(_ROUNDS))
                found.sort(key=lambda each: round(each.objective, 7))
                supercells = list({each.ordering.hnf: each.supercell for each in found}.values())
            return found[0], False
        if not found:
            raise KeyboardInterrupt
        return min(found, key=lambda each: round(each.objective, 7)), True

    def _supercells(self) -> list[np.ndarray]:
        """The supercells to try. Of two that match equally well, the earlier one is taken."""
        lattice, ncells = self.content.lattice, self.content.ncells
        if self.settings.supercell is not None:
            return [np.array(self.settings.supercell)]
        if len(self.partners) > _ALL_SHAPES:
            return [choose_supercell(lattice, ncells)]
        return ranked_supercells(lattice, ncells, among=list(map(hnf_matrix, distinct_supercells(lattice, ncells))))

    def _work_of_a_swap(self) -> float:
        terms, sites_in_a_cell = self.targets.terms, len(self.partners) / self.content.ncells
        updates = sum(term.clusters[..., 0].size * (len(term.wanted) + 2) for term in terms) / sites_in_a_cell
        return 2 * updates + 2 * len(self.targets.correlations.wanted)

    def _runs(
        self, supercells: list[np.ndarray], found: list[_Found], swaps: float, rng: np.random.Generator
    ) -> list[_Run]:
        """Share a round's swaps among the supercells. `found` is what the earlier rounds gave, the best first."""
        sites = len(self.partners)
        affordable = int(swaps / (_TEMPERATURES * _AMPLE_SWEEPS * sites))
        repeats = max(min(_RUNS, affordable) // len(supercells), 1)
        least = sites * (_SWEEPS_ALONE if len(supercells) == 1 else _LEAST_SWEEPS)
        steps = max(int(swaps / (_TEMPERATURES * repeats * len(supercells))), least)
        runs = []
        for supercell in supercells:
            earlier = [each for each in found if each.supercell is supercell]
            matched = self.targets.matched_pairs(earlier[0].errors) if earlier else 0
            for turn in range(len(earlier), len(earlier) + repeats):
                runs.append(_Run(supercell, steps, matched + _FURTHER[turn % len(_FURTHER)], rng.spawn(1)[0]))
        return runs

    def _anneal(self, run: _Run) -> _Found:
        content, targets, hnf = self.content, self.targets, hermite(run.supercell)
        start = shuffled(content.lattice, hnf, content.filling, run.rng, groups=content.given.groups)
        clusters, errors = _place_clusters(content.lattice, targets, start)
        focus = targets.focus(run.pairs)
        hottest, coldest = targets.scale(focus), targets.scale(targets.focus(0)) / _COOLING
        temperatures = np.geomspace(hottest, coldest, _TEMPERATURES) * _HOTTEST / len(self.partners)
        labels, errors = np.tile(start.array, (2, 1)), np.tile(errors, (3, 1))
        arrays = targets.correlations, focus, clusters, self.partners, labels, errors
        objective = anneal(*arrays, temperatures, run.steps, new_stream(run.rng))
        return _Found(objective, run.supercell, Ordering(hnf, labels[BEST].tobytes()), errors[BEST])


def _content(crystal: DisorderedCrystal, settings: SqsSettings) -> CellContent:
    """The content of the supercell that is given, or of a cell of so many atoms."""
    if settings.supercell is not None:
        content = crystal.in_cells(cell_count(checked_supercell(crystal.lattice, np.array(settings.supercell))))
        if content.atoms > MAX_SQS_ATOMS:
            raise InputError(f"The supercell has {content.atoms:,} atoms; the limit is {MAX_SQS_ATOMS:,}.")
        if settings.atoms not in (None, content.atoms):
            raise InputError(
                f"The supercell has {content.atoms} atoms, not {settings.atoms}. Give only one of the two."
            )
        return content
    if settings.atoms is None:
        raise InputError("Give the size of the cell, with --atoms or --supercell.")
    occupancies = crystal.occupancies
    ncells = max(round(settings.atoms / occupancies.atoms), 1)
    if settings.composition is None:  # measured occupancies seldom fit any cell exactly, and are rounded
        content = crystal.in_cells(ncells)
        if content.atoms != settings.atoms and not crystal.lattice.has_vacancies:
            raise InputError(
                f"The number of atoms must be a multiple of the primitive cell's {crystal.lattice.nsites}."
            )
        return content
    if not occupancies.fits(ncells) or round(ncells * occupancies.atoms) != settings.atoms:
        hint = _nearest_sizes(occupancies, settings.atoms, ncells)
        raise InputError(f"No cell of {settings.atoms} atoms has the composition {settings.composition}. {hint}")
    return crystal.in_cells(ncells)


def _nearest_sizes(occupancies: Occupancies, atoms: int, ncells: int) -> str:
    sizes = [round(n * occupancies.atoms) for n in range(1, ncells + _SIZES_SEARCHED) if occupancies.fits(n)]
    nearest = sorted(sorted(sizes, key=lambda size: abs(size - atoms))[:2])
    other = f"Try {' or '.join(map(str, nearest))} atoms" if sizes else "Give a simpler composition"
    return f"{other}, or give a --supercell, to which the composition is rounded."


def _place_clusters(lattice: Lattice, targets: Targets, ordering: Ordering) -> tuple[Clusters, np.ndarray]:
    """Return the clusters of an ordering's supercell, and the errors of its correlations."""
    correlations = targets.correlations
    errors, rows, codes = -correlations.wanted, [], []
    first_code = first_cluster = 0
    for number, term in enumerate(targets.terms):
        sites = site_indices(ordering.hnf, lattice.nsites, term.clusters).reshape(-1, len(term.shape))
        strides = np.cumprod([1, *term.shape[:0:-1]])[::-1]
        codes.append(first_code + ordering.array[sites] @ strides)
        cluster_numbers = first_cluster + np.arange(len(sites))[:, None]
        rows.append(np.stack(np.broadcast_arrays(sites, cluster_numbers, strides, number), axis=-1).reshape(-1, 4))
        begin, size = correlations.spans[number]
        errors[begin : begin + size] += correlations.values[codes[-1], :size].sum(axis=0)
        first_code, first_cluster = first_code + len(term.table), first_cluster + len(sites)
    entries = np.concatenate(rows)
    entries = entries[np.argsort(entries[:, 0], kind="stable")]
    first = np.searchsorted(entries[:, 0], np.arange(len(ordering.labels) + 1))
    return Clusters(*(array.astype(np.uint32) for array in (entries[:, 1:], first, np.concatenate(codes)))), errors


def _exact_reach(pairs: list[dict[str, Any]]) -> float:
    """The distance in Å up to which every pair matches."""
    first_miss = min((pair["diameter_A"] for pair in pairs if pair["mismatch"] > EXACT), default=np.inf)
    return max((pair["diameter_A"] for pair in pairs if pair["diameter_A"] < first_miss - 1e-6), default=0.0)
