"""The sentences that must go with a hull, wherever it is shown."""

from __future__ import annotations

from aiida_csplattice.hull.lower import NEAR_STABLE
from aiida_csplattice.report.analysis import Analysis
from aiida_csplattice.report.refinement import UNCHECKED
from aiida_csplattice.report.results import Campaign
from aiida_csplattice.report.text import listing, mev

NOT_DFT = "These energies are not DFT. Use them to screen, then confirm the phases with DFT (csplattice refine)."


def cautions(analysis: Analysis) -> list[str]:
    """Return what a reader should know before trusting the hull."""
    results, full = analysis.results, analysis.full
    found = [NOT_DFT] if any(not campaign.is_dft for campaign in results.campaigns) else []
    for campaign in results.campaigns:
        if campaign.state != "finished":
            state = {"running": "is still running", "killed": "was killed"}.get(campaign.state, campaign.state)
            found.append(f"Campaign {campaign.uuid[:8]} {state}, so these results are incomplete.")
    found += results.warnings
    if excluded := [phase.excluded or "" for phase in results.phases if phase.excluded is not None]:
        found.append(f"Kept off the hull, {len(excluded)} in all: {'; '.join(list(dict.fromkeys(excluded))[:3])}")
    if full is not None:
        compounds = set(full.stable).difference(full.end_members)
        if slight := [
            full.crystals[i].name for i in full.within(0) if i in compounds and full.margins.get(i, 1) < NEAR_STABLE
        ]:
            found.append(
                f"Stable by under {mev(NEAR_STABLE, 0)} meV/atom, about the noise of a k-mesh: {_some(slight)}."
            )
        if collapsed := [
            full.crystals[i].name for i in full.within(NEAR_STABLE) if full.crystals[i].phase.moment_collapsed
        ]:
            found.append(f"The magnetic moment collapsed in {_some(collapsed)}.")
    if results.parent is not None:
        found.append(UNCHECKED)
    return list(dict.fromkeys(found))


def coverage(campaign: Campaign) -> str:
    """Say how exhaustive the last search was."""
    if not campaign.rounds:
        return "No search has run."
    size = campaign.rounds[-1].exhaustive_up_to
    if not size:
        return "The last search sampled orderings: it was not exhaustive at any cell size."
    sentence = f"The last search scored every ordering of up to {size} atoms with the potential."
    if campaign.max_atoms is not None and campaign.max_atoms > size:
        return f"{sentence} Larger cells, up to {campaign.max_atoms} atoms, were only sampled."
    return sentence


def _some(names: list[str], most: int = 6) -> str:
    return listing(names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"])
