"""Ewald's sums, against Madelung constants and pymatgen."""

import numpy as np
import pytest
from ase.build import bulk
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Structure

from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import cartesian
from aiida_csplattice.lattice.supercells import hnf_matrix, supercell_sites
from aiida_csplattice.potentials.long_range.ewald import COULOMB, coulomb_kernel


@pytest.mark.parametrize(
    ("kind", "distance", "madelung"),
    [("rocksalt", 2.0, 1.7475645946), ("cesiumchloride", 12**0.5, 1.7626747731), ("zincblende", 3**0.5, 1.6380550534)],
)
@pytest.mark.parametrize("hnf", [(1, 0, 1, 0, 0, 1), (7, 3, 1, 2, 0, 1)])
def test_madelung_constants_in_any_supercell(kind, distance, madelung, hnf):
    lattice = load_lattice(bulk("NaCl", kind, a=4.0))
    charges = np.tile([1 if site == ("Na",) else -1 for site in lattice.allowed], hnf[0])
    energy = charges @ coulomb_kernel(lattice, hnf).matrix() @ charges / 2
    assert energy / hnf[0] == pytest.approx(-madelung * COULOMB / distance, rel=1e-9)


def test_a_sheet_does_not_feel_its_images_across_the_vacuum():
    def energy(height, buckling):
        positions = [[0, 0, 0.5], [0.5, 0.5, 0.5 + buckling / height]]
        sheet = Lattice.create(np.diag([4, 4, height]), positions, [["Na"], ["Cl"]], geometry="sheet")
        charges = np.array([1, -1])
        return charges @ coulomb_kernel(sheet, (1, 0, 1, 0, 0, 1)).matrix() @ charges / 2

    assert energy(10, 0) == pytest.approx(-1.6155426267 * COULOMB / 8**0.5, rel=1e-8)
    # Far apart, two charged planes are a capacitor.
    assert energy(40, 13) - energy(30, 12) == pytest.approx(2 * np.pi * COULOMB / 16, rel=1e-6)


@pytest.mark.parametrize("net", [0.0, 2.0])
def test_a_triclinic_cell_has_pymatgens_energy_neutral_or_not(net):
    rng, hnf = np.random.default_rng(0), (2, 1, 2, 0, 1, 3)
    lattice = Lattice.create([[4, 0, 0], [1, 5, 0], [-2, 1, 4]], rng.random((3, 3)), [["Li"], ["Na"], ["K"]])
    charges = rng.normal(size=36)
    charges += net / 36 - charges.mean()
    positions = cartesian(lattice, supercell_sites(hnf, 3))
    structure = Structure(hnf_matrix(hnf) @ lattice.cell, ["H"] * 36, positions, coords_are_cartesian=True)
    structure.add_oxidation_state_by_site(charges.tolist())
    energy = charges @ coulomb_kernel(lattice, hnf).matrix() @ charges / 2
    assert energy == pytest.approx(EwaldSummation(structure).total_energy, abs=1e-4)
