"""The errors and warnings that VASP 5 and 6 print, and the INCAR tags to try after each.

No remedy changes what the energy converges to, so a run that needed one stays on its campaign's energy scale.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any

Tags = Mapping[str, Any]  # in lower case; None removes a tag

# Stands for a number of bands that is worked out from the failed run's.
_MORE_BANDS = {"nbands": "more"}
_BAND_GROWTH, _FEWEST_NEW_BANDS = 1.25, 4
# The same inputs, but from the last geometry, with a basis and projectors that fit it and without a WAVECAR.
_FRESH_START: Tags = {}
_NO_SYMMETRY = {"isym": 0}
_ONE_CORE_PER_BAND = {"ncore": 1, "npar": None}
_SHORT_STEPS = {"potim": 0.15}
# Its energy at zero width estimates the same number as the tetrahedron method.
_NARROW_GAUSSIAN = {"ismear": 0, "sigma": 0.05}
_OTHER_EIGENSOLVERS = ({"algo": "Normal"}, {"algo": "All"}, _ONE_CORE_PER_BAND, _SHORT_STEPS)

#: Tags that mean nothing in a static run.
IONIC_TAGS = ("ibrion", "potim")
_VASP_DEFAULTS = {"algo": "Normal", "ncore": 1, "kpar": 1, "ibrion": 2}


@dataclass(frozen=True)
class _Error:
    """One kind of error: its words, and the remedies to try in turn. VASP runs on after a warning."""

    pattern: str
    remedies: tuple[Tags, ...] = ()
    is_warning: bool = False


# Of the errors that match a stop, the first counts.
_ERRORS = {
    "tetrahedra": _Error("BZINTS|[Tt]etrahedron method fails|TETIRR", (_NARROW_GAUSSIAN,)),
    "k-point symmetry": _Error(
        "HNFORM|GENERATE_KPOINTS_TRANS|not all point group operations|Could not get correct shifts", (_NO_SYMMETRY,)
    ),
    "symmetry": _Error(
        "Inconsistent Bravais|IBZKPT|SGRCON|INVGRP|PRICEL|POSMAP|RHOSYG|SYMPREC|element in rotation matrix",
        ({"symprec": 1e-4}, {"symprec": 1e-6}, _NO_SYMMETRY),
    ),
    "line search": _Error("ZBRENT: fatal", ({"ibrion": 1}, {"nelmin": 8, **_SHORT_STEPS})),
    "orthonormalisation": _Error("ZPOTRF", (_SHORT_STEPS, _ONE_CORE_PER_BAND, _NO_SYMMETRY, {"algo": "All"})),
    "diagonalisation": _Error("EDDDAV|P[DS]SYEVX|PZSTEIN", _OTHER_EIGENSOLVERS),
    "subspace rotation": _Error("EDDIAG", ({"algo": "Normal"}, _ONE_CORE_PER_BAND, {"algo": "All"}, _SHORT_STEPS)),
    "conjugate gradients": _Error("EDWAV", ({"algo": "Normal"}, _ONE_CORE_PER_BAND, _FRESH_START)),
    "changed cell": _Error("REAL_OPT|RSPHER|SBESSELITER|FEXC[FP]", (_FRESH_START, _SHORT_STEPS)),
    "restart file": _Error("while reading (plane|WAVECAR)", (_FRESH_START,)),
    "parallelisation": _Error("PEAD routines do not work|requested a change of the k-point set", (_ONE_CORE_PER_BAND,)),
    # Each group of k-points holds its own copy of the density and the potentials.
    "memory": _Error("Allocation would exceed memory|insufficient virtual memory|oom[-_]kill", ({"kpar": 1},)),
    "no bands": _Error("number of bands is not sufficient", ({"nbands": None}, _MORE_BANDS)),
    "input": _Error("Error reading item|SET_CORE_WF|triple product|non collinear calculations require|good joke"),
    "few bands": _Error("TOO FEW BANDS", (_MORE_BANDS,) * 3, is_warning=True),
    "mixing": _Error(
        "BRMIX: very serious problems",
        (_FRESH_START, {"amix": 0.1, "bmix": 0.01}, {"imix": 1}, _NO_SYMMETRY),
        is_warning=True,
    ),
    "eigensolver": _Error("in EDDRMM|not [Hh]ermitian in DAV|WARNING: CNORMN", _OTHER_EIGENSOLVERS, is_warning=True),
    "Fermi level": _Error("WARNING: DENMP", (_MORE_BANDS, _SHORT_STEPS), is_warning=True),
    "tetrahedra's Fermi level": _Error("WARNING: DENTET", (_NARROW_GAUSSIAN,), is_warning=True),
    "long cell": _Error(r"lattice vectors is very long \(>50 A\)", ({"amin": 0.01},), is_warning=True),
    "quasi-Newton step": _Error("BRIONS problems", ({"ibrion": 2},), is_warning=True),
}

# VASP 6 frames a fatal error in a box, under a banner and over its refusal to continue or a request for a bug report.
_BOX_EDGE = re.compile(r"^ ?-{60,}\s*$", flags=re.MULTILINE)
_REFUSAL = re.compile(r"-*>?\s*I REFUSE TO CONTINUE|If you are not a developer")
_ELECTRONIC_STEP = re.compile(r"^(?:DAV|RMM|CG[A ]|SDA|DMP|DIA|EIG): *\d.*$", flags=re.MULTILINE)
_FATAL = re.compile("|".join(["VERY BAD NEWS", *(error.pattern for error in _ERRORS.values() if not error.is_warning)]))


@dataclass(frozen=True)
class FailedRun:
    """What the choice of a remedy needs to know of a run of VASP.

    Attributes:
        output: Its standard output and error.
        incar: Its tags, in lower case.
        bands: The number of bands that it used.
        is_static: Whether the ions and the cell were held.
    """

    output: str
    incar: Tags
    bands: int
    is_static: bool = False


def stop_message(output: str) -> str | None:
    """Return the message with which VASP refused to go on, if it did."""
    for box in filter(_REFUSAL.search, _BOX_EDGE.split(output)):
        lines = [line.strip(" |") for line in _REFUSAL.split(box)[0].splitlines()]
        is_text = re.compile("[a-z]{2}|:").search  # and not the banner
        return " ".join(filter(is_text, lines))

    # VASP 5 just prints the message, and prints some of the same ones where it carries on. So a message is a stop
    # only if no electronic step follows it. What it frames in a box is advice.
    ending = _ELECTRONIC_STEP.split(output)[-1]
    lines = [line.strip() for line in ending.splitlines() if line.strip() and not line.lstrip().startswith("|")]
    for index in reversed(range(len(lines))):
        if _FATAL.search(lines[index]):
            return _whole_message(lines, index)
    return None


def _whole_message(lines: Sequence[str], index: int) -> str:
    """Return the line, joined with the one before or after it if a colon or a comma ties them together."""
    first = index - 1 if index > 0 and lines[index - 1].endswith((":", ",")) else index
    last = index + 1 if lines[index].endswith((":", ",")) else index
    return " ".join(" ".join(lines[first : last + 1]).split())


def first_warning(output: str) -> str | None:
    """Return the words of a warning that puts a run's energy in doubt, if there is one."""
    matches = (re.search(error.pattern, output) for error in _ERRORS.values() if error.is_warning)
    return next((match[0] for match in matches if match), None)


