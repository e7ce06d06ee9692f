"""What the commands that use an AiiDA profile share."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

from aiida_csplattice.cli.output import finish, say

if TYPE_CHECKING:
    from aiida.orm import WorkChainNode

    from aiida_csplattice.campaigns.launch import Launch
    from aiida_csplattice.workflows.campaign import Campaign

GUIDE = click.option(
    "--guide",
    help="A cheap relaxer, as for --relaxer, or a campaign's ID. It steers the search and stays off the hull.",
)
LABEL = click.option("--label", help="A name for the campaign, which also serves as its ID.")
DRY_RUN = click.option("--dry-run", is_flag=True, help="Check everything, show what would run, and store nothing.")

_EXIT_CODES = {"failed": 1, "killed": 130}


def open_profile(profile: str | None, *, submit: bool = False) -> None:
    """Load the profile, making an embedded one if there is none. To `submit`, it needs a broker."""
    from aiida_csplattice.campaigns.profile import check_broker, full_database_reported, use_profile

    click.get_current_context().with_resource(full_database_reported())
    with quiet_aiida(show_progress=False):
        use_profile(profile, say)
    if submit:
        check_broker()


def open_campaign(identifier: str, profile: str | None, *, submit: bool = False) -> Campaign:
    """Load the profile, and return the campaign that an ID names."""
    open_profile(profile, submit=submit)
    from aiida_csplattice.workflows.campaign import Campaign

    return Campaign.find(identifier)


def launch_and_report(launch: Launch, *, submit: bool, out: Path | None, overwrite: bool, as_json: bool) -> None:
    """Run or submit a campaign. After a run, write its files and print its stable phases."""
    from aiida_csplattice.campaigns.results import read_results
    from aiida_csplattice.campaigns.status import status
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.cli.status_text import status_lines
    from aiida_csplattice.report.outputs import default_folder, write_outputs
    from aiida_csplattice.report.table import stable_table

    if submit:
        with quiet_aiida(show_progress=False):
            campaign = launch.submit(say)
        pk = campaign.latest.pk
        hint = (
            f"Submitted campaign {pk}. See `csplattice status {pk}`, and `csplattice report {pk} --out {out or 'DIR'}`."
        )
        finish(as_json, status(campaign), hint)
        return
    goal = "this round" if launch.inputs["settings"]["budget"] is None else "the budget"
    with quiet_aiida(show_progress=True), progress(f"Relaxations to the end of {goal}") as advance:
        campaign = launch.run(_announce, advance)
    facts, results = status(campaign), read_results(campaign)
    out = out or default_folder(results)
    out = write_outputs(results, out, overwrite=overwrite)[0].parent  # partial results go beside finished ones
    if campaign.state != "finished":
        say(*(f"Error: {facts['message']}" if campaign.state == "failed" else facts["message"]).split("\n"))
    finish(as_json, facts | {"out": out}, stable_table(results), *status_lines(facts), f"Results are in {out}.")
    if campaign.state in _EXIT_CODES:
        click.get_current_context().exit(_EXIT_CODES[campaign.state])


def _announce(node: WorkChainNode) -> None:
    say(f"Campaign {node.pk} ({node.uuid}). After Ctrl-C, `csplattice resume {node.pk}` carries on.")


class _Progress(logging.Handler):
    """Prints a campaign's own reports and anything worse than a warning."""

    def __init__(self, show_progress: bool) -> None:
        super().__init__()
        self.show_progress = show_progress

    def emit(self, record: logging.LogRecord) -> None:
        prefix, _, text = record.getMessage().partition("]: ")
        if "|HullWorkChain|" in prefix or "|RefineWorkChain|" in prefix:
            if self.show_progress:
                say(*text.split("\n"))
        elif record.levelno > logging.WARNING:
            say(*record.getMessage().split("\n"))


@contextmanager
def quiet_aiida(*, show_progress: bool) -> Iterator[None]:
    """Keep AiiDA off standard output, where `verdi` has it log, and pass on only what concerns the user."""
    logger = logging.getLogger("aiida")
    screens = [handler for handler in logger.handlers if type(handler).__name__ != "DBLogHandler"]
    progress = _Progress(show_progress)
    logger.handlers = [handler for handler in logger.handlers if handler not in screens] + [progress]
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if progress in logger.handlers:  # loading a profile sets the handlers anew
            logger.handlers = [handler for handler in logger.handlers if handler is not progress] + screens
