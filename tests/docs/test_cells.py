"""The page on ordered and quasirandom cells."""

import shutil

import pytest
from ase.io import read

from support.manual import EXAMPLES, Page


def test_the_guide_to_cells(tmp_path):
    shutil.copy(EXAMPLES / "LiScO2.cif", tmp_path)
    with Page("how-to/cells.md") as page:
        assert page.show("csplattice order") in page.text
        assert page.run("csplattice run", "--relaxer", "ase:ase.calculators.lj:LennardJones", "--dry-run")
        assert page.run("-o sqs.vasp")["pairs_exact_to_A"] == pytest.approx(3.56)
        page.run("--sro")
        assert page.run("csplattice sro")["shells"][0]["alpha"] == pytest.approx(-0.2, abs=0.015)
        variables = page.python("short_range_order")
    assert len(read("cells.extxyz", ":")) == 3
    assert (len(variables["table"]), variables["alpha"]) == (153, 0)
