"""The pages that start from a finished campaign: questions, reports, checks and sharing."""

import json
import re
import shutil
from contextlib import chdir
from dataclasses import fields
from pathlib import Path

import pytest
from ase.io import read

from aiida_csplattice.api import read_potential, why
from aiida_csplattice.lattice.named import named_lattice
from support.manual import EXAMPLES, Page, call, new_user
from support.manual_inputs import bcc, cells, formulas, held_vasp_campaign, set_up_vasp, small


@pytest.fixture(scope="module")
def user(aiida_config_factory, tmp_path_factory):
    """One profile and folder for the campaigns that the tests share, which draw no figures."""
    home = tmp_path_factory.mktemp("home")
    with new_user(aiida_config_factory, home), chdir(home), pytest.MonkeyPatch.context() as patch:
        patch.setattr("aiida_csplattice.report.outputs.figure_files", lambda _: {})
        call("csplattice", "list")
        set_up_vasp()
        yield home


@pytest.fixture(scope="module")
def cuau(user):
    """The campaign of the page on questions, with one relaxation a round."""
    with chdir(user):
        options = ["--max-atoms", 4, "--budget", 5, "--batch", 1, "--protocol", "fast"]
        return Page("how-to/queries.md").run("csplattice run", *options)


@pytest.fixture(scope="module")
def feni(user):
    """The two campaigns of the page on sound hulls."""
    page = Page("how-to/sound-hull.md")
    with chdir(user):
        structures = cells(named_lattice("fcc", ["Fe", "Ni"], 3.9), 2) + cells(bcc("Fe Ni"), 2)
        options = small(structures, max_atoms=2, budget=3)
        return [page.run(f"--label {name}", *options) for name in ("fcc", "bcc")]


def test_queries(cuau):
    stable = {phase["uuid"] for phase in cuau["stable"]}
    compound = next(phase for phase in cuau["stable"] if phase["formula"] == "AuCu")
    with Page("how-to/queries.md") as page:
        page.take("command", "csplattice run")  # it made `cuau`
        page.swap["STRUCTURE_ID"] = compound["uuid"][:8]

        def listed(part):
            return {phase["uuid"] for phase in page.run(part)["phases"]}

        assert cuau["uuid"] in [campaign["uuid"] for campaign in page.run("csplattice find")["campaigns"]]
        assert listed("csplattice phases") == stable <= listed("--within 5")
        assert {phase["round"] for phase in page.run("phases cuau --round")["phases"]} <= {0, 1, 2}
        assert page.run("csplattice potential")["n_structures"] == 4
        assert read_potential("potential.json").quality.n_structures == 4
        parts = page.run("csplattice decompose")["phases"]
        assert sum(part["atom_fraction"] * part["x_Cu"] for part in parts) == pytest.approx(0.6)
        assert "AuCu" in page.show("why STRUCTURE_ID")
        assert set(page.run("why --json", compound["uuid"])) == {field.name for field in fields(why(compound["uuid"]))}

        page.run("csplattice structure")
        assert read("POSCAR").get_chemical_formula() == "AuCu"
        assert len(listed("stable.cif")) == len(list(Path().glob("stable-*.cif"))) == len(stable)
        assert len(listed("entries.json")) == len(json.loads(Path("entries.json").read_text())) == 5
        assert len(listed("near.extxyz")) == len(read("near.extxyz", ":"))
        assert len(listed("--atat")) == len(list(Path("atat_run").glob("*/str.out"))) == 5
        page.leave("python", to="campaigns/test_queries.py")


def test_report(cuau, feni):
    shutil.copy(EXAMPLES / "au-cu.extxyz", ".")
    with Page("how-to/report.md") as page:
        page.swap |= {"ID": cuau["pk"], "FCC_ID": feni[0]["uuid"], "BCC_ID": feni[1]["uuid"][:8]}
        assert page.run("--out nbw")["structures"] == 5
        assert page.run("--out feni")["campaigns"] == [campaign["uuid"] for campaign in feni]
        assert page.run("--out early")["structures"] == 5
        assert formulas(page.run("csplattice hull")["stable"]) == {"Au", "AuCu", "AuCu3", "Cu"}
    assert all("<html" in Path(folder, "report.html").read_text() for folder in ("nbw", "feni", "early", "aucu"))


def test_sound_hull(user, cuau, feni):
    with Page("how-to/sound-hull.md") as page:
        page.take("command", "--label fcc")  # these two made `feni`
        page.take("command", "--label bcc")
        assert [(campaign["lattice"], campaign["relaxations"]) for campaign in feni] == [("fcc", 3), ("bcc", 3)]
        both = page.run("csplattice report")
        assert both["structures"] == 6
        assert {phase["uuid"] for phase in both["stable"]} == {phase["uuid"] for phase in feni[1]["stable"]}

        page.take("command", "--label checked")  # workflows/test_given.py runs it

        page.swap |= {"screening": "cuau", "vasp.yaml": user / "vasp.yaml"}
        assert page.hold("--guide", "--guide", "emt", "--set", "elements=Cu-Au").settings.guide.name == "emt"
        refinement = page.hold("csplattice refine")
        assert refinement.is_refinement and refinement.settings.protocol == cuau["protocol"]
        assert refinement.relaxer_plan["incar"]["isym"] == 0


def test_sharing(cuau, aiida_config_factory, tmp_path):
    with Page("how-to/sharing.md") as page:
        with_vasp = held_vasp_campaign().uuid
        page.swap["ID"] = cuau["uuid"]
        assert set(page.run("csplattice export", with_vasp)["campaigns"]) == {cuau["uuid"], with_vasp}
        with new_user(aiida_config_factory, tmp_path):
            assert set(page.run("csplattice import")["campaigns"]) == {cuau["uuid"], with_vasp}
            assert formulas(page.run("csplattice report")["stable"]) >= {"Au", "AuCu", "Cu"}
            assert page.run("csplattice resume", "--budget", 6)["relaxations"] == 6

            page.swap |= {"Nb": "Ag", "Ta": "Au", "W": "Cu", "bcc": "fcc"}  # EMT's metals
            ternary = page.run("--from", "--relaxer", "emt", "--protocol", "fast", "--max-atoms", 2, "--budget", 1)
            assert ternary["relaxations"] == 1 and formulas(ternary["stable"]) >= {"Ag", "Au", "AuCu", "Cu"}
            written = read(Path(ternary["out"], "relaxed.extxyz"), ":")
            assert len({str(atoms.info["energy_scale"]) for atoms in written}) == 1  # the inherited phases have it too

            set_up_vasp(computer="my-cluster")
            page.swap["ID"] = with_vasp
            assert page.hold("--code").latest.inputs.relaxer.code.full_label == "vasp@my-cluster"
        page.leave("python", to="campaigns/test_sharing.py")


def test_the_reference_lists_the_keys_of_a_status(cuau):
    table = Page("reference/commands.md").text.partition("## JSON")[2].partition("\n## ")[0]
    keys = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", table, flags=re.MULTILINE)))
    assert set(keys) == set(cuau)
    assert set(json.loads(call("verdi", "data", "csplattice", "status", "cuau", "--json"))) == set(keys) - {"out"}
    listed = json.loads(call("csplattice", "list", "--json"))["campaigns"][0]
    assert set(listed) == set(keys[: keys.index("stable") + 1])
