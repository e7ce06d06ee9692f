"""Write structures for other programs. A file appears whole or not at all."""

import bz2
import glob
import gzip
import json
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Mapping, Sequence
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import write_extxyz
from ase.io.vasp import write_vasp

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.atat import format_lattice, format_structure
from aiida_csplattice.io.structures.names import structure_format
from aiida_csplattice.lattice.parent import Lattice

Energies = Sequence[float | None] | np.ndarray

SEAL = "csplattice:00000000"
"""Put this once in a file's content. Writing turns the zeros into a checksum, by which we know the file as our own."""

_SEALED = re.compile(rb"csplattice:[0-9a-f]{8}")
_ONE_OF_SEVERAL = f"one of several, {SEAL}"
_CODECS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}


def write_text(path: str | Path, text: str) -> None:
    """Write one file, as `write_files` does."""
    write_files({Path(path): text})


def write_files(files: Mapping[Path, str | bytes]) -> None:
    """Write every file or, on a full disk, none. Folders are made as needed, and ``*.gz`` is compressed."""
    pending: dict[Path, Path] = {}
    try:
        for path, given in files.items():
            content = _sealed(given.encode() if isinstance(given, str) else given)
            if codec := _CODECS.get(path.suffix.lower()):
                content = codec.compress(content)
            if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
                path.write_bytes(content)
                continue
            target = Path(os.path.realpath(path))
            target.parent.mkdir(parents=True, exist_ok=True)
            pending[target] = target.with_name(f".{target.name[:100]}.{os.getpid()}.{len(pending)}.tmp")
            pending[target].write_bytes(content)
        for path, temporary in pending.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        for temporary in filter(os.path.lexists, pending.values()):
            temporary.unlink()


def read_bytes(path: Path) -> bytes:
    """Return what `write_files` was given, sealed."""
    codec = _CODECS.get(path.suffix.lower())
    return codec.decompress(path.read_bytes()) if codec else path.read_bytes()


def seal_holds(content: bytes) -> bool | None:
    """Tell whether a file is as it was sealed; None if it has no seal."""
    blank, count = _SEALED.subn(SEAL.encode(), content, count=1)
    return _sealed(blank) == content if count else None


def _sealed(content: bytes) -> bytes:
    if content.startswith(b"\x89PNG"):  # its own checksums would break
        return content
    return _SEALED.sub(b"csplattice:%08x" % zlib.crc32(content), content, count=1)


def write_structures(
    path: str | Path,
    atoms_list: Sequence[Atoms],
    energies: Energies | None = None,
    info: Sequence[Mapping[str, Any]] | None = None,
) -> list[Path]:
    """Write structures with their energies (eV per cell) and one mapping of `info` each. Return the files written.

    The name sets the format: POSCAR (also ``*.vasp``), ``*.cif``, pymatgen entries for ``*.json``, else extended XYZ.
    POSCAR and CIF hold one structure, so several go to numbered files: ``found-1.cif``, ``found-2.cif``.
    """
    path = Path(path)
    energies = [None] * len(atoms_list) if energies is None else energies
    info = [{}] * len(atoms_list) if info is None else info
    kind = structure_format(path)
    if kind in ("poscar", "cif"):
        paths, seal = _numbered(path, len(atoms_list)), _ONE_OF_SEVERAL if len(atoms_list) > 1 else SEAL
        texts = [
            format_poscar(atoms).replace("\n", f" {seal}\n", 1)
            if kind == "poscar"
            else f"# {seal}\n{format_cif(atoms)}"
            for atoms in atoms_list
        ]
        write_files(dict(zip(paths, texts, strict=True)))
        for earlier in set(numbered_files(path)).difference(paths):
            if b"one of several, csplattice:" in (content := read_bytes(earlier)) and seal_holds(content):
                earlier.unlink()
        return paths
    if kind == "json":
        entries = pymatgen_entries(atoms_list, energies, [values.get("uuid") for values in info])
        for entry in entries[:1]:
            entry.data["written_by"] = SEAL
        write_text(path, json.dumps([entry.as_dict() for entry in entries]) + "\n")
    else:
        write_text(path, format_extxyz(atoms_list, energies, info))
    return [path]


def numbered_files(path: Path) -> list[Path]:
    """Return the files beside `path` that have the names which `write_structures` gives to several structures."""
    if structure_format(path) not in ("poscar", "cif"):
        return []
    stem, suffix = _split(path)
    found = path.parent.glob(f"{glob.escape(stem)}-*{glob.escape(suffix)}")
    return [each for each in found if each.is_file() and each.name[len(stem) + 1 :].removesuffix(suffix).isdigit()]


