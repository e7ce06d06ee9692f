"""Write structures for other programs, in the format that the file's name asks for."""

import glob
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import write_extxyz
from ase.io.vasp import write_vasp

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.files import CODECS, SEAL, role_of, write_files, write_text
from aiida_csplattice.io.structures import ase_output
from aiida_csplattice.io.structures.atat import format_lattice, format_structure
from aiida_csplattice.io.structures.names import plain_name, structure_format
from aiida_csplattice.lattice.parent import Lattice

Energies = Sequence[float | None] | np.ndarray

_OWN_FORMATS = ("xyz", "poscar", "cif", "json", "atat")
_HOLD_SEVERAL = ("xyz", "json", *ase_output.COLLECTIONS)
#: The role of a numbered file. Only such a file is removed when a later result has fewer structures.
_ONE_OF_SEVERAL = "one of several"


def output_format(path: Path) -> str:
    """Return the format that a name asks for, or refuse it. A name that asks for none gets extended XYZ."""
    if kind := ase_output.ase_format(path):
        return kind
    if (kind := structure_format(path)) in _OWN_FORMATS:
        return str(kind)
    name = plain_name(path)
    if re.fullmatch(r"(\.txt|\.[0-9]+)?", Path(name).suffix):
        return "xyz"
    raise InputError(
        f"{path.name} names no format in which structures can be written. Choose from *.extxyz, POSCAR or *.vasp, "
        f"*.cif, *.json (pymatgen entries), str.out (ATAT), {', '.join(ase_output.NAMES)}."
    )


def write_structures(
    path: str | Path,
    atoms_list: Sequence[Atoms],
    energies: Energies | None = None,
    info: Sequence[Mapping[str, Any]] | None = None,
) -> list[Path]:
    """Write structures with their energies (eV per cell) and one mapping of `info` each. Return the files written.

    The name sets the format, as `output_format` says. Where that holds one structure, several go to numbered files:
    ``found-1.cif``, ``found-2.cif``.
    """
    path = Path(path)
    energies = [None] * len(atoms_list) if energies is None else energies
    info = [{}] * len(atoms_list) if info is None else info
    kind = output_format(path)
    if kind not in _HOLD_SEVERAL:
        return _write_one_each(path, kind, atoms_list, [values.get("uuid") for values in info])
    if kind == "xyz":
        write_text(path, format_extxyz(atoms_list, energies, info))
    elif kind == "json":
        entries = pymatgen_entries(atoms_list, energies, [values.get("uuid") for values in info])
        for entry in entries[:1]:
            entry.data["written_by"] = SEAL
        write_text(path, json.dumps([entry.as_dict() for entry in entries]) + "\n")
    else:
        frames = [_with_results(*frame) for frame in zip(atoms_list, energies, info, strict=True)]
        write_files({path: ase_output.ase_bytes(kind, frames, elements=())})
    return [path]


def holds_several(path: Path) -> bool:
    """Whether `write_structures` puts several structures in this one file."""
    return output_format(path) in _HOLD_SEVERAL


def _write_one_each(path: Path, kind: str, atoms_list: Sequence[Atoms], ids: Sequence[str | None]) -> list[Path]:
    """Write a file for each structure, and remove the numbered files of an earlier, longer result."""
    elements = sorted({symbol for atoms in atoms_list for symbol in atoms.symbols})
    paths = _numbered(path, len(atoms_list))
    contents = [_one_structure(kind, atoms, name, elements) for atoms, name in zip(atoms_list, ids, strict=True)]
    write_files(dict(zip(paths, contents, strict=True)), role=_ONE_OF_SEVERAL if len(paths) > 1 else "")
    for earlier in set(numbered_files(path)).difference(paths):
        if role_of(earlier) == _ONE_OF_SEVERAL:
            earlier.unlink()
    return paths


def _one_structure(kind: str, atoms: Atoms, identifier: str | None, elements: Sequence[str]) -> str | bytes:
    # These formats have no place for values but a comment, and an ordering is of little use without its multiplicity.
    keys = ("multiplicity", "coulomb_energy", "predicted_energy") if "multiplicity" in atoms.info else ()
    values = "".join(f" {key}={atoms.info[key]:.10g}" for key in keys if key in atoms.info)
    if kind == "poscar":
        named = f" {identifier}" if identifier else ""
        return format_poscar(atoms).replace("\n", f"{named}{values} {SEAL}\n", 1)
    if kind == "cif":
        return f"#{values} {SEAL}\n{format_cif(atoms, identifier)}"
    return format_structure(atoms) if kind == "atat" else ase_output.ase_bytes(kind, [atoms], elements)


def _with_results(atoms: Atoms, energy: float | None, info: Mapping[str, Any]) -> Atoms:
    frame = atoms.copy()
    frame.info = {key: value for key, value in {**atoms.info, **info}.items() if value is not None}
    frame.calc = None if energy is None else SinglePointCalculator(frame, energy=float(energy))
    return frame


def numbered_files(path: Path) -> list[Path]:
    """Return the files beside `path` that have the names which `write_structures` gives to several structures."""
    kind = ase_output.ase_format(path) or structure_format(path)
    if kind in (*_HOLD_SEVERAL, "table", None):
        return []
    stem, suffix = split_name(path)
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
    tidy = ase_output.right_handed(atoms)
    order = np.argsort(atoms.get_chemical_symbols(), kind="stable")
    text = StringIO()
    write_vasp(text, tidy[order], direct=True)
    return text.getvalue()


def format_cif(atoms: Atoms, identifier: str | None = None) -> str:
    """Return a CIF that lists every atom, in P1, with the structure's UUID if it has one."""
    from pymatgen.io.cif import CifWriter

    text = str(CifWriter(pymatgen_structure(atoms)))
    return text.replace("\n_", f"\n_audit_block_code   {identifier}\n_", 1) if identifier else text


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
    write_files({folder / name: text for name, text in files.items()}, remember=False)


def _numbered(path: Path, count: int) -> list[Path]:
    if count == 1:
        return [path]
    stem, suffix = split_name(path)
    return [path.with_name(f"{stem}-{number:0{len(str(count))}}{suffix}") for number in range(1, count + 1)]


def split_name(path: Path) -> tuple[str, str]:
    """Return a file's stem, and its suffix with that of any compression."""
    stem = Path(path.stem).stem if path.suffix.lower() in CODECS else path.stem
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
