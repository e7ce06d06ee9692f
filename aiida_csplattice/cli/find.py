"""``csplattice find``."""

import click

from aiida_csplattice.cli import options


@click.command("find")
@click.argument("elements", nargs=-1, required=True)
@click.option("--exactly", is_flag=True, help="Leave out campaigns that hold other elements too.")
@options.PROFILE
@options.JSON
def command(elements: tuple[str, ...], exactly: bool, profile: str | None, as_json: bool) -> None:
    """List the campaigns that hold some elements, with their stable phases."""
    from dataclasses import asdict

    from aiida_csplattice.cli.output import finish
    from aiida_csplattice.cli.session import open_profile

    open_profile(profile)
    from aiida_csplattice.campaigns.queries import find_campaigns
    from aiida_csplattice.report.table import grid

    found = find_campaigns(elements, exactly=exactly)
    table = grid(
        {
            "ID": campaign.uuid[:8],
            "Label": campaign.label,
            "System": f"{'-'.join(campaign.elements)} {campaign.lattice}",
            "Relaxer": campaign.relaxer,
            "State": campaign.state,
            "Stable": " ".join(campaign.stable),
        }
        for campaign in found
    )
    nothing = f"No campaign in this profile holds {' '.join(elements)}{' alone' if exactly else ''}."
    finish(as_json, {"campaigns": [asdict(campaign) for campaign in found]}, table if found else nothing)
