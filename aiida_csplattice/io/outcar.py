"""Stream an OUTCAR of VASP 5 or 6. Unlike ASE's reader, this notices a run that failed."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parse_number, parse_species
from aiida_csplattice.io.vasp_record import CUT_OFF, VaspRecord

_TAG = re.compile(
    r"\b(GGA|METAGGA|ENCUT|ISPIN|ISMEAR|SIGMA|NELM|NSW|IBRION|ICHARG|PSTRESS|LHFCALC|AEXX|HFSCREEN|IVDW|LUSE_VDW"
    r"|LASPH|LSORBIT|LNONCOLLINEAR) *= *([^\s;]+)"
)
_LIST = re.compile(r"for each species (LDAUU|LDAUJ) *=([-\d. ]+)")
_ITERATION = re.compile(r"Iteration *(\d+) *\( *(\d+)\)")
# Fixed-width columns run together when a number is long and negative.
_DECIMAL = re.compile(r"-?\d*\.\d+")


@dataclass
class _Seen:
    """What has been read so far."""

    tags: dict[str, str] = field(default_factory=dict)
    titles: list[str] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    mesh: list[int] | None = None
    cell: np.ndarray | None = None
    start: Atoms | None = None
    final: Atoms | None = None
    energy: float | None = None
    steps: tuple[int, int] = (0, 0)
    relaxed: bool = False
    ended: bool = False

    def titles_of_atoms(self) -> list[str]:
        return [title for title, count in zip(self.titles, self.counts, strict=False) for _ in range(count)]

    def atoms(self, lines: Iterator[str]) -> Atoms:
        symbols = [parse_species(title.split()[1]) for title in self.titles_of_atoms()]
        return Atoms(symbols, _rows(lines, len(symbols)), cell=self.cell, pbc=True)


def parse_outcar(text: Iterable[str]) -> VaspRecord:
    """Return the record of a finished run from its lines."""
    seen, lines = _Seen(), iter(text)
    for line in lines:
        if "direct lattice vectors" in line:
            seen.cell = _rows(lines, 3)
        elif match := ("Iteration" in line and _ITERATION.search(line)):
            seen.steps, seen.ended = (int(match[1]), int(match[2])), False
        elif seen.steps == (0, 0):
            _read_header(seen, line, lines)
        else:
            _read_step(seen, line, lines)
    if not seen.titles:
        raise InputError("it is not an OUTCAR: it names no potential")
    if not seen.ended or seen.energy is None:
        raise InputError(CUT_OFF)
    start, final = seen.start or seen.final, seen.final or seen.start
    if start is None or final is None:
        raise InputError("it holds no positions")
    return VaspRecord(
        seen.tags, seen.titles_of_atoms(), seen.counts, seen.mesh, start, final, seen.energy, *seen.steps, seen.relaxed
    )


def _read_header(seen: _Seen, line: str, lines: Iterator[str]) -> None:
    if line.lstrip().startswith("POTCAR:"):
        seen.titles.append(line.partition(":")[2].strip())  # the list comes twice; the counts cut it to one
    elif "ions per type" in line:
        seen.counts = [int(word) for word in line.partition("=")[2].split()]
    elif "generate k-points for:" in line:
        seen.mesh = seen.mesh or [int(word) for word in line.partition(":")[2].split()]
    elif "position of ions in cartesian" in line:
        seen.start = seen.atoms(lines)
    elif "=" in line and not line.lstrip().startswith(("|", "SYSTEM", "POSCAR")):  # these hold advice and titles
        for name, value in _TAG.findall(line):
            if not (name == "METAGGA" and value == "T" and name in seen.tags):
                seen.tags[name] = value
        for name, value in _LIST.findall(line):
            seen.tags |= {"LDAU": "T", name: value}


def _read_step(seen: _Seen, line: str, lines: Iterator[str]) -> None:
    if line.startswith(" POSITION") and "TOTAL-FORCE" in line:
        next(lines, None)
        seen.final = seen.atoms(lines)
    elif line.startswith("  energy  without entropy"):
        seen.energy = parse_number(line.rpartition("=")[2].strip())
    elif "reached required accuracy" in line:
        seen.relaxed = True
    elif "timing and accounting" in line:
        seen.ended = True


def _rows(lines: Iterator[str], count: int) -> np.ndarray:
    rows = [_DECIMAL.findall(line)[:3] for line in islice(lines, count)]
    if len(rows) < count or any(len(row) < 3 for row in rows):
        raise InputError(CUT_OFF if next(lines, None) is None else "a table of positions in it is damaged")
    return np.array(rows, dtype=float).reshape(count, 3)
