"""What every potential offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.terms import Terms
from aiida_csplattice.potentials.uncertainty import Uncertainty

_CHUNK = 2048  # orderings whose features are in memory at once


@dataclass(frozen=True, eq=False)
class Posterior:
    """Beliefs about N energies, in eV/atom: a draw is ``mean + factor @ z + noise * eps``, z and eps standard normal.

    `factor` (N, r) is what more data would settle, and `noise` (N,) what the potential's form cannot express.
    """

    mean: np.ndarray
    factor: np.ndarray
    noise: np.ndarray

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of each energy, from both causes."""
        return np.sqrt(np.einsum("nr,nr->n", self.factor, self.factor) + self.noise**2)


@dataclass(frozen=True)
class FitQuality:
    """How well a potential fits its data, in eV/atom. `cv_rmse` is None when no structure can be left out."""

    n_structures: int = 0
    train_rmse: float = 0.0
    cv_rmse: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Potential(ABC):
    """The energy of any ordering of a lattice. One that was not fitted here has no `uncertainty`: its stds are 0."""

    kind: ClassVar[str]
    uncertainty: Uncertainty | None = field(default=None, kw_only=True, repr=False)
    quality: FitQuality = field(default=FitQuality(), kw_only=True)

    @property
    @abstractmethod
    def lattice(self) -> Lattice:
        """The lattice that orderings refer to."""

    @property
    @abstractmethod
    def description(self) -> str:
        """One line for people: the model and its size."""

    @abstractmethod
    def terms(self) -> Terms:
        """Return the potential as plain tables."""

    @abstractmethod
    def linearise(self, orderings: Sequence[Ordering]) -> tuple[np.ndarray, np.ndarray]:
        """Return the energies per primitive cell (N,), and their derivatives by the parameters (N, P)."""

    @abstractmethod
    def _shifted(self, step: np.ndarray) -> "Potential":
        """Return the potential whose energies are higher by ``derivatives @ step``, with no uncertainty."""

    @abstractmethod
    def model_entries(self) -> dict[str, Any]:
        """Return the entries of the stored form that belong to this kind of potential."""

    def energies(self, orderings: Sequence[Ordering]) -> np.ndarray:
        """Return the energy in eV of each ordering's cell."""
        energies = np.empty(len(orderings))
        for rows in _chunks(len(orderings)):
            energies[rows] = self.linearise(orderings[rows])[0]
        return energies * [ordering.ncells for ordering in orderings]

    def stds(self, orderings: Sequence[Ordering]) -> np.ndarray:
        """Return the standard deviation in eV of each of `energies`."""
        stds = np.empty(len(orderings))
        for rows in _chunks(len(orderings)):
            stds[rows] = self.posterior(orderings[rows]).std
        return stds * self.atom_counts(orderings)

    def posterior(self, orderings: Sequence[Ordering]) -> Posterior:
        """Return the joint distribution of the orderings' energies per atom."""
        count, known = len(orderings), self.uncertainty
        mean, factor = np.empty(count), np.empty((count, known.factor.shape[1] if known else 0))
        for rows in _chunks(count):
            mean[rows], derivatives = self.linearise(orderings[rows])
            if known:
                factor[rows] = derivatives @ known.factor
        noise = known.noise.stds(self.lattice, orderings, mean) if known else np.zeros(count)
        per_atom = np.array([ordering.ncells for ordering in orderings]) / self.atom_counts(orderings)
        factor *= per_atom[:, None]
        return Posterior(mean * per_atom, factor, noise * per_atom)

    def sample(self, rng: np.random.Generator) -> "Potential":
        """Return a potential drawn from the posterior: one that the data allow about as well as this one."""
        if self.uncertainty is None:
            return self
        return self._shifted(self.uncertainty.factor @ rng.standard_normal(self.uncertainty.factor.shape[1]))

    def to_dict(self) -> dict[str, Any]:
        """Return the potential as plain JSON values; `stored.potential_from_dict` undoes it."""
        return {
            "format_version": 1,
            "kind": self.kind,
            "quality": {
                "n_structures": self.quality.n_structures,
                "train_rmse_eV": self.quality.train_rmse,
                "cv_rmse_eV": self.quality.cv_rmse,
                "warnings": list(self.quality.warnings),
            },
            "lattice": self.lattice.to_dict(),
            **self.model_entries(),
            "uncertainty": self.uncertainty.to_dict() if self.uncertainty else None,
        }

    def atom_counts(self, orderings: Sequence[Ordering]) -> np.ndarray:
        """Return the number of atoms in each cell. The empty crystal counts as one, to have an energy per atom."""
        return np.maximum(element_counts(self.lattice, orderings).sum(axis=1), 1)


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))
