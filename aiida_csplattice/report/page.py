"""The report: one HTML file that needs no network."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from importlib.resources import files

from aiida_csplattice import __version__
from aiida_csplattice.analysis.phases import Analysis
from aiida_csplattice.analysis.standings import Standings
from aiida_csplattice.analysis.text import MEV, amount, mev, short_listing, small_mev
from aiida_csplattice.hull.lower import NEAR_STABLE
from aiida_csplattice.io.files import SEAL
from aiida_csplattice.report.notes import SLIGHT, coverage, dft_remark, guide_remark, hull_cautions, provenance
from aiida_csplattice.report.page_data import marked_formula, marked_symbol, page_data
from aiida_csplattice.report.rows import left_out_rows, survival_rows
from aiida_csplattice.report.table import kelvin

ASSETS = files("aiida_csplattice.report") / "assets"
SCRIPTS = ("common", "labels", "draw", "plot", "cell", "hull", "find", "table", "charts", "main")

MOST_NAMED = 12
"""Phases of one kind on the first screen. A quaternary can have a hundred."""


def render_page(analysis: Analysis) -> str:
    """Return the page. The same results always give the same text."""
    from jinja2 import Environment, StrictUndefined

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(mev=mev, amount=amount, number=_number, small=_small, short_listing=short_listing)
    environment.filters.update(coverage=coverage, dft_remark=dft_remark, guide_remark=guide_remark)
    environment.filters.update(formula=marked_formula, symbol=marked_symbol, name=_marked_names, html=_html)
    environment.filters["indented"] = lambda value: json.dumps(value, indent=2, sort_keys=True, ensure_ascii=False)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    results, full = analysis.results, analysis.full
    compounds, outlooks = full.compounds if full else [], [campaign.outlook for campaign in results.campaigns]
    page = environment.from_string(_asset("report.html")).render(
        analysis=analysis,
        full=full,
        campaigns=results.campaigns,
        firm=[index for index in compounds if analysis.hull.is_firm(index)],
        marginal=[index for index in compounds if not analysis.hull.is_firm(index)],
        displaced=[index for index, novelty in analysis.novelty.items() if novelty.kind == "displaced"],
        shortlist=_shortlist,
        kelvin=kelvin,
        provenance=provenance(analysis).removeprefix("Energies: "),
        cautions=[text for text in hull_cautions(analysis) if not text.startswith(SLIGHT) and text not in outlooks],
        near=mev(NEAR_STABLE, 0),
        survivors=survival_rows(results),
        left_out=left_out_rows(results),
        seal=SEAL,
        version=__version__,
        style=_asset("report.css"),
        data=full and page_data(analysis),
        script="\n".join(_asset(f"{name}.js") for name in SCRIPTS),
    )
    return page.encode(errors="replace").decode()  # a file's name may hold bytes that are not text


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def _shortlist(hull: Standings, indices: Sequence[int]) -> list[int]:
    """Keep the phases with the widest margins, in their given order."""
    kept = set(sorted(indices, key=lambda index: -hull.margins.get(index, 0.0))[:MOST_NAMED])
    return [index for index in indices if index in kept]


def _number(value: float | None, digits: int = 1) -> str:
    return "" if value is None else f"{value:z.{digits}f}".replace("-", "−")


def _small(value: float | None) -> str:
    """Write a margin or a height, which is given in meV."""
    return "" if value is None else small_mev(value / MEV).replace("-", "−")


def _marked_names(text: str) -> str:
    """Mark the subscripts of each name such as "AuCu3 (L1_2)"."""
    return re.sub(r"(\S+) \((.*?)\)", lambda name: f"{marked_formula(name[1])} ({marked_symbol(name[2])})", text)


def _html(marked: str) -> str:
    from markupsafe import Markup, escape

    return Markup(re.sub(r"_\{(.*?)\}", r"<sub>\1</sub>", str(escape(marked))))
