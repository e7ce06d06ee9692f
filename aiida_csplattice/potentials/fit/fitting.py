"""Fitting a potential: the one way in."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.expansion.guided import checked_guide
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.checks import Contradictions, data_warnings, list_suspects, outlier_warnings
from aiida_csplattice.potentials.fit.expansion import Fitted, Solved, solve_expansion
from aiida_csplattice.potentials.fit.ground_states import keep_ground_states
from aiida_csplattice.potentials.fit.guided import GuidedFit
from aiida_csplattice.potentials.fit.least_squares import fit_least_squares
from aiida_csplattice.potentials.fit.low_rank import fit_low_rank
from aiida_csplattice.potentials.fit.ranges import wider_spaces
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.quality import FitQuality, GuideQuality
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.structures import Crystal

_MOST_ELEMENTS_FOR_EXPANSION = 3  # in the paper
_GOOD_ENOUGH = 5e-4  # eV/atom; DFT's own k-mesh errors are as large, so no other model is tried


def fit(
    lattice: Lattice,
    orderings: Sequence[Crystal],
    energies: ArrayLike,
    settings: FitSettings | None = None,
    *,
    seed: int = 0,
    guide: Mapping[Ordering, float] | None = None,
    trusted: Collection[Ordering] = (),
) -> Potential:
    """Return the potential fitted to `orderings`, or structures, and the `energies` in eV of their cells.

    `guide` has energies in eV/atom from a cheaper method, on any scale, for any orderings.
    The energies of the `trusted` orderings are confirmed, so they are never suspects.
    Its `quality` has the errors and any warnings. Only the low-rank potential depends on `seed`.
    """
    # Threads slow down matrices this small, and would make the last digits depend on their number.
    with _thread_pools().limit(limits=1, user_api="blas"):
        data = TrainingData.create(lattice, orderings, energies)
        data = replace(data, confirmed=frozenset(canonical_many(lattice, list(trusted))))
        return _fit(data, settings or FitSettings(), seed, checked_guide(lattice, guide or {}))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _fit(given: TrainingData, settings: FitSettings, seed: int, guide: Mapping[Ordering, float]) -> Potential:
    data, spreads = given.merged()
    warnings = list(data_warnings(data, spreads))
    model = _model(given.lattice, settings)
    fitted: Fitted[Potential]
    worth: GuideQuality | None = None
    if guide:
        if model == "lrp" or settings.solver == "least_squares":
            warnings.append("A fit with a guide is a Bayesian cluster expansion, whatever `model` and `solver` say.")
        both = GuidedFit.solve(data, guide, settings)
        fitted, worth = _chosen(data, _expansions(both, settings), settings), both.quality(data, len(guide))
    elif model != "lrp" and settings.solver == "least_squares":
        data, fitted = given, fit_least_squares(given, settings)
    else:
        fitted = _chosen(data, _unguided(data, model, settings, seed), settings)
    potential, kept = fitted.potential, fitted.kept
    misses = potential.linearise(data.orderings)[0] - data.targets
    contradictions = Contradictions.find(data, potential, kept)
    warnings += [*outlier_warnings(data, misses, kept), *contradictions.warnings(settings)]
    train_rmse, cv_rmse = data.rmse(np.where(kept, misses, np.nan)) or 0.0, data.cv_rmse(fitted.errors)
    suspects = list_suspects(data, misses, kept)
    quality = FitQuality(
        int(kept.sum()), train_rmse, cv_rmse, tuple(warnings), worth, contradictions.energies, suspects
    )
    return replace(potential, quality=quality)


def _model(lattice: Lattice, settings: FitSettings) -> str:
    if settings.model in ("ce", "lrp"):
        return settings.model
    if isinstance(settings.cutoffs, tuple):
        return "ce"
    if settings.model == "by_elements":
        return "ce" if len(lattice.elements) <= _MOST_ELEMENTS_FOR_EXPANSION else "lrp"
    return "auto"


def _chosen(data: TrainingData, fits: Iterator[Fitted[Potential]], settings: FitSettings) -> Fitted[Potential]:
    constrained = settings.keep_ground_states and settings.solver == "bayesian"
    return keep_ground_states(data, fits) if constrained else next(fits)


def _expansions(solved: Solved | GuidedFit, settings: FitSettings) -> Iterator[Fitted[ClusterExpansion]]:
    """Yield the likeliest expansion, and then ever wider ones unless the settings fix the range."""
    yield solved.fitted()
    for space in wider_spaces(solved.space, settings.largest_cluster) if settings.cutoffs == "auto" else ():
        solved = solved.widened(space)
        yield solved.fitted()


def _unguided(data: TrainingData, model: str, settings: FitSettings, seed: int) -> Iterator[Fitted[Potential]]:
    """Yield the best fit, and then others for as long as they are asked for."""
    if model == "lrp":
        # The expansion only lends its uncertainty, so it is kept to what the search finds cheap.
        settings = settings.model_copy(update={"cutoffs": "auto", "largest_cluster": 3})
    expansions = _expansions(solve_expansion(data, settings), settings)
    first = next(expansions)
    room = len(data) >= settings.compare_from and (data.rmse(first.errors) or 0.0) > _GOOD_ENOUGH
    wanted = model == "lrp" or (model == "auto" and room)
    if wanted and (low_rank := fit_low_rank(data, first, settings, seed=seed, compete=model == "auto")):
        yield low_rank
    if model != "lrp":
        yield first
        yield from expansions
