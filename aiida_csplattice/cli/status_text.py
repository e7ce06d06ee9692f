"""A campaign's status in words, as `status` prints it and as a run ends."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from aiida_csplattice.analysis.text import amount

_MOST_LISTED = 20


def status_lines(facts: Mapping[str, Any]) -> list[str]:
    """Return a campaign's status for people, without its hull and warnings."""
    state = facts["state"] + (f" ({facts['stop_reason']})" if facts["stop_reason"] not in (None, "killed") else "")
    budget = "" if facts["budget"] is None else f" of {facts['budget']}"
    system = f"{'-'.join(facts['elements'])} on {facts['lattice']}"
    lines = [
        f"Campaign {facts['pk']}: {system} with {facts['relaxer']}, {state}.",
        f"Round {facts['round']}; {facts['relaxations']}{budget} relaxations ended, {facts['failed']} failed; "
        f"{facts['running_jobs']} jobs running; {amount(facts['core_hours'])} core-hours spent.",
    ]
    if facts["cv_rmse_meV"] is not None:  # from fewer structures, the error in training means nothing either
        errors = f"{facts['cv_rmse_meV']:.1f} meV/atom cross-validated, {facts['train_rmse_meV']:.1f} in training"
        lines.append(f"The potential's RMSE is {errors}.")
    if guide := facts["guide"]:
        cost = f"{facts['guide_relaxations']} relaxations in {amount(facts['guide_core_hours'])} core-hours"
        lines.append(f"Guide: {guide['description']}; {cost}. {guide['summary']}".strip())
    if facts["exhaustive_up_to"]:
        lines.append(f"The search of the potential covered every ordering of up to {facts['exhaustive_up_to']} atoms.")
    lines += [facts["message"]] if facts["message"] else []
    if facts["likeliest"]:
        names = Counter(item["name"] for item in facts["likeliest"])
        listed = ", ".join(name if count == 1 else f"{count} × {name}" for name, count in names.items())
        lines.append(f"Likeliest to lower the hull: {listed}.")
    for suspect in facts["suspects"]:
        if suspect["state"] == "confirmed":  # the others are among the warnings
            lines.append(f"Surprising but confirmed: {suspect['formula']} ({suspect['uuid'][:8]}): {suspect['reason']}")
    titles = {"failures": "Failed", "left_lattice": "Left the lattice", "awaiting_approval": "Waiting for approval"}
    for key, title in titles.items():
        lines += [f"{title}: {x['formula']} ({x['uuid'][:8]}): {x['reason']}" for x in facts[key][:_MOST_LISTED]]
        if len(facts[key]) > _MOST_LISTED:
            lines.append(f"{title}: {len(facts[key]) - _MOST_LISTED} more, which --json lists")
    return lines
