"""Plausible headers give the right energies, or a refusal that names the option which settles it. None is misread."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Hartree, Ry, kJ, mol

from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.tables.columns import EnergyChoice
from aiida_csplattice.io.tables.reading import parse_table

ATOMS = np.array([1, 2, 4, 6])
CELL = np.array([-10.912345, -23.071234, -44.901234, -68.101234])
PER_ATOM, OTHER = CELL / ATOMS, CELL + 0.05 * np.array([0, 2, 3, 4])
FORMATION = np.array([0, -0.185, -0.1, -0.15])


def table(columns, separator=","):
    rows = zip("abcd", *(np.broadcast_to(values, 4).tolist() for values in columns.values()), strict=True)
    return "\n".join(separator.join(map(str, row)) for row in [("file", *columns), *rows])


def energies(text, name="table.csv", **choice):
    found = parse_table(text, name, EnergyChoice.parse(**choice))
    return [found.energy(row, natoms) for row, natoms in zip(found.rows, ATOMS, strict=False)]


def each(names, values):
    return [{name: values} for name in names.split("|")]


CLEAR = [
    *each("energy|Energy [eV]|E0|TOTEN|E_tot|TotalEnergy|DFT energy / eV|final_energy|E(sigma->0)|Energie", CELL),
    *each("energy at 0 K (eV)|energy_per_cell|Energy (eV/supercell)|E_PBE|energy in electronvolts", CELL),
    *each("energy_per_atom|E/atom|Energy (eV/at.)|energy (eV atom-1)|E (eV atom⁻¹)|epa|energyPerAtom", PER_ATOM),
    *each("energy_pa|E (eV per atom)|Energie pro Atom|energy/natoms|energy_eV_atom|e_per_at", PER_ATOM),
    *each("Energy (Hartrees)|E/Ha|energy_hartree", CELL / Hartree),
    *each("Energy (Rydbergs)|E_tot [Ry]|qe_energy_Ry|etot(Ryd)", CELL / Ry),
    {"energy (mRy/atom)": 1000 * PER_ATOM / Ry},
    {"energy_meV_per_atom": 1000 * PER_ATOM},
    {"energy (kJ/mol-atom)": PER_ATOM * mol / kJ},
    {"energy": CELL / Ry, "unit": "Ry"},
    {"energy": PER_ATOM, "Units": "eV/atom"},
    {"energy": CELL / Hartree, "in": "Hartree"},
    {"energy": PER_ATOM, "basis": "per atom"},
    {"energy": [f"{value} Hartree" for value in CELL / Hartree]},
    {"energy": CELL, "energy_per_atom": PER_ATOM.round(4), "natoms": ATOMS},
    {"energy_Ry": (CELL / Ry).round(8), "energy_eV": CELL},
    {"energy": CELL, "e_fermi": 7.5, "band_gap": 0.0, "encut": 520.0, "volume": 16.1 * ATOMS, "e_above_hull": 0.01},
    {"initial_energy": OTHER, "energy": CELL, "predicted_energy": OTHER},
    {"formation_energy_per_atom": FORMATION, "total_energy": CELL},
]
UNCLEAR = [
    *each("Energy (a.u.)|energy_au|energy (atomic units)|E (H)|E_h|energy (kJ/mol)|energy (kcal/mol)|energy_J", CELL),
    *each("energy per f.u.|energy_per_site|energy/unit cell|E per primitive cell|energy (eV/2 atoms)|E/N", CELL),
    *each("energy (eV/Å3)|energy x1000|-energy|energy_norm|energy per metal|mean energy|qe_energy|energy (keV)", CELL),
    *each("formation_energy|mixing_energy|ΔH_f (meV)|cohesive energy|binding_energy|relative energy|ΔE", CELL),
    {"energy": OTHER, "relaxed_energy": CELL},
    {"mace_energy": OTHER, "dft_energy_per_atom": PER_ATOM},
    {"energy": OTHER, "energy_per_atom": PER_ATOM},
    {"energy": OTHER, "energy (eV)": CELL},
    {"energy": OTHER, "dft": CELL},
    {"energy": OTHER, "after": CELL},
    {"energy": OTHER, "E (a.u.)": CELL / Hartree},
    {"energy": OTHER, "dft_formation_energy_per_atom": FORMATION},
    {"energy": CELL, "unit": "kJ/mol"},
    {"energy": CELL, "unit": "atomic"},
    {"energy": CELL, "per": "atom"},
]


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("columns", CLEAR, ids=",".join)
def test_what_is_beyond_doubt_is_taken(columns, separator):
    assert energies(table(columns, separator)) == pytest.approx(CELL, abs=1e-6)


@pytest.mark.parametrize("columns", UNCLEAR, ids=",".join)
def test_what_is_in_doubt_is_refused(columns):
    with pytest.raises(InputError, match=r"--energy-(column|unit)"):
        energies(table(columns))


@pytest.mark.parametrize("name", ["formation energy (eV/atom)", "ΔH_f (eV/atom)", "Ef/atom", "mixing_energy_per_atom"])
def test_formation_energies_with_their_basis(name):
    assert energies(table({name: FORMATION})) == pytest.approx(FORMATION * ATOMS)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (table({"energy": CELL}) + "\n# all energies are in rydbergs", "table.csv"),
        (table({"energy": CELL}) + "\nNote: per atom", "table.csv"),
        (table({"energy": CELL}).replace("\n", "\n,(bohr)\n", 1), "table.csv"),
        (table({"energy": CELL}), "energies_Ry.csv"),
        (table({"energy": CELL}), "energy_per_atom.csv"),
        (table({"cohesive energy": CELL}, " "), "table.dat"),
    ],
)
def test_a_remark_elsewhere_raises_a_doubt(text, name):
    with pytest.raises(InputError, match="--energy-unit"):
        energies(text, name)


@pytest.mark.parametrize("columns", [{"energy (eV)": CELL, "unit": "Ry"}, {"energy": CELL, "unit": ["eV", "Ry"] * 2}])
def test_two_units_are_refused(columns):
    with pytest.raises(InputError, match="more than one unit"):
        energies(table(columns))


@pytest.mark.parametrize(
    ("columns", "choice"),
    [
        ({"energy": OTHER, "Relaxed energy (eV)": CELL}, {"column": "relaxed energy"}),
        ({"energy": OTHER, "scan": PER_ATOM}, {"column": "3", "unit": "eV/atom"}),
        ({"Energy (a.u.)": CELL / Ry}, {"unit": "Ry/cell"}),
        ({"energy": CELL / Hartree}, {"unit": "hartree"}),
    ],
)
def test_the_options_settle_it(columns, choice):
    assert energies(table(columns), **choice) == pytest.approx(CELL)


@pytest.mark.parametrize(
    ("choice", "cause"),
    [({"column": "enrgy"}, "Did you mean"), ({"unit": "furlong"}, "not one of"), ({"unit": "Ry"}, "more than one")],
)
def test_a_wrong_option_is_named(choice, cause):
    with pytest.raises(InputError, match=cause):
        energies(table({"energy (eV)": CELL}), **choice)


@pytest.mark.parametrize(
    ("info", "choice", "wanted"),
    [
        ({"energy": -1.5, "energy_unit": "Ry"}, {}, -1.5 * Ry),
        ({"energy": -1.5}, {"unit": "eV/atom"}, -3.0),
        ({"energy": -1.5, "mace_energy": -2.5}, {"column": "mace_energy"}, -2.5),
        ({"energy": -1.5, "mixing_energy": -0.1}, {}, -1.5),
        ({"mixing_energy": -0.1}, {}, -0.3),  # icet counts the vacant site
        ({"energy": -1.5, "mixing_energy": -0.1}, {"column": "mixing_energy"}, -0.3),
    ],
)
def test_the_keys_of_frames(tmp_path, info, choice, wanted):
    frame = Atoms(bulk("Mo", cubic=True) + Atoms("X", [[1.6, 0, 0]]), info=info)
    ase.io.write(path := Path(tmp_path, "frames.extxyz"), frame)
    assert [record.energy for record in read_data(path, choice=EnergyChoice.parse(**choice)).records] == [
        pytest.approx(wanted)
    ]
