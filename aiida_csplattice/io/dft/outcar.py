"""An OUTCAR of VASP 5 or 6. ASE reads its last step, even of a failed run, so its course is followed here."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.vasp_parsers import vasp_outcar_parsers as parsers

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.settings import KBAR
from aiida_csplattice.io.dft.vasp_record import CUT_OFF, VaspRecord, number
from aiida_csplattice.io.limits import MAX_RUN_BYTES, MB
from aiida_csplattice.io.text import read_blocks

_TAG = re.compile(
    r"\b(GGA|METAGGA|ENCUT|ISPIN|ISMEAR|SIGMA|NELM|NSW|IBRION|ICHARG|PSTRESS|LHFCALC|AEXX|HFSCREEN|IVDW|LUSE_VDW"
    r"|LASPH|LSORBIT|LNONCOLLINEAR) *= *([^\s;!#(]+)"
)
_LIST = re.compile(r"for each species (LDAUU|LDAUJ) *=([-\d. ]+)")
_ITERATION = re.compile(r"Iteration *(\d+) *\( *(\d+)\)")


def read_outcar(path: Path) -> VaspRecord:
    """Return the record of a finished run."""
    header: list[str] = []
    current, last, steps, relaxed, ended = header, None, (0, 0), False, False
    for line in _lines(path):
        current.append(line)
        if match := ("Iteration" in line and _ITERATION.search(line)):
            current, steps, ended = [], (int(match[1]), int(match[2])), False
        elif line.startswith("  energy  without entropy"):
            current, last = [], current
        relaxed |= "reached required accuracy" in line
        ended |= "timing and accounting" in line
    titles = [line.partition(":")[2].strip() for line in header if line.lstrip().startswith("POTCAR:")]
    if not titles:
        raise InputError("it is not an OUTCAR: it names no POTCAR")
    if not ended or last is None:
        raise InputError(CUT_OFF)
    species = parsers.OutcarHeaderParser([parsers.SpeciesTypes(), parsers.IonsPerSpecies()]).build(header)
    reader = parsers.OutcarChunkParser(species, [parsers.Cell(), parsers.PositionsAndForces(), parsers.Energy()])
    final, text = reader.build(header + last), "\n".join(header)
    start = Atoms(final.numbers, final.positions, cell=reader.parse(header)["cell"], pbc=True)
    if rows := text.partition("position of ions in cartesian")[2].split("\n")[1 : len(final) + 1]:
        start.positions = np.array([re.findall(r"-?\d*\.\d+", row)[:3] for row in rows], dtype=float)
    mesh = re.search(r"generate k-points for:(.*)", text)
    tags = _tags(header)
    pv = number(tags, "PSTRESS", 0) * KBAR * final.cell.volume
    return VaspRecord(
        tags,
        titles[: (len(titles) + 1) // 2],  # the list comes twice
        [int(word) for word in mesh[1].split()] if mesh else None,
        start,
        final,
        final.get_potential_energy() + pv,
        *steps,
        relaxed,
    )


def _tags(header: list[str]) -> dict[str, str]:
    tags: dict[str, str] = {}
    for line in header:
        if "=" in line and not line.lstrip().startswith(("|", "SYSTEM", "POSCAR", "#", "!")):  # advice and titles
            for name, value in _TAG.findall(line):
                if not (name == "METAGGA" and value == "T" and name in tags):
                    tags[name] = value
            for name, value in _LIST.findall(line):
                tags |= {"LDAU": "T", name: value}
    return tags


def _lines(path: Path) -> Iterator[str]:
    rest = ""
    for block in read_blocks(path, MAX_RUN_BYTES):
        *lines, rest = (rest + block.decode("latin-1")).split("\n")
        if len(rest) > MB:
            raise InputError("it is not a text file")
        yield from lines
    yield rest
