import ase.io
import numpy as np
import pytest
from ase.build import bulk, make_supercell
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.named import named_lattice
from support.relaxing import cube, data_ancestors, fcc, make_relaxer, relax, run_job, store_starts

pytestmark = pytest.mark.usefixtures("aiida_profile")


def table_relaxer(path, elements=("Au", "Cu"), lattice="fcc"):
    return make_relaxer(f"table:{path}", elements, lattice=named_lattice(lattice, elements, a=3.8))


def write_table(path, *rows):
    for atoms, energy_per_atom in rows:
        atoms.calc = SinglePointCalculator(atoms, energy=energy_per_atom * len(atoms))
    ase.io.write(path, [atoms for atoms, _ in rows])
    return path


def disguised(atoms):
    """The same ordering in a larger, skewed, rotated, shifted and shuffled cell of another scale."""
    other = make_supercell(atoms, [[1, 1, 0], [0, 2, 1], [0, 0, 1]])
    other.set_cell(1.1 * other.cell, scale_atoms=True)
    other.rotate(37, (1, 2, 3), rotate_cell=True)
    other.translate((0.3, 0.1, 0.7))
    return other[np.random.default_rng(0).permutation(len(other))]


def test_orderings_match_in_any_setting_and_a_miss_fails(tmp_path):
    rows = [(fcc("Cu"), -3.0), (disguised(cube("Cu3Au")), -3.5), (cube("Cu3Au"), -3.4), (fcc("Ag"), -2.0)]
    path = write_table(tmp_path / "known.extxyz", *rows)
    relaxer = table_relaxer(path)
    path.unlink()
    starts = store_starts(cu=cube("Cu4"), l12=cube("AuCu3"), l10=cube("Cu2Au2"))
    outcomes = relaxer.harvest(run_job(relaxer, starts), starts)
    assert outcomes["cu"].result["energy_eV"] == pytest.approx(-12.0)
    assert outcomes["l12"].result["energy_eV"] == pytest.approx(-14.0)
    assert outcomes["l12"].structure.cell_lengths == pytest.approx([1.1 * 3.8] * 3)
    assert outcomes["l10"].result["failure"] == "this ordering is not in the table"
    assert relaxer.nodes["table"].uuid in data_ancestors(outcomes["l12"].result)


def test_an_element_on_another_lattice_matches_only_its_own_structure(tmp_path):
    rows = [(fcc("Cu"), -3.0), (bulk("Cu", "bcc", a=2.9, cubic=True), -2.9)]
    relaxer = table_relaxer(write_table(tmp_path / "known.extxyz", *rows), lattice="bcc")
    outcomes = relax(relaxer, fcc=cube("Cu4"), bcc=bulk("Cu", "bcc", a=3), hcp=bulk("Cu", "hcp", a=2.5))
    assert [outcome.result["energy_eV"] for outcome in outcomes.values()] == pytest.approx([-12.0, -2.9, None])


def test_real_energies_come_back(data_dir):
    path = data_dir / "dft" / "fcc_Ag-Au-Cu_ideal.extxyz"
    rows = ase.io.read(path, "::37")
    outcomes = relax(table_relaxer(path, ("Ag", "Au", "Cu")), **{f"s{i}": disguised(a) for i, a in enumerate(rows)})
    energies = [outcome.result["energy_eV"] for outcome in outcomes.values()]
    assert energies == pytest.approx([2 * atoms.get_potential_energy() for atoms in rows])


def test_tables_with_other_energies_have_other_fingerprints(tmp_path):
    first, same, other = (
        table_relaxer(write_table(tmp_path / f"{name}.extxyz", (fcc("Cu"), energy))).fingerprint
        for name, energy in (("first", -3.0), ("same", -3.0), ("other", -3.1))
    )
    assert first == same != other


def test_a_missing_or_useless_table_is_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        table_relaxer(tmp_path / "absent.extxyz")
    with pytest.raises(InputError, match="no ordering of Au-Cu"):
        table_relaxer(write_table(tmp_path / "silver.extxyz", (fcc("Ag"), -2.0)))
