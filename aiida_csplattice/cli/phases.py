"""``csplattice phases``."""

from pathlib import Path

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, check_output, finish


@click.command("phases")
@options.CAMPAIGNS
@click.option(
    "--within", type=float, default=0.0, metavar="MEV", help="How far above the hull; inf for all. Default: 0."
)
@options.ROUND
@options.STRUCTURE_FILE
@click.option("--atat", type=click.Path(file_okay=False, path_type=Path), help="Folder to write as an ATAT run.")
@OVERWRITE
@options.PROFILE
@options.JSON
def command(
    identifiers: tuple[str, ...],
    within: float,
    round: int | None,
    output: Path | None,
    atat: Path | None,
    overwrite: bool,
    profile: str | None,
    as_json: bool,
) -> None:
    """List or write the phases on or near the hull of campaigns."""
    from aiida_csplattice.cli.session import open_campaign
    from aiida_csplattice.errors import InputError

    check_output(output, overwrite=overwrite)
    campaigns = [open_campaign(identifier, profile) for identifier in identifiers]
    from aiida_csplattice.analysis.phases import analyse
    from aiida_csplattice.campaigns.queries import load_results
    from aiida_csplattice.io.structures.write import write_structures
    from aiida_csplattice.report.notes import hull_cautions
    from aiida_csplattice.report.rows import phase_row
    from aiida_csplattice.report.structure_files import frames, write_atat_run
    from aiida_csplattice.report.table import phase_table, warning_lines

    if atat is not None and len({campaign.uuid for campaign in campaigns}) > 1:
        raise InputError("An ATAT run has one lattice, so --atat takes one campaign.")
    analysis = analyse(load_results(campaigns, round=round))
    indices = analysis.within(within)
    phases, notes = [analysis.crystals[index].record for index in indices], []
    if atat is not None:
        count = write_atat_run(atat, campaigns[0].lattice.get_lattice(), phases)
        notes.append(f"Wrote {count} run folders to {atat}; {len(phases) - count} phases are not on the lattice.")
    files = [] if output is None else write_structures(output, *frames(analysis.results, phases))
    if len(files) == len(indices):
        notes += [
            f"Wrote {analysis.hull.name(i, with_id=True)} to {path}." for i, path in zip(indices, files, strict=True)
        ]
    elif files:
        notes.append(f"Wrote {len(indices)} structures to {output}.")
    payload = {"phases": [phase_row(analysis, i) for i in indices], "files": files, "warnings": hull_cautions(analysis)}
    finish(as_json, payload, phase_table(analysis, indices), *warning_lines(analysis), *notes)
