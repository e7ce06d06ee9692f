"""Extended XYZ, databases, plain structures and folders."""

import bz2
import gzip
import json
import lzma
import sqlite3

import ase.db
import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS

from aiida_csplattice.dataset.files import read_files
from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.dataset.reading import collect
from aiida_csplattice.errors import InputError

SITE = {"abc": [0, 0, 0], "species": [{"element": "W"}]}
FRAME = '2\nLattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3 energy=-23.5\nNb 0 0 0\nW 1.5 1.5 1.5\n'


def survey(paths, **options):
    """Read as `read_data` does, and give the reasons even if nothing is usable."""
    return collect(read_files(paths, None).found, **options)


def read(tmp_path, text, name="data.extxyz", **options):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return survey([tmp_path / name], **options)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + (FRAME * 2).replace("\n", "\r\n"),
        (FRAME * 2).encode("utf-16"),
        (FRAME * 2).replace("energy=", 'note="3 Å" energy=').encode("cp1252"),
        (FRAME * 2).replace('"3 0 0 0 3 0 0 0 3"', "[[3, 0, 0], [0, 3, 0], [0, 0, 3]]"),
        f"\n# two frames\n{FRAME}\n\n{FRAME}\n",
        (FRAME * 2).replace("-23.5", "-.235D+02").replace("1.5", "0.15d1"),
        (FRAME * 2).replace("energy", "Energy").replace("Lattice", "lattice"),
        (FRAME * 2).replace("energy=-23.5", 'free_energy=-23.6 REF_energy = "−23.5"'),
        (FRAME * 2).replace(" Properties=species:S:1:pos:R:3", "").rstrip(),
        (FRAME * 2).replace("energy=", 'note= Energy=-23.5 name="" REF_energy=0 x='),
        (FRAME * 2).replace("energy=", 'name="" energy= '),
    ],
    ids=range(11),
)
def test_extxyz_as_saved(tmp_path, text):
    reading = read(tmp_path, text)
    assert [(str(entry.atoms.symbols), entry.energy) for entry in reading.structures] == [("NbW", -23.5)] * 2
    assert reading.structures[1].atoms.get_scaled_positions()[1] == pytest.approx([0.5] * 3)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("W 1.5 1.5 1.5\n", "", "announces 2 atoms and lists 1"),
        ("2\n", "1\n", "announces 1 atoms and lists 2"),
        ("2\n", "99999999999\n", "the limit"),
        ("-23.5", "nan", "energy is nan"),
        ("-23.5", "-23,5", "decimal point"),
        ("-23.5", "T", "not a number"),
        ("energy", "energy_per_atom", "only 'energy_per_atom'"),
        ("W 1.5", "Qq 1.5", "unknown element"),
        ("W 1.5", "W 1,5", "cannot be read"),
        ("W 1.5", "W nan", "not finite"),
        ("W 1.5 1.5 1.5", "W 1.5 1.5", "cannot be read"),
        ('Lattice="3 0 0 0 3 0 0 0 3"', "", "no cell"),
        ("0 0 3", "0 0 0", "no periodic cell"),
        ("energy=", 'energy_scale="{\\"encut_eV\\": []}" energy=', "wrong type"),
    ],
)
def test_a_damaged_frame_is_named_and_the_rest_is_read(tmp_path, old, new, reason):
    reading = read(tmp_path, FRAME + FRAME.replace(old, new) + FRAME)
    assert [entry.origin[-2:] for entry in reading.structures] == ["#1", "#3"]
    assert [(item.origin[-2:], reason in item.reason) for item in reading.skipped] == [("#2", True)], reading.skipped


def test_the_element_x_is_a_vacancy(tmp_path):
    (entry,) = read(tmp_path, FRAME.replace("W 1.5", "X 1.5")).structures
    assert (str(entry.atoms.symbols), entry.energy) == ("Nb", -23.5)


def test_real_extxyz_matches_ase(data_dir):
    path = data_dir / "dft/hcp_Zr-O-vacancy_relaxed.extxyz"
    for entry, atoms in zip(read_data(path).structures, ase.io.read(path, ":"), strict=True):
        assert entry.atoms == atoms
        assert (entry.energy, entry.atoms.info["name"]) == (atoms.get_potential_energy(), atoms.info["name"])


