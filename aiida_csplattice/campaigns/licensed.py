"""Keeping VASP's POTCARs, which are licensed, out of archives."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, BinaryIO

POTCAR_FILE_TYPE = "data.vasp.potcar_file.PotcarFileData."

# Every POTCAR closes its header with this within its first few kilobytes. An OUTCAR does not repeat it.
_MARK = b"END of PSCTR"
_HEAD_BYTES = 65_536


def is_potcar(names: Iterable[str], stream: BinaryIO) -> bool:
    """Tell a POTCAR by any of its names, which catches a compressed one, or by its content under another name."""
    head = stream.read(_HEAD_BYTES)
    stream.seek(0)
    return _MARK in head or any("POTCAR" in name.upper() for name in names)


def files_in(folder: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the key and the name of each file in a node's `repository_metadata`."""
    for name, entry in folder.get("o", {}).items():
        if "k" in entry:
            yield entry["k"], name
        yield from files_in(entry)


def without_files(folder: Mapping[str, Any], keys: set[str]) -> dict[str, Any]:
    """Return a node's `repository_metadata` without some files."""
    if "o" not in folder:
        return dict(folder)
    return {
        "o": {name: without_files(entry, keys) for name, entry in folder["o"].items() if entry.get("k") not in keys}
    }
