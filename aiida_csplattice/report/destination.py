"""Where results may go: only a file that csplattice wrote, and that nobody has changed since, is replaced unasked."""

import lzma
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryFile

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.write import read_bytes, seal_holds, write_files

# Formats with no place for a seal are known by their opening.
_OPENINGS = (
    rb'\{\s*"format_version": \d+,\s*"kind": "',
    rb"formula,natoms,(x_\w+,)*formation_energy_meV,above_hull_meV,spacegroup,uuid,.*,note(,unit,.*_std_K)?\n",
    rb"\[\]\n\Z",
    rb"name,reason,round,uuid\n",
    rb"phase,verdict,became,.*,uuid_after\n",
    rb"x_from,x_to,voltage_V,phase_from,phase_to\n",
    rb"phase,mu_from_eV,mu_to_eV,mu,x,uuid\n",
    rb"order,radius,diameter,multiplicity,functions,eci_meV,std_meV\n",
    rb"temperature_K,(energy_meV,.*,potential_std_meV|std_K,sampling_std_K,potential_std_K)\b",
    rb"temperature_K,x_left,x_right,(x_left_std,x_right_std,mu_meV|phase,ordering)\b",
)


def check_folder(folder: Path, patterns: Iterable[str], *, overwrite: bool = False) -> None:
    """Refuse a folder that cannot be written, or in which one of the globs `patterns` matches somebody else's file."""
    check_files(folder, _matches(folder, patterns), overwrite=overwrite)


def check_files(folder: Path, paths: Iterable[Path], *, overwrite: bool = False) -> None:
    """Refuse a folder that cannot be written, or `paths` that exist and are not ours."""
    nearest = next(each for each in folder.absolute().joinpath("_").parents if each.exists())
    try:
        TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write results to {folder}: {error.strerror}.") from None
    if not overwrite and (foreign := [str(path) for path in paths if path.is_file() and not is_ours(path)]):
        raise InputError(
            f"This would replace {', '.join(foreign)}, which csplattice did not write, or which changed since. "
            "Choose another place, or give --overwrite."
        )


def write_folder(
    folder: Path, files: Mapping[str, str | bytes], patterns: Iterable[str], *, overwrite: bool = False
) -> list[Path]:
    """Write all the files or none, and remove what else earlier results left under the globs `patterns`."""
    contents = {folder / name: content for name, content in files.items()}
    check_files(folder, contents, overwrite=overwrite)
    is_rewrite = any(path.exists() for path in contents)  # or else a lone potential.json is that of `fit`
    stale = [path for path in _matches(folder, patterns) if is_rewrite and path not in contents and is_ours(path)]
    write_files(contents)
    for path in stale:
        path.unlink()
    return list(contents)


def is_ours(path: Path) -> bool:
    """Tell whether replacing a file loses nothing but our own earlier output."""
    try:
        content = read_bytes(path)
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error):
        return False
    if (sealed := seal_holds(content)) is not None:
        return sealed
    return not content or any(re.match(opening, content) for opening in _OPENINGS) or _of_first_release(path, content)


def _of_first_release(path: Path, content: bytes) -> bool:
    """Know the files that version 0.1.0 wrote, which have no seal."""
    if path.parent.name == "figures":
        page = path.parent.with_name("report.html")
        return b"Matplotlib" in content and page.is_file() and _is_unsealed_page(page.read_bytes())
    frames = re.findall(rb"^.*Properties=.*$", content, flags=re.MULTILINE)
    return _is_unsealed_page(content) or (bool(frames) and all(map(_is_our_frame, frames)))


def _is_unsealed_page(content: bytes) -> bool:
    return b"<footer>Made by aiida-csplattice " in content and seal_holds(content) is None


def _is_our_frame(line: bytes) -> bool:
    """ASE carries our keys into a user's own calculation, so the energy must still be the one that we gave."""
    values = dict(re.findall(rb"(\w+)=(\S*)", line))
    if given := values.get(b"predicted_energy") or values.get(b"energy_after_relaxation"):
        return bool(given == values.get(b"energy"))
    bare = values[b"Properties"] == b"species:S:1:pos:R:3"
    return b"not_predicted" in values or (bare and b"uuid" in values and b"energy_scale" in values)


def _matches(folder: Path, patterns: Iterable[str]) -> list[Path]:
    return sorted({path for pattern in patterns for path in folder.glob(pattern) if path.is_file()})
