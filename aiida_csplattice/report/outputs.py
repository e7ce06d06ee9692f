"""The files of ``--out``."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

from aiida_csplattice.io.write import write_structures, write_text
from aiida_csplattice.report.analysis import analyse
from aiida_csplattice.report.figures import figure_files
from aiida_csplattice.report.page import render_page
from aiida_csplattice.report.records import (
    LEFT_OUT_COLUMNS,
    SURVIVAL_COLUMNS,
    left_out_records,
    phase_columns,
    phase_record,
    survival_record,
)
from aiida_csplattice.report.refinement import survivors
from aiida_csplattice.report.results import Results
from aiida_csplattice.report.spreadsheet import csv_text


def write_outputs(results: Results, out_dir: str | Path) -> list[Path]:
    """Write the structures, tables, potential, report and figures into a folder, and return their paths."""
    folder = Path(out_dir)
    written = _write_relaxations(results, folder)
    for name, text in _data_files(results):
        write_text(folder / name, text)
        written.append(folder / name)
    return written + write_report(results, folder)  # last, so that a fault in drawing costs no data


def write_report(results: Results, folder: Path) -> list[Path]:
    """Write the page and the figures alone."""
    analysis = analyse(results)
    written = [folder / "report.html"]
    write_text(written[0], render_page(analysis))
    for name, content in figure_files(analysis).items():
        path = folder / "figures" / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
        written.append(path)
    return written


def hull_csv(results: Results) -> str:
    """Return ``hull.csv``: a row for each phase that competes, in the order of the results."""
    analysis = analyse(results)
    records = (phase_record(analysis, index) for index in range(len(analysis.crystals)))
    return csv_text(phase_columns(results.elements), records)


def _data_files(results: Results) -> Iterator[tuple[str, str]]:
    yield "hull.csv", hull_csv(results)
    yield "left_out.csv", csv_text(LEFT_OUT_COLUMNS, left_out_records(results))
    if results.parent is not None:
        yield "refinement.csv", csv_text(SURVIVAL_COLUMNS, map(survival_record, survivors(results)))
    fitted = [campaign for campaign in results.campaigns if campaign.potential is not None]
    for campaign in fitted:
        name = "potential.json" if len(fitted) == 1 else f"potential-{campaign.uuid[:8]}.json"
        yield name, json.dumps(campaign.potential) + "\n"


def _write_relaxations(results: Results, folder: Path) -> list[Path]:
    """Write each relaxation's end and start. Both carry its energy, so either file can train a potential."""
    pairs = [(phase, phase.start) for phase in results.phases if phase.start is not None]
    scales = {campaign.uuid: json.dumps(campaign.fingerprint, sort_keys=True) for campaign in results.campaigns}
    facts = [{"uuid": p.uuid, "parent_lattice": p.lattice, "energy_scale": scales.get(p.campaign)} for p, _ in pairs]
    info = [{key: value for key, value in frame.items() if value} for frame in facts]
    relaxed, ideal = folder / "relaxed.extxyz", folder / "ideal.extxyz"
    write_structures(relaxed, [phase.atoms for phase, _ in pairs], [phase.energy for phase, _ in pairs], info)
    energies = [phase.energy * (len(start) / len(phase.atoms)) for phase, start in pairs]
    write_structures(ideal, [start for _, start in pairs], energies, info)
    return [relaxed, ideal]
