"""Whole jobs that succeed: the runs that they make, and the energy that they give."""

import numpy as np
import pytest
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

from aiida_csplattice.data.structures import atoms_of, tagged_structure
from aiida_csplattice.dataset.records import Start
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import to_atoms
from support.fake_vasp import MAGNETIC_GAIN, MESH_ERROR, MOMENT, read_incar, read_poscar
from support.relaxing import (
    calculations,
    cube,
    data_ancestors,
    emt_energy,
    emt_enthalpy,
    fcc,
    make_relaxer,
    run_job,
    store_starts,
)
from support.vasp_jobs import CU_AU, inputs_of, meshes, preview, run


def test_the_papers_inputs_and_the_static_energy(spec):
    relaxer = make_relaxer(spec(incar={"NCORE": 4}), CU_AU, "paper")
    start = cube("CuAuCuAu")
    start.set_cell(start.cell[[1, 0, 2]])
    starts = store_starts(alloy=start)
    job = run_job(relaxer, starts)
    outcome = relaxer.harvest(job, starts)["alloy"]
    first, *_, static = (calculation.base.repository for calculation in calculations(job))

    incar = read_incar(first.get_object_content("INCAR"))
    numbers = {"ENCUT": 400, "EDIFF": 1e-5, "EDIFFG": 1e-5, "ISIF": 3, "IBRION": 2, "ISMEAR": 1, "NCORE": 4}
    assert {tag: float(incar[tag]) for tag in numbers} == numbers
    assert incar["GGA"] == "PE"
    assert not {"ISPIN", "MAGMOM", "KSPACING"} & set(incar)
    assert not {"NSW", "IBRION"} & set(read_incar(static.get_object_content("INCAR")))
    assert first.get_object_content("POSCAR").splitlines()[5].split() == ["Cu", "Au"]
    shown = relaxer.preview(starts["alloy"])
    for name in ("INCAR", "KPOINTS", "POSCAR"):
        assert shown[name] == first.get_object_content(name)

    assert outcome.result["energy_eV"] == pytest.approx(emt_energy(start), abs=1e-4)
    assert outcome.structure.get_cell_volume() == pytest.approx(
        read_poscar(static.get_object_content("POSCAR")).get_volume()
    )
    assert outcome.result["core_hours"] > 0
    assert starts["alloy"].uuid in data_ancestors(outcome.structure)
    assert calculations(job)[-1].uuid in data_ancestors(outcome.result)


@pytest.mark.extended
def test_moments_are_kept_for_the_static_run_and_the_lower_state_wins(spec):
    spins = {"magmoms": {"Ni": 2.0}, "spin_states": ["none", "ferro"]}
    overrides = {"static_calc_parameters": {"incar": {"ismear": -5}}}
    relaxer = make_relaxer(spec(**spins, relax="volume", incar={"nsw": 40}, overrides=overrides), ("Cu", "Ni"))
    starts = store_starts(alloy=cube("Cu3Ni", a=3.57))
    job = run_job(relaxer, starts)
    result = relaxer.harvest(job, starts)["alloy"].result
    assert result["energy_eV"] == pytest.approx(emt_energy(cube("Cu3Ni"), relax="volume") + MAGNETIC_GAIN, abs=1e-4)
    assert (result["moments"], result["moment_collapsed"]) == ([0, 0, 0, MOMENT], False)
    first, *_, static = (run.inputs.parameters for run in calculations(job) if run.inputs.parameters["magmom"][-1])
    assert (first["ispin"], first["isif"], first["magmom"]) == (2, 7, [0, 0, 0, 2.0])
    assert (static["magmom"], static["ismear"], first["nsw"], static.get("nsw")) == ([0, 0, 0, MOMENT], -5, 40, None)


@pytest.mark.parametrize(("incar", "volume"), [({}, 11.6), ({"isif": 4}, 3.8**3 / 4)])
def test_a_cell_whose_volume_relaxes_begins_at_its_predicted_one(spec, incar, volume):
    start = tagged_structure(Start.from_atoms(fcc("Cu"), purpose="search", predicted_volume=11.6)).store()
    first = calculations(run_job(make_relaxer(spec(incar=incar), CU_AU), {"start": start}))[0]
    assert read_poscar(first.base.repository.get_object_content("POSCAR")).get_volume() == pytest.approx(volume)
    assert start.uuid in data_ancestors(first)


