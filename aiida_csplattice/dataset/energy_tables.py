"""Give structure files their energies from tables."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from os.path import exists, realpath
from pathlib import Path

from aiida_csplattice.dataset.frame_energies import record_of
from aiida_csplattice.dataset.reading import Finding, Skipped
from aiida_csplattice.dataset.records import Start
from aiida_csplattice.dataset.table_matching import Matches, Structure, match_rows
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.energy_keys import BORROWED
from aiida_csplattice.io.structures.names import plain_name, source_of, structure_format
from aiida_csplattice.io.tables.columns import EnergyChoice
from aiida_csplattice.io.tables.reading import EnergyTable, parse_table
from aiida_csplattice.io.text import read_text, reason_of

Read = Callable[[Iterable[Path]], list[Finding]]
_FORMATS = "extended XYZ, a table of energies, or a file of VASP, pw.x, ASE, pymatgen, ATAT or CASM"


@dataclass(frozen=True)
class Findings:
    """What was found, with `notes` on the column and unit that each table gave, and `warnings` on its rows."""

    found: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def with_tables(
    found: list[Finding], tables: Sequence[tuple[Path, bool]], read: Read, choice: EnergyChoice
) -> Findings:
    """Put records in the place of the structures that tables list.

    Each table comes with whether the user named it: then it must be clear, and may `read` more structures.
    """
    listed: dict[str, tuple[Path, Finding]] = {}
    notes, warnings = [], []
    for path, named in tables:
        try:
            result = _named_table(path, found, read, choice) if named else _found_table(path, found, choice)
        except InputError as error:
            if named:
                raise InputError(f"{path}: {reason_of(error, path)}.") from None
            result = Findings([Skipped(str(path), reason_of(error, path))])
        notes += result.notes
        warnings += result.warnings
        for item in result.found:
            other_path, other_item = listed.setdefault(item.origin, (path, item))
            if other_item != item:
                raise InputError(f"{other_path} and {path} give {item.origin} two energies. Name one table only.")
    records = {origin: item for origin, (_, item) in listed.items()}
    in_place = [records.pop(item.origin, item) for item in found]
    return Findings([*in_place, *records.values()], notes, warnings)


def _named_table(path: Path, found: list[Finding], read: Read, choice: EnergyChoice) -> Findings:
    """It may list files by their paths, the structures that were given with it, or else any in its folder."""
    try:
        table = parse_table(read_text(path), path.name, choice)
    except InputError:
        if structure_format(path) or plain_name(path).endswith((".txt", ".dat")):
            raise
        return Findings([Skipped(str(path), f"its format is not recognised; it should be {_FORMATS}")])
    given = set(map(realpath, {source_of(item.origin) for item in found}))
    beside = read(place for place in _named_paths(path, table) if realpath(place) not in given)
    beside = [item for item in beside if realpath(source_of(item.origin)) not in given]
    pool = [*(item for item in found if isinstance(item, Start)), *_structures(beside)]
    matches, warning = match_rows(path, table, pool or _structures(found))
    if not matches:
        matches, warning = match_rows(path, table, _waiting(read([path.parent]), path.parent))
    if not matches:
        raise InputError("no structure belongs to its rows. Give the structures too, and name them in a column")
    unreadable = [item for item in beside if isinstance(item, Skipped)]
    return _with_remarks(path, table, [*_records(path, table, matches), *unreadable], warning)


def _found_table(path: Path, found: list[Finding], choice: EnergyChoice) -> Findings:
    """It serves only the structures in its folder, or below, that have no energy."""
    if not (waiting := _waiting(found, path.parent)):
        return Findings()
    text = read_text(path)
    if "above_hull_meV" in text.partition("\n")[0]:  # a table of our own results
        return Findings()
    table = parse_table(text, path.name, choice)
    if not table.names and "energ" not in plain_name(path):  # of other numbers
        return Findings()
    matches, warning = match_rows(path, table, waiting)
    if not matches:
        raise InputError("its rows name no structure that lacks an energy")
    return _with_remarks(path, table, list(_records(path, table, matches)), warning)


def _with_remarks(path: Path, table: EnergyTable, found: list[Finding], warning: str | None) -> Findings:
    return Findings(found, [f"{path}: {table.description}."], [f"{path}: {warning}."] if warning else [])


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
            yield record_of(item, energy, is_formation=table.is_formation)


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
