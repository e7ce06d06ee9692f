"""The search as the library and the command offer it: structures with their energies and error bars."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_csplattice.errors import InputError
from aiida_csplattice.hull.lower import FLAT, Hull
from aiida_csplattice.lattice.composition.allowed import are_allowed
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow, as_text
from aiida_csplattice.lattice.given_supercell import checked_supercell, matching_supercell, read_supercell
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sizes import default_max_atoms
from aiida_csplattice.lattice.supercell_choice import cell_count, repeated_in
from aiida_csplattice.naming.names import coverages, ordering_name
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.properties.reported import property_values
from aiida_csplattice.search import run
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.search.data_range import are_in_range, name_compositions
from aiida_csplattice.search.settings import MAX_FREE_SITES, MAX_SEARCH_ATOMS, SearchSettings


class Structures(list[Atoms]):
    """A list of structures, with the `candidates` that they were made from and the `notes` on what was covered."""

    lattice: Lattice
    candidates: Candidates
    notes: tuple[str, ...]


def search(
    potential: Potential,
    max_atoms: int | None = None,
    window_meV: float | None = None,
    *,
    composition: str | Mapping[str, Any] | None = None,
    charges: str | Mapping[str, Any] | None = None,
    supercell: Any = None,
    extrapolate: bool = False,
    progress: Callable[[float, float], None] | None = None,
    **settings: Any,
) -> Structures:
    """Find the orderings on or near a potential's hull.

    Args:
        potential: From `fit` or `read_potential`.
        max_atoms: The atoms of the largest primitive cell. The default is 16, and on a surface or a sheet as many as
            a cell with 16 sites to order has.
        window_meV: How far above the hull an ordering may lie, in meV/atom. The default is 5; 0 gives the vertices.
        composition: A formula, limits such as ``"Cu>=0.5"``, or a mapping of elements to fractions or ranges.
        charges: Oxidation states such as ``"Li=1,Ni=3:4,O=-2"``. Only neutral orderings are then returned.
        supercell: Search this cell alone, in place of `max_atoms`, and return the structures in it. It is ``"2x2x1"``
            or nine integers, as multiples of the conventional cell, or ASE `Atoms` that have the cell.
        extrapolate: Whether to go beyond the compositions that the training data span. A `composition` that lies
            wholly outside them does so too.
        progress: Called with the work that is done and its total.
        **settings: The other options of ``csplattice search``, such as `method`, `time_limit` (s) and `seed`.

    Returns:
        Structures on ideal sites, the nearest to the hull first. ``get_potential_energy()`` and
        ``info["energy_std"]`` are in eV for the cell. ``info["formation_energy_meV"]`` and ``info["above_hull_meV"]``
        are per atom. On a slab, ``info["coverage_O_ML"]`` and the like are in atoms per primitive surface cell. A
        training structure that the potential puts on the wrong side of the hull also has ``info["known_energy"]``.
        Each fitted property is there too, such as ``info["volume_A3"]`` per atom.
        The list's `notes` say up to which size the search was exhaustive.

    Example:
        >>> from ase.build import bulk
        >>> from aiida_csplattice.api import fit, load_training
        >>> cells = [bulk("Mo", a=3.2), bulk("Ta", a=3.2), bulk("MoTa", "cesiumchloride", a=3.2)]
        >>> for atoms, energy in zip(cells, [-10.9, -11.8, -23.1]):
        ...     atoms.info["energy"] = energy
        >>> data = load_training(cells, "bcc:3.2")
        >>> potential = fit(data.lattice, data.orderings, data.energies, volumes=data.volumes)
        >>> [atoms.get_chemical_formula() for atoms in search(potential, max_atoms=2, window_meV=0, threads=1)]
        ['Mo', 'MoTa', 'Ta']
    """
    if not isinstance(potential, Potential):
        raise InputError(f"A search takes a potential from `fit` or `read_potential`, not {potential!r:.80}.")
    text = None if composition is None else as_text(composition)
    given = {"max_atoms": max_atoms, "window_meV": window_meV, "composition": text, **settings}
    if supercell is not None:
        lattice = replace(potential.lattice, given_cell=())  # a stored potential has no file's cell, so none uses one
        is_structure = isinstance(supercell, Atoms)
        matrix = matching_supercell(lattice, supercell.cell[:]) if is_structure else read_supercell(lattice, supercell)
        given["supercell"] = matrix.tolist()
    return find_structures(
        potential,
        SearchSettings.parse({key: value for key, value in given.items() if value is not None}),
        charges=charges,
        extrapolate=extrapolate,
        stage=lambda name: nullcontext(progress) if progress and name == run.SEARCHING else run.no_progress(name),
    )


def find_structures(
    potential: Potential,
    settings: SearchSettings,
    *,
    charges: str | Mapping[str, Any] | None = None,
    extrapolate: bool = False,
    limit: int | None = None,
    stage: run.Stages = run.no_progress,
) -> Structures:
    """Do a `search`, and build at most `limit` of its structures."""
    potential = potential.without_guide()
    lattice = potential.lattice.with_charges(charges) if charges else potential.lattice
    if settings.supercell:
        settings = _sized_by_supercell(lattice, settings)
    elif "max_atoms" not in settings.model_fields_set:  # the default gives way to a substrate, or to a large formula
        size = default_max_atoms(lattice, settings.max_atoms, affordable=MAX_SEARCH_ATOMS)
        needed = CompositionWindow.parse(settings.composition, lattice).atoms_needed(lattice, size)
        settings = SearchSettings.parse(settings.model_dump() | {"max_atoms": needed})
    found = run.search(potential, settings, lattice=lattice, keep_to_data=not extrapolate, stage=stage)
    structures = Structures()
    structures.lattice, structures.candidates, structures.notes = lattice, found, found.notes
    if not len(found):
        return structures
    counts = element_counts(lattice, found.orderings)
    fractions, energies = counts / counts.sum(axis=1, keepdims=True), found.energies / counts.sum(axis=1)
    reference = _with_end_members(potential, lattice, fractions, energies)
    zeros = _name_zeros(lattice, reference.compositions[reference.end_members])
    structures.notes += (f"Formation energies are relative to {zeros}.",)
    if outside := np.count_nonzero(~are_in_range(potential.training_compositions, counts)):
        structures.notes += (f"Extrapolated beyond the compositions of the training data: {outside:,} of them.",)
    structures.notes += _misplaced_notes(potential, lattice, settings, found)
    heights = np.round(found.above_hull / FLAT)
    richest_in_first_element = -fractions.T[::-1]  # the last key of a lexsort is the first to count
    rows = np.lexsort([*richest_in_first_element, heights])[:limit]
    formation = 1000 * reference.formation(fractions[rows], energies[rows])
    supercell = None if settings.supercell is None else np.array(settings.supercell)
    orderings = [found.orderings[row] for row in rows]
    if supercell is not None:
        orderings = [repeated_in(lattice, ordering, supercell) for ordering in orderings]
    stds, known = potential.stds(orderings), potential.known_energies(orderings)
    properties = property_values(potential, orderings)
    with stage("Building the structures") as advance:
        for number, row in enumerate(rows):
            atoms = to_atoms(lattice, orderings[number], supercell)
            energy = float(found.energies[row] * (orderings[number].ncells // found.orderings[row].ncells))
            atoms.calc = SinglePointCalculator(atoms, energy=energy)
            atoms.info = {
                "predicted_energy": energy,
                "energy_std": float(stds[number]),
                **({} if np.isnan(known[number]) else {"known_energy": float(known[number])}),
                "formation_energy_meV": round(float(formation[number]), 6) + 0.0,
                "above_hull_meV": 1000 * float(found.above_hull[row]),
                "method": found.methods[row],
                "ordering": found.orderings[row].key,
                **properties[number],
            }
            for element, coverage in coverages(lattice, found.orderings[row]).items():
                atoms.info[f"coverage_{element}_ML"] = float(coverage)
            structures.append(atoms)
            advance(number + 1, len(rows))
    return structures


def _sized_by_supercell(lattice: Lattice, settings: SearchSettings) -> SearchSettings:
    assert settings.supercell
    if "max_atoms" in settings.model_fields_set:
        raise InputError("A supercell sets the size, so give either it or max_atoms.")
    ncells = cell_count(checked_supercell(lattice, np.array(settings.supercell)))
    if ncells * lattice.nsites > MAX_SEARCH_ATOMS or ncells * len(lattice.active) > MAX_FREE_SITES:
        raise InputError(
            f"The supercell has {ncells * lattice.nsites:,} sites, {ncells * len(lattice.active):,} of them with a "
            f"choice of species; the limits are {MAX_SEARCH_ATOMS:,} and {MAX_FREE_SITES}. For one composition, "
            "`order` takes larger cells."
        )
    return SearchSettings.parse(settings.model_dump() | {"max_atoms": ncells * lattice.nsites})


def _name_zeros(lattice: Lattice, fractions: np.ndarray) -> str:
    """Name the compositions that formation energies are counted from: on a slab, by their coverage."""
    members = end_members(lattice)
    counts = element_counts(lattice, members)
    are_members = counts.shape == fractions.shape and are_in_range(fractions, counts).all()
    if lattice.geometry == "slab" and are_members:
        return " and ".join(ordering_name(lattice, member) for member in members)
    return name_compositions(lattice, fractions)


def _misplaced_notes(
    potential: Potential, lattice: Lattice, settings: SearchSettings, found: Candidates
) -> tuple[str, ...]:
    """Name the training structures that only the potential's error keeps out of the result."""
    if settings.supercell:  # they may not fit it
        return ()
    missing = sorted(set(potential.quality.contradicted).difference(found.orderings))
    counts = element_counts(lattice, missing)
    wanted = CompositionWindow.parse(settings.composition, lattice).admits(counts, settings.max_atoms)
    hull, notes = Hull.from_cells(element_counts(lattice, found.orderings), found.energies), []
    for row in np.flatnonzero(wanted & are_allowed(lattice, missing)):
        ordering, atoms = missing[row], counts[row].sum()
        energies = [potential.energies([ordering])[0] / atoms, potential.quality.contradicted[ordering]]
        predicted, known = 1000 * hull.above([counts[row] / atoms] * 2, energies)
        if known <= settings.window_meV < predicted:
            notes.append(
                f"{ordering_name(lattice, ordering)} is left out: the potential puts it {predicted:.1f} "
                f"meV/atom above the hull, but its training energy is {predicted - known:.1f} meV/atom lower."
            )
    return tuple(notes)


def _with_end_members(potential: Potential, lattice: Lattice, fractions: np.ndarray, energies: np.ndarray) -> Hull:
    """Return the hull of some structures and the lattice's end members. Where those would be extrapolated and the
    structures are not, the corners of the training data take their place."""
    members, corners = end_members(lattice), potential.training_compositions
    counts = element_counts(lattice, members)
    points, zeros = counts / counts.sum(axis=1, keepdims=True), potential.energies(members) / counts.sum(axis=1)
    if potential.uncertainty and not are_in_range(corners, counts).all() and are_in_range(corners, fractions).all():
        data = potential.uncertainty.noise.hull
        rows = [row for row in data.end_members if not np.isclose(fractions, data.compositions[row]).all(axis=1).any()]
        points, zeros = data.compositions[rows], data.energies[rows]
    return Hull(np.vstack([fractions, points]), np.concatenate([energies, zeros]))
