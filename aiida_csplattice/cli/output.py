"""What commands print: progress on standard error, the result on standard output."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click
from rich.console import Console, RenderableType

from aiida_csplattice.errors import InputError

# Markup is off so that square brackets in users' text are printed as they are.
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace files that you wrote or changed.")

#: Suffixes by which other programs would take a table or a potential for something else.
_SUFFIXES_OF_FORMATS = {
    *(".csv", ".tsv", ".xls", ".xlsx", ".ods", ".json", ".yaml", ".yml", ".xml", ".html", ".md", ".tex", ".tdb"),
    *(".png", ".svg", ".pdf", ".jpg", ".pkl", ".npy", ".npz", ".h5", ".parquet", ".zip"),
    *(".ce", ".mtp", ".db", ".traj", ".xyz", ".extxyz", ".cif", ".vasp", ".lmp"),
}


def check_suffix(output: Path | None, suffix: str) -> None:
    """Refuse a name that asks for another format than the command's one, whose `suffix` is given."""
    from aiida_csplattice.io.structures.names import plain_name

    if output is not None and Path(plain_name(output)).suffix in _SUFFIXES_OF_FORMATS - {suffix}:
        raise InputError(f"{output.name} names a format that this command does not write. End the name in {suffix}.")


def check_output(output: Path | None, inputs: Iterable[Path] = (), *, overwrite: bool = False) -> None:
    """Refuse an output file that is one of the inputs, that cannot be written, or that exists and is not ours."""
    if output is None:
        return
    from aiida_csplattice.io.structures.write import numbered_files
    from aiida_csplattice.report.destination import check_files

    paths = [output, *numbered_files(output)]
    if not set(map(os.path.realpath, paths)).isdisjoint(map(os.path.realpath, inputs)):
        raise InputError(f"{output} is one of the inputs. Choose another name for the output.")
    if output.is_file() or not output.exists():  # a pipe or a device takes anything
        check_files(output.parent, paths, overwrite=overwrite)


def check_results_folder(out: Path | None, *, overwrite: bool = False) -> None:
    """Refuse a folder for a campaign's results before hours are spent. None stands for a new one, here."""
    from aiida_csplattice.report.destination import check_folder
    from aiida_csplattice.report.outputs import RESULT_FILES

    check_folder(out or Path(), RESULT_FILES if out else (), overwrite=overwrite)


def say(*lines: str) -> None:
    """Print lines of progress. Whatever users' text they hold, each stays one line of plain text."""
    from aiida_csplattice.analysis.text import printable

    for line in lines:
        console.print(printable(line))


def finish(as_json: bool, payload: Mapping[str, Any], *renderables: RenderableType) -> None:
    """Print a command's result: `payload` as one JSON object, or else the `renderables` for people."""
    if as_json:
        click.echo(json.dumps(_plain(payload), allow_nan=False))
        return
    from aiida_csplattice.analysis.text import printable

    screen = Console(markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200  # a pipe or a log has no right margin
    for renderable in renderables:
        if isinstance(renderable, str):
            screen.print("\n".join(map(printable, renderable.split("\n"))), soft_wrap=True)
        else:
            screen.print(renderable)


def _plain(value: Any) -> Any:
    """Return strict JSON values: arrays become lists, NaN and infinity null, and paths text."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
