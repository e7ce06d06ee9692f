"""The pages on a user's own files: energies and potentials."""

import json
import re
import shutil
from pathlib import Path

import pytest
from aiida import orm
from aiida.common import LinkType
from aiida.engine import ProcessState
from ase import Atoms
from ase.build import bulk
from ase.io import read, write

from aiida_csplattice.api import read_potential
from aiida_csplattice.io.structures.write import write_atat, write_structures
from aiida_csplattice.lattice.parent import Lattice
from support.manual import EXAMPLES, Page
from support.manual_inputs import bcc, cells, energy, formulas, set_up_vasp, small, write_energies
from support.profiles import csplattice

pytestmark = pytest.mark.usefixtures("no_figures")

NB_W = bcc("Nb W")


@pytest.fixture
def structures():
    """Nb-W to four atoms: those to two are in runs/, and the rest in more.extxyz."""
    found = cells(NB_W, 4)
    write_energies("runs/first.extxyz", [atoms for atoms in found if len(atoms) <= 2])
    write_energies("more.extxyz", [atoms for atoms in found if len(atoms) > 2])
    return found


def promised_keys(page):
    """The keys in each of the page's sentences on --json."""
    return [set(re.findall(r"`(\w+)`", text)) for text in re.findall(r"With `--json` the result has([^.]+)", page.text)]


def test_files(structures):
    with Page("how-to/files.md") as page:
        fitted = page.run("csplattice fit")
        assert fitted["n_structures"] == len(structures)
        assert page.run("--confirmed")["suspects"] == []
        write("candidates.extxyz", structures[-3:])
        predicted = page.run("csplattice predict")
        energies = [atoms.get_potential_energy() for atoms in read("predicted.extxyz", ":")]
        assert energies == pytest.approx([energy(atoms) for atoms in structures[-3:]], abs=0.01)
        assert [set(fitted), set(predicted)] == promised_keys(page)

        write_structures("cheap.extxyz", structures, [0.8 * energy(atoms) for atoms in structures])
        write_energies("dft.extxyz", structures[:6])
        assert page.run("fit dft.extxyz", "--lattice", "bcc")["guide"]["n_energies"] == len(structures)
        assert page.run("predict guided.json", "-o", "guided.extxyz")["predicted"] == 3

        data = page.python("load_training")["data"]
        assert read_potential("potential.json").energies(data.orderings) == pytest.approx(data.energies, abs=0.01)
        pytest.importorskip("icet", reason="icet comes with the icet extra")
        page.python("to_icet")
        assert read_potential("again.json").energies(data.orderings) == pytest.approx(data.energies, abs=0.01)


def vasp_result(atoms):
    """A finished calculation, as aiida-vasp leaves it."""
    node = orm.CalcJobNode(process_type="aiida.calculations:vasp.vasp")
    for label, given in {"structure": orm.StructureData(ase=atoms), "parameters": orm.Dict({"encut": 400})}.items():
        node.base.links.add_incoming(given.store(), LinkType.INPUT_CALC, label)
    node.set_process_state(ProcessState.FINISHED)
    node.set_exit_status(0)
    misc = orm.Dict({"total_energies": {"energy_extrapolated": energy(atoms)}})
    misc.base.links.add_incoming(node.store(), LinkType.CREATE, "misc")
    misc.store()
    return node


def origins_of(campaign):
    return {item["record"]["origin"] for node in campaign.latest.inputs.data.values() for item in node["items"]}


