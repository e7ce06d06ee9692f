"""The stable phases for scripts: what `table` shows to people."""

from __future__ import annotations

from typing import Any

from aiida_csplattice.report.analysis import analyse
from aiida_csplattice.report.notes import cautions
from aiida_csplattice.report.records import phase_record, survival_record
from aiida_csplattice.report.refinement import survivors
from aiida_csplattice.report.results import Results


def summary(results: Results) -> dict[str, Any]:
    """Return JSON values. Each phase has the keys of a row of ``hull.csv``."""
    analysis = analyse(results)
    records = [phase_record(analysis, index) for index in analysis.highlights()]
    found = {
        "elements": list(results.elements),
        "structures": len(analysis.crystals),
        "zero": analysis.full and analysis.full.zero,
        "stable": [record for record in records if record["status"] == "stable"],
        "near_stable": [record for record in records if record["status"] == "near-stable"],
        "displaced": [record for record in records if record["novelty"] == "displaced"],
        "warnings": cautions(analysis),
    }
    if results.parent is not None:
        found["refinement"] = [survival_record(item) for item in survivors(results)]
    return found