def remedies(runs: Sequence[FailedRun]) -> list[Tags | None]:
    """Return the tags to add after each of a structure's failed runs, or None where nothing is left to try."""
    untried = {name: list(error.remedies) for name, error in _ERRORS.items()}
    chosen: list[Tags | None] = []
    for run in runs:
        for_each_error = [_take_remedy(untried[name], run) for name in _errors_of(run.output)]
        found = [tags for tags in for_each_error if tags is not None]
        chosen.append({tag: value for tags in found for tag, value in tags.items()} if found else None)
    return chosen


def _errors_of(output: str) -> list[str]:
    """Return the names of the warnings in a run's output, and that of its stop."""
    names = [name for name, error in _ERRORS.items() if error.is_warning and re.search(error.pattern, output)]
    stop = stop_message(output) or ""
    stops = [name for name, error in _ERRORS.items() if not error.is_warning and re.search(error.pattern, stop)]
    return names + stops[:1]


def _take_remedy(untried: list[Tags], run: FailedRun) -> Tags | None:
    """Remove and return the next remedy, passing over those that would repeat the run as it was."""
    while untried:
        remedy = untried.pop(0)
        if remedy is _MORE_BANDS:
            return {"nbands": max(ceil(_BAND_GROWTH * run.bands), run.bands + _FEWEST_NEW_BANDS)}
        if remedy is _FRESH_START and not run.is_static:
            return remedy
        if any(_changes(run, tag, value) for tag, value in remedy.items()):
            return remedy
    return None


def _changes(run: FailedRun, tag: str, value: Any) -> bool:
    if run.is_static and tag in IONIC_TAGS:
        return False
    before = run.incar.get(tag, _VASP_DEFAULTS.get(tag))
    return str(before).lower() != str(value).lower()
