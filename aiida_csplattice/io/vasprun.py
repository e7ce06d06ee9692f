"""Stream a vasprun.xml of VASP 5 or 6, keeping only what decides its energy and whether to trust it."""

from collections.abc import Iterable
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np
from ase import Atoms
from ase.units import GPa

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.text import parse_number, parse_species
from aiida_csplattice.io.vasp_record import CUT_OFF, VaspRecord, number

_BULKY = {"eigenvalues", "dos", "projected", "dielectricfunction", "eigenvalues_kpoints_opt", "projected_kpoints_opt"}
_ATOM_TYPES = "array[@name='atomtypes']/set/rc"  # a row for each entry of the POTCAR
#: A run that ended before NSW with forces this many times its limit was stopped from outside.
_STOPPED = 3.0
_KBAR = 0.1 * GPa  # in eV/Å³


class _Step(NamedTuple):
    structure: Element
    forces: Element | None
    energies: list[Element]  # one for each electronic step


def parse_vasprun(blocks: Iterable[bytes]) -> VaspRecord:
    """Return the record of a finished run."""
    parts, steps = _scan(blocks)
    if not steps or not steps[-1].energies:
        raise InputError("it holds no electronic step")
    tags = _tags(parts["parameters"]) | _tags(parts["incar"])
    if "ENMAX" in tags:
        tags.setdefault("ENCUT", tags["ENMAX"])
    symbols, titles = _species(parts["atominfo"])
    start = parts.get("initialpos", steps[0].structure)
    divisions = parts["kpoints"].findtext("generation/v[@name='divisions']")
    return VaspRecord(
        tags=tags,
        titles=titles,
        counts=[int(row[0].text or "") for row in parts["atominfo"].findall(_ATOM_TYPES)],
        mesh=[int(word) for word in divisions.split()] if divisions else None,
        start=_atoms(symbols, start),
        final=_atoms(symbols, steps[-1].structure),
        # VASP 5 shuffles the three energies that close an ionic step, so these come from the last electronic step.
        energy=_energy(steps[-1], "e_0_energy") + _correction(parts["calculation"], steps[-1], tags),
        ionic_steps=len(steps),
        electronic_steps=len(steps[-1].energies),
        relaxed=_relaxed(tags, steps, start),
    )


def _scan(blocks: Iterable[bytes]) -> tuple[dict[str, Element], list[_Step]]:
    parser: XMLPullParser = XMLPullParser(["end"])
    parts = {name: Element(name) for name in ("incar", "parameters", "kpoints")}
    steps: list[_Step] = []
    try:
        for index, block in enumerate(blocks):
            if index == 0 and b"<!DOCTYPE" in block:
                raise InputError("it declares a document type, which VASP never does")
            parser.feed(block)
            for *_, element in parser.read_events():
                assert isinstance(element, Element)
                if element.tag in _BULKY or (element.tag == "set" and "comment" in element.attrib):
                    element.clear()
                elif element.tag in ("incar", "parameters", "atominfo") or element.get("name") == "initialpos":
                    parts[element.get("name") or element.tag] = element
                elif element.tag == "kpoints" and not len(parts["kpoints"]):
                    parts["kpoints"] = element
                elif element.tag == "calculation" and (structure := element.find("structure")) is not None:
                    parts["calculation"] = element
                    forces = element.find("varray[@name='forces']")
                    steps.append(_Step(structure, forces, element.findall("scstep/energy")))
    except ParseError as error:
        raise InputError(f"its XML is damaged ({error})") from None
    try:
        parser.close()
    except ParseError:
        raise InputError(CUT_OFF) from None
    return parts, steps


def _tags(section: Element) -> dict[str, str]:
    """The first value of each name: NELM comes again, among the settings of response functions."""
    tags: dict[str, str] = {}
    for item in section.iter():
        if item.tag in ("i", "v") and (text := (item.text or "").strip()) and "*" not in text:
            tags.setdefault(item.get("name", "").upper(), text)
    return tags


def _species(atominfo: Element) -> tuple[list[str], list[str]]:
    """Each atom's element and potential. The title names the element, since VASP 5 can write ``r`` for Zr."""
    kinds = [(row[-1].text or "").split() for row in atominfo.findall(_ATOM_TYPES)]
    rows = atominfo.findall("array[@name='atoms']/set/rc")
    titles = [kinds[int(row[1].text or "") - 1] if kinds else [] for row in rows]
    labels = [title[1] if len(title) > 1 else row[0].text or "" for title, row in zip(titles, rows, strict=True)]
    return [parse_species(label) for label in labels], [" ".join(title) for title in titles]


def _rows(array: Element | None) -> np.ndarray:
    if array is None:
        raise InputError("a structure in it is incomplete")
    return np.array([[parse_number(word) for word in (row.text or "").split()] for row in array])


def _atoms(symbols: list[str], structure: Element) -> Atoms:
    cell = _rows(structure.find("crystal/varray[@name='basis']"))
    return Atoms(symbols, _rows(structure.find("varray[@name='positions']")) @ cell, cell=cell, pbc=True)


def _energy(step: _Step, name: str) -> float:
    return parse_number(step.energies[-1].findtext(f"i[@name='{name}']", "nothing"))


def _correction(calculation: Element, step: _Step, tags: dict[str, str]) -> float:
    """What VASP adds after the electronic steps, such as a D3 correction, without the PV term of PSTRESS."""
    closing = calculation.findtext("energy/i[@name='e_fr_energy']")
    if closing is None:
        return 0.0
    volume = abs(np.linalg.det(_rows(step.structure.find("crystal/varray[@name='basis']"))))
    return parse_number(closing) - _energy(step, "e_fr_energy") - number(tags, "PSTRESS", 0) * volume * _KBAR


def _relaxed(tags: dict[str, str], steps: list[_Step], start: Element) -> bool:
    """vasprun.xml does not say whether EDIFFG was met, so this is judged from the last steps."""
    limit, early = number(tags, "EDIFFG", 1e-3), len(steps) < number(tags, "NSW", 0)
    if limit >= 0 or steps[-1].forces is None:
        return early
    forces = _rows(steps[-1].forces)
    if (selective := start.find("varray[@name='selective']")) is not None:
        forces = forces[[(row.text or "").split() == ["T"] * 3 for row in selective]]
    largest = np.linalg.norm(forces, axis=1).max(initial=0.0)
    # With the cell free, small forces at the last allowed step say nothing of the stress.
    return bool(largest <= -limit * _STOPPED if early else largest <= -limit and number(tags, "ISIF", 2) <= 2)
