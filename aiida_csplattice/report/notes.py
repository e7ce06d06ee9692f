"""The sentences that must go with a hull, wherever it is shown."""

from __future__ import annotations

from aiida_csplattice.analysis.phases import Analysis
from aiida_csplattice.analysis.refinement import displaced_left_out
from aiida_csplattice.analysis.results import CampaignFacts
from aiida_csplattice.analysis.text import amount, listing, mev, short_listing
from aiida_csplattice.hull.lower import NEAR_STABLE
from aiida_csplattice.lattice.ground_states import pure_elements
from aiida_csplattice.potentials.quality import GuideQuality

SLIGHT = f"Stable by under {mev(NEAR_STABLE, 0)} meV/atom, about the noise of a k-mesh"
_UNCHECKED = "Phonons and temperature are not checked: a phase on this hull may still be unstable to either."
_CODES = {"vasp": "VASP", "espresso": "Quantum ESPRESSO", "sevennet": "SevenNet", "emt": "EMT", "ase": "ASE"}
_NOT_DFT = {
    "sevennet": "not DFT",
    "emt": "not DFT",
    "ase": "not DFT, unless your calculator is",
    "table": "not DFT, unless your table is",
}


def dft_remark(campaign: CampaignFacts) -> str:
    """Say that a campaign's energies are not DFT, as far as can be known; nothing if they are."""
    return "" if campaign.is_dft else _NOT_DFT.get(campaign.fingerprint.get("code", ""), "not DFT")


def _screening(remark: str) -> str:
    return f"These energies are {remark}. Use them to screen, then confirm the phases with DFT (csplattice refine)."


def hull_cautions(analysis: Analysis) -> list[str]:
    """Return what a reader should know before trusting the hull."""
    results, full = analysis.results, analysis.full
    codes = dict.fromkeys(str(c.record.settings.get("code")) for c in analysis.crystals if c.record.settings)
    found = [
        _screening(remark) for remark in (*map(dft_remark, results.campaigns), *map(_NOT_DFT.get, codes)) if remark
    ]
    for campaign in results.campaigns:
        if campaign.state != "finished":
            state = {"running": "is still running", "killed": "was killed"}.get(campaign.state, campaign.state)
            found.append(f"Campaign {campaign.uuid[:8]} {state}, so these results are incomplete.")
    found += results.warnings
    if full is not None:
        pure = {full.crystals[index].formula for index in full.end_members}
        wanted = results.elements if results.lattice is None else pure_elements(results.lattice)
        lacking = [element for element in wanted if element not in pure]
        if lacking and full.unit.name == "atom":  # a compound or surface is meant to be counted from its end members
            found.append(
                f"There is no energy for pure {listing(lacking)}. A phase is stable here only against the compositions "
                "that were computed, and the outermost of those are on the hull by default."
            )
        if slight := [full.name(index, with_id=True) for index in full.compounds if not full.is_firm(index)]:
            found.append(f"{SLIGHT}: {short_listing(slight)}.")
    if analysis.novelty and (absent := displaced_left_out(results)):
        found.append(
            f"These known phases were not recomputed: {short_listing(absent)}. "
            "Without them, the depth of a new phase below the known ones may be overstated."
        )
    if results.parent is not None:
        found.append(_UNCHECKED)
    return list(dict.fromkeys(found))


def coverage(campaign: CampaignFacts) -> str:
    """Say how exhaustive the last search was."""
    searched = [facts for facts in campaign.rounds if facts.candidates is not None]
    if not searched:
        return "No search has run."
    size = searched[-1].exhaustive_up_to
    if not size:
        return "The last search sampled orderings: it was not exhaustive at any cell size."
    sentence = f"The last search of the potential covered every ordering of up to {size} atoms."
    if campaign.max_atoms is not None and campaign.max_atoms > size:
        return f"{sentence} Larger cells, up to {campaign.max_atoms} atoms, were only sampled."
    return sentence


def guide_remark(campaign: CampaignFacts) -> str:
    """Say what a campaign's guide cost and what it was worth; nothing if it had none."""
    sentences = [f"Guide: {campaign.guide.rstrip('.')}."] if campaign.guide else []
    if campaign.guide_relaxations:
        cost = f"{amount(campaign.guide_core_hours)} core-hours, against {amount(campaign.core_hours or 0)}"
        sentences.append(f"The guide's {campaign.guide_relaxations} relaxations took {cost} for the main relaxer.")
    if quality := (campaign.potential or {}).get("quality", {}).get("guide"):
        sentences.append(GuideQuality.from_dict(quality).summary)
    return " ".join(sentences)


def provenance(analysis: Analysis) -> str:
    """Say where the energies come from, since a figure travels without its report."""
    described = [(campaign.relaxer, dft_remark(campaign)) for campaign in analysis.results.campaigns]
    relaxers = {relaxer if not remark or "DFT" in relaxer else f"{relaxer}, {remark}" for relaxer, remark in described}
    if not relaxers:  # files may state their settings
        stated = (crystal.record.settings or {} for crystal in analysis.crystals)
        named = {(str(each["code"]), str(each.get("functional") or "")) for each in stated if each.get("code")}
        relaxers = {", ".join(filter(None, [_CODES.get(c, c), kind, _NOT_DFT.get(c)])) for c, kind in named}
    return " ".join(f"Energies: {relaxer}." for relaxer in sorted(relaxers))
