"""The potential file: one JSON object, the stored form of a potential."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.files import write_text
from aiida_csplattice.io.limits import MAX_POTENTIAL_BYTES
from aiida_csplattice.io.structures.names import user_path
from aiida_csplattice.io.text import read_text
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.stored import potential_from_dict


def read_potential(path: str | Path) -> Potential:
    """Read a file that `write_potential` wrote. Reading runs no code, and refuses anything else with `InputError`."""
    text = read_text(path, limit=MAX_POTENTIAL_BYTES)
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a potential file: it is not valid JSON ({error}).") from None
    try:
        return _in_plane(potential_from_dict(stored), stored)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def is_potential_file(path: str | Path) -> bool:
    """Whether a name is that of a file for `read_potential`, and not of a lattice or a structure."""
    if not user_path(path).is_file():
        return False
    text = read_text(user_path(path), limit=MAX_POTENTIAL_BYTES)
    return text.lstrip().startswith("{") and '"format_version"' in text and '"kind"' in text


def _in_plane(potential: Potential, stored: Mapping[str, Any]) -> Potential:
    """Format 1 took a slab for a stack of slabs. Unless the potential couples them, it becomes that of one slab."""
    slab = potential.lattice.without_stacking
    if stored["lattice"]["format_version"] > 1 or slab is potential.lattice:
        return potential
    terms = potential.terms()
    sites = [*(cluster.sites for cluster in terms.clusters), *(train.placements for train in terms.trains)]
    if any(each[..., 3].any() for each in sites):
        return potential
    return potential_from_dict({**stored, "lattice": slab.to_dict()})


def write_potential(path: str | Path, potential: Potential) -> None:
    """Write a potential as JSON."""
    write_text(path, potential_text(potential.to_dict()))


def potential_text(stored: Mapping[str, Any]) -> str:
    """Return the file of a potential's stored form, with one line for each top-level entry."""
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in stored.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"
