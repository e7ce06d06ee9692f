"""Extended XYZ. ASE parses the comment line; frames are cut here, since ASE stops silently at a blank line."""

import re
from collections.abc import Iterator, Mapping
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import key_val_str_to_dict, read_extxyz

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft_settings import checked_settings
from aiida_csplattice.io.entries import Entry, Skipped
from aiida_csplattice.io.text import parse_json, parse_number, read_text
from aiida_csplattice.lattice.mapping import MAX_ATOMS

#: Names of a cell's energy in eV, in any case. The first that is present counts.
ENERGY_KEYS = ("energy", "energy_ev", "total_energy", "totenergy", "dft_energy", "ref_energy", "free_energy")
_FORTRAN_EXPONENT = re.compile(r"""(?<![^\s="])([+-]?\d*\.\d*)[dD]([+-]?\d+)(?![^\s"])""")
_COUNT = re.compile(r"\s*\d{1,12}\s*", re.ASCII)
# ASE writes empty text as ``key=``, and on reading would take the next pair for its value.
_EMPTY_VALUE = re.compile(r"""(?<!\S)[\w-]+=(?:""|''|(?=\s+[\w-]+=))(?!\S)""")
_SPELLING = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}


def read_xyz(path: Path) -> Iterator[Entry | Skipped]:
    """Yield each frame. A damaged frame is left out by name; the ones after it are still read."""
    lines = _FORTRAN_EXPONENT.sub(r"\1e\2", read_text(path)).split("\n")
    for number, (first, frame) in enumerate(_frames(path, lines), start=1):
        origin = f"{path}#{number}"
        try:
            yield _entry(frame, origin)
        except InputError as error:
            yield Skipped(origin, f"line {first + 1}: {error}")


def energy_in(values: Mapping[str, Any]) -> float | None:
    """Return the cell's energy from a structure's named values, if it is among them."""
    by_lower_case = {key.lower(): value for key, value in values.items()} | dict(values)
    for key in ENERGY_KEYS:
        if key in by_lower_case:
            value = by_lower_case[key]
            if isinstance(value, np.ndarray) and value.size != 1:
                raise InputError(f"{key} is {value.size} numbers. Use a decimal point, and no separator for thousands.")
            return float(value) if isinstance(value, float) else parse_number(str(np.ravel(value)[0]))
    return None


def _frames(path: Path, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Cut at each line that holds only a count, unless it is the comment line of the frame before."""
    starts: list[int] = []
    for index, line in enumerate(lines):
        if _COUNT.fullmatch(line) and not (starts and starts[-1] == index - 1):
            starts.append(index)
    if not starts:
        raise InputError(f"{path} is not extended XYZ: no line holds a number of atoms.")
    if stray := next((line for line in lines[: starts[0]] if _has_content(line)), None):
        raise InputError(f"{path} is not extended XYZ: it opens with {stray!r:.40}, not a number of atoms.")
    for first, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        yield first, [line for line in lines[first:end] if _has_content(line)]


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _entry(frame: list[str], origin: str) -> Entry:
    count = int(frame[0])
    if count > MAX_ATOMS:
        raise InputError(f"it has {count} atoms; the limit is {MAX_ATOMS}")
    if len(frame) < 2 or "lattice" not in frame[1].lower():
        raise InputError('it has no cell: its second line needs Lattice="..."')
    if len(frame) != count + 2:
        raise InputError(f"it announces {count} atoms and lists {len(frame) - 2}")
    try:
        comment = re.sub(r"(?i)\b(lattice|properties|pbc)(?=\s*=)", _respell, _EMPTY_VALUE.sub("", frame[1]))
        values = key_val_str_to_dict(comment)
        layout = {key: values.pop(key) for key in _SPELLING.values() if key in values}
        (parsed,) = read_extxyz(StringIO("\n".join(frame) + "\n"), 0, properties_parser=lambda _: dict(layout))
        atoms = Atoms(parsed.numbers, parsed.positions, cell=parsed.cell, pbc=True, info=values)
    except KeyError as error:
        raise InputError(f"unknown element or column {error}") from None
    except Exception as error:  # ASE raises errors of many kinds on a damaged frame
        raise InputError(f"the frame cannot be read ({error})") from None
    if "pos:" not in layout.get("Properties", "pos:") and "positions:" not in layout["Properties"]:
        raise InputError("its Properties name no pos column")
    energy = energy_in(values)
    atoms.info.pop("energy", None)
    return Entry(atoms, energy, origin, _settings(values.get("energy_scale")))


def _settings(scale: Any) -> dict[str, Any] | None:
    """The settings that a campaign's own files carry on each frame."""
    if scale is None:
        return None
    return checked_settings(parse_json(scale, "energy_scale") if isinstance(scale, str) else scale)


def _respell(match: re.Match[str]) -> str:
    return _SPELLING[match[0].lower()]
