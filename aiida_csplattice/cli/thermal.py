"""What ``cool`` and ``diagram`` share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, finish, say

COMPOSITION = click.option(
    "--composition", required=True, help="A formula such as Cu3Au or LiVa (Va is a vacancy), or 'Cu=0.3'."
)
TEMPERATURES = click.option("--temperatures", metavar="HIGH:LOW:STEP", help="In K; or a list. Default: found.")
ATOMS = click.option("--atoms", type=int, help="Use one cell, of this size. Default: cells that fit the ground states.")
SWEEPS = click.option("--sweeps", type=int, help="Tried moves per site at each temperature. Default: until settled.")
_SUBMIT = click.option("--submit", is_flag=True, help="For a campaign: hand the work to the daemon as a job.")


def common(command: Callable[..., None]) -> Callable[..., None]:
    """Add SOURCE and the options that `answer` takes."""
    for option in (options.JSON, options.PROFILE, _SUBMIT, OVERWRITE, options.THREADS, options.SEED):
        command = option(command)
    return click.argument("source")(command)


def answer(
    label: str,
    write: Callable[[Any], list[Path]],
    *,
    source: str,
    submit: bool,
    profile: str | None,
    as_json: bool,
    **request: Any,
) -> None:
    """Do a task on a potential file or a campaign, `write` its files and print its result."""
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.io.models.potential_file import read_potential
    from aiida_csplattice.report.thermal import RESULTS
    from aiida_csplattice.thermo.tasks import perform

    stored = {}
    if Path(source).is_file() or re.search(r"^[./~]|\.(json|gz|bz2|xz)$", source):
        if submit:
            raise click.UsageError("--submit needs a campaign, not a potential file.")
        potential = read_potential(source)
        with progress(label) as advance:
            values = perform(potential, request, advance)
    else:
        from aiida_csplattice.cli.session import open_campaign, quiet_aiida

        campaign = open_campaign(source, profile, submit=submit)
        from aiida_csplattice.campaigns.thermal import sample

        with quiet_aiida(show_progress=False), progress(label) as advance:
            node = sample(campaign, request, advance, say, submit=submit)
        stored = {"campaign": campaign.uuid, "calculation": node.uuid}
        if not node.is_finished_ok:
            finish(as_json, stored, f"Submitted job {node.pk}. Once it has ended, the same command writes its files.")
            return
        potential, values = node.inputs.potential.get_potential(), node.outputs.result.get_dict()
        stored["uuid"] = node.outputs.result.uuid
    result = RESULTS[request["task"]](potential.lattice, values)
    files = write(result)
    written = f"Wrote {', '.join(map(str, files))}." if files else "Save it with -o FILE."
    finish(as_json, result.summary() | stored | {"files": files}, repr(result), written)
    if result.interrupted:
        click.get_current_context().exit(130)
