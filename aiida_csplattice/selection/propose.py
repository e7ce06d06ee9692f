"""The candidates of one round."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np
from scipy.special import ndtri

from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.search.run import search
from aiida_csplattice.search.settings import SearchSettings
from aiida_csplattice.search.sweep.cost import slowdown
from aiida_csplattice.selection.history import is_informed, known_orderings, spent_orderings
from aiida_csplattice.selection.prospects import hull_points
from aiida_csplattice.selection.settings import SelectionSettings
from aiida_csplattice.selection.space import (
    atom_fractions,
    binary_windows,
    mixing_species,
    random_orderings,
    small_orderings,
)
from aiida_csplattice.selection.window import window_widths

_FROM_MEAN = 1500  # candidates kept from the search of the potential itself
_FROM_DRAW = 300
_SEEDS = 300  # known orderings handed to a search, the closest to the hull
_DRAWS_SHARE = 0.5  # of the effort
_LAST_LOOK = 3.0  # times a round's effort, spent before a campaign stops on a search that was not exhaustive
_MOST_FOR_WIDTH = 4.0  # times the effort, for clusters beyond triplets
_HOPEFUL_STDS = 1.5  # or fewer where the confidence takes fewer, so that no stop is missed
_WINDOW_STDS = 3.0  # beyond which a candidate has one chance in a thousand
_WINDOW_LIMITS = (1.0, 25.0)  # meV/atom
_UNINFORMED_WINDOW = 1000.0  # meV/atom; the paper's rule then has something to take if its own window is empty
_ENOUGH = 100  # unrelaxed candidates, short of which random ones are added
_RANDOM_TRIES = 32  # compositions


def propose(
    potential: Potential,
    history: Sequence[Record],
    settings: SelectionSettings,
    *,
    max_atoms: int,
    composition: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    relaxed_by_guide: Sequence[Ordering] = (),
) -> Candidates:
    """Search for what `select` chooses from.

    The paper's rule gets its window of the potential's hull. The default rule also gets every small ordering, and the
    ground states of potentials drawn from the posterior: those are high in the mean but uncertain. The orderings
    `relaxed_by_guide` are always offered, since a guide's own energy may be far below the lattice model's.
    """
    began = perf_counter()
    proposal = _Proposal(potential, history, settings, max_atoms, composition, seed, threads)
    proposal.offer(relaxed_by_guide, "guide")
    found = proposal.in_window() if settings.rule == "window" else proposal.worth_weighing()
    return replace(found, seconds=perf_counter() - began)


def _effort_factor(lattice: Lattice) -> float:
    """Return how much more to search than for three species: a third for two, and eight times for six or more."""
    return (min(max(mixing_species(lattice), 2), 6) / 3) ** 3


class _Proposal:
    """Collects the results of several searches, with the method that found each ordering first."""

    def __init__(
        self,
        potential: Potential,
        history: Sequence[Record],
        settings: SelectionSettings,
        max_atoms: int,
        composition: str | None,
        seed: int,
        threads: int | None,
    ) -> None:
        self.potential, self.lattice, self.settings = potential, potential.lattice, settings
        self.window = CompositionWindow.parse(composition, self.lattice)
        self.base = SearchSettings(
            method=settings.search_method, max_atoms=max_atoms, composition=composition, threads=threads
        )
        self.rng = np.random.default_rng(seed)
        self.history, self.spent = history, spent_orderings(history)
        known, energies = hull_points(self.lattice, history, self.window)
        self.hull = Hull(known, energies) if len(known) else None
        self.seeds = self._lowest(self._admissible(known_orderings(history)))
        self.methods: dict[Ordering, str] = dict.fromkeys(self.seeds, "known")

    def in_window(self) -> Candidates:
        """Search the potential alone. Until it can be trusted, there must be something to relax."""
        width = float(window_widths(self.base.max_atoms, self.settings))
        informed = is_informed(self.lattice, self.history)
        if not informed:
            width = max(width, _UNINFORMED_WINDOW)
        main = self._search(self.potential, 1.0, width, _FROM_MEAN + len(self.spent))
        self._search_binaries(width)
        if not informed and self.spent.issuperset(self.methods):
            self._top_up()
        return self._gathered(main)

    def worth_weighing(self) -> Candidates:
        """Search the potential as widely as its errors ask, and draws from it; a small space is listed instead."""
        small, complete = small_orderings(self.lattice, max_atoms=self.base.max_atoms)
        if complete:
            self.offer(self._admissible(small), "enumerate")
            return self._gathered(Candidates((), np.empty(0), np.empty(0), (), exhaustive_up_to=self.base.max_atoms))
        draws = self.settings.search_draws if self.potential.uncertainty else 0
        width, keep = self._error_window(), _FROM_MEAN + len(self.spent)
        large = sum(len(cluster.sites) > 3 for cluster in self.potential.terms().clusters)
        share = (1 - _DRAWS_SHARE * (draws > 0)) * min(slowdown(large), _MOST_FOR_WIDTH)
        main = self._search(self.potential, share, width, keep)
        if main.exhaustive_up_to < self.base.max_atoms and self._about_to_stop(main):
            main = self._search(self.potential, max(_LAST_LOOK, 2 * share), width, keep)
        self._search_binaries(width)
        self.offer(self._admissible(small), "enumerate")
        for _ in range(draws):
            before = len(self.methods)
            self._search(self.potential.sample(self.rng), _DRAWS_SHARE / draws, 0.0, _FROM_DRAW)
            if len(self.methods) == before:  # the potential is sure enough for its own window to hold everything
                break
        self._top_up()
        return self._gathered(main)

    def _about_to_stop(self, found: Candidates) -> bool:
        """Whether nothing found is likely to lie further below the known hull than the tolerance."""
        if self.settings.tolerance_meV == 0:
            return False
        depths, stds = self._depths([ordering for ordering in found.orderings if ordering not in self.spent])
        hope = min(_HOPEFUL_STDS, ndtri(self.settings.confidence))
        return bool(np.all(depths + hope * stds <= self.settings.tolerance_meV))

    def _depths(self, orderings: Sequence[Ordering]) -> tuple[np.ndarray, np.ndarray]:
        """Return predicted depths below the known hull, NaN beyond its range, and their errors, in meV/atom."""
        posterior = self.potential.posterior(orderings)
        if self.hull is None:
            return np.full(len(orderings), np.nan), 1e3 * posterior.drawn_std
        return -1e3 * self.hull.above(
            atom_fractions(self.lattice, orderings)[0], posterior.mean
        ), 1e3 * posterior.drawn_std

    def _top_up(self) -> None:
        """Keep a campaign that has relaxed all the likely orderings going, until the space is really spent."""
        max_atoms = self.base.max_atoms
        if self._running_short():
            more = small_orderings(self.lattice, max_atoms=max_atoms, extra=len(self.spent))[0]
            self.offer(self._admissible(more), "enumerate")
        if self._running_short():
            random = random_orderings(self.lattice, self.window, self.rng, max_atoms=max_atoms, tries=_RANDOM_TRIES)
            self.offer(random, "random")

    def _search(
        self, potential: Potential, share: float, width: float, keep: int, part: str | None = None
    ) -> Candidates:
        changes: dict[str, object] = {"window_meV": width, "max_candidates": keep}
        changes["seed"], changes["composition"] = int(self.rng.integers(2**31)), part or self.base.composition
        if self.base.method == "grow":
            changes["runs"] = max(1, round(share * self.settings.search_runs))
        changes["effort"] = share * self.settings.search_effort * _effort_factor(self.lattice)
        found = search(potential, self.base.model_copy(update=changes), known=self.seeds)
        for ordering, method in zip(found.orderings, found.methods, strict=True):
            self.methods.setdefault(ordering, method)
        return found

    def _search_binaries(self, width: float) -> None:
        """Search each binary by itself if they come first, since a search of everything may rarely visit them."""
        binaries = binary_windows(self.lattice, self.window) if self.settings.binaries_first else {}
        parts = list(dict.fromkeys(binaries.values()))
        for part in parts if len(parts) > 1 else []:
            with suppress(InputError):  # the window holds no small enough cell of this binary
                self._search(
                    self.potential, 1 / len(parts), width, _FROM_DRAW + len(self.spent), part.to_text(self.lattice)
                )

    def _error_window(self) -> float:
        """Return a window in meV/atom that holds what could well lower the known hull.

        It allows for the potential's errors near the hull, for starts that failed or became something else, and for
        known orderings that the potential puts far too low, as when the fit leaves them out. All those stay on the
        potential's hull, and would hide what lies between the two.
        """
        depths, stds = self._depths(self.seeds)
        width = np.clip(_WINDOW_STDS * (np.quantile(stds, 0.75) if self.seeds else np.inf), *_WINDOW_LIMITS)
        unrealised = self._admissible(sorted(self.spent.difference(known_orderings(self.history))))
        return float(width + np.nanmax(np.append(self._depths(unrealised)[0], depths[depths > width]), initial=0.0))

    def _running_short(self) -> bool:
        return sum(ordering not in self.spent for ordering in self.methods) < _ENOUGH

    def offer(self, orderings: Iterable[Ordering], method: str) -> None:
        """Add candidates that no search has to find."""
        for ordering in orderings:
            self.methods.setdefault(ordering, method)

    def _admissible(self, orderings: Sequence[Ordering]) -> list[Ordering]:
        keep = self.window.admits(element_counts(self.lattice, orderings), self.base.max_atoms)
        return [ordering for ordering, kept in zip(orderings, keep, strict=True) if kept]

    def _ranked(self, orderings: Sequence[Ordering]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return energies per cell, heights above the orderings' own hull, and their order from the lowest."""
        compositions, natoms = atom_fractions(self.lattice, orderings)
        energies = self.potential.energies(orderings)
        heights = Hull(compositions, energies / natoms).above() if orderings else np.empty(0)
        return energies, heights, np.argsort(heights, kind="stable")

    def _lowest(self, orderings: Sequence[Ordering]) -> list[Ordering]:
        _, heights, order = self._ranked(orderings)
        return [orderings[index] for index in order[: max(_SEEDS, np.count_nonzero(heights == 0))]]

    def _gathered(self, main: Candidates) -> Candidates:
        orderings = self._admissible(list(self.methods))
        energies, heights, order = self._ranked(orderings)
        ranked = tuple(orderings[index] for index in order)
        methods = tuple(self.methods[ordering] for ordering in ranked)
        return replace(main, orderings=ranked, energies=energies[order], above_hull=heights[order], methods=methods)
