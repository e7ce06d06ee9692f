"""Read structures and energies from files and folders of any supported format."""

from collections.abc import Iterable, Iterator
from os.path import realpath  # unlike Path.resolve, it passes over a link to itself
from pathlib import Path

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.atat import parse_atat
from aiida_csplattice.io.atat_runs import read_atat_run
from aiida_csplattice.io.database import read_database
from aiida_csplattice.io.entries import Entry, Finding, Reading, Skipped, nothing_usable, without_borrowed_energy
from aiida_csplattice.io.extxyz import read_xyz
from aiida_csplattice.io.limits import MAX_FOLDER_DEPTH, MAX_FOLDERS, MAX_LATTICE_BYTES, MAX_RUN_BYTES
from aiida_csplattice.io.names import natural_order, structure_format, text_format, user_path
from aiida_csplattice.io.structures import is_pymatgen, parse_cif, parse_poscar, pymatgen_found
from aiida_csplattice.io.text import open_bytes, read_json, read_text, reason_of
from aiida_csplattice.io.vasp_runs import read_vasp_file, read_vasp_folder

_VASP_OUTPUTS = ("vasprun", "outcar")
_FORMATS = "extended XYZ, an ASE database, vasprun.xml, OUTCAR, POSCAR, CIF, pymatgen JSON or ATAT's str.out"


def read_entries(paths: str | Path | Iterable[str | Path], *, need_energy: bool = True) -> Reading:
    """Read files, and folders with all below them, in the order given.

    What cannot be used is listed in the result with its reason. If nothing can, `InputError` gives the reasons.
    """
    given = [user_path(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]
    reading = survey(given, need_energy=need_energy)
    if given and not reading.entries and not reading.unfinished:
        wanted = "structure with an energy" if need_energy else "structure"
        raise nothing_usable(f"No usable {wanted} was found.", reading.skipped)
    return reading


def survey(paths: Iterable[Path], *, need_energy: bool = True) -> Reading:
    """Read as `read_entries` does, but return the reasons even when nothing is usable."""
    seen: set[str] = set()
    found: list[Finding] = []
    for path in paths:
        try:
            is_folder = path.is_dir() or not path.stat()
        except (OSError, ValueError) as error:
            problem = "does not exist" if isinstance(error, FileNotFoundError) else "cannot be read"
            raise InputError(f"{path!s:.300} {problem}.") from None
        if realpath(path) in seen:
            continue
        here = list(_walk(path, seen, 0) if is_folder else _read_file(path, seen))
        found += here or [Skipped(str(path), "it holds no calculation and no structure")]
    return Reading.collect(found, need_energy=need_energy)


def _walk(folder: Path, seen: set[str], depth: int) -> Iterator[Finding]:
    if realpath(folder) in seen:
        return
    seen.add(realpath(folder))
    if depth > MAX_FOLDER_DEPTH or len(seen) > MAX_FOLDERS:
        raise InputError(f"{folder} is past the limits of {MAX_FOLDER_DEPTH} levels and {MAX_FOLDERS} folders.")
    try:
        inside = sorted(folder.iterdir(), key=lambda path: natural_order(path.name))
        visible = [path for path in inside if not path.name.startswith(".")]
        folders = [path for path in visible if path.is_dir()]
    except OSError as error:
        yield Skipped(str(folder), f"it cannot be read: {error.strerror}")
        return
    files = [path for path in visible if not path.is_dir() and realpath(path) not in seen]
    outputs = [path for path in files if structure_format(path) in _VASP_OUTPUTS]
    names = {path.name for path in files}
    if "str.out" in names and ("lat.in" not in names or "energy" in names):
        yield read_atat_run(folder, outputs)
        return  # what lies below is that structure's strained and displaced copies
    seen.update(realpath(path) for path in outputs)
    yield from read_vasp_folder(outputs)
    covered = (None, *_VASP_OUTPUTS, "poscar") if outputs else (None,)
    for path in files:
        if structure_format(path) not in covered and not (path.name == "POSCAR" and "CONTCAR" in names):
            yield from map(without_borrowed_energy, _read_file(path, seen, named=False))
    for path in folders:
        yield from _walk(path, seen, depth + 1)


def _read_file(path: Path, seen: set[str], *, named: bool = True) -> Iterator[Finding]:
    """Yield a file's content. JSON of another kind is passed over in a folder, and reported if the user named it."""
    seen.add(realpath(path))
    try:
        with open_bytes(path, MAX_RUN_BYTES) as stream:
            head = stream.read(20_000)
        if not head.strip():
            raise InputError("it is empty")
        opening = head.decode(errors="replace").lstrip("\ufeff").replace("\r\n", "\n")
        kind = "database" if head.startswith(b"SQLite format 3") else text_format(path, opening)
        if kind == "json":
            yield from _read_json(path, named)
        else:
            yield from _read_as(kind, path)
    except InputError as error:
        yield Skipped(str(path), reason_of(error, path))


def _read_as(kind: str | None, path: Path) -> Iterable[Finding]:
    if kind == "xyz":
        return read_xyz(path)
    if kind == "database":
        return read_database(path)
    if kind in _VASP_OUTPUTS:
        return [read_vasp_file(path, kind)]
    if kind is None:
        raise InputError(f"its format is not recognised; it should be {_FORMATS}")
    text = read_text(path, limit=MAX_LATTICE_BYTES)
    if kind == "poscar":
        return [Entry(parse_poscar(text), None, str(path))]
    blocks = parse_cif(text) if kind == "cif" else [parse_atat(text)]
    numbers = [f"#{number}" if len(blocks) > 1 else "" for number in range(1, len(blocks) + 1)]
    return [Entry(sites.to_atoms(), None, f"{path}{number}") for sites, number in zip(blocks, numbers, strict=True)]


def _read_json(path: Path, named: bool) -> Iterable[Finding]:
    values = read_json(path)
    if is_pymatgen(values):
        return pymatgen_found(path, values)
    if isinstance(values, dict) and "ids" in values and "nextid" in values:
        return read_database(path, kind="json")
    if named:
        raise InputError("it holds neither pymatgen structures nor an ASE database")
    return []
