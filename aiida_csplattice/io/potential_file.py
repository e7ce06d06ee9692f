"""The potential file: one JSON object, the stored form of a potential."""

import json
from pathlib import Path

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.write import write_text
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.stored import potential_from_dict

MAX_BYTES = 200_000_000  # twice the size of the largest potential that can be fitted


def read_potential(path: str | Path) -> Potential:
    """Read a file that `write_potential` wrote. Reading runs no code, and refuses anything else with `InputError`."""
    file = Path(path)
    if not file.is_file():
        raise InputError(f"The potential file {file} {'is not a file' if file.exists() else 'does not exist'}.")
    if file.stat().st_size > MAX_BYTES:
        raise InputError(f"{file} is larger than {MAX_BYTES // 10**6} MB, the limit for a potential file.")
    try:
        stored = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not a potential file: it is not valid JSON ({error}).") from None
    try:
        return potential_from_dict(stored)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def write_potential(path: str | Path, potential: Potential) -> None:
    """Write a potential as JSON, with one line for each top-level entry."""
    lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in potential.to_dict().items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")
