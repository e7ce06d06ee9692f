"""The potential file: one JSON object, the stored form of a potential."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.files import write_text
from aiida_csplattice.io.limits import MAX_POTENTIAL_BYTES
from aiida_csplattice.io.models.atat import eci_file, read_atat_model
from aiida_csplattice.io.models.foreign import binary_model, json_model
from aiida_csplattice.io.structures.names import plain_name, user_path
from aiida_csplattice.io.text import read_text
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.stored import potential_from_dict


def read_potential(path: str | Path) -> Potential:
    """Read a potential. Reading runs no code.

    Args:
        path: A file that `write_potential` or a command wrote. Or a model of ATAT: its ``eci.out``, with
            ``clusters.out`` and ``lat.in`` beside it, or their folder.

    Returns:
        The potential, whose energies are in eV. One from ATAT has no error bars.

    Raises:
        InputError: For any other file. If it is a model of icet, smol or CASM, the message gives the way in.

    Example:
        >>> from pathlib import Path
        >>> files = {
        ...     "lat.in": "3 3 3 90 90 90\\n1 0 0\\n0 1 0\\n0 0 1\\n0 0 0 Cu,Zn",
        ...     "clusters.out": "3\\n3.0\\n2\\n0 0 0 0 0\\n1 0 0 0 0",
        ...     "eci.out": "0.01",
        ... }
        >>> for name, text in files.items():
        ...     _ = Path(name).write_text(text)
        >>> read_potential("eci.out").description
        'cluster expansion with 3 parameters: pairs to 3.00 Å'
    """
    path = user_path(path)
    if ecis := eci_file(path):
        return _as_one_slab(read_atat_model(ecis))
    if what := binary_model(path):
        raise InputError(f"{path} {what}")
    text = read_text(path, limit=MAX_POTENTIAL_BYTES)
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError) as error:
        hint = " For a model of ATAT, give its eci.out." if plain_name(path) == "lat.in" else ""
        raise InputError(f"{path} is not a potential file: it is not valid JSON ({error}).{hint}") from None
    if what := json_model(stored):
        raise InputError(f"{path} {what}")
    try:
        potential = potential_from_dict(stored)
        return _as_one_slab(potential) if stored["lattice"]["format_version"] == 1 else potential
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def is_potential_file(path: str | Path) -> bool:
    """Whether a name is one for `read_potential`, and not that of a lattice or a structure."""
    path = user_path(path)
    if not path.is_file():
        return path.is_dir() and eci_file(path) is not None
    if eci_file(path) or binary_model(path):
        return True
    try:
        values = json.loads(read_text(path, limit=MAX_POTENTIAL_BYTES))
    except (ValueError, RecursionError):
        return False
    return isinstance(values, dict) and ({"format_version", "kind"} <= set(values) or json_model(values) is not None)


def _as_one_slab(potential: Potential) -> Potential:
    """Format 1 and ATAT take a slab for a stack of slabs. A potential that does not couple them becomes that of one."""
    slab = potential.lattice.without_stacking
    if slab is potential.lattice:
        return potential
    terms = potential.terms()
    sites = [*(cluster.sites for cluster in terms.clusters), *(train.placements for train in terms.trains)]
    if any(each[..., 3].any() for each in sites):
        return potential
    return potential_from_dict({**potential.to_dict(), "lattice": slab.to_dict()})


def write_potential(path: str | Path, potential: Potential) -> None:
    """Write a potential as JSON, for `read_potential` and the commands.

    Args:
        path: The file to write.
        potential: The potential, with its error bars and the figures of its fit.

    Example:
        >>> from ase.build import bulk
        >>> from aiida_csplattice.api import fit, make_lattice
        >>> cells = [bulk("Nb", a=3.2), bulk("W", a=3.2), bulk("NbW", "cesiumchloride", a=3.2)]
        >>> potential = fit(make_lattice("bcc:3.2", ["Nb", "W"]), cells, [-10.2, -13.0, -23.3])
        >>> write_potential("potential.json", potential)
        >>> read_potential("potential.json").quality.n_structures
        3
    """
    write_text(path, potential_text(potential.to_dict()))


def potential_text(stored: Mapping[str, Any]) -> str:
    """Return the file of a potential's stored form, with one line for each top-level entry."""
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in stored.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"
