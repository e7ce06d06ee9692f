"""``csplattice report``."""

from pathlib import Path

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, check_results_folder, finish
from aiida_csplattice.cli.progress import progress


@click.command("report")
@options.CAMPAIGNS
@options.OUT
@options.ROUND
@OVERWRITE
@options.PROFILE
@options.JSON
def command(
    identifiers: tuple[str, ...],
    out: Path | None,
    round: int | None,
    overwrite: bool,
    profile: str | None,
    as_json: bool,
) -> None:
    """Write the report, tables and structures of campaigns.

    Several campaigns on one energy scale are combined into one hull. A campaign need not have ended.
    """
    from aiida_csplattice.cli.session import open_campaign

    check_results_folder(out, overwrite=overwrite)
    campaigns = [open_campaign(identifier, profile) for identifier in identifiers]
    from aiida_csplattice.campaigns.queries import load_results
    from aiida_csplattice.report.outputs import default_folder, write_outputs
    from aiida_csplattice.report.summary import summary
    from aiida_csplattice.report.table import stable_table

    results = load_results(campaigns, round=round)
    out = out or default_folder(results)
    with progress("Writing the results") as advance:
        files = write_outputs(results, out, overwrite=overwrite, progress=advance)
    out = files[0].parent  # partial results go beside finished ones
    payload = {"campaigns": [c.uuid for c in results.campaigns], "out": out, "files": files}
    finish(as_json, payload | summary(results), stable_table(results), f"Open {out / 'report.html'}.")
