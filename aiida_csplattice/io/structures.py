"""Files that hold structures or lattices and no calculation: CIF, POSCAR, and the JSON of pymatgen and CASM."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.vasp import read_vasp

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.entries import Entry, Finding, Skipped
from aiida_csplattice.io.sites import Sites, site_species
from aiida_csplattice.io.text import parse_number, parse_species
from aiida_csplattice.lattice.mapping import MAX_ATOMS
from aiida_csplattice.lattice.parent import VACANCY

_SHORTEST_POSCAR = 8  # lines: title, scale, three vectors, counts, mode and one atom


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn what a parser raises on a damaged file, which can be of any type, into an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"it is not a valid {kind}: {error} is missing or unknown") from None
    except Exception as error:
        raise InputError(f"it is not a valid {kind} ({str(error) or type(error).__name__:.200})") from None


def parse_cif(text: str) -> list[Sites]:
    """Return the sites of each data block, with symmetry applied and partial occupancies kept."""
    from pymatgen.io.cif import CifParser

    with parsing("CIF"):
        parser = CifParser.from_str(text, occupancy_tolerance=1.05)
        try:
            structures = parser.parse_structures(primitive=False, on_error="warn")
        except ValueError as error:
            cause = " ".join(str(parser.warnings[-1] if parser.warnings else error).split())
            raise InputError(f"it is a CIF with no usable structure ({cause:.200})") from None
        if any("defaulting to p1" in warning.lower() for warning in parser.warnings) and _names_a_group(text):
            raise InputError("its space group is not recognised, and it lists no symmetry operations")
        return [pymatgen_sites(structure.as_dict()) for structure in structures]


def parse_poscar(text: str) -> Atoms:
    """Return the structure in a POSCAR or CONTCAR. Without a line of elements, they come from the atoms' labels."""
    lines = [re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", line) for line in text.rstrip().split("\n")]
    lines = lines[:1] + [line for line in lines[1:] if line.strip()]
    if len(lines) < _SHORTEST_POSCAR:
        raise InputError(f"it has {len(lines)} lines, too few for a POSCAR")
    with parsing("POSCAR"):
        if lines[5].split()[0].isdigit():
            lines.insert(5, " ".join(_unlisted_elements(lines)))
        lines[5] = " ".join(map(parse_species, re.split("[!#]", lines[5])[0].split())).replace(VACANCY, "X")
        total = sum(_counts(lines[6]))
        if total > MAX_ATOMS:
            raise InputError(f"it has {total} atoms; the limit is {MAX_ATOMS}")
        end = 8 + total + lines[7].lstrip().lower().startswith("s")
        if len(lines) < end:
            raise InputError(f"it is cut off: it announces {total} atoms")
        atoms = read_vasp(StringIO("\n".join(lines[:end]) + "\n"))
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def pymatgen_sites(structure: Mapping[str, Any]) -> Sites:
    """Return the sites of a pymatgen `Structure`, given as a plain dictionary."""
    with parsing("pymatgen structure"):
        shares = []
        for site in structure["sites"]:
            share: dict[str, float] = defaultdict(float)
            for species in site["species"]:
                share[parse_species(species["element"])] += parse_number(str(species.get("occu", 1)))
            shares.append(share)
        positions = _array([site["abc"] for site in structure["sites"]])
        return Sites.from_occupancies(_array(structure["lattice"]["matrix"]), positions, shares)


def casm_sites(prim: Mapping[str, Any]) -> Sites:
    """Return the sites of a CASM ``prim.json``, of version 0, 1 or 2."""
    with parsing("CASM prim.json"):
        cell, positions = _array(prim["lattice_vectors"]), _array([site["coordinate"] for site in prim["basis"]])
        mode = prim["coordinate_mode"].strip().lower()
        if not mode.startswith(("cart", "frac", "direct")):
            raise InputError(f"coordinate_mode is {prim['coordinate_mode']!r}, not Fractional or Cartesian")
        occupants = [site["occupant_dof" if "occupant_dof" in site else "occupants"] for site in prim["basis"]]
        allowed = [site_species([names] if isinstance(names, str) else names) for names in occupants]
        return Sites(cell, positions @ np.linalg.inv(cell) if mode.startswith("cart") else positions, allowed)


def is_pymatgen(values: Any) -> bool:
    """Whether JSON values are a pymatgen structure, something that holds one, or a list of such."""
    first = values[0] if isinstance(values, list) and values else values
    return isinstance(first, dict) and ("sites" in first or isinstance(first.get("structure"), dict))


def pymatgen_found(path: Path, values: Any) -> Iterator[Finding]:
    """Yield each structure of a pymatgen JSON file. An entry's energy is taken without its corrections."""
    for number, item in enumerate(values if isinstance(values, list) else [values], start=1):
        origin = f"{path}#{number}" if isinstance(values, list) else str(path)
        try:
            with parsing("pymatgen entry"):
                atoms = pymatgen_sites(item.get("structure", item)).to_atoms()
                energy = None if item.get("energy") is None else parse_number(str(item["energy"]))
            yield Entry(atoms, energy, origin)
        except InputError as error:
            yield Skipped(origin, str(error))


def _array(rows: Any) -> np.ndarray:
    return np.array([[parse_number(str(value)) for value in row] for row in rows])


def _names_a_group(text: str) -> bool:
    names = re.findall(r"(?im)^\s*_\w*space_group_name_H-M\w*\s+(\S.*)", text)
    return any(re.sub(r"[\s'\"]", "", name).upper() not in ("P1", "?", ".") for name in names)


def _counts(line: str) -> list[int]:
    return [int(word) for word in re.split("[!#]", line)[0].split()]


def _unlisted_elements(lines: list[str]) -> list[str]:
    """The elements of a VASP 4 POSCAR, from labels after the coordinates (as AFLOW writes) or from the title."""
    counts = _counts(lines[5])
    first = 7 + lines[6].lstrip().lower().startswith("s")
    labels = [lines[first + sum(counts[:block])].split()[-1] for block in range(len(counts))]
    for words in (labels, lines[0].split()[: len(counts)]):
        if len(words) == len(counts) and not (words is labels and first == 8 and set(words) <= {"T", "F"}):
            try:
                return [parse_species(word) for word in words]
            except InputError:
                continue
    raise InputError("it does not name its elements: add a line of symbols above the line of counts")