def format_extxyz(atoms_list: Sequence[Atoms], energies: Energies, info: Sequence[Mapping[str, Any]]) -> str:
    """Return extended XYZ, with the seal on the first frame."""
    frames = enumerate(zip(atoms_list, energies, info, strict=True))
    return "".join(
        _frame(atoms, energy, {**values, "written_by": None if number else SEAL})
        for number, (atoms, energy, values) in frames
    )


def format_poscar(atoms: Atoms) -> str:
    """Return a POSCAR with one block per element and a right-handed cell, as VASP needs. Fixed atoms stay fixed."""
    tidy = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True, constraint=atoms.copy().constraints)
    order = np.argsort(atoms.get_chemical_symbols(), kind="stable")
    tidy.set_cell(tidy.cell[:] * np.sign(np.linalg.det(tidy.cell[:])), apply_constraint=False)
    tidy.wrap()
    text = StringIO()
    write_vasp(text, tidy[order], direct=True)
    return text.getvalue()


def format_cif(atoms: Atoms) -> str:
    """Return a CIF that lists every atom, in P1."""
    from pymatgen.io.cif import CifWriter

    return str(CifWriter(pymatgen_structure(atoms)))


def pymatgen_entries(atoms_list: Sequence[Atoms], energies: Energies, ids: Sequence[str | None]) -> list[Any]:
    """Return a `ComputedStructureEntry` for each structure, ready for pymatgen's `PhaseDiagram`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from pymatgen.entries.computed_entries import ComputedStructureEntry

    entries = []
    for atoms, energy, name in zip(atoms_list, energies, ids, strict=True):
        if energy is None:
            raise InputError("pymatgen entries need energies. Write extended XYZ, POSCAR or CIF instead.")
        entries.append(ComputedStructureEntry(pymatgen_structure(atoms), float(energy), entry_id=name))
    return entries


def write_atat(
    folder: Path, lattice: Lattice, ideal: Sequence[Atoms], relaxed: Sequence[Atoms | None], energies: Sequence[float]
) -> None:
    """Write ``lat.in`` and a numbered run folder for each structure. `energies` are for the ideal cells.

    `ideal` structures must lie on the lattice's own sites, as `to_atoms` gives them.
    """
    if (folder / "lat.in").exists() or (folder / "0").exists():
        raise InputError(f"{folder} already holds an ATAT run. Choose another folder, so that none of it is lost.")
    files = {"lat.in": format_lattice(lattice)}
    for number, (start, end, energy) in enumerate(zip(ideal, relaxed, energies, strict=True)):
        files[f"{number}/str.out"] = format_structure(start, lattice)
        if end is not None:
            files[f"{number}/str_relax.out"] = format_structure(end)
        files[f"{number}/energy"] = f"{float(energy)!r}\n"
    write_files({folder / name: text for name, text in files.items()})


def _numbered(path: Path, count: int) -> list[Path]:
    if count == 1:
        return [path]
    stem, suffix = _split(path)
    return [path.with_name(f"{stem}-{number:0{len(str(count))}}{suffix}") for number in range(1, count + 1)]


def _split(path: Path) -> tuple[str, str]:
    stem = Path(path.stem).stem if path.suffix.lower() in _CODECS else path.stem
    return stem, path.name.removeprefix(stem)


def _frame(atoms: Atoms, energy: float | None, info: Mapping[str, Any]) -> str:
    frame = atoms.copy()
    values = {**atoms.info, **info, **({} if energy is None else {"energy": float(energy)})}
    frame.info = {key: _one_line(value) for key, value in values.items() if value is not None and str(value)}
    text = StringIO()
    write_extxyz(text, frame)
    return text.getvalue()


def _one_line(value: Any) -> Any:
    """Text that cannot end its line or its quotes. ASE escapes quotes, but not backslashes."""
    if not isinstance(value, str):
        return value
    line = " ".join(value.split()).replace("\\", "\\\\")
    return f" {line}" if line.startswith("_JSON ") else line  # ASE would decode it


def pymatgen_structure(atoms: Atoms) -> Any:
    """Return a pymatgen `Structure`."""
    from pymatgen.core import Structure

    return Structure(atoms.cell[:], atoms.get_chemical_symbols(), atoms.get_scaled_positions())
