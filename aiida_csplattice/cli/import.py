"""``csplattice import``."""

from pathlib import Path

import click

from aiida_csplattice.cli import options


@click.command("import")
@click.argument("archive", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@options.PROFILE
@options.JSON
def command(archive: Path, profile: str | None, as_json: bool) -> None:
    """Import the campaigns of an AiiDA archive."""
    from aiida_csplattice.cli.output import finish
    from aiida_csplattice.cli.session import open_profile, quiet_aiida

    open_profile(profile)
    from aiida_csplattice.campaigns.archive import import_campaigns

    with quiet_aiida(show_progress=False):
        uuids = import_campaigns(archive)
    lines = [f"Imported campaign {uuid}. `csplattice report {uuid[:8]}` shows it." for uuid in uuids]
    finish(as_json, {"campaigns": uuids}, *(lines or [f"Imported {archive}, which holds no campaign."]))
