"""The calculation functions around a DFT relaxation: prepare its structure, and judge what came out."""

from collections.abc import Mapping
from io import StringIO
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import calcfunction
from ase import Atoms
from ase.io.vasp import read_vasp

from aiida_csplattice.calculations.relax_result import result_node
from aiida_csplattice.data.structures import atoms_of, structure_node
from aiida_csplattice.io.dft.settings import KBAR
from aiida_csplattice.lattice.slabs import fix_atoms, fixed_mask
from aiida_csplattice.relax.checks import absurdity, moment_collapsed
from aiida_csplattice.relax.plane_waves import with_vacuum_of

# eV/atom. VASP measures energies from the free atoms; even with meta-GGAs and van der Waals terms they stay below this.
_LARGEST_VASP_ENERGY = 500.0
# A sheet's energy is believed while its cell keeps this share of its height.
_LEAST_HEIGHT = 0.9

Outputs = Mapping[str, orm.Data]


def arranged(start: orm.StructureData) -> orm.StructureData:
    """Return the start with each element in one block and a right-handed cell, as VASP needs; itself if it is so."""
    atoms = atoms_of(start)
    symbols = atoms.get_chemical_symbols()
    order = sorted(range(len(symbols)), key=lambda index: symbols.index(symbols[index]))
    if order == sorted(order) and atoms.cell.handedness > 0 and start.get_site_kindnames() == symbols:
        return start
    atoms, fixed = atoms[order], fixed_mask(atoms)[order]
    atoms.cell = atoms.cell.handedness * atoms.cell.array
    fix_atoms(atoms, fixed)
    return structure_node(atoms)


def with_kinds(atoms: Atoms, names: list[str]) -> orm.StructureData:
    """Return a structure whose sites have these kind names."""
    structure = structure_node(atoms)
    structure.clear_kinds()
    for atom, name in zip(atoms, names, strict=True):
        structure.append_atom(symbols=atom.symbol, name=name, position=atom.position)
    return structure


def constrained_like(start: orm.StructureData, structure: orm.StructureData) -> Atoms:
    """Return a DFT code's structure with the periodic directions and fixed atoms of the arranged start."""
    atoms, given = atoms_of(structure), atoms_of(start)
    atoms.pbc, atoms.constraints = given.pbc, given.constraints
    return atoms


def parse_contcar(text: str) -> Atoms | None:
    """Return the geometry in a CONTCAR, or None if VASP left it empty or was cut off while writing it."""
    try:
        atoms = read_vasp(StringIO(text))
    except (ValueError, IndexError, RuntimeError, AssertionError):
        return None
    return atoms if text.endswith("\n") and np.isfinite([*atoms.cell.array, *atoms.positions]).all() else None


@calcfunction
def read_contcar(retrieved: orm.FolderData) -> orm.StructureData:
    """Take the geometry from which an unfinished run of VASP would have gone on."""
    atoms = read_vasp(StringIO(retrieved.get_object_content("CONTCAR")))
    atoms.constraints = []
    return structure_node(atoms)


@calcfunction
def restore_constraints(start: orm.StructureData, structure: orm.StructureData) -> orm.StructureData:
    """Give a relaxed structure back its periodic directions and fixed atoms, which the DFT plugins drop."""
    return structure_node(constrained_like(arranged(start), structure))


@calcfunction
def restore_vacuum(start: orm.StructureData, structure: orm.StructureData) -> orm.StructureData:
    """Put a relaxed sheet, unchanged, into a cell with the third vector of its start."""
    return structure_node(with_vacuum_of(atoms_of(arranged(start)), atoms_of(structure)))


@calcfunction
def arrange_structure(start: orm.StructureData) -> orm.StructureData:
    """Sort the sites by element and make the cell right-handed."""
    return arranged(start)


