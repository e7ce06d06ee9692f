"""What a user can tell a campaign while it runs."""

from collections.abc import Sequence

from aiida_csplattice.data.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.entries import Entry
from aiida_csplattice.workflows.campaign import ADDED, APPROVED, Campaign
from aiida_csplattice.workflows.inputs import given_structures


def awaiting_approval(campaign: Campaign) -> list[Record]:
    """Return the starts that wait for the user's approval."""
    if not campaign.settings.approve:
        return []
    approved = campaign.runs[0].base.extras.get(APPROVED, 0)
    return [start for start in campaign.open_starts() if (start.round or 0) > approved]


def approve(campaign: Campaign) -> list[Record]:
    """Let the starts that wait for approval run, and return them."""
    waiting = awaiting_approval(campaign)
    if not waiting:
        raise InputError(f"Nothing in campaign {campaign.latest.pk} waits for approval.")
    campaign.runs[0].base.extras.set(APPROVED, max(start.round or 0 for start in waiting))
    return waiting


def add_structures(campaign: Campaign, entries: Sequence[Entry]) -> None:
    """Leave structures for the campaign to relax with its next round, or when it is next resumed."""
    if campaign.is_refinement:
        raise InputError("A refinement recomputes another campaign's phases. Add structures to that campaign.")
    uuids = [node.store().uuid for node in given_structures(entries, "user").values()]
    extras = campaign.runs[0].base.extras
    extras.set(ADDED, [*extras.get(ADDED, []), *uuids])
