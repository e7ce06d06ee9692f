"""How sure a fitted potential is: the spread of its parameters, and the noise that they cannot express."""

from base64 import b64decode, b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice

# In eV per primitive cell. Far below what DFT resolves, and high enough to keep the fit well conditioned.
NOISE_FLOOR = 5e-6


def sublattices(lattice: Lattice) -> list[tuple[str, ...]]:
    """Return each distinct choice of species that the lattice's sites have, in the order of the sites."""
    return list(dict.fromkeys(lattice.allowed[basis] for basis in lattice.active))


def noise_components(lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
    """Return the columns whose weighted sum is the variance of the noise: 1, the mixings, and the mixings / ncells.

    A mixing is ``4 x_a x_b`` for two species of one sublattice. What a potential leaves out vanishes with the mixing,
    depends on which species mix, and partly averages out over a large cell.
    """
    ncells = np.array([ordering.ncells for ordering in orderings], dtype=np.int64)
    labels = np.frombuffer(b"".join(o.labels for o in orderings), dtype=np.uint8).reshape(-1, lattice.nsites)
    owner = np.repeat(np.arange(len(orderings)), ncells)[:, None]
    mixings = []
    for species in sublattices(lattice):
        members, size = [site == species for site in lattice.allowed], len(species)
        counts = np.bincount((owner * size + labels[:, members]).ravel(), minlength=len(orderings) * size)
        shares = counts.reshape(-1, size) / (ncells[:, None] * sum(members))
        mixings += [4 * shares[:, a] * shares[:, b] for a, b in combinations(range(size), 2)]
    return np.column_stack([np.ones(len(orderings)), *mixings, *[mixing / ncells for mixing in mixings]])


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The parameters' covariance is ``factor @ factor.T``; `noise_variances` (eV²) weigh the `noise_components`."""

    factor: np.ndarray
    noise_variances: np.ndarray

    @classmethod
    def create(cls, factor: np.ndarray, noise_variances: np.ndarray) -> Self:
        """Bring any factor to the lower-triangular, single-precision form that is stored, so storing loses nothing."""
        triangle = np.zeros((len(factor), len(factor)))
        triangle[:, : factor.shape[1]] = np.linalg.qr(factor.T, mode="r").T
        return cls(triangle.astype(np.float32).astype(float), noise_variances)

    def noise(self, lattice: Lattice, orderings: Sequence[Ordering]) -> np.ndarray:
        """Return the standard deviation of the noise in eV per primitive cell."""
        return np.sqrt(NOISE_FLOOR**2 + noise_components(lattice, orderings) @ self.noise_variances)

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values. The factor, which may have millions of entries, is packed as text."""
        packed = self.factor[np.tri(len(self.factor), dtype=bool)].astype("<f4").tobytes()
        return {"noise_variances_eV2": self.noise_variances.tolist(), "factor_base64": b64encode(packed).decode()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], lattice: Lattice, size: int) -> Self:
        """Undo `to_dict` for a potential of `size` parameters, raising `ValueError` for what does not fit it."""
        values = np.frombuffer(b64decode(stored["factor_base64"], validate=True), dtype="<f4")
        if len(values) != size * (size + 1) // 2 or not np.isfinite(values).all():
            raise ValueError(f"its uncertainty does not belong to its {size} parameters")
        variances = np.array(stored["noise_variances_eV2"], dtype=float)
        in_range = np.isfinite(variances) & (variances >= 0)
        if variances.shape != noise_components(lattice, []).shape[1:] or not in_range.all():
            raise ValueError("its noise variances do not belong to its lattice")
        factor = np.zeros((size, size))
        factor[np.tri(size, dtype=bool)] = values
        return cls(factor, variances)
