"""Read a disordered crystal: a structure with its occupancies, or a lattice with a composition."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil, floor
from typing import Any

import numpy as np

from aiida_csplattice.cells.crystal import DisorderedCrystal
from aiida_csplattice.composition_text import parse_statement
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import ChargeSpec, Spec, given_sites, lattice_of_sites, load_lattice
from aiida_csplattice.io.structures.sites import SPLIT, Sites
from aiida_csplattice.lattice.composition.ions import Ions
from aiida_csplattice.lattice.composition.occupancies import Occupancies
from aiida_csplattice.lattice.composition.window import as_text
from aiida_csplattice.lattice.constraints import read_charges
from aiida_csplattice.lattice.parent import VACANCY, Lattice

#: Occupancies that agree to so many decimals are the same.
_DECIMALS = 4
#: A composition is that of a file if their fractions agree to this.
_SAME_COMPOSITION = 2e-3

#: The share of each species on a site, and its nominal, least and greatest charge.
_Site = tuple[tuple[str, float, tuple[float, float, float]], ...]


def load_disordered(
    spec: Spec,
    composition: str | Mapping[str, Any] | None = None,
    *,
    charges: ChargeSpec = None,
    min_distance: float | None = None,
) -> DisorderedCrystal:
    """Return the crystal that a structure's occupancies describe, or the random alloy of a composition on a lattice.

    `spec`, `charges` and `min_distance` are as `load_lattice` takes them.
    """
    keys: dict[str, Any] = {} if min_distance is None else {"min_distance": min_distance}
    given = given_sites(spec, keys)
    has_occupancies = given is not None and given.sites.shares is not None and "species" not in given.keys
    measured = None
    if given and has_occupancies and any(len(site) > 1 for site in given.sites.allowed):
        own_charges = given.keys.get("charges") if charges is None else charges
        measured = _from_occupancies(given.sites, given.name, own_charges, given.keys)
    if composition is None:
        if measured is None:
            what = f"{given.name} gives no partial occupancies" if given else "A lattice has no occupancies"
            if given and any(len(states) > 1 for states in given.sites.states.values()):
                what += ", and the oxidation states of one element are not ordered"
            raise InputError(f"{what}. Give a composition, such as --composition Cu3Au.")
        return measured

    text = as_text(composition)
    takes_any_element = given is None or len({name for site in given.sites.allowed for name in site}) == 1
    elements = parse_statement(text).species if takes_any_element and not isinstance(spec, Lattice) else None
    if elements is not None and len(elements) == 1:
        raise InputError(
            f"The composition {text!r} has one species. Name each that mixes, as in Cu3Au or Cu=0.3,Au=0.7."
        )
    lattice = load_lattice(spec, elements, charges=charges, **keys)
    if given and (lacking := sorted(set(parse_statement(text).species) - {*lattice.elements, VACANCY})):
        raise InputError(
            f"{given.name} has no site for {' or '.join(lacking)}. Give a CIF with occupancies, or a YAML file that "
            "puts species on sites, such as 'lattice: {file: SrTiO3.vasp, species: {Sr: [Sr, Ba]}}'."
        )
    crystal = DisorderedCrystal.of_composition(lattice, text)
    if measured is None:
        return crystal
    if np.allclose(_fractions(measured), _fractions(crystal), atol=_SAME_COMPOSITION):
        return measured
    return replace(
        crystal, notes=(*crystal.notes, f"The composition {text} takes the place of the file's occupancies.")
    )


def _fractions(crystal: DisorderedCrystal) -> np.ndarray:
    return crystal.occupancies.totals / crystal.occupancies.totals.sum()


def _from_occupancies(sites: Sites, name: str, charges: ChargeSpec, keys: Mapping[str, Any]) -> DisorderedCrystal:
    """Sites of unlike occupancies or charges get unlike marks, so that no symmetry of the lattice relates them."""
    described = _described_sites(sites, charges)
    rounded = [tuple((species, round(share, _DECIMALS), charge) for species, share, charge in s) for s in described]
    marks = [rounded.index(site) for site in rounded]
    try:
        lattice = lattice_of_sites(sites, name, keys, marks)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None

    shares, ranges = np.zeros(lattice.element_index.shape), np.zeros((3, *lattice.element_index.shape))
    for basis, mark in enumerate(lattice.marks):
        for species, share, charge in described[mark]:
            label = lattice.allowed[basis].index(species)
            shares[basis, label], ranges[:, basis, label] = share, charge
    ions = Ions(*ranges) if ranges.min() < 0 < ranges.max() else None

    notes = list(lattice.notes)
    if sites.merged:
        notes.append(f"Positions within {SPLIT} Å of each other are taken as one site, at their centre.")
    is_neutral = ions is not None and ions.is_nearly_neutral(shares)
    if ions is not None and not is_neutral:
        notes.append(
            f"With these charges the crystal is not neutral: {ions.net_charge(shares):+.3g} e are left in a primitive "
            "cell. Occupancies are rounded without them, and Coulomb energies include a uniform background."
        )
    balances = ions.balances if ions is not None and is_neutral else None
    occupancies = Occupancies.from_shares(lattice, shares, balances)
    return DisorderedCrystal(occupancies, ions, tuple(notes), soft_exclusions="min_distance" not in keys)


def _described_sites(sites: Sites, charges: ChargeSpec) -> list[_Site]:
    """The user's `charges` take the place of the file's, element by element. ``"none"`` drops the file's."""
    assert sites.shares is not None
    by_element = read_charges(charges)
    uses_file = charges is None or bool(by_element)
    states: Sequence[Mapping[str, float]] = (uses_file and sites.site_states) or [{}] * len(sites.shares)

    def charge(species: str, own: Mapping[str, float]) -> tuple[float, float, float]:
        if species in by_element:
            least, most = by_element[species]
            return (least + most) / 2, least, most
        if species in own:  # a mean such as 3.5 stands for a valence that varies
            return own[species], floor(own[species]), ceil(own[species])
        if by_element and species != VACANCY:
            raise InputError(f"charges: give one for every element; {species} has none.")
        return 0.0, 0.0, 0.0

    return [
        tuple((species, share, charge(species, own)) for species, share in sorted(site.items()))
        for site, own in zip(sites.shares, states, strict=True)
    ]
