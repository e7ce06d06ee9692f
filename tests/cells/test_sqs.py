"""Special quasirandom structures, judged by icet's cluster vectors and by ASE's neighbour lists."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io import read, write
from ase.neighborlist import neighbor_list

from aiida_csplattice.api import InputError, make_lattice, sqs, write_potential
from aiida_csplattice.cells.sqs import design
from support.campaigns import run_campaign
from support.profiles import csplattice
from support.thermo import J, ising

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(autouse=True)
def little_work(monkeypatch, tmp_path):
    monkeypatch.setattr(design, "_WORK", 1e8)
    monkeypatch.chdir(tmp_path)


def run_case(name):
    shutil.copytree(CASES / name, ".", dirs_exist_ok=True)
    result = csplattice(*json.loads(Path("case.json").read_text())["command"])
    return result, read("OUT/sqs.vasp")


def unlike_share(atoms, cutoff):
    first, second = neighbor_list("ij", atoms, cutoff)
    return np.mean(atoms.numbers[first] != atoms.numbers[second])


@pytest.mark.parametrize(("composition", "atoms", "mean"), [("CuZn", 16, 0.0), ("Cu3Zn", 32, 0.5)])
def test_the_first_pairs_are_the_random_alloys(composition, atoms, mean):
    icet = pytest.importorskip("icet")
    result = sqs(ising("fcc", -J), composition, atoms, cutoffs=[3.1])
    space = icet.ClusterSpace(bulk("Cu", "fcc", a=3.0), [3.1], ["Cu", "Zn"])
    assert len(result.structure) == atoms
    assert np.abs(space.get_cluster_vector(result.structure)) == pytest.approx([1, mean, mean**2, mean**2])
    assert result.random_energy_meV == pytest.approx(6000 * J * (mean**2 - 1)) == result.mixing_energy_meV
    assert len(result.plot().axes[0].lines) == 1


def test_a_lattice_is_enough():
    result, atoms = run_case("sqs-without-potential")
    assert atoms.get_chemical_formula() == "Ti8Zr8"
    assert unlike_share(atoms, 3.0) == 0.5
    assert result["energy_eV"] is None


def test_a_structure_file_sets_the_cell():
    _, atoms = run_case("sqs-chosen-supercell")
    assert atoms.get_chemical_formula() == "Mo27W27"
    assert atoms.cell[:] == pytest.approx(9.6 * np.eye(3))


def test_each_site_keeps_its_occupancy():
    _, atoms = run_case("sqs-site-occupancies")
    is_corner = np.abs(atoms.positions / 3.6 - np.rint(atoms.positions / 3.6)).max(axis=1) < 1e-6
    assert Counter(atoms.symbols[is_corner]) == {"Ni": 12, "Fe": 4}
    assert Counter(atoms.symbols[~is_corner]) == {"Ni": 4, "Fe": 44, "N": 16}


def test_a_name_without_a_constant_takes_the_scale_of_the_supercells_file():
    write("cell.vasp", bulk("Mo", a=3.2, cubic=True).repeat((2, 2, 3)))
    assert sqs("bcc", "MoW", supercell="cell.vasp").structure.cell[:] == pytest.approx(np.diag([6.4, 6.4, 9.6]))


def test_a_composition_is_rounded_to_a_given_supercell_and_that_is_said():
    result = sqs("fcc:3.6", "CoCrFeMnNi", supercell="2x2x2", cutoffs=[3.0])
    assert sorted(Counter(result.structure.symbols).values()) == [6, 6, 6, 7, 7]
    assert "rounded" in result.notes[0]


def test_it_aims_at_short_range_order():
    result = sqs("fcc:3.6", "CuZn", supercell="3x3x3", sro={"1:Cu-Zn": -0.15})
    assert 1 - 2 * unlike_share(result.structure, 2.6) == pytest.approx(-0.15, abs=0.005)
    assert (result.shells[0]["alpha"], result.shells[0]["target"]) == pytest.approx((-0.15, -0.15), abs=0.005)


def test_partial_order_gets_its_energy_from_a_potential_on_the_parent_lattice():
    # In B2 with the order parameter 1/2, a nearest pair is unlike with the chance 5/8.
    Path("rndstr.in").write_text(
        "2.9 2.9 2.9 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Cu=.75,Zn=.25\n.5 .5 .5 Cu=.25,Zn=.75"
    )
    potential = ising("bcc", -J)
    result = sqs("rndstr.in", supercell="2x2x2", potential=potential)
    assert result.energy_eV == pytest.approx(potential.energies([result.structure])[0])
    assert result.random_energy_meV == pytest.approx(-8000 * J * 5 / 8, abs=4 * result.random_std_meV)
    assert 0 < result.random_std_meV < 0.5


def test_atoms_keep_off_sites_that_exclude_each_other():
    lattice = make_lattice(bulk("Pd", a=3.9, cubic=True), species={"Pd": ["H", "Va"]}, min_distance=2.8)
    result = sqs(lattice, "HVa7", supercell="2x2x2")
    assert len(result.structure) == 4
    assert not len(neighbor_list("i", result.structure, 2.8))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"atoms": 8}, "Give a composition"),
        ({"composition": "CuZn"}, "--atoms or --supercell"),
        ({"composition": "Cu3Zn", "atoms": 10}, "8 or 12"),
        ({"composition": "CuZn", "atoms": 16, "supercell": "2x2x2"}, "32 atoms, not 16"),
        ({"composition": "CuZn", "supercell": "9x9x9"}, "limit"),
        ({"composition": "CuZn", "atoms": 8, "cutoffs": [1.0]}, "no pair"),
        ({"composition": "CuZn", "atoms": 8, "sro": "1:Cu-Au=0.1"}, "no pair"),
        ({"composition": "Cu3Zn", "atoms": 8, "sro": "1:Cu-Zn=-0.9"}, "No structure"),
        ({"composition": "CuAu", "atoms": 8, "potential": ising("fcc", J)}, "has no Au"),
        ({"composition": "CuZn", "atoms": 8, "potential": ising("bcc", J)}, "not those of the potential"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        sqs("fcc:3.6", **arguments)


def test_a_potential_file_is_a_source():
    write_potential("ising.json", ising("fcc", -J))
    result = csplattice("sqs", "ising.json", "--composition", "CuZn", "--atoms", 8, "-o", "sqs.extxyz")
    assert read("sqs.extxyz").get_potential_energy() == pytest.approx(result["energy_eV"])


@pytest.mark.extended
def test_on_a_campaign_the_result_is_stored_and_taken_again(aiida_profile):
    campaign = run_campaign(budget=6, batch=3, max_atoms=4)
    words = ["sqs", campaign.uuid, "--composition", "AuCu", "--supercell", "1x1x2"]
    first = csplattice(*words)
    assert first["formula"] == "Au4Cu4"
    assert csplattice(*words)["uuid"] == first["uuid"]
