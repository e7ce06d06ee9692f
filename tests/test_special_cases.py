"""The cases of surfaces, ionic crystals and awkward lattices, through their commands. See each ``case.json``."""

import csv
import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.io import read
from ase.optimize import BFGS
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition

from aiida_csplattice.api import make_lattice
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ordering import to_atoms
from support.profiles import csplattice, invoke

CASES = Path(__file__).parent / "cases"
# A dry run checks that its relaxer is installed, and the default one comes with the mlip extra.
ANY_ELEMENT = "ase:ase.calculators.lj:LennardJones"


@pytest.fixture
def case(tmp_path, monkeypatch, aiida_profile):
    def enter(name):
        monkeypatch.chdir(shutil.copytree(CASES / name, tmp_path / name))
        Path("OUT").mkdir()
        words = json.loads(Path("case.json").read_text())["command"]
        return [*words, "--relaxer", ANY_ELEMENT] if "--dry-run" in words and "--relaxer" not in words else words

    return enter


def first_jobs(result):
    return [Composition(job["name"].split()[0]) for job in result["first"]]


def test_an_occupancy_under_another_tag(case):
    words = case("cif-occupation-tag")
    assert sorted(map(sorted, csplattice(*words)["lattice"]["allowed"])) == [["C"], ["Nb", "Ti"]]
    words[2] = "vacant.cif"
    assert sorted(map(sorted, csplattice(*words)["lattice"]["allowed"])) == [["C", "Va"], ["Ti"]]


def test_a_doped_oxide_begins_with_its_two_oxides(case):
    jobs = first_jobs(csplattice(*case("doped-oxide")))
    assert {job.reduced_formula for job in jobs[:2]} == {"ZrO2", "Y2O3"}
    assert all(4 * job["Zr"] + 3 * job["Y"] == 2 * job["O"] for job in jobs)


def test_a_formula_gets_its_160_atoms(case):
    result = csplattice(*case("formula-needs-160-atoms"))
    assert {job["natoms"] for job in result["first"]} == {160}
    assert {job.reduced_formula for job in first_jobs(result)} == {"Al2O3"}


def test_split_sites_are_never_both_filled(case):
    assert {job.reduced_formula for job in first_jobs(csplattice(*case("split-sites-both-filled")))} == {"AgI"}


def test_a_nearly_symmetric_lattice_is_taken_as_symmetric(case):
    assert "symmetry" in invoke(*case("lattice-nearly-symmetric")).output
    csplattice("predict", "OUT/potential.json", "b11.extxyz", "-o", "OUT/b11.extxyz")
    assert read("OUT/b11.extxyz").get_potential_energy() == pytest.approx(-45.72, abs=0.005)


def test_a_layer_is_not_stacked_across_its_vacuum(case):
    csplattice(*case("slab-stacked-across-vacuum"))
    found = read("OUT/found.extxyz", ":")
    assert Counter(map(len, found)) == {1: 2, 2: 2, 3: 4, 4: 11}
    assert {round(atoms.cell[2, 2], 6) for atoms in found} == {15}


@pytest.mark.extended
def test_a_slab_keeps_its_cell_and_gets_the_hull_of_a_brute_force(case):
    result = csplattice(*case("slab-cell-relaxes"))
    lattice = make_lattice("Cu.vasp", species={"3": ["Cu", "Au"]})
    slabs = [to_atoms(lattice, ordering) for size in range(1, 5) for ordering in enumerate_orderings(lattice, size)]
    for atoms in slabs:
        atoms.calc = EMT()
        BFGS(atoms, logfile=None).run(fmax=0.002)
    truth = PhaseDiagram(
        [PDEntry(a.get_chemical_formula(), a.get_potential_energy()) for a in slabs] + [PDEntry("Au", 9)]
    )
    expected = {entry.composition.reduced_formula for entry in truth.stable_entries} - {"Au"}
    assert {Composition(phase["formula"]).reduced_formula for phase in result["stable"]} == expected
    relaxed, ideal = read("OUT/relaxed.extxyz", ":"), read("OUT/ideal.extxyz", ":")
    assert all(np.allclose(a.cell, b.cell) for a, b in zip(relaxed, ideal, strict=True))
    assert len({round(a.get_potential_energy() / len(a), 6) for a in relaxed}) == len(relaxed) <= len(slabs)
    with Path("OUT/hull.csv").open(newline="") as handle:
        stripe = next(row for row in csv.DictReader(handle) if row["formula"] == "AuCu5")
    assert float(stripe["formation_energy_meV"]) == pytest.approx(-68.4, abs=0.1)
