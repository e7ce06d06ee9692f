"""DFT+U with pw.x 7.1 or later. aiida-quantumespresso writes the HUBBARD card from a structure that carries the U."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from aiida import orm
from aiida.engine import calcfunction
from aiida_quantumespresso.common.hubbard import Hubbard
from aiida_quantumespresso.data.hubbard_structure import HubbardStructureData
from ase.data import atomic_numbers

from aiida_csplattice.errors import InputError
from aiida_csplattice.workflows.relaxers.base import Request
from aiida_csplattice.workflows.relaxers.espresso_pseudos import Pseudos

# The shell that a U usually acts on, with the first and the last element that has it.
_USUAL_SHELLS = (
    ("2p", "C", "F"),
    ("3d", "Sc", "Zn"),
    ("4d", "Y", "Cd"),
    ("4f", "La", "Lu"),
    ("5d", "Hf", "Hg"),
    ("5f", "Ac", "Lr"),
)
_ON_SITE = (0, 0, 0)  # the cell of the second atom, which for a U is the atom itself


class HubbardU(NamedTuple):
    """Dudarev's effective U on one shell, such as 3d."""

    shell: str
    eV: float


def campaign_hubbard(request: Request, pseudos: Pseudos) -> dict[str, HubbardU]:
    """Return the U of each element of the campaign that has one. One relaxer file may name others as well."""
    hubbard = {}
    for name, value in request.settings.hubbard.items():
        element, _, shell = name.partition("-")
        if element not in atomic_numbers or not re.fullmatch("([1-6][spdf])?", shell):
            raise InputError(f"hubbard takes an element, as Ni, or an element and its shell, as Ni-3d, not {name!r}.")
        if element not in request.elements or not value:
            continue
        if element in hubbard:
            raise InputError(f"hubbard names {element} twice. An element can have a U on one shell.")
        upf = pseudos.by_element[element]
        if re.search(r'number_of_wfc\s*=\s*"\s*0\s*"', upf.get_content()):
            raise InputError(f"{upf.filename} has no atomic orbitals, which a U on {element} needs.")
        hubbard[element] = HubbardU(shell or _usual_shell(element), value)
    return hubbard


def _usual_shell(element: str) -> str:
    for shell, first, last in _USUAL_SHELLS:
        if atomic_numbers[first] <= atomic_numbers[element] <= atomic_numbers[last]:
            return shell
    raise InputError(f"Say which shell of {element} takes the U, as in `hubbard: {{Ga-3d: 4.0}}`.")


def hubbard_card(structure: orm.StructureData, hubbard: Mapping[str, Any]) -> Hubbard | None:
    """Return the U on each kind of a structure, from a plan's `hubbard`. None if none of its elements has a U."""
    kinds = structure.get_site_kindnames()
    terms = []
    for kind in structure.kinds:
        if kind.symbol in hubbard["u"]:
            site, (shell, value) = kinds.index(kind.name), hubbard["u"][kind.symbol]
            terms.append((site, shell, site, shell, value, _ON_SITE, "U"))
    return Hubbard.from_list(terms, projectors=hubbard["projectors"]) if terms else None


def with_hubbard(structure: orm.StructureData, hubbard: Mapping[str, Any]) -> orm.StructureData:
    """Return a new structure that carries the U, or the structure itself if none of its elements has one."""
    card = hubbard_card(structure, hubbard)
    return HubbardStructureData.from_structure(structure, card) if card else structure


@calcfunction
def add_hubbard(structure: orm.StructureData, hubbard: orm.Dict) -> orm.StructureData:
    """Give a structure the campaign's U."""
    return with_hubbard(structure, hubbard.get_dict())
