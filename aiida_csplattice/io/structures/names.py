"""Tell a file's format from its name or its first lines."""

import os
import re
from pathlib import Path

_COMPRESSION = re.compile(r"\.(gz|bz2|xz)$")
_SUFFIXES = {
    ".extxyz": "xyz",
    ".xyz": "xyz",
    ".db": "database",
    ".cif": "cif",
    ".json": "json",
    ".vasp": "poscar",
    ".poscar": "poscar",
    ".traj": "trajectory",
    ".pwo": "espresso",
    ".csv": "table",
    ".tsv": "table",
}
_VASP_OUTPUT = re.compile(r"vasprun|outcar")
_OPENINGS = {
    # A title, a scale, three vectors, and the mode one or two lines after the counts. First, as any title may do.
    "poscar": r".*\n[ \t]*[-\d.].*\n(.*\n){4,5}[ \t]*(direct|cart|selective|[dck][ \t]*\n)",
    "espresso": r"(.*\n)*? *Program PWSCF v",
    "json": r"\s*[{\[]",
    "vasprun": r"\s*<(\?xml|modeling)",
    "outcar": r"\s*vasp\.\d",
    "xyz": r"\s*\d+[ \t]*\n.*lattice\s*=",
    "cif": r"([ \t]*(#.*)?\n)*[ \t]*data_",
    # Axes and cell vectors, then a site with its species.
    "atat": r"\s*([-+\d.][-+\d.e/ \t]*\n\s*){4,6}([-+\d.][-+\d.e/]*[ \t]+){3}[a-z]",
}


def plain_name(path: Path) -> str:
    """The name in lower case, without the suffix of compression."""
    return _COMPRESSION.sub("", path.name.lower())


def structure_format(path: Path) -> str | None:
    """The format that a name stands for: one of `_SUFFIXES`, vasprun, outcar or atat. None if it does not tell."""
    name = plain_name(path)
    if Path(name).suffix in _SUFFIXES:
        return _SUFFIXES[Path(name).suffix]
    if output := _VASP_OUTPUT.search(name):
        return output[0]
    if "poscar" in name or "contcar" in name:
        return "poscar"
    if re.fullmatch(r".*energ[^.]*(\.dat|\.txt)?", name):
        return "table"
    return "atat" if re.fullmatch(r"(str|bestsqs).*\.out", name) else None


def text_format(path: Path, text: str) -> str | None:
    """The format by the text's opening, or else by the name."""
    opening = "" if plain_name(path).endswith((".csv", ".tsv")) else text[:20_000]  # a title can look like anything
    matches = (kind for kind, pattern in _OPENINGS.items() if re.match(pattern, opening, re.IGNORECASE))
    return next(matches, None) or structure_format(path)


def run_label(path: Path) -> str:
    """What tells a VASP run from others in its folder: ``relax1`` for ``OUTCAR.relax1.gz``, often nothing."""
    return _VASP_OUTPUT.sub("", plain_name(path)).replace(".xml", "").strip("._-")


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key by which ``2`` comes before ``10``."""
    return [(int(digits or -1), text) for digits, text in re.findall(r"([0-9]+)|([^0-9]+)", name)]


def source_of(origin: str) -> str:
    """Return an origin without its frame or row."""
    name, mark, frame = origin.rpartition("#")
    return name if mark and frame.isdigit() else origin


def user_path(name: str | Path) -> Path:
    """Expand ``~`` as a shell does, which leaves an unknown user's name as it stands."""
    return Path(os.path.expanduser(name))  # noqa: PTH111
