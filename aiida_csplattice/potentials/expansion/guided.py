"""A cluster expansion that also knows the energies of a cheaper calculation, the guide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.structures import energies_from
from aiida_csplattice.potentials.uncertainty import Noise
from aiida_csplattice.potentials.values import checked_energies, checked_number, checked_numbers, keyed


@dataclass(frozen=True, eq=False, repr=False)
class GuidedExpansion(ClusterExpansion):
    """With features X, the energy is ``X @ parameters``, and for an ordering whose guide energy g is known

        X @ (parameters - amendment) + slope * (g - X @ guide_parameters)

    per primitive cell. `guide_parameters` are the guide's own expansion. `amendment` is the error of that expansion as
    far as the fitted energies reveal it, and `guide_noise` the rest of it; neither applies where g is known.
    `guide_energies` are in eV/atom. The uncertainty is that of `parameters`, `slope` and `amendment`, in this order.
    """

    format_version: ClassVar[int] = 2
    guide_energies: Mapping[Ordering, float]
    guide_parameters: np.ndarray
    slope: float
    amendment: np.ndarray
    guide_noise: Noise

    @property
    def description(self) -> str:
        return f"guided {super().description}"

    def with_guide(self, more: Mapping[Ordering, float]) -> Self:
        return replace(self, guide_energies={**self.guide_energies, **checked_guide(self.lattice, more)})

    def without_guide(self) -> Self:
        return replace(self, guide_energies={})

    def linearise(self, orderings: Sequence[Ordering]) -> tuple[np.ndarray, np.ndarray]:
        energies, features = super().linearise(orderings)
        guide = energies_from(self.lattice, self.guide_energies, orderings)
        known = np.isfinite(guide)
        residuals = np.where(known, guide - features @ self.guide_parameters, 0.0)
        energies += self.slope * residuals - known * (features @ self.amendment)
        return energies, np.column_stack([features, residuals, features * -1.0 * known[:, None]])

    def _noise(self, orderings: Sequence[Ordering], energies: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        unknown = derivatives[:, self.space.size + 1] == 0  # the amendment's constant counts where g is known
        stand_in = derivatives[:, : self.space.size] @ self.guide_parameters
        own = super()._noise(orderings, energies, derivatives)
        return np.hypot(own, unknown * self.guide_noise.stds(self.lattice, orderings, stand_in))

    def shifted(self, step: np.ndarray) -> Self:
        own, slope, amendment = np.split(step, [self.space.size, self.space.size + 1])
        return replace(super().shifted(own), slope=self.slope + float(slope[0]), amendment=self.amendment + amendment)

    def sample(self, rng: np.random.Generator) -> Self:
        """Return a draw of the lattice model alone, which is what a search can use."""
        return super().sample(rng).without_guide()

    def model_entries(self) -> dict[str, Any]:
        guide = {
            "energies_eV": keyed(self.guide_energies),
            "parameters_eV": self.guide_parameters.tolist(),
            "slope": self.slope,
            "amendment_eV": self.amendment.tolist(),
            **self.guide_noise.to_dict(),
        }
        return {**super().model_entries(), "guide": guide}

    @classmethod
    def from_stored(cls, lattice: Lattice, stored: Mapping[str, Any]) -> Self:
        own, guide = ClusterExpansion.from_stored(lattice, stored), stored["guide"]
        return cls(
            own.space,
            own.parameters,
            checked_energies(lattice, guide["energies_eV"]),
            checked_numbers(guide["parameters_eV"], own.parameters.shape, "parameters_eV"),
            checked_number(guide, "slope"),
            checked_numbers(guide["amendment_eV"], own.parameters.shape, "amendment_eV"),
            Noise.from_dict(guide, lattice),
        )


def checked_guide(
    lattice: Lattice, guide: Mapping[Ordering, float], *, per_cell: bool = False
) -> dict[Ordering, float]:
    """Return a guide's energies in eV/atom by canonical ordering. Of a repeated ordering, the lowest counts."""
    if not isinstance(guide, Mapping) or not all(isinstance(key, Ordering) for key in guide):
        raise InputError("A guide maps orderings to energies in eV.")
    energies = np.array(list(guide.values()), dtype=float)
    if not np.isfinite(energies).all():
        raise InputError("An energy of the guide is not a finite number.")
    if per_cell:
        energies /= np.maximum(element_counts(lattice, list(guide)).sum(axis=1), 1)
    lowest: dict[Ordering, float] = {}
    for ordering, energy in zip(canonical_many(lattice, list(guide)), energies.tolist(), strict=True):
        lowest[ordering] = min(energy, lowest.get(ordering, energy))
    return lowest
