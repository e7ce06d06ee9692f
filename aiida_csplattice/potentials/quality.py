"""How well a potential fits its data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.scope import Scope
from aiida_csplattice.potentials.values import checked_energies, checked_number, keyed


@dataclass(frozen=True)
class GuideQuality:
    """What a guide of `n_energies` was worth.

    `weight` is the probability, given the data, that it helps at all. If it does, the fitted energies are `slope`
    times the guide's, plus a correction. The cross-validated errors with and without it are in eV/atom.
    """

    n_energies: int
    weight: float
    slope: float
    slope_std: float
    cv_rmse_with: float | None
    cv_rmse_without: float | None

    @property
    def summary(self) -> str:
        """The figures as a sentence or two."""
        text = f"The guide ({self.n_energies} energies) has a weight of {self.weight:.0%}"
        text += f" and a slope of {self.slope:.2f} ± {self.slope_std:.2f}."
        if self.cv_rmse_with is not None and self.cv_rmse_without is not None:
            text += (
                f" The cross-validated RMSE is {1000 * self.cv_rmse_with:.1f} meV/atom with it"
                f" and {1000 * self.cv_rmse_without:.1f} without."
            )
        return text

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {f"{name}_eV" if name.startswith("cv_") else name: value for name, value in vars(self).items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Undo `to_dict`, raising `ValueError` for what is no number."""
        count, weight, slope, std = (
            checked_number(stored, key) for key in ("n_energies", "weight", "slope", "slope_std")
        )
        errors = _optional(stored, "cv_rmse_with_eV"), _optional(stored, "cv_rmse_without_eV")
        return cls(int(count), weight, slope, std, *errors)


@dataclass(frozen=True)
class Suspect:
    """A training energy that the other structures contradict, so that the fit did not follow it.

    It may be a faulty calculation or a real surprise. Only a new calculation can tell which.

    Attributes:
        ordering: The structure, in canonical form.
        energy: The energy that was given, in eV/atom.
        offset: That energy less the one that the potential predicts, in eV/atom. It is negative if the energy is low.
    """

    ordering: Ordering
    energy: float
    offset: float

    @property
    def key(self) -> str:
        """The ordering's key, as records and files have it."""
        return self.ordering.key


@dataclass(frozen=True)
class FitQuality:
    """How well a potential fits its data. Energies are in eV/atom.

    Attributes:
        n_structures: The distinct orderings that were fitted, without the suspects.
        train_rmse: The error on those.
        cv_rmse: The error on each when it is left out, or None if too few can be.
        warnings: Sentences that a user should read before trusting the potential.
        guide: What a guide was worth, if there was one.
        contradicted: The known energies of the orderings that the potential puts on the wrong side of the hull.
        suspects: The energies that were left out of the fit, the furthest off first.
        regular_solution_rmse: The `cv_rmse` of a regular solution, which knows only the composition.
        scope: The kinds of structure that were fitted. Files of releases before 0.3.0 lack it.
    """

    n_structures: int = 0
    train_rmse: float = 0.0
    cv_rmse: float | None = None
    warnings: tuple[str, ...] = ()
    guide: GuideQuality | None = None
    contradicted: Mapping[Ordering, float] = field(default_factory=dict, repr=False)
    suspects: tuple[Suspect, ...] = ()
    regular_solution_rmse: float | None = None
    scope: Scope | None = field(default=None, repr=False)

    @property
    def summary(self) -> list[str]:
        """The errors and the worth of any guide, as sentences; none for a potential that was not fitted here."""
        if not self.n_structures:
            return []
        errors = ", too few to test the fit."
        if self.cv_rmse is not None:
            train, tested = 1000 * self.train_rmse, 1000 * self.cv_rmse
            errors = f": RMSE {train:.2f} meV/atom in training and {tested:.2f} cross-validated."
        fitted = f"Fitted to {self.n_structures} structure{'s' * (self.n_structures > 1)}{errors}"
        return [fitted, *([self.guide.summary] if self.guide else [])]

    def to_dict(self) -> dict[str, Any]:
        """Return plain JSON values."""
        baseline = self.regular_solution_rmse
        return {
            "n_structures": self.n_structures,
            "train_rmse_eV": self.train_rmse,
            "cv_rmse_eV": self.cv_rmse,
            "warnings": list(self.warnings),
            **({"guide": self.guide.to_dict()} if self.guide else {}),
            **({"contradicted_eV": keyed(self.contradicted)} if self.contradicted else {}),
            **({"suspects": [_stored_suspect(suspect) for suspect in self.suspects]} if self.suspects else {}),
            **({} if baseline is None else {"regular_solution_rmse_eV": baseline}),
            **({"scope": self.scope.to_dict()} if self.scope else {}),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], lattice: Lattice) -> Self:
        """Undo `to_dict`, raising `ValueError` for what makes no sense."""
        return cls(
            int(checked_number(stored, "n_structures")),
            checked_number(stored, "train_rmse_eV"),
            _optional(stored, "cv_rmse_eV"),
            tuple(map(str, stored["warnings"])),
            GuideQuality.from_dict(stored["guide"]) if "guide" in stored else None,
            checked_energies(lattice, stored.get("contradicted_eV", {})),
            tuple(_read_suspect(entry, lattice) for entry in stored.get("suspects", ())),
            _optional(stored, "regular_solution_rmse_eV") if "regular_solution_rmse_eV" in stored else None,
            Scope.from_dict(stored["scope"], lattice) if "scope" in stored else None,
        )


def _stored_suspect(suspect: Suspect) -> dict[str, Any]:
    return {"key": suspect.key, "energy_eV": suspect.energy, "offset_eV": suspect.offset}


def _read_suspect(stored: Mapping[str, Any], lattice: Lattice) -> Suspect:
    ((ordering, energy),) = checked_energies(lattice, {stored["key"]: stored["energy_eV"]}).items()
    return Suspect(ordering, energy, checked_number(stored, "offset_eV"))


def _optional(stored: Mapping[str, Any], name: str) -> float | None:
    return None if stored[name] is None else checked_number(stored, name)
