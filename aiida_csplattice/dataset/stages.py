"""Of the stages of one calculation, only the last is a result: an earlier one has a stale basis or other settings."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from os.path import abspath, commonpath
from pathlib import Path

import numpy as np
from ase import Atoms

from aiida_csplattice.dataset.reading import Finding, Skipped, finding
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.ase_files import read_trajectory, relaxation_fault
from aiida_csplattice.io.structures.names import natural_order, source_of, structure_format
from aiida_csplattice.io.structures.single import as_atoms

#: Two runs are of one structure if no atom is further apart (Å) and the cells are as alike.
_SAME_ATOM, _SAME_CELL = 1.0, 0.2
_STATIC = r"static|scf|final"
#: The part of a folder's name that marks a stage: run.0, relax2, 1_relax, MoTa_static.
_STAGE = re.compile(rf"(^\d[._-]|[._-]|^)(run\.(\d+|final)|(vc-?)?(relax(ed|ation)?|rlx|opt|{_STATIC})[._-]?\d?)$")
_CASM_RESULT = "properties.calc.json"
_SAME_ENERGY = 1e-4  # eV/atom


def same_structure(a: Atoms, b: Atoms) -> bool:
    """Whether two cells can be two steps of one relaxation."""
    if not np.array_equal(a.numbers, b.numbers):
        return False
    moves = a.get_scaled_positions() - b.get_scaled_positions()
    moved = np.linalg.norm((moves - moves.round()) @ a.cell[:], axis=1).max()
    return bool(moved < _SAME_ATOM and np.linalg.norm(a.cell[:] - b.cell[:]) < _SAME_CELL * np.linalg.norm(a.cell[:]))


def last_stages(found: Sequence[Finding], named: Container[str]) -> list[Finding]:
    """Return what was found, with the earlier stages of runs left out. `named` are the paths that the user gave."""
    files = (item for item in found if isinstance(item, Record) and source_of(item.origin) == item.origin)
    earlier = _earlier([item for item in files if item.settings and Path(item.origin).is_file()], named)
    return _casm_results([earlier.get(item.origin, item) for item in found])


def _earlier(runs: Sequence[Record], named: Container[str]) -> dict[str, Skipped]:
    """Return, by origin, the runs that a later one goes on from, in their folder or in one that differs by a stage."""
    groups = defaultdict(list)
    for run in runs:
        parts = (_STAGE.sub("", part.lower()) for part in _folder(run).parts)
        groups[tuple(filter(None, parts)), run.crystal.numbers.tobytes()].append(run)
    earlier = {}
    for group in groups.values():
        top = commonpath([_folder(run) for run in group])
        group.sort(key=lambda run: _place(run, top))
        for index, run in enumerate(group):
            if later := [other for other in group[index + 1 :] if _goes_on(run, other, run.origin in named)]:
                name = Path(abspath(later[-1].origin)).relative_to(top)  # noqa: PTH100
                earlier[run.origin] = Skipped(run.origin, f"it is an earlier stage of {name}")
    return earlier


def _folder(run: Record) -> Path:
    return Path(abspath(run.origin)).parent  # noqa: PTH100


def _is_static_pw(run: Record) -> bool | None:
    """None for a run of VASP."""
    return run.start_atoms is None if (run.settings or {}).get("code") == "espresso" else None


def _place(run: Record, top: str) -> tuple[object, ...]:
    below = _folder(run).as_posix().removeprefix(top).lower()
    return bool(_is_static_pw(run)), bool(re.search(_STATIC, below)), not below, natural_order(below)


def _goes_on(run: Record, later: Record, named: bool) -> bool:
    """In one folder, files that the user named are rivals. So are those of pw.x, unless a static run follows."""
    static = _is_static_pw(run)
    rivals = _folder(run) == _folder(later) and (named if static is None else static == _is_static_pw(later))
    return not rivals and same_structure(run.crystal, later.crystal)


def _casm_results(found: list[Finding]) -> list[Finding]:
    """Keep one result for each ``properties.calc.json``: the run with its energy, if any, since that has settings."""
    results = {Path(i.origin).parent: i for i in found if isinstance(i, Record) and i.origin.endswith(_CASM_RESULT)}
    if not results:
        return found
    configurations, covered = {folder.parent for folder in results}, {item.origin for item in results.values()}
    for item in found:
        path = Path(item.origin)
        folder = path.parent.parent if path.parent.name.startswith("run.") else path.parent
        if folder in results and structure_format(path) in ("vasprun", "outcar", "poscar"):
            covered.add(item.origin)
            if isinstance(item, Record) and abs(item.per_atom - results[folder].per_atom) < _SAME_ENERGY:
                results[folder] = item
        elif path.name == "structure.json" and path.parent in configurations:
            covered.add(item.origin)
    kept = {}
    for folder, item in results.items():  # each calctype is a set of settings of its own
        details = {"details": {"CASM's": folder.name}} if folder.name.startswith("calctype.") else None
        kept[item.origin] = replace(item, settings=item.settings or details)
    return [kept.get(item.origin, item) for item in found if item.origin in kept or item.origin not in covered]


def trajectory_results(path: Path) -> Iterator[Finding]:
    """Yield the last step of an optimiser's relaxation. Of other frames of one structure, the lowest counts."""
    frames, about = read_trajectory(path)
    if about.get("type") == "molecular-dynamics":
        raise InputError("the run is molecular dynamics")
    found = [finding(as_atoms(frame), f"{path}#{number}") for number, frame in enumerate(frames, start=1)]
    follows = [
        isinstance(a, Record) and isinstance(b, Record) and same_structure(a.crystal, b.crystal)
        for a, b in pairwise(found)
    ]
    ends = [index + 1 for index, goes_on in enumerate([*follows, False][: len(found)]) if not goes_on]
    for begin, end in pairwise([0, *ends]):
        results = {index: step for index in range(begin, end) if isinstance(step := found[index], Record)}
        if not results:
            yield found[begin]
            continue
        by_optimiser = about.get("type") == "optimization"
        chosen = max(results) if by_optimiser else min(results, key=lambda index: results[index].per_atom)
        # An optimiser whose steps were written by hand leaves no word of itself, but its atoms move.
        is_relaxation = by_optimiser or _atoms_move(frames[begin], frames[end - 1])
        fault = relaxation_fault(frames[begin : chosen + 1], about.get("fmax")) if is_relaxation else None
        yield Skipped(results[chosen].origin, fault) if fault else results[chosen]


def _atoms_move(first: Atoms, last: Atoms) -> bool:
    return not np.allclose(first.get_scaled_positions(wrap=False), last.get_scaled_positions(wrap=False))
