"""What a user should know about a fit before trusting it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.advice import listed
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.quality import FitQuality, Suspect
from aiida_csplattice.potentials.settings import FitSettings

CONTRADICTION = 2e-3  # eV/atom; the accuracy to which a campaign promises its hull
DISAGREEMENT = 0.01  # eV/atom between two energies of one ordering: more than k-meshes and relaxations explain
_NAMED = 3  # structures that a warning names
_CONTRADICT = "The potential's ground states contradict its data."
# A fit is hardly better than a regular solution if it keeps this share of the error. That matters only if the error is
# large, in eV/atom, and it is known only from so many structures.
_HARDLY_BETTER = 0.8
_LARGE_ERROR = 0.01
_ENOUGH_TO_COMPARE = 15


def data_warnings(data: TrainingData, spreads: np.ndarray) -> Iterator[str]:
    """Warn of species that the data lack, and of orderings whose repeated energies have wide `spreads`."""
    absent = [data.lattice.elements[index] for index in np.flatnonzero(data.counts.sum(axis=0) == 0)]
    if absent:
        yield f"No training structure holds {', '.join(absent)}, so energies of structures that do are guesses."
    gaps = spreads * data.per_atom
    if (gaps > DISAGREEMENT).any():
        yield (
            "Some orderings come more than once, and the lowest energy of each was taken. They differ: "
            f"{_worst(data, gaps, DISAGREEMENT)}."
        )


def reach_warnings(quality: FitQuality) -> Iterator[str]:
    """Warn where a tested fit says less than its cross-validated error suggests."""
    scope, error, baseline = quality.scope, quality.cv_rmse, quality.regular_solution_rmse
    if scope is None or error is None:
        return
    species = sorted({name for mixture in scope.mixtures for name in mixture})
    if scope.has_only_binaries(species):
        yield (
            f"The data hold only binaries of {'-'.join(species)}. Energies of structures with three species or more "
            "are extrapolated, and the cross-validated RMSE does not test them."
        )
    if pairs := scope.never_together(species):
        yield f"No training structure mixes {listed(pairs, 'or')}, so those interactions are guesses."
    comparable = quality.n_structures >= _ENOUGH_TO_COMPARE and error > _LARGE_ERROR
    if comparable and baseline is not None and error > _HARDLY_BETTER * baseline:
        yield (
            f"The cross-validated RMSE of {1000 * error:.0f} meV/atom is {'hardly' if error < baseline else 'no'} "
            f"better than the {1000 * baseline:.0f} of a regular solution, which knows the composition alone. So the "
            "potential can barely tell the orderings of one composition apart. Check that the energies belong to their "
            "structures, share their settings and magnetic state, and come from cells that stayed near the lattice."
        )


def list_suspects(data: TrainingData, misses: np.ndarray, kept: np.ndarray) -> tuple[Suspect, ...]:
    """Return the structures that were not `kept`. The potential `misses` each by so much per primitive cell."""
    energies, offsets = data.targets * data.per_atom, -misses * data.per_atom
    rows = sorted(np.flatnonzero(~kept), key=lambda row: -abs(offsets[row]))
    return tuple(Suspect(data.orderings[row], float(energies[row]), float(offsets[row])) for row in rows)


def suspect_warnings(data: TrainingData, suspects: Sequence[Suspect]) -> Iterator[str]:
    """Name the suspects, with the side to which each is off."""
    if not suspects:
        return
    named = [
        f"{data.name(data.orderings.index(suspect.ordering))} is {1000 * abs(suspect.offset):.1f} meV/atom too "
        + ("low" if suspect.offset < 0 else "high")
        for suspect in suspects
    ]
    yield f"Suspect energies were left out of the fit and its RMSE, since the others contradict them: {listed(named)}."


@dataclass(frozen=True, eq=False)
class Contradictions:
    """By how much, in eV/atom, a potential has each structure on the wrong side of the hull of its `data`.

    The `false` ground states are stable in the potential alone, and the `lost` ones in the data alone. The `suspect`
    ones are lost too, but on purpose.
    """

    data: TrainingData
    false: np.ndarray
    lost: np.ndarray
    suspect: np.ndarray

    @classmethod
    def find(cls, data: TrainingData, potential: Potential, believed: np.ndarray) -> Self:
        """Compare the hulls of the structures `believed`, by what a search or Monte Carlo sees of the potential."""
        predicted = potential.without_guide().linearise(data.orderings)[0] * data.per_atom
        false, lost, suspect = np.zeros((3, len(data)))
        given, rows = data.rows(believed).hull, np.flatnonzero(believed)
        fitted = Hull(given.compositions, predicted[believed])
        for heights, stable, other in ((false, fitted.vertices, given), (lost, given.vertices, fitted)):
            heights[rows[stable]] = other.above(other.compositions[stable], other.energies[stable])

        # One suspect may hide another, so each is held against the hull of the believed structures alone.
        doubted = np.flatnonzero(~believed)
        energies = data.hull.energies[doubted]
        stable = ~(given.above(data.hull.compositions[doubted], energies) > 0)
        suspect[doubted] = stable * np.maximum(predicted[doubted] - energies, 0.0)
        return cls(data, false, lost, suspect)

    @property
    def energies(self) -> dict[Ordering, float]:
        """The data's energies in eV/atom of all these structures, by canonical ordering."""
        rows = np.flatnonzero(np.max([self.false, self.lost, self.suspect], axis=0) > CONTRADICTION)
        return {self.data.orderings[row]: float(self.data.hull.energies[row]) for row in rows}

    def warnings(self, settings: FitSettings) -> Iterator[str]:
        """Name the structures, and say what to do."""
        if self.suspect.any():
            names = [self.data.name(row) for row in np.argsort(-self.suspect)[: np.count_nonzero(self.suspect)]]
            yield (
                f"Suspects that would be ground states if their energies are right: {listed(names)}. The potential "
                "does not follow them, so calculate them again from a fresh start before you trust its hull."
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
