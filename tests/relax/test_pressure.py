"""Under a pressure, every relaxer and every importer gives the enthalpy."""

from pathlib import Path

import ase
import pytest
from ase.build import graphene
from ase.units import GPa

from aiida_csplattice.dataset.records import Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.settings import mismatches, vasp_settings
from aiida_csplattice.io.dft.vasprun import read_vasprun
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.relax.in_memory import InMemoryRelaxer
from support.relaxing import cube, emt_enthalpy

FCC = load_lattice("fcc:3.8", ["Au", "Cu"])
AT_ONE_KBAR = Path(ase.__file__).parent / "test/testdata/vasp/vasprun_pstress.xml"


@pytest.mark.parametrize("gigapascals", [-2, 10, 100])
def test_a_calculator_reaches_the_enthalpy_of_ases_own_optimiser(gigapascals):
    relaxer, atoms = InMemoryRelaxer("emt", FCC, pressure=gigapascals), cube("Au3Cu")
    record = relaxer.relax(Start.from_atoms(atoms, purpose="search", reason="a test"))
    assert record.energy == pytest.approx(emt_enthalpy(atoms, gigapascals), abs=1e-3)
    assert mismatches(relaxer.fingerprint, InMemoryRelaxer("emt", FCC).fingerprint) == ["enthalpies, not energies"]


def test_a_pressure_on_a_vacuum_is_refused():
    with pytest.raises(InputError, match="mostly vacuum"):
        InMemoryRelaxer("emt", load_lattice(graphene(vacuum=8), ["Au", "Cu"]), pressure=1)


@pytest.mark.skipif(not AT_ONE_KBAR.exists(), reason="ASE was installed without its test files")
def test_a_real_vasprun_gives_its_last_electronic_energy_plus_pv():
    assert read_vasprun(AT_ONE_KBAR).energy == pytest.approx(-20.24720095 + 0.1 * GPa * 11.37482325, abs=1e-6)


def test_energies_that_an_earlier_release_stored_without_pv_stay_off_a_hull_of_enthalpies():
    now = vasp_settings({"pstress": 100}, {}, None)
    imported_before = {key: value for key, value in now.items() if key != "enthalpy"}
    assert mismatches(imported_before, now) == ["energies, not enthalpies"]
    assert not mismatches(imported_before | {"relaxation": "full"}, now)  # a campaign's own runs had it
