"""Only a relaxation that converged gives an energy, whichever way ASE wrote its trajectory."""

import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.io.trajectory import Trajectory
from ase.optimize import BFGS

from aiida_csplattice.dataset.importing import read_data

ASE_3_22 = {"type": "optimization", "optimizer": "BFGS"}
ASE_3_26 = ASE_3_22 | {"fmax": None}


def relax(path, atoms, description, steps, **cell_filter):
    atoms.calc = EMT()
    with Trajectory(path, "w", atoms) as trajectory:
        trajectory.set_description(description)
        optimiser = BFGS(FrechetCellFilter(atoms, **cell_filter) if cell_filter else atoms, logfile=None)
        optimiser.attach(lambda: trajectory.write())
        optimiser.run(fmax=0.05, steps=steps)
    return atoms.get_potential_energy()


@pytest.mark.parametrize("description", [ASE_3_22, ASE_3_26, {}])
def test_forces_are_judged_where_the_file_states_no_fmax(tmp_path, description):
    energies = []
    for steps in (100, 1):
        atoms = bulk("Cu", cubic=True)
        atoms.rattle(0.1)
        energies.append(relax(tmp_path / f"{steps}.traj", atoms, description, steps))
    reading = read_data(tmp_path)
    assert [record.energy for record in reading.records] == energies[:1]
    assert "did not converge: a force of" in reading.skipped[0].reason


@pytest.mark.parametrize(
    "cell_filter",
    [{"mask": None}, {"mask": [1, 1, 0, 0, 0, 0]}, {"hydrostatic_strain": True}, {"constant_volume": True}],
)
def test_a_cell_is_judged_by_the_stress_along_its_free_strains(tmp_path, cell_filter):
    energies = []
    for steps in (100, 1):
        atoms = bulk("Cu", cubic=True, a=3.7)
        atoms.set_cell(atoms.cell * [1, 1, 1.08], scale_atoms=True)
        energies.append(relax(tmp_path / f"{steps}.traj", atoms, ASE_3_22 | {"fmax": 0.05}, steps, **cell_filter))
    reading = read_data(tmp_path)
    assert [record.energy for record in reading.records] == energies[:1]
    assert "the cell did not converge" in reading.skipped[0].reason
