"""``csplattice refine``."""

from math import isnan
from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli import options


@click.command("refine")
@options.CAMPAIGN
@click.option("--within", type=click.FloatRange(0, 1000), default=5.0, help="meV/atom above the hull. Default: 5.")
@options.RELAXER
@options.CODE
@click.option("--protocol", help="Default: stringent, or the campaign's own with another relaxer.")
@options.SET
@options.OUT
@options.SUBMIT
@options.PROFILE
@options.JSON
def command(
    identifier: str,
    within: float,
    protocol: str | None,
    out: Path | None,
    submit: bool,
    profile: str | None,
    as_json: bool,
    **changes: Any,
) -> None:
    """Recompute the phases near a hull, perturbed and without symmetry."""
    from aiida_csplattice.cli.session import check_out, launch_and_report, open_campaign

    if isnan(within):
        raise click.BadParameter("nan is not a number.", param_hint="--within")
    if not submit:
        check_out(out)
    campaign = open_campaign(identifier, profile, submit=submit)
    from aiida_csplattice.campaigns.refine import refine
    from aiida_csplattice.campaigns.resume import Changes

    launch = refine(campaign, Changes(**changes), within_meV=within, protocol=protocol)
    launch_and_report(launch, submit=submit, out=out, as_json=as_json)
