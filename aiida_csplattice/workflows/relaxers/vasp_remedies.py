"""Choose the remedies for a spin state's failed runs of VASP. They follow from the graph, so nothing is stored."""

import re
from typing import Any

from aiida import orm

from aiida_csplattice.relax.vasp_errors import IONIC_TAGS, FailedRun, remedies
from aiida_csplattice.workflows.relaxers.dft import Runs, Step
from aiida_csplattice.workflows.relaxers.dft_accounts import calculations, printed_text, retrieved_text

# For a run that stopped before it wrote NBANDS: enough for 16 valence electrons on each atom.
_BANDS_PER_ATOM = 10


def has_remedy(runs: Runs) -> bool:
    """Tell whether the last of these runs failed in a way for which something is left to try."""
    return bool(_failed_jobs(runs[-1:])) and remedies(_failed_runs(runs))[-1] is not None


def remedy_tags(step: Step) -> dict[str, Any]:
    """Return the tags that the earlier runs' errors call for, the later remedies over the earlier."""
    tags: dict[str, Any] = {}
    for remedy in remedies(_failed_runs(step.earlier)):
        tags |= remedy or {}
    return {tag: value for tag, value in tags.items() if not (step.final and tag in IONIC_TAGS)}


def _failed_jobs(runs: Runs) -> list[orm.CalcJobNode]:
    """Return the last calculation of each run that ended with a failed one."""
    return [job for run in runs if not run.is_finished_ok for job in calculations(run)[-1:] if not job.is_finished_ok]


def _failed_runs(runs: Runs) -> list[FailedRun]:
    failed = []
    for job in _failed_jobs(runs):
        incar = job.inputs.parameters.get_dict()
        failed.append(FailedRun(printed_text(job), incar, _bands(job), is_static=not incar.get("nsw")))
    return failed


def _bands(job: orm.CalcJobNode) -> int:
    """Return the bands that VASP used, which it rounds up to suit the number of ranks."""
    written = re.search(r"NBANDS= *(\d+)", retrieved_text(job, "OUTCAR"))
    return int(written[1]) if written else _BANDS_PER_ATOM * len(job.inputs.structure.sites)
