"""Choose and check a campaign's POTCARs."""

import re
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common.exceptions import NotExistent
from aiida_vasp.data.potcar import PotcarData, PotcarGroup

from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.relax.chemistry import Chemistry
from aiida_csplattice.relax.settings import VaspSettings
from aiida_csplattice.workflows.relaxers.base import Request

# From the fewest valence electrons to the most.
_SUFFIXES = ("", "_pv", "_sv", "_d")


def find_family(settings: VaspSettings) -> PotcarGroup:
    """Return the POTCAR family that the settings name, or the profile's only one."""
    families = {group.label: group for group in orm.QueryBuilder().append(PotcarGroup).all(flat=True)}
    if not families:
        raise InputError(
            f"There is no POTCAR family {settings.potential_family or 'at all'} in this profile. "
            "Upload one with `aiida-vasp potcar uploadfamily`."
        )
    if settings.potential_family is None and len(families) > 1:
        raise InputError(f"Set the relaxer's potential_family to one of: {', '.join(families)}.")
    label = settings.potential_family or next(iter(families))
    if label not in families:
        raise InputError(f"There is no POTCAR family {label!r}.{did_you_mean(label, families)}")
    return families[label]


def choose_potcars(request: Request, family: PotcarGroup, protocol: Mapping[str, Any]) -> dict[str, PotcarData]:
    """Return each element's POTCAR: the user's choice, else the protocol's, else the family's simplest."""
    settings = request.settings
    # A moment or a Hubbard U that the user gives a lanthanide is meant for its f electrons.
    overrides: Any = settings.overrides
    hubbard = overrides.get("vasp", {}).get("ldau_mapping", {}).get("mapping") or {}
    moments = [settings.magmoms, *(state for state in settings.spin_states if not isinstance(state, str))]
    open_f = {element for given in (*moments, hubbard) for element, value in given.items() if value}
    query = orm.QueryBuilder().append(PotcarGroup, filters={"id": family.pk}, tag="family")
    potcars = query.append(PotcarData, with_group="family").all(flat=True)
    chosen = {}
    for element in request.elements:
        available = {potcar.full_name: potcar for potcar in potcars if potcar.element == element}
        semicore = [suffix for suffix, members in (protocol["semicore"] or {}).items() if element in members]
        frozen = [] if settings.defaults == 1 or element in open_f else _frozen_f(element, request.chemistry, protocol)
        suffixes = [*semicore, *frozen, *_SUFFIXES]
        asked = settings.potential_mapping.get(element)
        names = [name for name in ([asked] if asked else [element + s for s in suffixes]) if name in available]
        if not names:
            offer = (
                f" For {element} it has: {', '.join(sorted(available))}; set potential_mapping." if available else ""
            )
            raise InputError(f"The family {family.label} has no POTCAR {asked or element}.{offer}")
        chosen[element] = available[names[0]]
    return chosen


def _frozen_f(element: str, chemistry: Chemistry, protocol: Mapping[str, Any]) -> list[str]:
    """Return the suffix of a POTCAR with the element's f electrons in the core, or none if they must be free to move.

    Such a POTCAR fixes the valence: Yb_2 cannot be Yb3+. So an ion takes one only if its charge never changes.
    """
    in_metals = [suffix for suffix, members in protocol["frozen_f"].items() if element in members]
    if not in_metals or element not in chemistry.charges:
        return in_metals
    least, greatest = chemistry.charges[element]
    return [f"_{least:g}"] if least == greatest else []


def enmax(potcar: PotcarData) -> float:
    """Return the cutoff in eV that a POTCAR asks for, or 0 if it does not say."""
    try:
        content = potcar.get_content()
    except NotExistent:
        raise InputError(
            f"The POTCAR {potcar.full_name} came with an archive, without its licensed content. Upload the family."
        ) from None
    found = re.search(rb"ENMAX\s*=\s*(\d+\.?\d*)", content)
    return float(found[1]) if found else 0.0
