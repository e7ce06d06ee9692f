"""CIF files, with their partial occupancies and oxidation states."""

import re
from typing import Any

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.json_formats import pymatgen_sites
from aiida_csplattice.io.structures.sites import Sites
from aiida_csplattice.io.text import parsing

_OCCUPANCY = "_atom_site_occupancy"
_ATOM_TAG = re.compile(r"(?im)(?<!\S)_atom_(site|type)[._](\S+)")
_ION = re.compile(r"([A-Za-z]{1,2})(?:([0-9.]*)([+-])|([+-])([0-9.]+))")


def parse_cif(text: str) -> list[Sites]:
    """Return the sites of each data block, with symmetry applied and partial occupancies kept."""
    from pymatgen.io.cif import CifFile, CifParser

    with parsing("CIF"):
        text = _ATOM_TAG.sub(_standard_tag, text)
        file = CifFile.from_str(text)
        blocks = [block.data for block in file.data.values() if "_atom_site_label" in block.data]
        for block in blocks:
            if "." in _column(block, _OCCUPANCY):  # which stands for the default, and pymatgen takes for zero
                block[_OCCUPANCY] = ["1" if value == "." else value for value in block[_OCCUPANCY]]
                text = str(file)
            if "_atom_type_oxidation_number" not in block and (ions := _states_of_symbols(block)):
                _add_states(next(each for each in file.data.values() if each.data is block), ions)
                text = str(file)
        parser = CifParser.from_str(text, occupancy_tolerance=1.05)
        try:
            structures = parser.parse_structures(primitive=False, on_error="warn")
        except ValueError as error:
            cause = " ".join(str(parser.warnings[-1] if parser.warnings else error).split())
            raise InputError(f"it is a CIF with no usable structure ({cause:.200})") from None
        if any("defaulting to p1" in warning.lower() for warning in parser.warnings) and _names_a_group(text):
            raise InputError("its space group is not recognised, and it lists no symmetry operations")
        return [pymatgen_sites(structure.as_dict()) for structure in structures]


def _standard_tag(match: re.Match[str]) -> str:
    """Tags are the same in any case, and with the dot of newer dictionaries. Some programs write ``occupation``."""
    tag = f"_atom_{match[1]}_{match[2]}".lower()
    return _OCCUPANCY if re.fullmatch(r"_atom_site_occ(up(ancy|ation))?", tag) else tag


def _column(block: dict[str, Any], tag: str) -> list[str]:
    values = block.get(tag, [])
    return [values] if isinstance(values, str) else values


def _states_of_symbols(block: dict[str, Any]) -> dict[str, str]:
    """The oxidation state in each of a block's symbols such as ``Fe3+``, if every symbol has one."""
    states = {}
    for symbol in _column(block, "_atom_site_type_symbol"):
        if (ion := _ION.fullmatch(symbol)) is None:
            return {}
        states[symbol] = (ion[3] or ion[4]) + (ion[2] or ion[5] or "1")
    return states


def _add_states(block: Any, states: dict[str, str]) -> None:
    """Replace the table of atom types in a pymatgen `CifBlock` by one of oxidation states, where pymatgen looks."""
    for tag in [tag for tag in block.data if tag.startswith("_atom_type_")]:
        del block.data[tag]
    block.loops = [loop for loop in block.loops if not any(tag.startswith("_atom_type_") for tag in loop)]
    block.data |= {"_atom_type_symbol": list(states), "_atom_type_oxidation_number": list(states.values())}
    block.loops.append(["_atom_type_symbol", "_atom_type_oxidation_number"])


def _names_a_group(text: str) -> bool:
    names = re.findall(r"(?im)^\s*_\w*space_group_name_H-M\w*\s+(\S.*)", text)
    return any(re.sub(r"[\s'\"]", "", name).upper() not in ("P1", "?", ".") for name in names)
