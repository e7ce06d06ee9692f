"""Write files whole or not at all, and know later whether anyone has changed them.

A format with room for a comment carries its own checksum, the *seal*. The checksums of the others, such as CSV, are
kept in a hidden file of their folder, the *ledger*.
"""

import bz2
import fcntl
import gzip
import hashlib
import json
import lzma
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from aiida_csplattice.errors import InputError

SEAL = "csplattice:00000000"
"""Put this once in a file's content. Writing turns the zeros into a checksum of the whole."""
LEDGER = ".csplattice-checksums"
CODECS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}

_SEALED = re.compile(rb"csplattice:[0-9a-f]{8}")
_LONGEST_STEM = 100  # characters of a temporary file's name, which must stay within the file system's 255 bytes

#: By file name: its ``sha256``, and its ``role`` if it has one.
_Ledger = dict[str, dict[str, str]]


def write_text(path: str | Path, text: str) -> None:
    """Write one file, as `write_files` does."""
    write_files({Path(path): text})


def write_files(files: Mapping[Path, str | bytes], *, role: str = "", remember: bool = True) -> None:
    """Write every file or, on a full disk, none. Folders are made as needed, and ``*.gz`` is compressed.

    `role_of` gives the `role` back for as long as a file is unchanged. Without `remember`, no ledger is written.
    """
    contents: dict[Path, bytes] = {}
    entries: dict[Path, _Ledger] = defaultdict(dict)
    for path, given in files.items():
        plain = _sealed(given.encode() if isinstance(given, str) else given)
        codec = CODECS.get(path.suffix.lower())
        content = codec.compress(plain) if codec else plain
        with _naming(path):
            if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
                path.write_bytes(content)
                continue
            target = _real(path)
            target.parent.mkdir(parents=True, exist_ok=True)
        contents[target] = content
        entries[target.parent][target.name] = _entry(content, role) if role or not _seal_holds(plain) else {}
    with _locked(entries):
        for folder, new in entries.items() if remember else ():
            earlier = _read_ledger(folder)
            kept = {name: entry for name, entry in earlier.items() if name not in new and (folder / name).exists()}
            ledger = kept | {name: entry for name, entry in new.items() if entry}
            if ledger != earlier:
                contents[folder / LEDGER] = (json.dumps(ledger, indent=1, sort_keys=True) + "\n").encode()
        _replace_all(contents)


def is_unchanged(path: Path) -> bool:
    """Return whether a file is as `write_files` left it, or empty, so that replacing it loses nobody's work."""
    try:
        content = path.read_bytes()
        if not content or _entry_of(path, content):
            return True
        codec = CODECS.get(path.suffix.lower())
        return _seal_holds(codec.decompress(content) if codec else content)
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error):
        return False


def role_of(path: Path) -> str:
    """Return the role that an unchanged file was written with, or else empty text."""
    try:
        return _entry_of(path, path.read_bytes()).get("role", "")
    except OSError:
        return ""


def _replace_all(contents: Mapping[Path, bytes]) -> None:
    """Write each file beside its place, and move them all in once every one is whole."""
    pending: dict[Path, Path] = {}
    try:
        for number, (path, content) in enumerate(contents.items()):
            pending[path] = path.with_name(f".{path.name[:_LONGEST_STEM]}.{os.getpid()}.{number}.tmp")
            with _naming(path):
                pending[path].write_bytes(content)
        for path, temporary in pending.items():
            with _naming(path):
                temporary.replace(path)
    finally:
        for temporary in filter(os.path.lexists, pending.values()):
            temporary.unlink()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


@contextmanager
def _locked(folders: Iterable[Path]) -> Iterator[None]:
    """Keep commands that run side by side from losing each other's lines of a ledger.

    Some network file systems have no locks. A lost line costs only a refusal to replace that file.
    """
    with ExitStack() as opened:
        for folder in sorted(folders):
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                opened.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _real(path: Path) -> Path:
    """Follow symbolic links. Unlike `Path.resolve`, this passes over a link to itself."""
    return Path(os.path.realpath(path))


def _entry(content: bytes, role: str = "") -> dict[str, str]:
    return {"sha256": hashlib.sha256(content).hexdigest()} | ({"role": role} if role else {})


def _entry_of(path: Path, content: bytes) -> dict[str, str]:
    """The file's entry in the ledger, if that still describes its content."""
    target = _real(path)
    entry = _read_ledger(target.parent).get(target.name, {})
    return entry if entry.get("sha256") == _entry(content)["sha256"] else {}


def _read_ledger(folder: Path) -> _Ledger:
    """A ledger that is missing or damaged vouches for nothing."""
    try:
        ledger = json.loads((folder / LEDGER).read_bytes())
        return {name: dict(entry) for name, entry in ledger.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _sealed(content: bytes) -> bytes:
    return _SEALED.sub(b"csplattice:%08x" % zlib.crc32(content), content, count=1)


def _seal_holds(content: bytes) -> bool:
    blank, found = _SEALED.subn(SEAL.encode(), content, count=1)
    return bool(found) and _sealed(blank) == content
