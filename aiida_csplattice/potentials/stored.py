"""Reading a potential back from plain JSON values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida_csplattice.errors import InputError, check_format_version
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import FitQuality, Potential
from aiida_csplattice.potentials.expansion import ClusterExpansion
from aiida_csplattice.potentials.uncertainty import Uncertainty
from aiida_csplattice.potentials.values import checked_numbers

_KINDS = {"ce": ClusterExpansion.from_stored}


def potential_from_dict(stored: Mapping[str, Any]) -> Potential:
    """Undo `Potential.to_dict`. Anything else is refused with an `InputError`."""
    if not isinstance(stored, Mapping):
        raise InputError("This is not a potential written by csplattice.")
    check_format_version(stored, "potential")
    try:
        return _rebuild(stored)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"The stored potential is damaged: it lacks {error}.") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"The stored potential is damaged: {error}.") from None


def _rebuild(stored: Mapping[str, Any]) -> Potential:
    if stored["kind"] not in _KINDS:
        raise InputError(f"This release knows no potential of kind {stored['kind']!r:.40}. Upgrade aiida-csplattice.")
    lattice = Lattice.from_dict(stored["lattice"])
    potential: Potential = _KINDS[stored["kind"]](lattice, stored)
    if stored["uncertainty"] is not None:
        size = potential.linearise([])[1].shape[1]
        potential = replace(potential, uncertainty=Uncertainty.from_dict(stored["uncertainty"], lattice, size))
    return replace(potential, quality=_quality(stored["quality"]))


def _quality(stored: Mapping[str, Any]) -> FitQuality:
    def number(name: str) -> float:
        return float(checked_numbers([stored[name]], (1,), name)[0])

    cv_rmse = None if stored["cv_rmse_eV"] is None else number("cv_rmse_eV")
    warnings = tuple(map(str, stored["warnings"]))
    return FitQuality(int(number("n_structures")), number("train_rmse_eV"), cv_rmse, warnings)
