"""``csplattice why``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from aiida_csplattice.cli import options

if TYPE_CHECKING:
    from aiida_csplattice.campaigns.why import Proposal, Story

_SOURCES = {
    "search": "chosen by the campaign",
    "end_member": "an end member of the lattice, which fixes the hull's zero",
    "competitor": "an element's known ground state, on another lattice",
    "reference": "a known phase, given as a reference",
    "user": "added by the user",
    "check": "recomputed to check imported energies",
    "repeat": "recomputes an energy that the fit found suspect",
    "refine": "on or near the hull of the campaign that was refined",
    "disordered": "a disordered cell, which teaches the potential the random alloy",
    "guide": "relaxed by the guide, whose energies stay off the hull",
    "data": "imported with its energy",
}


@click.command("why")
@click.argument("identifier", metavar="STRUCTURE_ID")
@options.PROFILE
@options.JSON
def command(identifier: str, profile: str | None, as_json: bool) -> None:
    """Show where one structure came from.

    STRUCTURE_ID is the UUID in hull.csv, its beginning, or a PK. A starting structure has one too.
    """
    from dataclasses import asdict

    from rich.table import Table
    from rich.text import Text

    from aiida_csplattice.cli.output import finish
    from aiida_csplattice.cli.session import open_profile

    open_profile(profile)
    from aiida_csplattice.analysis.text import printable
    from aiida_csplattice.campaigns.why import why

    story = why(identifier)
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for title, text in _lines(story).items():
        if text:
            table.add_row(title, Text(printable(text)))
    finish(as_json, asdict(story), table)


def _lines(story: Story) -> dict[str, str | None]:
    from aiida_csplattice.analysis.text import amount

    job = story.relaxation
    return {
        "Structure": f"{story.formula}  {story.structure or ''}",
        "Campaign": story.campaign + ("" if story.round is None else f", round {story.round}"),
        "Why": ": ".join(filter(None, [_SOURCES.get(story.source, story.source), story.reason])),
        "Came from": story.origin,
        "Recomputes": story.parent,
        **({} if story.proposal is None else _proposal_lines(story, story.proposal)),
        "Started as": story.start,
        "Relaxer": job.relaxer if job else None,
        "Job": f"{job.process} {job.job}, {amount(job.core_hours)} core-hours" if job else None,
        "Ran as": ", ".join(job.calculations) if job else None,
        "Ran in": (", ".join(job.folders) or None) if job else None,
        "Result": _result(story),
        "Note": story.note,
    }


def _proposal_lines(story: Story, proposal: Proposal) -> dict[str, str | None]:
    errors = "" if proposal.cv_rmse_meV is None else f"; cross-validated RMSE {proposal.cv_rmse_meV:.1f} meV/atom"
    reach = f", exhaustive to {proposal.exhaustive_up_to} atoms" if proposal.exhaustive_up_to else ""
    predicted = f"{proposal.predicted_eV_per_atom:.4f} eV/atom"
    if story.predicted_formation_energy_meV is not None:
        predicted = f"formation energy {story.predicted_formation_energy_meV:.1f} meV/atom"
    return {
        "Potential": f"{proposal.potential_description}  {proposal.potential}",
        "Trained on": f"{len(proposal.trained_on)} structures, which --json lists{errors}",
        "Search": f"{proposal.method}{reach}  {proposal.candidates}",
        "Predicted": f"{predicted}, ± {proposal.predicted_std_meV or 0:.1f} meV/atom",
    }


def _result(story: Story) -> str:
    if story.energy_eV is None:
        return f"failed: {story.failure}" if story.failure else "none yet: its relaxation has not ended"
    if story.above_hull_meV is None:
        return f"{story.energy_eV:.6f} eV"
    place = f"{story.above_hull_meV:.1f} above the hull" if story.above_hull_meV else "on the hull"
    return f"{story.energy_eV:.6f} eV; formation energy {story.formation_energy_meV:.1f} meV/atom, {place}"