def test_own_data(structures, no_profile):
    known = len(read("runs/first.extxyz", ":"))
    with Page("how-to/own-data.md") as page:
        assert formulas(page.run("csplattice hull")["stable"]) == {"Nb", "NbW", "W"}
        assert page.run("csplattice fit")["n_structures"] == len(structures)
        for name, atoms in zip(("nb", "w", "b2"), (*structures[:2], bulk("NbW", "cesiumchloride", a=3.2)), strict=True):
            write(f"{name}.vasp", atoms)
        Path("energies.csv").write_text(page.take("csv"))
        assert formulas(page.run("hull energies.csv")["stable"]) == {"Nb", "NbW", "W"}
        assert formulas(page.run("--energy-column")["stable"]) == {"Nb", "NbW", "W"}
        options = small(cells(NB_W, 3), max_atoms=3, budget=1)
        campaign = page.run("--data runs/", *options)
        assert (campaign["relaxations"], len(read("nbw/relaxed.extxyz", ":"))) == (1, 1)
        page.swap |= {
            "...": ["Nb", "W", "--lattice", "bcc", "--data", "runs/"],
            "ID": campaign["uuid"],
            "DIR": "written",
        }
        assert "Nothing was stored" in page.show("--dry-run", *options)
        assert len(page.run("--atat")["phases"]) == len(list(Path("written").glob("*/energy"))) == known + 1

        set_up_vasp()
        finished = structures[:known]
        write_atat(Path("maps"), NB_W, structures[: known + 1], [None] * (known + 1), [*map(energy, finished), 0])
        Path(f"maps/{known}/energy").unlink()
        campaign = page.hold("--data maps/")
        assert (len(origins_of(campaign)), len(campaign.latest.inputs.structures)) == (known, 1)

        results = [vasp_result(atoms) for atoms in finished]
        orm.Group("my-relaxations").store().add_nodes(results)
        assert origins_of(page.hold("--data group:")) == {f"node:{node.uuid}" for node in results}


def test_other_lattices(no_profile):
    basis = [{"coordinate": [0, 0, 0], "occupants": ["Nb", "W"]}]
    prim = {"lattice_vectors": NB_W.cell.tolist(), "coordinate_mode": "Fractional", "basis": basis}
    Path("prim.json").write_text(json.dumps(prim))
    Path("lat.in").write_text("1 1 1 90 90 90\n-.5 .5 .5\n.5 -.5 .5\n.5 .5 -.5\n0 0 0 Mo,Ta,W\n")
    write("TiC.cif", bulk("TiC", "rocksalt", a=4.4))
    write("ZrO2.cif", bulk("ZrO2", "fluorite", a=5.13))
    shutil.copy(EXAMPLES / "surfaces/Pt111-O.vasp", ".")
    dry = ["--relaxer", "ase:ase.calculators.lj:LennardJones", "--dry-run"]
    with Page("how-to/other-lattices.md") as page:

        def lattice_of(part):
            return Lattice.from_dict(page.run(part, *dry)["lattice"])

        def first_jobs(part):
            page.save(part, "campaign.yaml")
            return {job["name"].split()[0] for job in csplattice("run", "campaign.yaml", *dry)["first"]}

        lattice = lattice_of("prim.json")
        assert (lattice.allowed, lattice.volume) == (NB_W.allowed, pytest.approx(NB_W.volume))
        lattice = lattice_of("lat.in")
        assert (lattice.elements, lattice.volume) == (("Mo", "W"), pytest.approx(15.7, abs=0.5))
        assert set(*lattice_of("Ni Al Va").allowed) == {"Ni", "Al", "Va"}
        assert first_jobs("TiC.cif") >= {"Ti", "TiC", "Nb", "NbC"}
        assert first_jobs("Pt111-O.vasp") >= {"clean", "1"}  # of "1 ML O"
        shutil.copy(EXAMPLES.parent / "tests/cases/slab-search-three-cells/potential.json", "o-on-pt.json")
        assert page.run("search o-on-pt.json", "--threads", 1)["on_hull"] == 5
        assert first_jobs("ZrO2.cif") >= {"ZrO2", "Y2O3"}

        cathode = [bulk("CoO2", "fluorite", a=5.0) + Atoms(f"Li{n}", [[1.25, 0, 0]][:n]) for n in (0, 1)]
        write_structures("lixcoo2.extxyz", cathode, [-20.0, -25.9])
        assert page.run("csplattice voltage")["average_voltage_V"] == pytest.approx(4.0)
