"""``csplattice sqs``: a special quasirandom structure."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, check_output, finish, say

if TYPE_CHECKING:
    from aiida_csplattice.builders.sqs import Quasirandom


@click.command("sqs")
@click.argument("source")
@options.CELL_COMPOSITION
@click.option("--atoms", type=int, help="The number of atoms in the cell, whose shape is then chosen.")
@options.SUPERCELL
@click.option("--sro", metavar="SHELL:A-B=ALPHA", help="Short-range order to aim at, such as 1:Cu-Zn=-0.2,2:Cu-Zn=0.1.")
@click.option("--cutoffs", help="The longest edges in Å of the pairs and triplets to match, such as 8,4.")
@click.option("--potential", type=click.Path(path_type=Path), help="A potential, which adds the energies.")
@options.CELL_CHARGES
@options.MIN_DISTANCE
@click.option("--effort", type=float, metavar="S", help="Anneal for about this many core-seconds. Default: about 1.")
@options.STRUCTURE_FILE
@OVERWRITE
@options.SEED
@options.THREADS
@click.option("--submit", is_flag=True, help="For a campaign: hand the work to the daemon as a job.")
@options.PROFILE
@options.JSON
def command(
    source: str, output: Path | None, overwrite: bool, submit: bool, profile: str | None, as_json: bool, **given: Any
) -> None:
    """Find a special quasirandom structure.

    SOURCE is a lattice such as fcc:3.6, a file with occupancies such as a CIF or rndstr.in, a potential file, or a
    campaign's ID. A potential adds the energy of the cell and of the random alloy.
    """
    from aiida_csplattice.builders.sqs import sqs
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.report.destination import partial_name

    inputs = [Path(name) for name in (source, given["supercell"], given["potential"]) if name]
    check_output(output, inputs, overwrite=overwrite)
    given = {key: value for key, value in given.items() if value is not None}
    stored: dict[str, str] = {}
    if _is_campaign(source):
        result, stored = _on_campaign(source, profile, given, submit=submit)
        if result is None:
            finish(as_json, stored, "Submitted the job. Once it has ended, the same command writes the structure.")
            return
    elif submit:
        raise click.UsageError("--submit needs a campaign, not a lattice or a file.")
    else:
        with progress("Annealing") as advance:
            result = sqs(source, progress=advance, **given)
    if output and result.interrupted:
        output = partial_name(output)
    check_output(output, overwrite=overwrite)  # it may have been edited during the annealing
    files = result.write(output) if output else []
    written = f"Wrote {files[0]}." if files else "Save it with -o FILE."
    finish(as_json, result.summary() | stored | {"files": files}, repr(result), written)
    if result.interrupted:
        click.get_current_context().exit(130)


def _is_campaign(source: str) -> bool:
    """Whether SOURCE is neither a file, nor meant for one, nor a lattice's name."""
    from aiida_csplattice.io.structures.names import structure_format
    from aiida_csplattice.lattice.named import NAMES

    is_name = re.split(r"[:=\s]", source.strip())[0].lower() in NAMES
    looks_like_file = re.search(r"^[./~]|\.(in|out|ya?ml|gz|bz2|xz)$|:\d", source) or structure_format(Path(source))
    return not (is_name or looks_like_file or Path(source).exists())


def _on_campaign(
    source: str, profile: str | None, given: dict[str, Any], *, submit: bool
) -> tuple["Quasirandom | None", dict[str, str]]:
    """Return the result on a campaign's newest potential, or None while its job runs; and the UUIDs of its nodes."""
    from aiida_csplattice.builders.sqs import Quasirandom
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.cli.session import open_campaign, quiet_aiida
    from aiida_csplattice.io.lattices.supercell import load_supercell

    if {"potential", "charges", "min_distance"} & set(given):
        raise click.UsageError("--potential, --charges and --min-distance go with a file or a lattice, not a campaign.")
    campaign = open_campaign(source, profile, submit=submit)
    from aiida_csplattice.campaigns.sampling import sample

    request = {"task": "sqs", **given}
    if "supercell" in given and campaign.potential is not None:
        lattice = campaign.potential.get_potential().lattice
        request["supercell"] = load_supercell(lattice, given["supercell"]).tolist()
    with quiet_aiida(show_progress=False), progress("Annealing") as advance:
        node = sample(campaign, request, advance, say, submit=submit)
    stored = {"campaign": campaign.uuid, "calculation": node.uuid}
    if not node.is_finished_ok:
        return None, stored
    result = Quasirandom(node.inputs.potential.get_potential().lattice, node.outputs.result.get_dict())
    return result, stored | {"uuid": node.outputs.result.uuid}