def test_a_changed_cell_is_relaxed_again_and_the_energy_comes_from_a_dense_mesh(spec):
    job, outcome = run(make_relaxer(spec("mesh"), CU_AU), fcc("Cu", a=3.95))
    # The cell shrinks by a quarter. 2π √3 / 3.59 Å is 3.03 per Å, or 25.3 times 0.12 and 37.9 times 0.08.
    assert [mesh[0] for mesh in meshes(job)] == [23, 26, 26, 38]
    assert [read_incar(text)["SIGMA"] for text in inputs_of(job, "INCAR")] == ["0.1"] * 3 + ["0.2"]
    assert outcome.result["energy_eV"] == pytest.approx(emt_energy(fcc("Cu")) + MESH_ERROR * 1000 / 38**3, abs=1e-5)


@pytest.mark.extended
def test_under_pressure_the_energy_is_the_enthalpy(spec):
    job, outcome = run(make_relaxer(spec(pressure=10), CU_AU), fcc("Cu", a=3.515))
    assert {float(read_incar(text)["PSTRESS"]) for text in inputs_of(job, "INCAR")} == {100}
    assert outcome.result["energy_eV"] == pytest.approx(emt_enthalpy(fcc("Cu"), 10), abs=1e-4)


def test_f_electrons_are_in_the_core_unless_they_are_given_a_moment(spec):
    plain = make_relaxer(spec(), ("Eu", "Gd"))
    assert (plain.plan["mapping"], plain.fingerprint["spin"]) == ({"Eu": "Eu_2", "Gd": "Gd_3"}, False)
    magnetic = make_relaxer(spec(magmoms={"Gd": 7}), ("Eu", "Gd"))
    assert magnetic.plan["mapping"] == {"Eu": "Eu_2", "Gd": "Gd"}
    assert run(magnetic, fcc("Gd", a=4.056))[1].result["moments"] == [MOMENT]


def test_a_slab_keeps_its_cell_and_fixed_atoms_and_gets_a_dipole_correction(spec):
    slab = fcc111("Cu", (1, 1, 3), a=3.59, vacuum=8)
    slab.constraints = [FixAtoms([0]), FixCartesian([1], [True, True, False])]
    lattice = load_lattice(slab, species={"3": ["Au", "Cu"]})
    covered, clean = (to_atoms(lattice, member) for member in end_members(lattice))
    job, outcome = run(make_relaxer(spec(), CU_AU, lattice=lattice), covered)
    assert meshes(job) == [[24, 24, 1], [36, 36, 1]]
    for incar in map(read_incar, inputs_of(job, "INCAR")):
        assert (incar["LDIPOL"], incar["IDIPOL"]) == (".TRUE.", "3")
        assert float(incar["DIPOL"].split()[2]) == pytest.approx(0.5, abs=0.02)
    relaxed = atoms_of(outcome.structure)
    assert relaxed.cell.array == pytest.approx(covered.cell.array, abs=1e-6)
    assert np.sort(np.linalg.norm(relaxed.positions - covered.positions, axis=1))[0] < 1e-6
    assert (relaxed.pbc.tolist(), len(relaxed.constraints)) == ([True, True, False], 2)
    assert outcome.result["energy_eV"] == pytest.approx(emt_energy(covered, relax="ions"), abs=1e-4)
    assert "LDIPOL" not in preview(spec(), CU_AU, "balanced", clean, lattice)["INCAR"]


def copper_sheet():
    lattice = load_lattice({"file": fcc111("Cu", (1, 1, 2), a=3.59, vacuum=8), "geometry": "sheet"}, CU_AU)
    copper = next(a for a in (to_atoms(lattice, member) for member in end_members(lattice)) if "Au" not in a.symbols)
    return lattice, copper


@pytest.mark.parametrize(
    ("defaults", "isif"), [(3, ["4"]), pytest.param(2, ["3", "3", "4"], marks=pytest.mark.extended)]
)
def test_a_sheet_keeps_its_vacuum_with_a_vasp_that_ignores_lattice_constraints(spec, defaults, isif):
    lattice, sheet = copper_sheet()
    job, outcome = run(make_relaxer(spec("before_643", defaults=defaults), CU_AU, lattice=lattice), sheet)
    *relaxations, final = map(read_incar, inputs_of(job, "INCAR"))
    assert [incar["ISIF"] for incar in relaxations] == isif
    assert ["LATTICE_CONSTRAINTS" in incar for incar in relaxations] == [number == "3" for number in isif]
    assert ("NSW" in final, meshes(job)[-1][2]) == (False, 1)

    expected = sheet.copy()
    expected.calc = EMT()
    BFGS(FrechetCellFilter(expected, mask=[1, 1, 0, 0, 0, 1]), logfile=None).run(fmax=1e-4)
    relaxed = atoms_of(outcome.structure)
    assert relaxed.cell.lengths() == pytest.approx(expected.cell.lengths(), abs=2e-3)
    assert outcome.result["energy_eV"] == pytest.approx(expected.get_potential_energy(), abs=1e-4)
