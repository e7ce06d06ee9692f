"""Fitting a potential: the one way in."""

from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import FitQuality, Potential
from aiida_csplattice.potentials.checks import data_warnings, fit_warnings
from aiida_csplattice.potentials.fit_expansion import fit_bayesian, fit_least_squares
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.training import TrainingData


def fit(
    lattice: Lattice,
    orderings: Sequence[Ordering],
    energies: ArrayLike,
    settings: FitSettings | None = None,
    *,
    seed: int = 0,
) -> Potential:
    """Return the potential fitted to `orderings` and the `energies` in eV of their cells."""
    settings = settings or FitSettings()
    given = TrainingData.create(lattice, orderings, energies)
    data, spreads = given.merged()
    warnings = list(data_warnings(data, spreads))
    if settings.solver == "least_squares":
        data, fitted = given, fit_least_squares(given, settings)
    else:
        fitted = fit_bayesian(data, settings)
    predicted = fitted.potential.energies(data.orderings) / [ordering.ncells for ordering in data.orderings]
    warnings += fit_warnings(data, predicted, fitted.kept)
    quality = FitQuality(
        len(data), data.rmse(predicted - data.targets) or 0.0, data.rmse(fitted.errors), tuple(warnings)
    )
    return replace(fitted.potential, quality=quality)
