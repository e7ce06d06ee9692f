"""The fit with a guide: energies are a multiple of the guide's plus a correction, or else the guide is of no use.

Both hypotheses are fitted, and averaged by their evidence. So a bad guide loses its weight, and the narrow prior of
the correction goes with it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import expit

from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.guided import GuidedExpansion
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.expansion import Fitted, Solved, solve_expansion
from aiida_csplattice.potentials.fit.robust import ABSURD_ENERGY
from aiida_csplattice.potentials.fit.training import GuideColumns, TrainingData
from aiida_csplattice.potentials.quality import GuideQuality
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.structures import energies_from
from aiida_csplattice.potentials.uncertainty import Uncertainty

_NO_WEIGHT = 0.01  # below which a hypothesis is dropped
_OUTLIER_COST = 5.0  # in log evidence: one energy in a hundred lies anywhere within an eV or two
_SAME_SLOPE = 0.2  # relative change, below which the errors of the guide's expansion need no rescaling


@dataclass(frozen=True, eq=False)
class GuidedFit:
    """The `guided` fit, which has this `weight`, and the `plain` one."""

    guided: "_Guided"
    plain: Solved
    weight: float

    @classmethod
    def solve(cls, data: TrainingData, guide: Mapping[Ordering, float], settings: FitSettings) -> "GuidedFit":
        """Fit the data with the guide and without it."""
        plain = solve_expansion(data, settings)
        expansion, outliers = _guide_expansion(data.lattice, tuple(sorted(guide.items())), settings)
        # One of the guide's own outliers would decide the slope alone. Elsewhere it is worth a look, unless absurd.
        fitted, absurd = set(data.orderings), ABSURD_ENERGY * len(data.lattice.active)
        doubted = {ordering for ordering, miss in outliers.items() if ordering in fitted or miss > absurd}
        guide = {ordering: energy for ordering, energy in guide.items() if ordering not in doubted}
        guided = _Guided.solve(data, guide, expansion, settings, 1.0)
        # An energy that only the guide contradicts is the guide's fault.
        faults = {data.orderings[row] for row in np.flatnonzero(plain.kept & ~guided.solved.kept)}.intersection(guide)
        if faults or (guided.stands_in and abs(abs(guided.residual_slope) - 1) > _SAME_SLOPE):
            trusted = {ordering: energy for ordering, energy in guide.items() if ordering not in faults}
            guided = _Guided.solve(data, trusted, expansion, settings, abs(guided.residual_slope))
        lost = len(faults) + plain.kept.sum() - guided.solved.kept.sum()
        weight = float(expit(guided.solved.solution.score - plain.solution.score - _OUTLIER_COST * lost))
        return cls(guided, plain, weight if _NO_WEIGHT < weight < 1 - _NO_WEIGHT else float(round(weight)))

    @property
    def space(self) -> ClusterSpace:
        """The clusters of the potential."""
        if self.weight == 0:
            return self.plain.space
        space = self.guided.solved.space.joined(self.guided.expansion.space)
        return space if self.weight == 1 else space.joined(self.plain.space)

    def quality(self, data: TrainingData, n_energies: int) -> GuideQuality:
        """Return what the guide was worth."""
        errors = data.cv_rmse(self.guided.solved.left_out[0]), data.cv_rmse(self.plain.left_out[0])
        return GuideQuality(n_energies, self.weight, *self.guided.slope, *errors)

    def widened(self, space: ClusterSpace) -> "GuidedFit":
        """Return the fit with the orbits of `space` too."""
        guided = replace(self.guided, solved=self.guided.solved.widened(space)) if self.weight > 0 else self.guided
        return replace(self, guided=guided, plain=self.plain.widened(space) if self.weight < 1 else self.plain)

    def fitted(self) -> Fitted[ClusterExpansion]:
        """Return the average of the two."""
        if self.weight == 0:
            return self.plain.fitted()
        potential, solved = self.guided.potential(self.space), self.guided.solved
        if self.weight == 1:
            return Fitted(potential, solved.left_out[0], solved.left_out[1], solved.kept)
        errors, stds = self.weight * solved.left_out + (1 - self.weight) * self.plain.left_out
        potential = _averaged(potential, self.plain.fitted().potential, self.weight)
        return Fitted(potential, errors, stds, solved.kept | self.plain.kept)


@lru_cache(maxsize=2)
def _guide_expansion(
    lattice: Lattice, guide: tuple[tuple[Ordering, float], ...], settings: FitSettings
) -> tuple[ClusterExpansion, dict[Ordering, float]]:
    """Fit the guide's own energies, and say by how much per primitive cell that misses each outlier.

    The expansion only stands in for those energies, so it is kept cheap to fit and to search.
    """
    largest = min(settings.largest_cluster, 3) if max(map(len, lattice.allowed)) > 2 else settings.largest_cluster
    orderings = [ordering for ordering, _ in guide]
    energies = element_counts(lattice, orderings).sum(axis=1) * [energy for _, energy in guide]
    data = TrainingData.create(lattice, orderings, energies)
    cheap = settings.model_copy(update={"largest_cluster": largest, "keep_ground_states": False})
    fitted = solve_expansion(data, cheap).fitted()
    outliers = data.rows(~fitted.kept)
    misses = np.abs(fitted.potential.linearise(outliers.orderings)[0] - outliers.targets)
    return fitted.potential, dict(zip(outliers.orderings, misses.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Guided:
    """The fit under the hypothesis that the guide helps.

    Its parameters are the correction, the slope less 1, the further slope of what the guide's `expansion` leaves over,
    and the amounts of each column of `seen`. These are the errors of that expansion which the data bear on, since it
    stands in for some of their guide energies; `unseen` are its other errors. Both are multiplied by `scale`.
    """

    solved: Solved
    guide: Mapping[Ordering, float]
    expansion: ClusterExpansion
    mixing: np.ndarray  # the parameters of `expansion`, less its energies of the elements
    seen: np.ndarray
    unseen: np.ndarray
    scale: float

    @classmethod
    def solve(
        cls,
        data: TrainingData,
        guide: Mapping[Ordering, float],
        expansion: ClusterExpansion,
        settings: FitSettings,
        scale: float,
    ) -> "_Guided":
        assert expansion.uncertainty is not None
        stand_in, features = expansion.linearise(data.orderings)
        residuals = energies_from(data.lattice, guide, data.orderings) - stand_in
        unknown, residuals = np.isnan(residuals), np.nan_to_num(residuals)
        flat = expansion.space.composition_parameters()
        mixing = expansion.parameters - flat @ np.linalg.lstsq(flat, expansion.parameters, rcond=None)[0]
        factor = expansion.uncertainty.factor
        turned = factor @ np.linalg.qr((features[unknown] @ factor).T, mode="complete").Q
        seen, unseen = np.split(turned, [min(unknown.sum(), len(factor))], axis=1)
        energies = features @ mixing + residuals
        columns = np.column_stack([energies, residuals, scale * unknown[:, None] * (features @ seen)])
        noise = scale * unknown * expansion.uncertainty.noise.stds(data.lattice, data.orderings, stand_in)
        solved = solve_expansion(replace(data, guide=GuideColumns(columns, noise**2)), settings)
        return cls(solved, guide, expansion, mixing, seen, unseen, scale)

    @property
    def stands_in(self) -> bool:
        return bool(self.seen.size)

    @property
    def slope(self) -> tuple[float, float]:
        """The slope and its standard deviation."""
        row = self.solved.space.size
        return 1 + float(self.solved.parameters[row]), float(np.linalg.norm(self.solved.factor[row]))

    @property
    def residual_slope(self) -> float:
        """What multiplies the part of a guide energy that the guide's expansion does not express."""
        return 1 + float(self.solved.parameters[self.solved.space.size :][:2].sum())

    def potential(self, space: ClusterSpace) -> GuidedExpansion:
        """Return the potential in a `space` that holds both the correction and the guide's expansion."""
        assert self.expansion.uncertainty is not None
        solved, size, own = self.solved, space.size, self.solved.space.size
        places = space.places(self.expansion.space)
        transform = np.zeros((2 * size + 1, len(solved.parameters)))
        transform[space.places(solved.space), np.arange(own)] = 1.0
        transform[places, own] = self.mixing
        transform[size, own : own + 2] = 1.0
        transform[places, own + 2 :] = transform[size + 1 + places, own + 2 :] = self.scale * self.seen
        mean, factor = transform @ solved.parameters + transform[:, own], transform @ solved.factor
        square = mean[size] ** 2 + factor[size] @ factor[size]
        unseen = np.zeros((len(mean), self.unseen.shape[1]))
        unseen[places] = unseen[size + 1 + places] = np.sqrt(square) * self.unseen
        guide_parameters = np.zeros(size)
        guide_parameters[places] = self.expansion.parameters
        return GuidedExpansion(
            space,
            mean[:size],
            self.guide,
            guide_parameters,
            float(mean[size]),
            mean[size + 1 :],
            self.expansion.uncertainty.noise.scaled(square),
            uncertainty=Uncertainty.create(np.column_stack([factor, unseen]), solved.noise),
        )


def _averaged(guided: GuidedExpansion, plain: ClusterExpansion, weight: float) -> GuidedExpansion:
    """Return the potential with the mean and the covariance of a mixture in which `guided` has this `weight`."""
    assert guided.uncertainty is not None
    assert plain.uncertainty is not None
    places, rest = guided.space.places(plain.space), 1 - weight
    gap = -np.concatenate([guided.parameters, [guided.slope], guided.amendment])
    gap[places] += plain.parameters
    other = np.zeros((len(gap), len(places)))
    other[places] = plain.uncertainty.factor
    factor = np.column_stack(
        [np.sqrt(weight) * guided.uncertainty.factor, np.sqrt(rest) * other, np.sqrt(weight * rest) * gap]
    )
    noise = plain.uncertainty.noise
    noise = replace(noise, weights=weight * guided.uncertainty.noise.weights + rest * noise.weights)
    return replace(
        guided.shifted(rest * gap),
        guide_noise=guided.guide_noise.scaled(weight),
        uncertainty=Uncertainty.create(factor, noise),
    )
