"""Models of ATAT, against its own corrdump and by hand; and the messages for those of other programs."""

import json
import pickle
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io import read

from aiida_csplattice.api import InputError, read_potential, write_potential
from support.profiles import csplattice

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(autouse=True)
def binary_model(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CASES / "atat-eci-model", tmp_path / "model"))


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_three_species_out_of_alphabetical_order_give_corrdumps_energies():
    shutil.copytree(CASES / "atat-ternary-hcp", ".", dirs_exist_ok=True)
    case = json.loads(Path("case.json").read_text())
    csplattice(*case["command"])
    energies = [atoms.get_potential_energy() for atoms in read("OUT/predicted.extxyz", ":")]
    assert energies == pytest.approx(case["energies_eV"], abs=1e-7)


@pytest.mark.parametrize("name", ["eci.out", "clusters.out", "."])
def test_a_binary_model_by_hand(name):
    Path("eci.out").write_text("-0.04\n0.003\n0.01\n")
    cells = [bulk("Cu", "bcc", a=2.95), bulk("Zn", "bcc", a=2.95), bulk("CuZn", "cesiumchloride", a=2.95)]
    assert read_potential(name).energies(cells) == pytest.approx([-0.003, 0.003, -0.16])


def test_a_lattice_without_a_scale_in_a_cubic_cell_and_the_old_form_of_clusters():
    Path("lat.in").write_text("1 1 1 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Cu/Zn\n.5 .5 .5 Cu/Zn\n")
    Path("clusters.out").write_text("1\n0\n0\n\n2\n0\n1\n1 1 1\n\n8\n0.866\n2\n1 1 1\n1.5 1.5 0.5\n")
    write_potential("potential.json", read_potential("eci.out"))
    assert read_potential("potential.json").energies([bulk("CuZn", "cesiumchloride", a=2.9)]) == pytest.approx([-0.12])


def test_it_serves_the_commands():
    assert csplattice("order", "eci.out", "--composition", "CuZn")["structures"][0]["energy_eV"] == pytest.approx(-0.16)
    assert csplattice("search", "eci.out", "--max-atoms", 2, "--window", 0)["on_hull"] == 3


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda: Path("lat.in").unlink(), "needs lat.in beside it"),
        (lambda: edit("eci.out", "0.010000\n", ""), "3 clusters, and eci.out has 2"),
        (lambda: edit("eci.out", "0.010000", "nan"), "one ECI on each line"),
        (lambda: edit("clusters.out", "4\n2.55", "3\n2.55"), "multiplicity 3"),
        (lambda: edit("clusters.out", "0.500000 0 0", "0.700000 0 0"), "cluster 3: its points are not"),
        (lambda: edit("clusters.out", "0.500000 0 0", "0.500000 0 1"), "function 1"),
        (lambda: edit("clusters.out", "1.500000 1.500000 0.500000 0 0", ""), "three coordinates"),
    ],
)
def test_a_damaged_model_is_refused_with_its_cause(damage, cause):
    damage()
    with pytest.raises(InputError, match=cause):
        read_potential("eci.out")


def test_other_programs_models_are_named_with_the_way_in():
    Path("model.pkl").write_bytes(pickle.dumps(np.ones(3)))
    with tarfile.open("model.ce", "w") as archive:
        archive.add("model.pkl", "items")
    Path("work.mson").write_text(json.dumps({"ClusterExpansion": {"@module": "smol.cofe.expansion"}}))
    Path("eci.json").write_text(json.dumps({"site_functions": [], "cluster_functions": [{"eci": 0.1}]}))
    for name, way in {"model.pkl": "pickle", "model.ce": "from_icet", "work.mson": "smol", "eci.json": "CASM"}.items():
        assert way in csplattice("sqs", name, "--composition", "CuZn", "--atoms", 8, status=2)["error"]
