"""A potential's energies for structures that were read from files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.entries import AFTER_RELAXATION, PREDICTED, Entry, Skipped, nothing_usable
from aiida_csplattice.io.extxyz import ENERGY_KEYS
from aiida_csplattice.io.names import structure_format
from aiida_csplattice.io.write import write_structures
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.potentials.base import Potential

_OUTDATED = (*ENERGY_KEYS, AFTER_RELAXATION, "energy_scale", "stress")  # they belong to the energy that a structure had


@dataclass(frozen=True, eq=False)
class Prediction:
    """The `energy` and its `std` in eV for the entry's whole cell, or else the `reason` why there are none."""

    entry: Entry
    energy: float | None = None
    std: float | None = None
    reason: str | None = None


def predict_entries(potential: Potential, entries: Sequence[Entry]) -> list[Prediction]:
    """Return one prediction for each entry, in order. It is an error if none lies on the potential's lattice."""
    mapped = [map_structure(potential.lattice, entry.atoms) for entry in entries]
    orderings = [item.ordering for item in mapped if item.ordering is not None]
    if not orderings:
        reasons = [Skipped(entry.origin, str(item.reason)) for entry, item in zip(entries, mapped, strict=True)]
        raise nothing_usable("No structure lies on the potential's lattice.", reasons)
    per_atom = np.array([potential.energies(orderings), potential.stds(orderings)]) / potential.atom_counts(orderings)
    results = iter(per_atom.T)
    return [
        Prediction(entry, reason=item.reason)
        if item.ordering is None
        else Prediction(entry, *(next(results) * len(entry.atoms)).tolist())
        for entry, item in zip(entries, mapped, strict=True)
    ]


def rmse(predictions: Sequence[Prediction]) -> float | None:
    """Return the error in eV/atom over the entries that have an energy of their own, if any do."""
    errors = [
        item.energy / len(item.entry.atoms) - item.entry.per_atom
        for item in predictions
        if item.energy is not None and item.entry.energy is not None
    ]
    return float(np.sqrt(np.mean(np.square(errors)))) if errors else None


def write_predictions(path: Path, predictions: Sequence[Prediction]) -> None:
    """Write the structures as they came, with the predictions. An energy that they had becomes ``input_energy``."""
    if structure_format(path) in ("poscar", "cif", "json"):
        raise InputError(f"{path} names a format with no place for error bars. Give a name that ends in .extxyz.")
    info = [
        {key: None for key in item.entry.atoms.info if key.lower() in _OUTDATED}
        | {"energy": item.energy, PREDICTED: item.energy, "energy_std": item.std}
        | {"input_energy": item.entry.energy, "not_predicted": item.reason}
        for item in predictions
    ]
    write_structures(path, [item.entry.atoms for item in predictions], info=info)