@calcfunction
def name_kinds(structure: orm.StructureData, names: orm.List) -> orm.StructureData:
    """Tell apart atoms of one element that start with different moments."""
    return with_kinds(atoms_of(structure), names.get_list())


@calcfunction
def scale_volume(structure: orm.StructureData, ratio: orm.Float) -> orm.StructureData:
    """Multiply the volume, keeping the shape and the fractional positions."""
    atoms = atoms_of(structure)
    atoms.cell, atoms.positions = (array * ratio.value ** (1 / 3) for array in (atoms.cell.array, atoms.positions))
    return with_kinds(atoms, structure.get_site_kindnames())


@calcfunction
def judge_relaxation(start: orm.StructureData, job: orm.Dict, **states: Outputs) -> orm.Dict:
    """Keep the lowest spin state whose result is sound. `job` says what ran, and why the missing states failed."""
    sound, failures = [], list(job["failures"])
    for _, outputs in sorted(states.items()):
        structure = outputs["structure"]
        energy, moments = _READERS[job["code"]](outputs)
        if job["code"] != "vasp":  # whose energy includes PV already
            energy += job.get("pressure_kbar", 0.0) * KBAR * structure.get_cell_volume()
        reason = absurdity(atoms_of(structure), energy, start_volume=start.get_cell_volume())
        if job["code"] == "vasp" and abs(energy) > _LARGEST_VASP_ENERGY * len(structure.sites):
            reason = f"absurd result: an energy of {energy / len(structure.sites):.3g} eV/atom"
        if not all(start.pbc) and structure.cell_lengths[2] < _LEAST_HEIGHT * start.cell_lengths[2]:
            reason = "absurd result: the vacuum shrank"
        if len(structure.sites) != len(start.sites):
            reason = "absurd result: atoms are missing from the output"
        if reason:
            failures.append(reason)
        else:
            sound.append((energy, moments, structure.uuid))
    if not sound:
        return result_node(job=job["uuid"], core_hours=job["core_hours"], failure=failures[0])
    energy, moments, uuid = min(sound, key=lambda state: state[0])
    collapsed = moment_collapsed(job["spin_states"], moments)
    result = result_node(
        job=job["uuid"],
        core_hours=job["core_hours"],
        energy=energy,
        moments=moments,
        moment_collapsed=collapsed,
        failed_state=failures[0] if failures else None,
    )
    result["structure"] = uuid
    return result


def vasp_moments(misc: Mapping[str, Any]) -> list[float] | None:
    """Return the moment on each site from aiida-vasp's `misc` output, if the run was spin-polarised."""
    spheres = misc.get("site_magnetization", {}).get("sphere", {})
    axes = [sites for axis in "xyz" if (sites := spheres.get(axis, {}).get("site_moment"))]
    components = [[sites[index]["tot"] for index in sorted(sites, key=int)] for sites in axes]
    if len(components) > 1:
        return np.linalg.norm(components, axis=0).tolist()
    return components[0] if components else None


def _read_vasp(outputs: Outputs) -> tuple[float, list[float] | None]:
    misc = outputs["misc"].get_dict()
    energy = misc.get("total_energies", {}).get("energy_extrapolated")
    return np.nan if energy is None else energy, vasp_moments(misc)


def _read_espresso(outputs: Outputs) -> tuple[float, list[float] | None]:
    parameters, trajectory = outputs["parameters"].get_dict(), outputs["trajectory"]
    energy = parameters.get("energy", np.nan)
    # pw.x reports the free energy. With cold or Methfessel-Paxton smearing that is already free of the leading error.
    if parameters.get("smearing_type") in ("gaussian", "fd"):
        energy -= parameters.get("energy_smearing", 0.0) / 2
    if "atomic_magnetic_moments" not in trajectory.get_arraynames():
        return energy, None
    return energy, trajectory.get_array("atomic_magnetic_moments")[-1].tolist()


_READERS = {"vasp": _read_vasp, "espresso": _read_espresso}
