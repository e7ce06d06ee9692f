"""Model files of other programs that are not read, and the way in for each."""

import tarfile
from pathlib import Path
from typing import Any

_ICET = (
    "is a model of icet, whose files hold pickles that can run code. If you trust it, convert it in Python: "
    "write_potential('potential.json', from_icet(icet.ClusterExpansion.read(FILE)))."
)
_SMOL = (
    "is a model of smol, which is not read. Write its training structures and their energies to extended XYZ, and "
    "give that to `csplattice fit`, with the primitive structure as --lattice."
)
_CASM = (
    "is a model of CASM, which is not read. Fit the same calculations: "
    "`csplattice fit training_data --lattice prim.json -o potential.json`."
)
_PICKLE = "is a Python pickle, which can run code and is never opened. Fit its training data with `csplattice fit`."
#: Pickles of protocols 2 to 5 begin with these bytes.
_PICKLE_OPENINGS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
#: Keys of which CASM's ``eci.json`` or ``basis.json`` has one: in version 0, and in later ones.
_CASM_KEYS = {"cluster_functions", "site_functions", "bspecs"}


def binary_model(path: Path) -> str | None:
    """Say what a file is and what to do with it, if it is another program's binary model."""
    if not path.is_file():
        return None
    with path.open("rb") as handle:
        if handle.read(2) in _PICKLE_OPENINGS:
            return _PICKLE
    return _ICET if path.suffix == ".ce" or _is_archive(path) else None


def json_model(values: Any) -> str | None:
    """Say likewise what parsed JSON is."""
    first = values[0] if isinstance(values, list) and values else values
    if not isinstance(first, dict) or "format_version" in first:
        return None
    # smol's `save_work` puts each object under the name of its class.
    objects = [first, *(value for value in first.values() if isinstance(value, dict))]
    if any(str(each.get("@module", "")).startswith("smol.") for each in objects):
        return _SMOL
    return _CASM if _CASM_KEYS & set(first) or "eci" in first else None


def _is_archive(path: Path) -> bool:
    """icet writes an uncompressed tar archive."""
    try:
        tarfile.open(path, "r:").close()
    except tarfile.TarError:
        return False
    return True
