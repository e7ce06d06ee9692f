"""``csplattice order``: the distinct orderings of a disordered crystal."""

from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, check_output, finish, say

#: The counts are said before the work begins if there are more distinct orderings than this, which takes seconds.
_MANY = 2_000_000


@click.command("order")
@click.argument("source")
@options.SUPERCELL
@click.option("--keep", metavar="N|all", help="How many orderings to keep; 0 only counts them. Default: 10.")
@click.option("--random", is_flag=True, help="Keep random orderings, not the lowest.")
@options.CELL_COMPOSITION
@options.CELL_CHARGES
@click.option("--potential", type=click.Path(path_type=Path), help="Rank by this potential, not by Coulomb energy.")
@options.MIN_DISTANCE
@click.option(
    "--effort",
    type=float,
    metavar="S",
    help="Visit every ordering if that takes at most about this many core-seconds, and else anneal. Default: 60.",
)
@options.STRUCTURE_FILE
@OVERWRITE
@options.SEED
@click.option("--threads", type=click.IntRange(min=1), help="The most threads to use. The work takes one.")
@options.JSON
def command(
    source: str, output: Path | None, overwrite: bool, threads: int | None, as_json: bool, **given: Any
) -> None:
    """List and rank the distinct orderings of a disordered crystal.

    SOURCE is a file with occupancies, such as a CIF or rndstr.in. With --composition, it may also be a lattice such as
    fcc:3.6, or a potential file. Without --supercell, the cell is the smallest that fits the occupancies.
    """
    from aiida_csplattice.builders.order import Orderings, check_writable, prepare_order
    from aiida_csplattice.cli.progress import progress

    inputs = [Path(name) for name in (source, given["supercell"], given["potential"]) if name]
    check_output(output, inputs, overwrite=overwrite)
    run = prepare_order(source, **given)
    if output and not run.has_exclusions:
        count = run.counts.distinct if run.keep is None else min(run.keep, run.counts.distinct)
        check_writable(output, count, run.cell.content.atoms)
    if run.counts.distinct > _MANY and not run.is_random and run.keep != 0:
        say(f"{run.counts}. Looking for the lowest.")
    with progress("Ordering") as advance:
        result = Orderings(run.cell, run.find(advance))
    check_output(output, overwrite=overwrite)  # it may have been edited during the search
    files = result.write(output) if output else []
    if files:
        written = f"Wrote {files[0]}." if len(files) == 1 else f"Wrote {len(files):,} files, {files[0]} to {files[-1]}."
    else:
        written = "Save them with -o FILE." if len(result) else ""
    finish(as_json, result.summary() | {"files": files}, *filter(None, [repr(result), written]))
