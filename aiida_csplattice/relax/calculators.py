"""ASE calculators by name, and the relaxation of one start from each of its spin states."""

import pkgutil
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from aiida_csplattice.lattice.slabs import fix_atoms, fixed_mask
from aiida_csplattice.relax.checks import absurdity
from aiida_csplattice.relax.optimiser import NotRelaxed, optimise

# Plans of format 1 name no factory for these.
_FACTORIES = {"emt": "ase.calculators.emt:EMT", "sevennet": "sevenn.calculator:SevenNetCalculator"}


def load_calculator(spec: Mapping[str, Any]) -> Any:
    """Return the calculator that `spec` describes by `name`, `factory`, `arguments` and `python_path`."""
    factory = spec.get("factory") or _FACTORIES[spec["name"]]
    sys.path[:0] = [folder for folder in spec.get("python_path", ()) if folder not in sys.path]
    with warnings.catch_warnings(action="ignore" if spec["name"] == "sevennet" else None):
        calculator = pkgutil.resolve_name(factory)(**spec.get("arguments", {}))
    if not hasattr(calculator, "get_potential_energy"):
        raise TypeError(f"{factory} returned {type(calculator).__name__}, which is not an ASE calculator")
    return calculator


def geometry(atoms: Atoms) -> dict[str, Any]:
    """Return a start's geometry as JSON values, in the form that `relax_start` reads."""
    return {
        "symbols": atoms.get_chemical_symbols(),
        "cell": atoms.cell.array.tolist(),
        "positions": atoms.positions.tolist(),
        "volume": atoms.cell.volume,
        "pbc": atoms.pbc.tolist(),
        "fixed": fixed_mask(atoms).tolist(),
    }


def relax_start(
    start: Mapping[str, Any],
    calculator: Any,
    batch: Mapping[str, Any],
    *,
    on_force_call: Callable[[], None] = lambda: None,
    on_error: Callable[[Exception], None] = lambda error: None,
) -> dict[str, Any]:
    """Return the lowest result over the start's spin states, or the `failure` if all of them fail."""
    results, failures = [], []
    for moments in start["spin_states"]:
        try:
            results.append(_relax_state(start, moments, calculator, batch, on_force_call))
        except NotRelaxed as error:
            failures.append(str(error))
        except Exception as error:
            on_error(error)
            failures.append(f"the calculator raised {type(error).__name__}: {error}")
    if not results:
        return {"failure": failures[0]}
    return min(results, key=lambda result: result["energy"]) | ({"failed_state": failures[0]} if failures else {})


def _relax_state(
    start: Mapping[str, Any],
    moments: Sequence[float],
    calculator: Any,
    batch: Mapping[str, Any],
    on_force_call: Callable[[], None],
) -> dict[str, Any]:
    atoms = Atoms(start["symbols"], positions=start["positions"], cell=start["cell"], pbc=start["pbc"])
    fix_atoms(atoms, start["fixed"])
    if any(moments):
        atoms.set_initial_magnetic_moments(moments)
    if hasattr(calculator, "reset"):
        calculator.reset()
    atoms.calc = calculator
    limits = {key: batch[key] for key in ("fmax", "max_steps", "relax")}
    energy, _ = optimise(atoms, **limits, pressure=batch.get("pressure", 0.0), on_force_call=on_force_call)
    if reason := absurdity(atoms, energy, start_volume=start["volume"]):
        raise NotRelaxed(reason)
    return {
        "energy": energy,
        "cell": atoms.cell.array.tolist(),
        "positions": atoms.positions.tolist(),
        "moments": _final_moments(atoms),
    }


def _final_moments(atoms: Atoms) -> list[float] | None:
    try:
        moments = np.asarray(atoms.get_magnetic_moments(), dtype=float)
    except (NotImplementedError, AttributeError):
        return None
    if moments.ndim == 2:
        moments = np.linalg.norm(moments, axis=1)
    return moments.tolist() if moments.shape == (len(atoms),) and np.isfinite(moments).all() else None
