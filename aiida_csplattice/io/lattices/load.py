"""Make a lattice from what a user gives: a name, a file or a structure, with or without species per site."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.io.lattices.files import read_sites, structure_sites
from aiida_csplattice.io.lattices.scale import is_in_angstrom, scaled_to, typical_cell
from aiida_csplattice.io.structures.names import user_path
from aiida_csplattice.io.structures.sites import Sites
from aiida_csplattice.io.text import parse_elements, parse_number, parse_species, read_yaml
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.region import campaign_region
from aiida_csplattice.lattice.constraints import read_charges
from aiida_csplattice.lattice.named import NAMES, named_lattice
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import VACANCY, Lattice

#: A name, a path, a mapping with a ``file``, a `Lattice`, ASE `Atoms` or a pymatgen `Structure`.
Spec = Any
ChargeSpec = str | Mapping[str, Any] | None

_CONSTANTS = (1.5, 20.0)  # Å
_HCP_RATIOS = (1.2, 2.4)
_KEYS = ("file", "species", "fixed", "geometry", "min_distance", "idealise", "charges")


def load_lattice(
    spec: Spec,
    elements: Sequence[str] | None = None,
    *,
    charges: ChargeSpec = None,
    structures: Sequence[Atoms] = (),
    **keys: Any,
) -> Lattice:
    """Make a lattice from a name, a file or a structure.

    Args:
        spec: A name such as ``bcc``, one with its size in Å such as ``bcc:3.2`` or ``hcp:3.2,5.1``, a file, ASE `Atoms`
            or a pymatgen `Structure`. It can also be the `lattice` mapping of a campaign file, or a YAML file of that.
        elements: The species that a named lattice has on every site. Any other keeps those of its own that are listed.
        charges: Oxidation states, such as ``{"Li": 1, "Ni": [3, 4], "O": -2}``. Only neutral orderings are then
            allowed. ``"none"`` drops those that a file gives.
        structures: Structures on the lattice. They give it its elements and its size where those are missing. Without
            them, a missing size comes from the elements' tabulated volumes.
        **keys: ``species``, ``fixed``, ``geometry``, ``min_distance`` and ``idealise``, as in a campaign file.

    Returns:
        The lattice.

    Example:
        >>> from aiida_csplattice.api import make_lattice
        >>> make_lattice("bcc:3.2", ["W", "Nb"]).elements
        ('Nb', 'W')
    """
    source, keys = _unpacked(spec, keys)
    own_elements, own_charges = keys.pop("elements", ()), keys.pop("charges", None)
    chosen, charges = parse_elements(elements or own_elements), own_charges if charges is None else charges
    if named := _named(source):
        _refuse_keys(keys, f"the name {named[0]}")
        lattice = _from_name(*named, chosen or _elements_of(structures)).with_charges(charges)
        return _usable(lattice if named[1] else scaled_to(lattice, structures))
    path, sites = _read(source)
    if isinstance(sites, Lattice):
        _refuse_keys(keys, "a finished lattice")
        if chosen and set(chosen) - {VACANCY} != set(sites.elements):
            raise InputError(f"The lattice has {', '.join(sites.elements)}, not {', '.join(chosen)}.")
        return sites if charges is None else _usable(sites.with_charges(charges))
    sites = _with_keys(sites, keys)
    try:
        lattice = _from_sites(_narrowed(sites, chosen, structures), path.name if path else "custom", charges, keys)
    except InputError as error:
        raise InputError(f"{path or 'The structure'}: {error}") from None
    return lattice if is_in_angstrom(sites) else scaled_to(lattice, structures)


@dataclass(frozen=True, eq=False)
class GivenSites:
    """The `sites` as a file or a structure of this `name` lists them, and the `keys` that came with it."""

    name: str
    sites: Sites
    keys: Mapping[str, Any]


def given_sites(spec: Spec, keys: Mapping[str, Any]) -> GivenSites | None:
    """Return the sites that `spec` lists, or None if it is a lattice's name or a finished lattice."""
    source, keys = _unpacked(spec, dict(keys))
    if _named(source):
        return None
    path, sites = _read(source)
    if isinstance(sites, Lattice):
        return None
    return GivenSites(path.name if path else "The structure", _with_keys(sites, keys), keys)


def campaign_lattice(
    spec: Spec,
    elements: Sequence[str] | None = None,
    *,
    charges: ChargeSpec = None,
    composition: str | None = None,
    max_atoms: int,
    is_default: bool = False,
) -> tuple[Lattice, int]:
    """Return the lattice and the `max_atoms` of a new campaign: `load_lattice`, and then `campaign_region`."""
    return campaign_region(load_lattice(spec, elements, charges=charges), composition, max_atoms, is_default=is_default)