@pytest.mark.parametrize("name", ["runs.db", "runs.json"])
def test_ase_database(tmp_path, name):
    database, calculated = ase.db.connect(tmp_path / name), bulk("W")
    calculated.calc = SinglePointCalculator(calculated, energy=-13.0)
    database.write(calculated)
    database.write(bulk("Nb"), total_energy=-10.1)
    database.write(bulk("Nb"), mixing_energy=0.01)
    before = (tmp_path / name).read_bytes()
    reading = read_data(tmp_path)
    assert [(str(entry.atoms.symbols), entry.energy) for entry in reading.structures] == [("W", -13.0), ("Nb", -10.1)]
    assert "only 'mixing_energy'" in reading.skipped[0].reason
    assert (tmp_path / name).read_bytes() == before


def test_a_compressed_json_database(tmp_path):
    ase.db.connect(tmp_path / "runs.json").write(bulk("Nb"), total_energy=-10.1)
    (entry,) = read(tmp_path, gzip.compress((tmp_path / "runs.json").read_bytes()), "runs.json.gz").structures
    assert entry.energy == -10.1


def test_another_sqlite_file_is_left_alone(tmp_path):
    connection = sqlite3.connect(tmp_path / "other.db")
    connection.execute("CREATE TABLE notes (text)")
    connection.close()
    before = (tmp_path / "other.db").read_bytes()
    assert survey([tmp_path]).skipped[0].reason == "it is not an ASE database"
    assert (tmp_path / "other.db").read_bytes() == before


POSCAR = "Nb W\n3.0\n1 0 0\n0 1 0\n0 0 1\nNb W\n1 1\nDirect\n0 0 0\n0.5 0.5 0.5\n"


@pytest.mark.parametrize(
    "text",
    [
        "[001] " + POSCAR,
        POSCAR.replace("\nNb W\n", "\n"),
        "AFLOW" + POSCAR[4:].replace("\nNb W\n", "\n").replace("0 0 0\n0.5 0.5 0.5", "0 0 0 Nb\n0.5 0.5 0.5 W"),
        POSCAR.replace("\nNb W\n", "\nNb_pv/1a2b W/3c\n").replace("3.0", "-0.27D2") + "\n0 0 0\n0 0 0\n",
        POSCAR.replace("Direct", "Selective dynamics\nCartesian").replace("0 0 0\n", "0 0 0 F F F\n")[:-1] + " T T T",
    ],
    ids=["VASP 5", "VASP 4", "AFLOW", "VASP 6", "selective"],
)
def test_poscar_under_any_name(tmp_path, text):
    (entry,) = read(tmp_path, text, "download@1.txt", need_energy=False).structures
    assert (str(entry.atoms.symbols), type(entry).__name__) == ("NbW", "Start")
    assert entry.atoms.positions[1] == pytest.approx([1.5] * 3)


@pytest.mark.parametrize("title", ["In W", "In vacuum", "No W here", "B2 W", "Nb W relaxed"])
def test_the_words_of_a_title_are_no_elements(tmp_path, title):
    reading = read(tmp_path, title + POSCAR[4:].replace("\nNb W\n", "\n"), "POSCAR", need_energy=False)
    assert [item.formula for item in reading.structures] == (["InW"] if title == "In W" else [])


@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress), ("xz", lzma.compress)])
def test_compressed_files(tmp_path, suffix, pack):
    assert read(tmp_path, pack(FRAME.encode()), f"a.xyz.{suffix}").records[0].energy == -23.5
    assert "its name must end in .gz" in read(tmp_path, pack(FRAME.encode()), "b.xyz").skipped[0].reason


def test_a_slab_keeps_its_open_direction_and_its_fixed_atoms(tmp_path):
    slab = fcc111("Cu", (1, 1, 3), vacuum=6)
    slab.constraints, slab.info = [FixAtoms([0])], {"energy": -9.0}
    ase.io.write(tmp_path / "slab.extxyz", slab)
    (record,) = read_data(tmp_path).records
    assert (list(record.atoms.pbc), list(record.atoms.constraints[0].index)) == ([True, True, False], [0])


def test_a_list_of_atat_structures(tmp_path):
    block = "3 3 3 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Nb\n.5 .5 .5 {}\nend\n\n"
    reading = read(tmp_path, "".join(map(block.format, ["W", "Qq", "Vac"])), "enumerated", need_energy=False)
    assert [(item.origin[-2:], item.formula) for item in reading.structures] == [("#1", "NbW"), ("#3", "Nb")]
    assert "Qq" in reading.skipped[0].reason


