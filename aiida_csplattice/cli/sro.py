"""``csplattice sro``: the short-range order of structures."""

from pathlib import Path

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import finish


@click.command("sro")
@click.argument("structures", metavar="STRUCTURES...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--lattice", help="A name such as fcc, or a file with each site's species. Default: found.")
@click.option("--shells", type=int, default=4, help="Neighbour shells, among the sites that mix. Default: 4.")
@options.JSON
def command(structures: tuple[Path, ...], lattice: str | None, shells: int, as_json: bool) -> None:
    """Give the Warren-Cowley short-range order of a structure, or the mean of several.

    Structures may be relaxed, or snapshots of molecular dynamics. With vacancies, they need a --lattice.
    """
    from aiida_csplattice.builders.short_range import short_range_order

    result = short_range_order(structures, lattice, shells=shells)
    finish(as_json, result.summary(), repr(result))