def has_scale(spec: Spec) -> bool:
    """Whether `spec` gives lengths in Å. ``bcc`` does not, nor does a ``lat.in`` with a = 1."""
    source, keys = _unpacked(spec, {})
    if named := _named(source):
        return bool(named[1])
    sites = _read(source)[1]
    return isinstance(sites, Lattice) or is_in_angstrom(_with_keys(sites, keys))


def _unpacked(spec: Spec, keys: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The name, path or structure that `spec` rests on, and its keys, which those given override."""
    inherited: dict[str, Any] = {}
    if isinstance(spec, str | Path) and Path(spec).suffix.lower() in (".yaml", ".yml"):
        folder, values = user_path(spec).parent, read_yaml(user_path(spec))
        spec = values.get("lattice", values)
        if spec is not values:  # a campaign file
            inherited = {key: values[key] for key in ("elements", "charges") if values.get(key) is not None}
        if isinstance(spec, Mapping) and isinstance(spec.get("file"), str):
            spec = {**spec, "file": folder / Path(spec["file"]).expanduser()}
        elif isinstance(spec, str) and (folder / Path(spec).expanduser()).is_file():
            spec = folder / Path(spec).expanduser()
    given = {**(spec if isinstance(spec, Mapping) else {"file": spec}), **keys}
    for key in given:
        if key not in _KEYS:
            raise InputError(f"lattice: Unknown key {key!r}.{did_you_mean(str(key), _KEYS)}")
    source = given.pop("file", None)
    if isinstance(spec, Mapping):
        if source is None or isinstance(source, Mapping | list | int | float):
            raise InputError("lattice: 'file' must name a structure or lattice file.")
        source = Path(source) if isinstance(source, str) else source
    return source, inherited | {key: value for key, value in given.items() if value is not None}


def _refuse_keys(keys: Mapping[str, Any], what: str) -> None:
    if keys:
        raise InputError(f"lattice: {next(iter(keys))!r} goes with a structure or its file, not with {what}.")


def _read(source: Any) -> tuple[Path | None, Sites | Lattice]:
    if isinstance(source, str | Path):
        return user_path(source), read_sites(user_path(source))
    return None, source if isinstance(source, Lattice) else structure_sites(source)


def lattice_of_sites(sites: Sites, name: str, keys: Mapping[str, Any], marks: Sequence[int] = ()) -> Lattice:
    """Return the lattice of some sites, without charges."""
    distance, idealise, geometry = keys.get("min_distance"), keys.get("idealise", True), keys.get("geometry")
    if not isinstance(distance, int | float | None) or not isinstance(idealise, bool):
        raise InputError("min_distance is a number in Å, and idealise is true or false.")
    return Lattice.create(
        sites.cell if is_in_angstrom(sites) else typical_cell(sites),
        sites.positions,
        sites.allowed,
        name=name,
        geometry=None if geometry is None else str(geometry).lower(),
        flat=sites.flat,
        fixed=sites.fixed,
        min_distance=distance,
        idealise=idealise,
        marks=marks,
    )


def _from_sites(sites: Sites, name: str, charges: ChargeSpec, keys: Mapping[str, Any]) -> Lattice:
    lattice = lattice_of_sites(sites, name, keys)
    if not sites.charges or (charges is not None and not read_charges(charges)):
        return _usable(lattice.with_charges(charges))
    if charges is None and not sites.is_neutral:
        note = f"The oxidation states in {name} are not used: with them, its own composition is not neutral."
        return replace(lattice, notes=(*lattice.notes, note))
    try:
        return _usable(lattice.with_charges(sites.charges | read_charges(charges)))
    except InputError as error:
        raise InputError(f"{error} Its own oxidation states count; 'charges: none' drops them.") from None


def _usable(lattice: Lattice) -> Lattice:
    """Refuse charges that rule out one of the species, which the user can hardly have meant."""
    if not lattice.charges:
        return lattice
    members = end_members(lattice)
    counts = element_counts(lattice, members)
    absent = [element for column, element in enumerate(lattice.elements) if not counts[:, column].any()]
    full = counts.sum() == lattice.nsites * sum(member.ncells for member in members)
    if full and lattice.has_vacancies and lattice.fewest_atoms:  # else the empty crystal is a corner too
        absent.append("a vacancy")
    if absent:
        raise InputError(
            f"No neutral ordering holds {' or '.join(absent)}. Give an element of variable valence a range of "
            "charges, such as Ni=3:4, or allow vacancies that compensate."
        )
    return lattice


def _named(spec: Spec) -> tuple[str, list[float]] | None:
    """The name and the lattice constants, or None for a file."""
    if not isinstance(spec, str):
        return None
    name, constants = re.split(r"\s*[:=]\s*|\s+|$", spec.strip(), maxsplit=1)
    if name.lower() not in NAMES or (constants and Path(spec).is_file()):
        if re.search(r"[./\\]", name) or len(spec) > 100 or Path(spec).exists():
            return None
        raise InputError(f"Unknown lattice {spec!r}, and no file has that name.{did_you_mean(name, NAMES)}")
    name = name.lower()
    constants = re.sub(r"\s*(Å|Å|A|ang\w*)$", "", constants, flags=re.IGNORECASE)
    try:
        words = re.split(r"\s*[,:\s]\s*", constants) if name == "hcp" else [constants]
        values = [parse_number(word) for word in words] if constants else []
    except InputError as error:
        raise InputError(f"Lattice {spec!r}: {error}") from None
    if values and not _CONSTANTS[0] <= values[0] <= _CONSTANTS[1]:
        raise InputError(f"Lattice {spec!r}: the lattice constant is in Å, from {_CONSTANTS[0]} to {_CONSTANTS[1]:g}.")
    if len(values) > 2 or (len(values) == 2 and not _HCP_RATIOS[0] <= values[1] / values[0] <= _HCP_RATIOS[1]):
        raise InputError(f"Lattice {spec!r}: give a, or a and c, in Å and with decimal points, as in hcp:3.23,5.17.")
    return name, values


def _from_name(name: str, constants: list[float], elements: Sequence[str]) -> Lattice:
    if not elements:
        raise InputError(f"The lattice {name} needs elements to put on it.")
    lattice = named_lattice(name, elements, constants[0] if constants else None)
    if len(constants) == 2:
        return replace(lattice, cell=lattice.cell * [1, 1, constants[1] / constants[0] / sqrt(8 / 3)])
    return lattice


def _elements_of(structures: Sequence[Atoms]) -> tuple[str, ...]:
    return tuple(sorted({name for atoms in structures for name in atoms.get_chemical_symbols()}))


def _with_keys(sites: Sites, keys: Mapping[str, Any]) -> Sites:
    """Apply ``species``, and ``fixed``: the numbers, from 1, of the sites that are held in place of the file's."""
    if "species" in keys:
        sites = _with_species(sites, keys["species"])
    if "fixed" not in keys:
        return sites
    numbers, count = np.ravel(np.array(keys["fixed"], dtype=object)).tolist(), len(sites.allowed)
    if not all(isinstance(number, int | np.integer) and 1 <= number <= count for number in numbers):
        raise InputError(f"lattice: 'fixed' lists the numbers of sites, from 1 to {count}, such as [1, 2].")
    return replace(sites, fixed=np.array([[number in numbers] * 3 for number in range(1, count + 1)]))


def _with_species(sites: Sites, species: Any) -> Sites:
    """Apply a list with an item per site, or a mapping whose keys are the file's elements or site numbers from 1."""
    count = len(sites.allowed)
    if isinstance(species, list | tuple):
        if len(species) != count:
            raise InputError(f"lattice: 'species' lists {len(species)} sites, and the file has {count}.")
        species = dict(enumerate(species, start=1))
    if not isinstance(species, Mapping):
        raise InputError("lattice: 'species' is a mapping such as {Ti: [Ti, Zr]}, or a list with an item per site.")
    allowed = list(sites.allowed)
    for key in sorted(species, key=lambda key: str(key).isdecimal()):  # a site's number overrides its element
        if str(key).isdecimal():
            chosen = [index for index in range(count) if index + 1 == int(key)]
        else:
            chosen = [index for index, site in enumerate(sites.allowed) if parse_species(str(key)) in site]
        if not chosen:
            present = ", ".join(sorted({name for site in sites.allowed for name in site}))
            raise InputError(f"lattice: 'species' names {key!r}, and the file has sites 1 to {count}, of {present}.")
        for index in chosen:
            allowed[index] = parse_elements(species[key])
    return replace(sites, allowed=allowed)


def _narrowed(sites: Sites, elements: Sequence[str], structures: Sequence[Atoms]) -> Sites:
    """Keep, on sites with a choice, only `elements` and vacancies. A file of one element stands for its geometry."""
    present = {name for site in sites.allowed for name in site}
    if len(present) == 1 and (everywhere := tuple(elements) or _elements_of(structures)):
        return replace(sites, allowed=[everywhere] * len(sites.allowed))
    if lacking := [name for name in elements if name not in present]:
        raise InputError(
            f"the lattice has no site for {', '.join(lacking)}; it holds {', '.join(sorted(present))}. "
            "Put them on sites with 'lattice: {file: ..., species: ...}' in a YAML file, which --lattice takes too."
        )
    if not elements:
        return sites
    allowed = []
    for site in sites.allowed:
        kept = tuple(name for name in site if name in elements or name == VACANCY or len(site) == 1)
        if not set(kept) - {VACANCY} and site != (VACANCY,):
            raise InputError(f"a site takes {' or '.join(site)}, and the elements given name none of them.")
        allowed.append(kept)
    return replace(sites, allowed=allowed)
