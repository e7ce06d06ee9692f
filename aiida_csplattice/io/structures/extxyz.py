"""Extended XYZ. ASE parses the comment line; frames are cut here, since ASE stops silently at a blank line."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import accumulate

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian
from ase.data import atomic_numbers
from ase.io.extxyz import key_val_str_to_dict, parse_properties

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.mapping import MAX_ATOMS

_FORTRAN_EXPONENT = re.compile(r"""(?<![^\s="])([+-]?\d*\.\d*)[dD]([+-]?\d+)(?![^\s"])""")
_COUNT = re.compile(r"\s*\d{1,12}\s*", re.ASCII)
# ASE writes empty text as ``key=``, and on reading would take the next pair for its value.
_EMPTY_VALUE = re.compile(r"""(?<!\S)[\w-]+=(?:""|''|(?=\s+[\w-]+=))(?!\S)""")
# These are most of a line, and ASE reads one character at a time.
_LAYOUT = re.compile(
    r"""(?<!\S)(lattice|properties|pbc)\s*=\s*("[^"]*"|'[^']*'|\{.*?\}|\[[][\d\s,.eE+TF-]*\]|\S+)""", re.I
)


def parse_frames(text: str, advance: Callable[[float], None] | None = None) -> Iterator[Atoms | InputError]:
    """Yield each frame, or the error of a damaged one. `advance` is told the share that is done."""
    lines = (_FORTRAN_EXPONENT.sub(r"\1e\2", text) if re.search(r"[dD][+\d-]", text) else text).split("\n")
    starts: list[int] = []
    for index, line in enumerate(lines):
        if _COUNT.fullmatch(line) and not (starts and starts[-1] == index - 1):  # a comment can be a number too
            starts.append(index)
    if not starts:
        raise InputError("it is not extended XYZ: no line holds a number of atoms")
    if stray := _with_content(lines[: starts[0]]):
        raise InputError(f"it is not extended XYZ: it opens with {stray[0]!r:.40}, not a number of atoms")
    for first, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        try:
            yield _frame(*_with_content(lines[first:end]))
        except InputError as error:
            yield InputError(f"line {first + 1}: {error}")
        except KeyError as error:
            yield InputError(f"line {first + 1}: unknown element or column {error}")
        except (ValueError, IndexError, TypeError, RecursionError) as error:
            yield InputError(f"line {first + 1}: the frame cannot be read ({error})")
        if advance:
            advance(end / len(lines))


def _with_content(lines: list[str]) -> list[str]:
    return [line for line in lines if line.lstrip()[:1] not in "#"]


def _frame(count: str, comment: str = "", *lines: str) -> Atoms:
    if int(count) > MAX_ATOMS:
        raise InputError(f"it has {int(count)} atoms; the limit is {MAX_ATOMS}")
    pieces = _LAYOUT.split(comment)
    layout = {
        key.lower(): re.sub(r"""[][{}"',]""", " ", value).split()
        for key, value in zip(pieces[1::3], pieces[2::3], strict=True)
    }
    if "lattice" not in layout:
        raise InputError('it has no cell: its second line needs Lattice="..."')
    if len(lines) != int(count):
        raise InputError(f"it announces {int(count)} atoms and lists {len(lines)}")
    named = _EMPTY_VALUE.sub("", " ".join(pieces[::3])).strip()
    columns, width = _columns("".join(layout.get("properties", ["species:S:1:pos:R:3"])))
    rows = [line.split() for line in lines]
    if any(len(row) < width for row in rows):
        raise ValueError(f"a line has fewer than {width} columns")
    if "symbols" in columns:
        numbers = [atomic_numbers[row[columns["symbols"].start].capitalize()] for row in rows]
    else:
        numbers = [int(row[columns["numbers"].start]) for row in rows]
    atoms = Atoms(
        np.array(numbers, dtype=int),
        np.array([row[columns["positions"]] for row in rows], dtype=float).reshape(len(rows), 3),
        cell=np.array(layout["lattice"], dtype=float).reshape(3, 3),
        pbc=[word[0] in "Tt1" for word in layout.get("pbc", "TTT")],
        info=key_val_str_to_dict(named) if named else None,
    )
    if "move_mask" in columns:
        fixed = np.array([[word[0] in "Ff0" for word in row[columns["move_mask"]]] for row in rows])
        partly = [FixCartesian(index, mask) for index, mask in enumerate(fixed) if mask.any() and not mask.all()]
        atoms.constraints = [FixAtoms(mask=fixed.all(axis=1)), *partly]
    return atoms


@lru_cache(maxsize=16)
def _columns(properties: str) -> tuple[dict[str, slice], int]:
    """Where on a line each property is, by ASE's name for it, and the number of columns."""
    widths = dict(parse_properties(properties)[0].values())
    if "positions" not in widths:
        raise InputError("its Properties name no pos column")
    ends = accumulate(widths.values())
    return {name: slice(end - widths[name], end) for name, end in zip(widths, ends, strict=True)}, sum(widths.values())
