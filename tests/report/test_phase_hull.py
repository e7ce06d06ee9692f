"""The hull of the library."""

import csv
import io

import pytest
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.write import pymatgen_entries, write_structures
from aiida_csplattice.report.outputs import hull_csv
from aiida_csplattice.report.phase_hull import convex_hull
from support.results import layers, results_of

RECORDS = [layers(*pair) for pair in {"Mo": -10.0, "Ta": -11.0, "MoTa": -10.7, "MoMoTaTa": -10.69}.items()]
CELLS, ENERGIES = [record.atoms for record in RECORDS], [record.energy for record in RECORDS]


def calculated(atoms, energy):
    atoms = atoms.copy()
    atoms.calc = SinglePointCalculator(atoms, energy=energy)
    return atoms


@pytest.mark.parametrize("kind", ["records", "atoms", "entries", "file"])
def test_each_kind_of_input_gives_the_same_hull(kind, tmp_path):
    given = {
        "records": RECORDS,
        "atoms": map(calculated, CELLS, ENERGIES),
        "entries": pymatgen_entries(CELLS, ENERGIES, [None] * 4),
        "file": write_structures(tmp_path / "a.extxyz", CELLS, ENERGIES)[0],
    }
    hull = convex_hull(given[kind])
    table = hull.to_dataframe()
    assert list(table) == next(csv.reader(io.StringIO(hull_csv(results_of(*RECORDS)))))
    assert list(table["formation_energy_meV"]) == pytest.approx([0, 0, -200, -190])
    b2 = hull.stable()[1]
    assert (b2.formula, b2.prototype, b2.spacegroup, b2.status, len(b2.atoms)) == ("MoTa", "B2", "Pm-3m", "stable", 2)
    assert (b2.margin_meV, b2.above_hull_meV, b2.energy_eV) == pytest.approx((10, 0, -21.4))


def test_a_hull_shows_itself_in_a_notebook():
    hull = convex_hull(RECORDS)
    assert repr(hull) == "<PhaseHull of Mo–Ta, 4 structures; stable: Mo (bcc), MoTa (B2), Ta (bcc)>"
    assert "<td>-200.0</td>" in hull._repr_html_()
    assert hull.plot()._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="can be drawn are Mo–Ta"):
        hull.plot("Mo", "W")


def test_no_structures_are_a_clear_error():
    with pytest.raises(InputError, match="no energy"):
        convex_hull([])
