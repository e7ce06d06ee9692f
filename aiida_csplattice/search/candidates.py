"""What a search found."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aiida_csplattice.errors import InputError, check_format_version
from aiida_csplattice.lattice.ordering import Ordering


@dataclass(frozen=True, eq=False)
class Candidates:
    """Distinct canonical `orderings`, lowest above the potential's hull first.

    `energies` are in eV per cell and `above_hull` in eV/atom. `methods` says what found each: ``sweep``, ``grow``,
    ``anneal``, or ``known`` for end members and orderings that the search was given. A campaign adds ``enumerate`` and
    ``random``. Every ordering of at most `exhaustive_up_to` atoms was covered, which is a statement about the potential
    and not about DFT. `truncated` says that the window held too many to keep, and the `notes` give details for people.
    """

    orderings: tuple[Ordering, ...]
    energies: np.ndarray
    above_hull: np.ndarray
    methods: tuple[str, ...]
    exhaustive_up_to: int = 0
    truncated: bool = False
    seconds: float = 0.0
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.orderings)

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return plain arrays, and the rest as JSON values."""
        names = sorted(set(self.methods))
        arrays: dict[str, np.ndarray] = {
            "supercells": np.array([ordering.hnf for ordering in self.orderings], dtype=np.int32).reshape(-1, 6),
            "site_counts": np.array([len(ordering.labels) for ordering in self.orderings], dtype=np.int32),
            "labels": np.frombuffer(b"".join(ordering.labels for ordering in self.orderings), dtype=np.uint8),
            "energies_eV": np.asarray(self.energies, dtype=float),
            "above_hull_eV_per_atom": np.asarray(self.above_hull, dtype=float),
            "methods": np.array([names.index(method) for method in self.methods], dtype=np.uint8),
        }
        meta = {
            "format_version": 1,
            "count": len(self),
            "method_names": names,
            "exhaustive_up_to": int(self.exhaustive_up_to),
            "truncated": bool(self.truncated),
            "seconds": float(self.seconds),
            "notes": list(self.notes),
        }
        return arrays, meta

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], meta: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`."""
        check_format_version(meta, "set of candidates")
        try:
            labels, ends = arrays["labels"].astype(np.uint8).tobytes(), np.cumsum(arrays["site_counts"]).tolist()
            cells = zip(arrays["supercells"].tolist(), [0, *ends][:-1], ends, strict=True)
            return cls(
                tuple(Ordering(tuple(hnf), labels[start:end]) for hnf, start, end in cells),
                np.array(arrays["energies_eV"]),
                np.array(arrays["above_hull_eV_per_atom"]),
                tuple(meta["method_names"][index] for index in arrays["methods"]),
                meta["exhaustive_up_to"],
                meta["truncated"],
                meta["seconds"],
                tuple(meta["notes"]),
            )
        except (KeyError, IndexError, ValueError) as error:
            raise InputError(f"The stored candidates are damaged: {error}.") from None
