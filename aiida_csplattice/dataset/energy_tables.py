"""Give structure files their energies from tables."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from os.path import exists, realpath
from pathlib import Path

from aiida_csplattice.dataset.reading import Finding, Skipped
from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.dataset.table_matching import Matches, Structure, match_rows
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.energy_keys import BORROWED
from aiida_csplattice.io.structures.names import plain_name, source_of, structure_format
from aiida_csplattice.io.tables.reading import EnergyTable, parse_table
from aiida_csplattice.io.text import read_text, reason_of

Read = Callable[[Iterable[Path]], list[Finding]]
_FORMATS = "extended XYZ, a table of energies, or a file of VASP, pw.x, ASE, pymatgen, ATAT or CASM"


def with_tables(
    found: list[Finding], tables: Sequence[tuple[Path, bool]], read: Read
) -> tuple[list[Finding], list[str]]:
    """Put records in the place of the structures that tables list, and return warnings too.

    Each table comes with whether the user named it: then it must be clear, and may `read` more structures.
    """
    listed: dict[str, tuple[Path, Finding]] = {}
    warnings = []
    for path, named in tables:
        try:
            rows, note = _named_table(path, found, read) if named else _found_table(path, found)
        except InputError as error:
            if named:
                raise InputError(f"{path}: {reason_of(error, path)}.") from None
            rows, note = [Skipped(str(path), reason_of(error, path))], None
        warnings += [f"{path}: {note}."] if note else []
        for item in rows:
            if (other := listed.setdefault(item.origin, (path, item)))[1] != item:
                raise InputError(f"{other[0]} and {path} give {item.origin} two energies. Name one table only.")
    results = {origin: item for origin, (_, item) in listed.items()}
    return [*(results.pop(item.origin, item) for item in found), *results.values()], warnings


def _named_table(path: Path, found: list[Finding], read: Read) -> tuple[list[Finding], str | None]:
    """It may list files by their paths, the structures that were given with it, or else any in its folder."""
    try:
        table = parse_table(read_text(path))
    except InputError:
        if structure_format(path) or plain_name(path).endswith((".txt", ".dat")):
            raise
        return [Skipped(str(path), f"its format is not recognised; it should be {_FORMATS}")], None
    given = set(map(realpath, {source_of(item.origin) for item in found}))
    beside = read(place for place in _named_paths(path, table) if realpath(place) not in given)
    beside = [item for item in beside if realpath(source_of(item.origin)) not in given]
    pool = [*(item for item in found if isinstance(item, Start)), *_structures(beside)]
    matches, note = match_rows(path, table, pool or _structures(found))
    if not matches:
        matches, note = match_rows(path, table, _waiting(read([path.parent]), path.parent))
    if not matches:
        raise InputError("no structure belongs to its rows. Give the structures too, and name them in a column")
    return [*_records(path, table, matches), *(item for item in beside if isinstance(item, Skipped))], note


def _found_table(path: Path, found: list[Finding]) -> tuple[list[Finding], str | None]:
    """It serves only the structures in its folder, or below, that have no energy."""
    if not (waiting := _waiting(found, path.parent)):
        return [], None
    table = parse_table(read_text(path))
    if "above_hull_meV" in table.names or not (table.names or "energ" in plain_name(path)):
        return [], None  # a table of our results, or of other numbers
    matches, note = match_rows(path, table, waiting)
    if not matches:
        raise InputError("its rows name no structure that lacks an energy")
    return list(_records(path, table, matches)), note


def _records(path: Path, table: EnergyTable, matches: Matches) -> Iterator[Finding]:
    """Yield a record for each row that has a structure, and the reason for every other row."""
    given: dict[str, tuple[int, float]] = {}
    for row in table.rows:
        try:
            if (item := matches.get(row.line)) is None:
                raise InputError(f"no structure belongs to {' '.join(row.cells)!r:.60}")
            energy = table.energy(row, item.natoms)
        except InputError as error:
            yield Skipped(f"{path}#{row.line}", f"line {row.line}: {str(error).rstrip('.')}")
            continue
        line, earlier = given.setdefault(item.origin, (row.line, energy))
        if earlier != energy:
            raise InputError(f"lines {line} and {row.line} give {item.origin} two energies")
        if line == row.line:
            yield Record.from_atoms(item.crystal, purpose="data", origin=item.origin, energy=energy)


def _named_paths(path: Path, table: EnergyTable) -> Iterator[Path]:
    """Yield the files and folders that a table's cells name, beside it or else from the working folder."""
    for word in dict.fromkeys(word for row in table.rows for n, word in enumerate(row.cells) if n != table.column):
        if re.search(r"[A-Za-z]", word):
            places = (folder / source_of(word).replace("\\", "/") for folder in (path.parent, Path()))
            yield from [place for place in places if exists(place)][:1]  # noqa: PTH110


def _waiting(found: Iterable[Finding], folder: Path) -> list[Start]:
    prefix = str(folder / "_")[:-1]
    starts = (item for item in found if isinstance(item, Start) and item.origin.startswith(prefix))
    return [item for item in starts if BORROWED.keys().isdisjoint(item.crystal.info)]


def _structures(found: Iterable[Finding]) -> list[Structure]:
    return [item for item in found if not isinstance(item, Skipped)]
