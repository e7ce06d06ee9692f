import json

import ase.io
import numpy as np
import pytest
from ase.build import bulk

from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.write import write_structures
from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.ordering import to_atoms
from support.lattices import LATTICES, random_ordering


@pytest.mark.parametrize("name", ["out.extxyz", "POSCAR", "out.vasp", "out.cif", "out.cif.gz", "out.json"])
def test_what_is_written_is_read_back(tmp_path, name):
    lattice, rng = LATTICES["carbide"], np.random.default_rng(0)
    orderings = [random_ordering(lattice, rng, size) for size in (2, 5, 7)]
    structures = [to_atoms(lattice, ordering)[::-1] for ordering in orderings]
    paths = write_structures(tmp_path / "new" / name, structures, [-1.0, -2.0, -3.0])
    assert sorted(paths) == sorted((tmp_path / "new").glob("[!.]*"))
    entries = read_data(paths, need_energy=False).structures
    assert [map_structure(lattice, entry.atoms).ordering for entry in entries] == [
        canonical(lattice, ordering) for ordering in orderings
    ]
    assert [getattr(entry, "energy", None) for entry in entries] == (
        [-1.0, -2.0, -3.0] if len(paths) == 1 else [None] * 3
    )


@pytest.mark.parametrize("text", ['a "b" energy=5', "back\\slash\\", "it's {x} [y]", "Å ü", "x=1", "_JSON {"])
def test_text_stays_text_for_ase(tmp_path, text):
    scale = {"code": "vasp", "potentials": {"W": "PAW_PBE W"}}
    write_structures(tmp_path / "a.xyz", [bulk("W")], [-13.0], [{"name": text, "energy_scale": json.dumps(scale)}])
    atoms = ase.io.read(tmp_path / "a.xyz")
    assert (atoms.info["name"].strip(), atoms.get_potential_energy()) == (text, -13.0)
    assert read_data(tmp_path / "a.xyz").structures[0].settings == scale


def test_a_new_energy_replaces_that_of_the_input(tmp_path):
    write_structures(tmp_path / "a.xyz", [bulk("W")], [-13.0], [{"name": "two\nlines"}])
    write_structures(tmp_path / "a.xyz", ase.io.read(tmp_path / "a.xyz", ":"), np.array([-12.0]))
    atoms = ase.io.read(tmp_path / "a.xyz")
    assert (atoms.get_potential_energy(), atoms.info["name"]) == (-12.0, "two lines")


def test_pymatgen_builds_its_phase_diagram_from_the_entries(tmp_path):
    from monty.serialization import loadfn
    from pymatgen.analysis.phase_diagram import PhaseDiagram

    structures = [bulk("Nb"), bulk("W"), bulk("NbW", "cesiumchloride", a=3.2)]
    write_structures(tmp_path / "entries.json", structures, [-10.0, -13.0, -23.2], [{"uuid": name} for name in "abc"])
    entries = loadfn(tmp_path / "entries.json")
    assert PhaseDiagram(entries).get_form_energy_per_atom(entries[2]) == pytest.approx(-0.1)
    assert entries[2].entry_id == "c"


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz"])
def test_a_name_that_promises_compression_opens_in_ase(tmp_path, suffix):
    (path,) = write_structures(tmp_path / f"a.extxyz.{suffix}", [bulk("W")], [-13.0])
    assert ase.io.read(path).get_potential_energy() == -13.0


def test_no_structures_make_an_empty_file(tmp_path):
    write_structures(tmp_path / "a.extxyz", [])
    assert (tmp_path / "a.extxyz").read_text() == ""


def test_a_place_that_cannot_be_written(tmp_path):
    (tmp_path / "file").write_text("kept")
    for path in (tmp_path, tmp_path / "file/a.xyz"):
        with pytest.raises(InputError, match="cannot be written"):
            write_structures(path, [bulk("W")])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


@pytest.mark.parametrize("name", ["a.cif", "POSCAR"])
def test_a_structures_file_names_its_id(tmp_path, name):
    uuid = "1a2b3c4d-0000-4000-8000-000000000000"
    (path,) = write_structures(tmp_path / name, [bulk("W")], info=[{"uuid": uuid}])
    assert uuid in path.read_text() and str(ase.io.read(path).symbols) == "W"
