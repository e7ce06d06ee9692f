"""``csplattice resume``."""

from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE
from aiida_csplattice.cli.session import GUIDE


@click.command("resume")
@options.CAMPAIGN
@options.BUDGET
@options.RELAXER
@options.CODE
@GUIDE
@options.SET
@click.option(
    "--retry-failed", is_flag=True, help="Try the failed relaxations again; DFT goes on from where it stopped."
)
@click.option("--same-scale", is_flag=True, help="Vouch that the changed relaxer gives the same energies.")
@click.option("--force", is_flag=True, help="Vouch that the campaign no longer runs on the machine that began it.")
@options.OUT
@OVERWRITE
@options.SUBMIT
@options.PROFILE
@options.JSON
def command(
    identifier: str,
    retry_failed: bool,
    same_scale: bool,
    force: bool,
    out: Path | None,
    overwrite: bool,
    submit: bool,
    profile: str | None,
    as_json: bool,
    **changes: Any,
) -> None:
    """Carry a campaign on from every finished relaxation."""
    from aiida_csplattice.cli.output import check_results_folder, say
    from aiida_csplattice.cli.session import launch_and_report, open_campaign

    if not submit:
        check_results_folder(out, overwrite=overwrite)
    campaign = open_campaign(identifier, profile, submit=submit)
    from aiida_csplattice.campaigns.results import read_results
    from aiida_csplattice.campaigns.resume import Changes, resume
    from aiida_csplattice.report.outputs import default_folder

    if out is None and not submit:  # the default folder holds the results so far
        check_results_folder(default_folder(read_results(campaign)), overwrite=overwrite)
    launch = resume(
        campaign, Changes(**changes), retry_failed=retry_failed, same_scale=same_scale, force=force, say=say
    )
    launch_and_report(launch, submit=submit, out=out, overwrite=overwrite, as_json=as_json)