def relax(path, symbols, steps):
    atoms = bulk("Cu", cubic=True)
    atoms.symbols, atoms.calc = symbols, EMT()
    atoms.rattle(0.1)
    BFGS(atoms, trajectory=str(path), logfile=None).run(fmax=0.01, steps=steps)
    return atoms.get_potential_energy()


def test_a_trajectory_gives_its_last_step_if_it_converged(tmp_path):
    energy = relax(tmp_path / "a.traj", "Cu3Au", 100)
    relax(tmp_path / "b.traj", "Cu2Au2", 1)
    hot = bulk("Cu", cubic=True)
    hot.calc = EMT()
    VelocityVerlet(hot, 1.0, trajectory=str(tmp_path / "md.traj")).run(1)
    reading = read_data(tmp_path)
    assert [record.energy for record in reading.records] == [energy]
    assert ["did not converge" in reading.skipped[0].reason, "dynamics" in reading.skipped[1].reason] == [True, True]


def test_a_trajectory_that_is_a_collection_gives_every_structure(tmp_path):
    frames = [bulk("Cu", a=a) for a in (3.5, 3.6, 3.8)] + [bulk("Au"), bulk("CuAu", "cesiumchloride", a=3.1)]
    for frame in frames:
        frame.calc = EMT()
    energies = [frame.get_potential_energy() for frame in frames]
    ase.io.write(tmp_path / "set.traj", frames)
    assert [record.energy for record in read_data(tmp_path).records] == [energies[1], *energies[3:]]


def test_progress_runs_through_a_file(tmp_path):
    (tmp_path / "a.xyz").write_text(FRAME * 4)
    shares = []
    read_data(tmp_path, progress=lambda done, total: shares.append(done / total))
    assert (shares == sorted(shares), len(set(shares)), shares[-1]) == (True, 4, 1)


def test_a_disordered_cif_is_no_structure(data_dir):
    assert "disordered" in survey([data_dir / "lattices/PbZr0.5Ti0.5O3.cif"], need_energy=False).skipped[0].reason


def test_a_folder_is_read_once_and_in_order(tmp_path):
    for name in ("10", "2", ".hidden"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "a.xyz").write_text(FRAME)
    (tmp_path / "2/loop").symlink_to(tmp_path)
    (tmp_path / "2/POTCAR").symlink_to("POTCAR")
    (tmp_path / "2/notes.json").write_text("{}")
    (tmp_path / "README").write_text("Runs")
    (tmp_path / "POSCAR").write_text(POSCAR)
    reading = read_data([tmp_path, tmp_path / "2", tmp_path / "10/a.xyz"])
    assert [entry.origin for entry in reading.structures] == [f"{tmp_path}/2/a.xyz#1", f"{tmp_path}/10/a.xyz#1"]
    assert [(item.origin, item.reason) for item in reading.skipped] == [(f"{tmp_path}/POSCAR", "it has no energy")]


def test_nothing_usable_is_an_error_with_the_reasons(tmp_path):
    with pytest.raises(InputError, match="holds no calculation"):
        read_data(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        read_data(tmp_path / "missing")
    for name, content in {"a.xyz": b"", "b.pickle": b"\x80\x04\x00", "c.xyz.gz": gzip.compress(b"1" * 99)[:15]}.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=r"(?s)a.xyz: it is empty.*cut off.*not recognised"):
        read_data(sorted(tmp_path.iterdir()))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.xyz", FRAME * 2),
        ("POSCAR", POSCAR),
        ("str.out", "3 3 3 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Nb\n.5 .5 .5 W\n"),
        ("a.json", json.dumps({"lattice": {"matrix": np.eye(3).tolist()}, "sites": [SITE]})),
    ],
    ids=["extxyz", "POSCAR", "ATAT", "pymatgen"],
)
def test_random_damage_gives_a_structure_or_a_reason(tmp_path, name, text):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(150):
        start = rng.integers(len(text))
        damage = rng.choice(["", " ", "\n", "-", "9", "e9", '"', "=", "é", "nan", "[", "0 "])
        reading = read(tmp_path, text[:start] + damage + text[start + rng.integers(4) :], name, need_energy=False)
        assert reading.structures or reading.skipped
        assert all(entry.atoms.get_volume() > 0 and entry.atoms.numbers.all() for entry in reading.structures)
        refused += bool(reading.skipped)
    assert refused > 30
