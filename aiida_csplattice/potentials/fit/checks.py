"""What a user should know about a fit before trusting it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.quality import Suspect
from aiida_csplattice.potentials.settings import FitSettings

CONTRADICTION = 2e-3  # eV/atom; the accuracy to which a campaign promises its hull
DISAGREEMENT = 0.01  # eV/atom between two energies of one ordering: more than k-meshes and relaxations explain
_NAMED = 3  # structures that a warning names
_CONTRADICT = "The potential's ground states contradict its data."


def data_warnings(data: TrainingData, spreads: np.ndarray) -> Iterator[str]:
    """Warn of species that the data lack, and of orderings whose repeated energies have wide `spreads`."""
    absent = [data.lattice.elements[index] for index in np.flatnonzero(data.counts.sum(axis=0) == 0)]
    if absent:
        yield f"No training structure holds {', '.join(absent)}, so energies of structures that do are guesses."
    gaps = spreads * data.per_atom
    if (gaps > DISAGREEMENT).any():
        yield f"Some orderings come more than once, with energies that differ: {_worst(data, gaps, DISAGREEMENT)}."


def list_suspects(data: TrainingData, misses: np.ndarray, kept: np.ndarray) -> tuple[Suspect, ...]:
    """Return the structures that were not `kept`. The potential `misses` each by so much per primitive cell."""
    energies, offsets = data.targets * data.per_atom, -misses * data.per_atom
    suspects = [
        Suspect(data.orderings[row], float(energies[row]), float(offsets[row])) for row in np.flatnonzero(~kept)
    ]
    return tuple(sorted(suspects, key=lambda suspect: -abs(suspect.offset)))


def outlier_warnings(data: TrainingData, misses: np.ndarray, kept: np.ndarray) -> Iterator[str]:
    """Warn of the structures that were not `kept`. The potential `misses` each by so much per primitive cell."""
    if not kept.all():
        worst = _worst(data, np.where(kept, 0.0, np.abs(misses) * data.per_atom), 0.0)
        yield f"Left out of the fit and its RMSE, as outliers that the other structures contradict: {worst}."


@dataclass(frozen=True, eq=False)
class Contradictions:
    """By how much, in eV/atom, a potential has each structure on the wrong side of the hull of its `data`.

    The `false` ground states are stable in the potential alone, and the `lost` ones in the data alone. The `absurd`
    ones are stable in the data but were left out as outliers.
    """

    data: TrainingData
    false: np.ndarray
    lost: np.ndarray
    absurd: np.ndarray

    @classmethod
    def find(cls, data: TrainingData, potential: Potential, kept: np.ndarray) -> Self:
        """Compare the hulls of the structures `kept`, by what a search or Monte Carlo sees of the potential."""
        predicted = potential.without_guide().linearise(data.orderings)[0] * data.per_atom
        false, lost, absurd = np.zeros((3, len(data)))
        outliers = np.intersect1d(data.hull.vertices, np.flatnonzero(~kept))
        absurd[outliers] = np.maximum(predicted - data.hull.energies, 0.0)[outliers]
        given, rows = data.rows(kept).hull, np.flatnonzero(kept)
        fitted = Hull(given.compositions, predicted[kept])
        for heights, stable, other in ((false, fitted.vertices, given), (lost, given.vertices, fitted)):
            heights[rows[stable]] = other.above(other.compositions[stable], other.energies[stable])
        return cls(data, false, lost, absurd)

    @property
    def energies(self) -> dict[Ordering, float]:
        """The data's energies in eV/atom of the false and the lost ground states, by canonical ordering."""
        rows = np.flatnonzero(np.maximum(self.false, self.lost) > CONTRADICTION)
        orderings = canonical_many(self.data.lattice, [self.data.orderings[row] for row in rows])
        return dict(zip(orderings, self.data.hull.energies[rows].tolist(), strict=True))

    def warnings(self, settings: FitSettings) -> Iterator[str]:
        """Name the structures, and say what to do."""
        if self.absurd.any():
            yield (
                f"{_CONTRADICT} Outliers that are stable in the data: {_worst(self.data, self.absurd, 0.0)}. "
                "Check that they were calculated like the others."
            )
        claims = [
            f"Structures {claim}: {_worst(self.data, heights, CONTRADICTION)}."
            for claim, heights in (
                ("stable in the potential but above the hull of the data", self.false),
                ("stable in the data but above the hull of the potential", self.lost),
            )
            if (heights > CONTRADICTION).any()
        ]
        if claims:
            yield " ".join([_CONTRADICT, *claims, _remedy(settings)])


def _remedy(settings: FitSettings) -> str:
    if settings.solver != "bayesian" or not settings.keep_ground_states:
        return "The default fit is constrained to keep them."
    if settings.cutoffs != "auto" or settings.model in ("lrp", "by_elements") or settings.largest_cluster < 5:
        return "Leave the model, the cutoffs and the largest cluster to the fit, which then widens the expansion."
    return (
        "No expansion within the limits keeps them at a fair error. Check whether they relaxed far from the lattice, "
        "add orderings like them, or give longer cutoffs; until then, go by their calculated energies."
    )


def _worst(data: TrainingData, sizes: np.ndarray, threshold: float) -> str:
    count = int(np.count_nonzero(sizes > threshold))
    worst = np.argsort(-np.nan_to_num(sizes), kind="stable")[: min(count, _NAMED)]
    named = ", ".join(f"{data.name(index)} by {1000 * sizes[index]:.1f} meV/atom" for index in worst)
    return named + (f", and {count - _NAMED} more" if count > _NAMED else "")
