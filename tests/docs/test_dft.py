"""The VASP and Quantum ESPRESSO pages, up to the input files. The tests of the relaxers run the programs."""

import sys
import tomllib
from pathlib import Path

import pytest
from aiida import orm
from ase.build import bulk

from aiida_csplattice.workflows.campaign import Campaign
from support.manual import ROOT, Page, call
from support.manual_inputs import cluster, input_tags, set_up_vasp

pytestmark = pytest.mark.usefixtures("no_profile")


def first_job(preview):
    return preview["jobs"][0]["files"]


def test_vasp():
    call("csplattice", "list")
    with Page("how-to/vasp.md") as page:
        set_up_vasp(page)
        page.save("elements:", "campaign.yaml")
        files = first_job(page.run("--dry-run"))
        assert {"INCAR", "KPOINTS", "POSCAR", "_aiidasubmit.sh"} <= set(files)
        assert "Nb_pv" in files["POTCAR.titles"]
        assert input_tags(files["INCAR"]).items() >= {"encut": "400", "ncore": "4"}.items()

        bulk("ZrO2", "fluorite", a=5.12).write("ZrO2.cif")
        page.save("charges:", "zirconia.yaml")
        first_line = " ".join(page.show("zirconia.yaml").partition("cell and ions")[0].split())
        assert "Yb_3" in first_line and first_line in page.text

        page.save("overrides:", "changed.yaml")
        incar = input_tags(first_job(page.run("--dry-run", "--relaxer", "changed.yaml"))["INCAR"])
        assert incar.items() >= {"metagga": "r2scan", "encut": "520", "ibrion": "1"}.items()

        campaign = page.hold("--submit")
        assert campaign.relaxer_plan["mapping"] == {"Nb": "Nb_pv", "W": "W"}
        page.swap["ID"] = campaign.uuid
        options = page.hold("csplattice resume").settings.relaxer.options
        assert options == {"resources": {"num_machines": 1}, "max_wallclock_seconds": 86400}


def test_a_relaxer_file_does_not_change_the_defaults_that_a_campaign_began_with():
    call("csplattice", "list")
    set_up_vasp()
    page = Page("how-to/vasp.md")
    page.save("elements:", "campaign.yaml")
    page.swap["ID"] = page.hold("--submit", "--set", "relaxer.defaults=1").uuid
    assert page.hold("csplattice resume", "--relaxer", "campaign.yaml").relaxer_plan["final_kspacing"] == 0.13
    assert Campaign.find(page.swap["ID"]).settings.relaxer.defaults == 1


def write_pseudos(folder):
    folder.mkdir(parents=True)
    for element in ("Nb", "W"):
        header = f'element="{element}"\npseudo_type="NC"\nfunctional="PBE"\nz_valence="14.0"'
        (folder / f"{element}_ONCV_PBE-1.0.upf").write_text(f'<UPF version="2.0.1">\n<PP_HEADER\n{header}/>\n</UPF>\n')


def test_espresso(tmp_path):
    pytest.importorskip("aiida_quantumespresso", reason="it comes with the espresso extra")
    with Page("how-to/espresso.md") as page:
        # These two install software, so they are read and not run. `.ci/run` installs the same packages.
        *_, constraints, target = page.words("pip install")
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert (ROOT / constraints).is_file() and target.strip(".[]") in extras
        assert page.words("conda create")[-3:] == ["conda-forge", "qe", "sssp"]
        write_pseudos(tmp_path / "qe/share/sssp/efficiency")
        (tmp_path / "qe/bin").mkdir()
        (tmp_path / "qe/bin/pw.x").touch(mode=0o755)

        assert page.run("csplattice list") == {"campaigns": []}
        page.swap["~/qe/bin/pw.x"] = tmp_path / "qe/bin/pw.x"
        page.show("verdi code create")
        tags = input_tags(first_job(page.run("--dry-run"))["aiida.in"])
        assert (tags["calculation"], float(tags["ecutwfc"].replace("d", "e"))) == ("'vc-relax'", 60)
        assert "Quantum ESPRESSO" in page.hold("--submit").relaxer_plan["description"]

        page.save("hubbard:", "hubbard.yaml")
        assert "Nb-4d\t1.5" in first_job(page.run("--dry-run", "--relaxer", "hubbard.yaml"))["aiida.in"]

        orm.InstalledCode(cluster(), sys.executable, label="pw").store()
        write_pseudos(tmp_path / "data/sssp/precision")
        Path("changed.yaml").write_text(page.take("yaml").replace(" /data/", f" {tmp_path}/data/"))
        page.swap["pw@localhost"] = "pw@cluster"
        files = first_job(page.run("--dry-run", "--relaxer", "changed.yaml"))
        tags = input_tags(files["aiida.in"])
        assert [float(tags[tag].replace("d", "e")) for tag in ("ecutwfc", "ecutrho", "mixing_beta")] == [60, 240, 0.2]
        assert "'-np' '32'" in files["_aiidasubmit.sh"] and "'-npool' '8'" in files["_aiidasubmit.sh"]
