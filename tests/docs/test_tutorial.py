"""The tutorial, exactly as it is typed."""

from pathlib import Path

from ase.io import read

from aiida_csplattice.api import read_potential
from support.manual import EXAMPLES, Page, call


def rows(name):
    return len(Path(name).read_text().splitlines()) - 1


def test_the_tutorial_and_the_example_query(no_profile):
    with Page("tutorial.md") as page:
        assert "budget of 11 is spent" in page.show("csplattice run")
        assert "Margin" in page.show("csplattice resume")
        assert 11 < rows("cuau/hull.csv") <= 19
        assert {".svg", ".pdf", ".png", ".txt"} == {path.suffix for path in Path("cuau/figures").glob("[!.]*")}
        assert "AuCu3" in page.show("csplattice phases")
        assert "Fractions are of the atoms" in page.show("csplattice decompose")
        page.show("csplattice refine")
        assert rows("refined/refinement.csv") >= 3

        page.show("csplattice search")
        page.show("csplattice predict")
        assert len(read("predicted.extxyz", ":")) == len(read("found.extxyz", ":")) > 2
        page.show("csplattice fit")
        assert read_potential("first-shell.json").quality.n_structures == rows("cuau/hull.csv")
        page.show("csplattice hull")
        assert rows("hull.csv") == rows("cuau/hull.csv")
        page.show("csplattice export")
        assert Path("cuau.aiida").is_file()
    assert "AuCu3" in call("verdi", "run", EXAMPLES / "query.py")
