"""Write structures for other programs. A file appears whole or not at all."""

import bz2
import gzip
import json
import lzma
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import write_extxyz
from ase.io.vasp import write_vasp

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.atat import format_lattice, format_structure
from aiida_csplattice.io.names import structure_format
from aiida_csplattice.lattice.parent import Lattice

Energies = Sequence[float | None] | np.ndarray

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def write_text(path: str | Path, text: str) -> None:
    """Write a file through a temporary one beside it, making its folder if need be. ``*.gz`` is compressed."""
    content = _COMPRESSORS.get(Path(path).suffix.lower(), bytes)(text.encode())
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name[:100]}.{os.getpid()}.tmp")
    try:
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
            Path(path).write_bytes(content)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(content)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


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
        paths = _numbered(path, len(atoms_list))
        for each, atoms in zip(paths, atoms_list, strict=True):
            write_text(each, format_poscar(atoms) if kind == "poscar" else format_cif(atoms))
        return paths
    if kind == "json":
        entries = pymatgen_entries(atoms_list, energies, [values.get("uuid") for values in info])
        write_text(path, json.dumps([entry.as_dict() for entry in entries]) + "\n")
    else:
        write_text(path, "".join(_frame(*frame) for frame in zip(atoms_list, energies, info, strict=True)))
    return [path]


def format_poscar(atoms: Atoms) -> str:
    """Return a POSCAR with one block per element and a right-handed cell, as VASP needs."""
    tidy = _bare(atoms)[np.argsort(atoms.get_chemical_symbols(), kind="stable")]
    tidy.set_cell(tidy.cell[:] * np.sign(np.linalg.det(tidy.cell[:])))
    tidy.wrap()
    text = StringIO()
    write_vasp(text, tidy, direct=True)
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
    for name, text in files.items():
        write_text(folder / name, text)


def _numbered(path: Path, count: int) -> list[Path]:
    if count == 1:
        return [path]
    stem = Path(path.stem).stem if path.suffix.lower() in _COMPRESSORS else path.stem
    names = (f"{stem}-{number:0{len(str(count))}}{path.name.removeprefix(stem)}" for number in range(1, count + 1))
    return [path.with_name(name) for name in names]


def _bare(atoms: Atoms) -> Atoms:
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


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
