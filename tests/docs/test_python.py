"""The pages on the library and on temperature."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from pymatgen.io.ase import AseAtomsAdaptor

from aiida_csplattice.api import write_potential
from support.manual import EXAMPLES, Page
from support.thermo import J, ising


def test_the_guide_to_the_library(tmp_path):
    shutil.copy(EXAMPLES / "au-cu.extxyz", tmp_path)
    with Page("how-to/python.md") as page:
        first, second = page.python("convex_hull"), page.python("explore")
    frames, potential = first["frames"], first["potential"]
    misses = (first["energies"] - [atoms.get_potential_energy() for atoms in frames]) / [len(a) for a in frames]
    assert np.abs(misses).max() < 0.02
    structure = AseAtomsAdaptor.get_structure(frames[-1])
    assert potential.energies([structure]) == pytest.approx(first["energies"][-1])
    assert (tmp_path / "hull.pdf").stat().st_size > 1000
    assert second["result"].stop_reason == "converged"


def test_temperature():
    write_potential("potential.json", ising("bcc", -J))
    quick = ["--atoms", 128, "--sweeps", 20]
    with Page("how-to/temperature.md") as page:
        assert page.run("csplattice cool", *quick)["transitions"][0]["prototype"] == "B2"
        assert [each["name"] for each in page.run("csplattice diagram", *quick)["ground_states"]] == ["CuZn (B2)"]
        assert len(page.python("cool")["table"]) == 9
    assert all(map(Path.is_file, map(Path, ["cooled/cooling.csv", "diagram/boundaries.csv"])))
