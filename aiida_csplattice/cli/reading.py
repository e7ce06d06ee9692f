"""What the commands that read data share: their options, and the account of what was taken and left out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_csplattice.cli.output import say
from aiida_csplattice.io.structures.names import source_of

if TYPE_CHECKING:
    from aiida_csplattice.dataset.reading import Reading, Skipped

_LATTICE_OPTIONS = (
    click.option(
        "--lattice", help="bcc, fcc, hcp, sc or diamond; bcc:3.2 with a constant in Å; a file; or campaign YAML."
    ),
    click.option("--elements", help="The elements, such as Nb,W. Default: those of the lattice file, or of the data."),
    click.option("--charges", help="Oxidation states, such as Li=1,Ni=3:4,O=-2."),
    click.option(
        "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set a key, such as mapping.max_strain=0.25."
    ),
)
_ENERGY_OPTIONS = (
    click.option("--energy-column", metavar="NAME", help="The table's column, or the frames' key, with the energies."),
    click.option(
        "--energy-unit", metavar="UNIT", help="Their unit, such as eV/atom or Ry/cell, if the file does not say."
    ),
)
#: Frames of one file that are listed by name; files and folders always are. `--json` lists them all.
_MOST_FRAMES = 25
#: More frames of one file than this that are left out for one reason are counted, and not listed.
_MOST_OF_ONE_REASON = 5
#: Sources that are listed as taken. Past this, their number says enough.
_MOST_SOURCES = 25


def lattice_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that `settings.files.data_settings` takes."""
    for option in reversed(_LATTICE_OPTIONS):
        command = option(command)
    return command


def energy_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that `EnergyChoice.parse` takes."""
    for option in reversed(_ENERGY_OPTIONS):
        command = option(command)
    return command


def print_reading(reading: Reading, *, warnings: bool = True) -> None:
    """Print the sources that were taken, each thing left out with its reason, and any warnings."""
    say(*reading_lines(reading), *(f"Warning: {warning}" for warning in reading.warnings if warnings))


def reading_lines(reading: Reading) -> list[str]:
    """Return the lines about what was taken and left out."""
    from aiida_csplattice.dataset.reading import Repeat

    sources = Counter(source_of(item.origin) for item in reading.structures)
    took = f"Took {_count(len(reading.structures), 'structure')} from"
    if len(sources) == 1:
        lines = [f"{took} {next(iter(sources))}."]
    elif 1 < len(sources) <= _MOST_SOURCES:
        lines = [f"{took}:", *(f"  {name}" + (f" ({n})" if n > 1 else "") for name, n in sources.items())]
    else:
        lines = [f"{took} {_count(len(sources), 'source')}."]
    lines += reading.notes
    if reading.unfinished:
        lines.append(f"Found {_count(len(reading.unfinished), 'unfinished run')}, with no energy yet:")
        lines += [f"  {item.origin}" for item in reading.unfinished]
    skipped = [item for item in reading.skipped if not isinstance(item, Repeat)]
    if repeats := len(reading.skipped) - len(skipped):
        lines.append(f"Left out {_count(repeats, 'repeat')} of an ordering, since only its lowest energy counts.")
    if skipped:
        lines.append(f"Left out {len(skipped)}:")
    by_source = defaultdict(list)
    for item in skipped:
        by_source[source_of(item.origin)].append(item)
    for source, items in by_source.items():
        lines += _left_out_lines(source, items)
    return lines


def _left_out_lines(source: str, items: list[Skipped]) -> list[str]:
    """Frames of one file that share a reason, such as an element that was not asked for, get one line."""
    numbers = Counter(item.reason for item in items)
    common = {reason: number for reason, number in numbers.items() if number > _MOST_OF_ONE_REASON}
    lines = [f"  {source}, {number} frames: {reason}" for reason, number in common.items()]
    rest = [f"  {item.origin}: {item.reason}" for item in items if item.reason not in common]
    if len(rest) > _MOST_FRAMES:
        rest[_MOST_FRAMES:] = [f"  {source}: {len(rest) - _MOST_FRAMES} more, which --json lists"]
    return lines + rest


def reading_payload(reading: Reading) -> dict[str, Any]:
    """Return the same facts, in full, for `--json`."""
    return {
        "taken": len(reading.structures),
        "energies_read_as": list(reading.notes),
        "unfinished": [item.origin for item in reading.unfinished],
        "left_out": [{"origin": item.origin, "reason": item.reason} for item in reading.skipped],
    }


def files_read(reading: Reading) -> set[Path]:
    """Return the files that gave a structure, or held one that was left out, also those found in a folder."""
    frames = [item.origin for item in reading.skipped if source_of(item.origin) != item.origin]
    return {Path(source_of(origin)) for origin in (*frames, *(item.origin for item in reading.structures))}


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
