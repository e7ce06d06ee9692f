"""The library, as a scientist uses it."""

import os
import subprocess
import sys

import nbformat
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read
from nbclient import NotebookClient
from pymatgen.analysis.phase_diagram import PhaseDiagram

from aiida_csplattice import api
from aiida_csplattice.api import InputError, explore, make_lattice
from aiida_csplattice.dataset.records import Start
from support.calculators import Faulty
from support.manual import EXAMPLES

LATTICE = make_lattice("fcc:3.85", ["Au", "Cu"])
SMALL = {"max_atoms": 4, "threads": 1}


def formulas(result):
    return [atoms.get_chemical_formula() for atoms in result.structures]


@pytest.fixture(scope="module")
def finished():
    return explore(LATTICE, EMT(), **SMALL)


def test_the_notebook_runs_without_aiida(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("import sys; assert 'aiida' not in sys.modules"))
    environment = {**os.environ, "AIIDA_PATH": str(tmp_path)}
    NotebookClient(notebook, resources={"metadata": {"path": EXAMPLES}}).execute(env=environment)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 2
    assert all(any(word in data.get("text/html", "") for data in shown) for word in ("eci_meV", "Stable phases"))
    assert not list(tmp_path.iterdir())


def test_a_name_that_needs_aiida_loads_it_on_first_use(tmp_path):
    code = "import sys\nfrom aiida_csplattice import api\nfor name in ('fit', 'why'):\n"
    code += "    getattr(api, name)\n    print('aiida' in sys.modules)"
    environment = {**os.environ, "AIIDA_PATH": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).split() == [b"False", b"True"]
    assert all(hasattr(api, name) for name in dir(api))


def test_the_hull_of_a_campaign_is_pymatgens(finished):
    theirs = PhaseDiagram(finished.hull.pymatgen_entries())
    assert sorted(phase.energy_eV for phase in finished.hull.stable()) == pytest.approx(
        sorted(entry.energy for entry in theirs.stable_entries)
    )
    assert (finished.stop_reason, finished.relaxations) == ("converged", len(finished.structures))


def test_an_interrupted_campaign_keeps_its_work_and_repeats_none(finished):
    class Interrupted(EMT):
        armed = True

        def calculate(self, atoms, *args, **kwargs):
            if self.armed and atoms.get_chemical_formula() == formulas(finished)[4]:
                self.armed = False
                raise KeyboardInterrupt
            super().calculate(atoms, *args, **kwargs)

    result = explore(LATTICE, Interrupted(), **SMALL)
    assert (result.stop_reason, formulas(result)) == ("interrupted", formulas(finished)[: result.relaxations])
    assert result.relaxations >= 3
    result.resume()
    assert [phase.formula for phase in result.hull.stable()] == [phase.formula for phase in finished.hull.stable()]
    assert len({round(atoms.get_potential_energy(), 6) for atoms in result.structures}) == result.relaxations


def test_unfinished_runs_in_the_data_are_relaxed_once_and_wait_for_the_budget():
    unfinished = Start.from_atoms(bulk("AuCu", "rocksalt", a=5.0), purpose="user", origin="b1")
    result = explore(LATTICE, EMT(), data=[unfinished], budget=2, **SMALL)
    assert result.stop_reason == "budget" and any("Still to be relaxed: AuCu" in note for note in result.warnings)
    result.resume(3).resume(5)
    assert [phase.record.origin for phase in result.hull.within()].count("b1") == 1
    assert result.relaxations == 5 and not any("Still to be" in note for note in result.warnings)


def test_structures_given_as_a_guide_stay_off_the_hull():
    frames = read(EXAMPLES / "au-cu.extxyz", ":")
    for atoms in frames:
        atoms.calc.results["energy"] -= 3.0 * len(atoms)
    result = explore(LATTICE, EMT(), guide=frames, budget=6, **SMALL)
    assert len(result.structures) == result.relaxations <= 6
    assert all(atoms.get_potential_energy() / len(atoms) > -1 for atoms in result.structures)
    assert result.potential.quality.guide.weight > 0.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"relaxer": EMT}, "ASE calculator"),
        ({"relaxer": "vasp"}, "only through AiiDA"),
        ({"relaxer": EMT(), "budget": 1}, "too small"),
        ({"relaxer": EMT(), "max_atom": 4}, "max_atoms"),
        ({"relaxer": Faulty("raises"), "lattice": "fcc", "elements": ["Ag", "Cu"]}, "no silver"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        explore(**{"lattice": LATTICE} | arguments)
