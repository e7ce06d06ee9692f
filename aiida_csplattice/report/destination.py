"""Where results may go.

Only a file that csplattice wrote, and that nobody has changed since, is replaced unasked. A partial result, such as
that of an interrupted run, replaces nothing but another partial result.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.files import LEDGER, is_unchanged, role_of, write_files
from aiida_csplattice.io.structures.write import numbered_files, split_name

#: The role of a partial result's files, and the name of the folder that takes them when their own place is taken.
PARTIAL = "partial"


def check_folder(folder: Path, patterns: Iterable[str], *, overwrite: bool = False) -> None:
    """Refuse a folder that cannot be written, or in which one of the globs `patterns` matches somebody else's file."""
    check_files(folder, _matches(folder, patterns), overwrite=overwrite)


def check_files(folder: Path, paths: Iterable[Path], *, overwrite: bool = False) -> None:
    """Refuse a folder that cannot be written, or `paths` that exist and are not as csplattice wrote them."""
    absolute = folder.absolute()
    nearest = next(each for each in (absolute, *absolute.parents) if each.exists())
    try:
        TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}.") from None
    if overwrite:
        return
    if foreign := [str(path) for path in paths if path.is_file() and not is_unchanged(path)]:
        raise InputError(
            f"This would replace {', '.join(foreign)}, which csplattice did not write, or which changed since. "
            "Choose another place, or give --overwrite."
        )


def write_folder(
    folder: Path,
    files: Mapping[str, str | bytes],
    patterns: Iterable[str],
    *,
    overwrite: bool = False,
    partial: bool = False,
) -> list[Path]:
    """Write all the files or none, and remove what else earlier results left under the globs `patterns`.

    If the result is `partial` and would replace anything but another partial result, it goes to the subfolder
    ``partial`` instead, even with `overwrite`. The paths that are returned say where it went.
    """
    patterns = tuple(patterns)
    if partial:
        folder = _place_for_partial(folder, files)
    contents = {folder / name: content for name, content in files.items()}
    check_files(folder, contents, overwrite=overwrite)
    stale = [path for path in _matches(folder, patterns) if path not in contents and is_unchanged(path)]
    if partial:
        stale = [path for path in stale if role_of(path) == PARTIAL]
    elif not any(path.exists() for path in contents):
        stale = []  # they are another command's results, such as the potential.json of `fit`
    write_files(contents, role=PARTIAL if partial else "")
    for path in stale:
        path.unlink()
    if not partial:
        _remove_partial(folder / PARTIAL, [*files, *patterns])
    return list(contents)


def partial_name(path: Path) -> Path:
    """Return the name for a partial result that was meant for `path`: that one if it is free, or else one beside it."""
    stem, suffix = split_name(path)
    name = path
    for number in count(1):
        if not name.is_file() and not numbered_files(name):
            break
        name = path.with_name(f"{stem}.{PARTIAL}{number if number > 1 else ''}{suffix}")
    return name


def _place_for_partial(folder: Path, names: Iterable[str]) -> Path:
    place = folder
    for number in count(1):
        taken = [place / name for name in names if (place / name).exists()]
        if not place.is_file() and all(role_of(path) == PARTIAL for path in taken):
            break
        place = folder / f"{PARTIAL}{number if number > 1 else ''}"
    return place


def _remove_partial(folder: Path, patterns: Iterable[str]) -> None:
    """Remove the unchanged files of a partial result, which a finished one has overtaken, and then empty folders."""
    overtaken = [path for path in _matches(folder, patterns) if role_of(path) == PARTIAL]
    for path in overtaken:
        path.unlink()
    for emptied in sorted({path.parent for path in overtaken}, reverse=True):
        with suppress(OSError):
            if [path.name for path in emptied.iterdir()] == [LEDGER]:
                (emptied / LEDGER).unlink()
                emptied.rmdir()


def _matches(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return sorted({path for pattern in patterns for path in folder.glob(pattern) if path.is_file()})
