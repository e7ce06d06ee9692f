import shutil

import numpy as np
import pytest

from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.write import write_atat
from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.ordering import to_atoms
from support.lattices import LATTICES, random_ordering


def test_the_real_run(data_dir):
    folder = data_dir / "atat_run_PdPtAg"
    training = load_training(folder, folder / "lat.in")
    assert (training.skipped, training.warnings) == ([], [])
    energies = [float((folder / str(number) / "energy").read_text()) for number in range(20)]
    assert [entry.energy for entry in training.records] == energies
    assert training.orderings == [
        map_structure(training.lattice, entry.start_atoms).ordering for entry in training.records
    ]
    assert training.energies[0] == pytest.approx(energies[0] / 4)  # pure Ag repeats with a quarter of the cell


def test_markers(data_dir, tmp_path):
    for number in range(1, 8):
        shutil.copytree(data_dir / f"atat_run_PdPtAg/{number}", tmp_path / str(number), copy_function=shutil.copyfile)
        (tmp_path / str(number)).chmod(0o755)
    (tmp_path / "2/error").touch()
    (tmp_path / "3/wait").touch()
    (tmp_path / "4/energy").unlink()
    (tmp_path / "5/energy").write_text("\n")
    shutil.copy(data_dir / "vasp/Si_failed_v544/OUTCAR.unfinished", tmp_path / "6/OUTCAR.static")
    shutil.copy(tmp_path / "1/str_relax.out", tmp_path / "7/str_relax.out")
    reading = read_data(tmp_path)
    assert [entry.origin[-1] for entry in reading.records] == ["1"]
    assert [entry.origin[-1] for entry in reading.unfinished] == ["3", "4"]
    assert {item.origin[-1]: item.reason for item in reading.skipped} == {
        "2": "ATAT marked the run with an 'error' file",
        "5": "energy: it is empty",
        "6": "OUTCAR.static: the run is unfinished: its output stops before the end",
        "7": "str_relax.out and str.out hold different atoms",
    }
    assert len(read_data(tmp_path, need_energy=False).structures) == 3


@pytest.mark.parametrize("name", LATTICES)
def test_written_folders_are_read_back(tmp_path, name):
    lattice, rng = LATTICES[name], np.random.default_rng(0)
    orderings = [random_ordering(lattice, rng, size) for size in (3, 4, 5, 6)]
    ideal = [to_atoms(lattice, ordering) for ordering in orderings]
    write_atat(tmp_path, lattice, ideal, [ideal[0], None, None, None], [-1.25, -2.5, 0, 0])
    (tmp_path / "2/energy").unlink()
    (tmp_path / "3/wait").touch()
    reading = read_data(tmp_path)
    assert [entry.energy for entry in reading.records] == [-1.25, -2.5]
    found = [map_structure(lattice, entry.atoms).ordering for entry in (*reading.records, *reading.unfinished)]
    assert found == [canonical(lattice, ordering) for ordering in orderings]
    assert len((tmp_path / "3/str.out").read_text().splitlines()) == 6 + 6 * lattice.nsites  # vacancies too
    with pytest.raises(InputError, match="already holds"):
        write_atat(tmp_path, lattice, [], [], [])


def test_atoms_without_labels_take_those_of_their_starting_sites(tmp_path):
    """ATAT's scripts sort atoms by element, so the order of str.out is no guide."""
    cell = "3.2 3.2 3.2 90 90 90\n1 0 0\n0 1 0\n0 0 {}\n"
    (tmp_path / "str.out").write_text(cell.format(2) + "0 0 0 W\n.5 .5 .5 Mo\n0 0 1 W\n.5 .5 1.5 Ta\n")
    (tmp_path / "str_relax.out").write_text(cell.format(2.2) + ".5 .5 .57\n.5 .5 1.65\n0 0 0\n0 0 1.1\n")
    (tmp_path / "energy").write_text("-48.7")
    reading = read_data(tmp_path)
    atoms = reading.records[0].atoms
    assert (str(atoms.symbols), atoms.cell[2, 2], reading.warnings) == ("MoTaW2", pytest.approx(7.04), [])

    (tmp_path / "str_relax.out").write_text("")
    assert "no str_relax.out that can be read" in read_data(tmp_path).warnings[0]
