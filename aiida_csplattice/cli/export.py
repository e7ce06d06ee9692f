"""``csplattice export``."""

from pathlib import Path

import click

from aiida_csplattice.cli import options

_ALSO = "paths of codes, jobs and input files; scheduler options and scripts; logs and comments"


@click.command("export")
@options.CAMPAIGNS
@click.option("--output", "-o", required=True, type=click.Path(path_type=Path), help="The archive to write.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@options.PROFILE
@options.JSON
def command(identifiers: tuple[str, ...], output: Path, overwrite: bool, profile: str | None, as_json: bool) -> None:
    """Write campaigns, and all that they build on, to an AiiDA archive."""
    from dataclasses import asdict

    from aiida_csplattice.cli.output import finish
    from aiida_csplattice.cli.session import open_profile, quiet_aiida

    open_profile(profile)
    from aiida_csplattice.campaigns.archive import export_campaigns

    with quiet_aiida(show_progress=False):
        contents = export_campaigns(identifiers, output, overwrite=overwrite)
    lines = [f"Wrote {output}: {contents.nodes} nodes, of {', '.join(uuid[:8] for uuid in contents.campaigns)}."]
    if contents.unfinished:
        lines.append(f"Processes that have not ended count as killed in the archive only: {contents.unfinished}.")
    if contents.withheld_potcars:
        lines.append(f"POTCAR files that were left out: {contents.withheld_potcars}.")
    lines += [
        "It holds no POTCAR, password or SSH setting. It does hold these personal details:",
        f"  users: {', '.join(contents.users)}",
        f"  computers: {', '.join(contents.computers) or 'none'}",
        f"  {_ALSO}",
    ]
    finish(as_json, {"files": [output], **asdict(contents)}, *lines)
