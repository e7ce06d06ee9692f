"""Results replace only what csplattice wrote, and appear whole or not at all."""

import errno
import re
from dataclasses import replace
from pathlib import Path

import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.io import read, write
from click.testing import CliRunner

from aiida_csplattice.cli.main import main
from aiida_csplattice.cli.output import check_output, check_results_folder
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.write import write_structures
from aiida_csplattice.report.outputs import write_outputs
from support.results import layers, made_up_results, results_of

RESULTS = made_up_results("Mo Ta", cells=2)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fill(folder, files):
    (folder / "figures").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """The files of a refinement."""
    folder = tmp_path_factory.mktemp("earlier")
    write_outputs(replace(RESULTS, parent=RESULTS), folder)
    return contents(folder)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("aiida_csplattice.report.outputs.figure_files", lambda _: {})


def test_a_users_own_frames_are_refused_before_any_work(tmp_path, no_figures):
    write(tmp_path / "relaxed.extxyz", [bulk("Cu"), bulk("Au")])
    before = contents(tmp_path)
    result = CliRunner().invoke(main, ["report", "no-such-campaign", "--out", str(tmp_path)])
    assert (result.exit_code, "relaxed.extxyz" in result.stderr, "--overwrite" in result.stderr) == (2, True, True)
    with pytest.raises(InputError, match="--overwrite"):
        write_outputs(RESULTS, tmp_path)
    assert contents(tmp_path) == before
    write_outputs(RESULTS, tmp_path, overwrite=True)
    assert len(read(tmp_path / "relaxed.extxyz", ":")) == len(RESULTS.phases)


@pytest.mark.parametrize("of_first_release", [False, True])
def test_our_own_folder_is_rewritten_and_keeps_nothing_stale(tmp_path, earlier, no_figures, of_first_release):
    if of_first_release:  # it had no seals and no captions
        seal = rb"( written_by=)?csplattice:[0-9a-f]{8}"
        earlier = {
            name: re.sub(seal, b"Matplotlib" if name.startswith("figures") else b"", content)
            for name, content in earlier.items()
            if not name.endswith(".txt")
        }
    fill(tmp_path, earlier | {"notes.txt": b"mine", "potential-old.json": earlier["potential.json"]})
    check_results_folder(tmp_path)
    written = write_outputs(results_of(layers("W", -1.0)), tmp_path)
    assert set(contents(tmp_path)) == {"notes.txt", "potential-old.json", *(path.name for path in written)}
    assert "refinement.csv" in earlier and not (tmp_path / "refinement.csv").exists()


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("relaxed.extxyz", b" energy=-", b" energy=-1"),
        ("hull.csv", b"_K\n", b"_K,my notes\n"),
        ("figures/hull.svg", b"</svg>", b"<g/></svg>"),
        ("report.html", b"<h1>", b"<h1>My "),
    ],
)
def test_a_file_that_the_user_changed_is_theirs(tmp_path, earlier, name, old, new):
    fill(tmp_path, earlier | {name: earlier[name].replace(old, new)})
    with pytest.raises(InputError, match=rf"replace \S*{name}, which csplattice"):
        check_results_folder(tmp_path)


def test_a_calculation_that_began_from_our_frames_is_theirs(tmp_path, earlier):
    fill(tmp_path, earlier)
    frames = read(tmp_path / "ideal.extxyz", "1:")
    for atoms in frames:
        atoms.calc = SinglePointCalculator(atoms, energy=-1.0)
    write(tmp_path / "dft.extxyz", frames)
    with pytest.raises(InputError, match="--overwrite"):
        check_output(tmp_path / "dft.extxyz")


@pytest.mark.parametrize("name", ["a.extxyz", "a.extxyz.gz", "POSCAR", "a.cif", "a.json"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_single_output_replaces_only_its_like(tmp_path, name, count):
    paths = write_structures(tmp_path / name, [bulk("W")] * count, [-1.0] * count)
    check_output(tmp_path / name)
    paths[-1].write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        check_output(tmp_path / name)
    check_output(tmp_path / name, overwrite=True)


def test_numbered_files_of_an_earlier_search_go(tmp_path):
    single = write_structures(tmp_path / "a-99.vasp", [bulk("W")])
    write_structures(tmp_path / "a.vasp", [bulk("W")] * 11)
    assert write_structures(tmp_path / "a.vasp", [bulk("Mo")] * 2) + single == sorted(tmp_path.iterdir())


def test_a_poscar_keeps_fixed_atoms(tmp_path):
    atoms = bulk("TaMo", "cesiumchloride", a=3.2)
    atoms.set_constraint(FixAtoms([0]))
    (path,) = write_structures(tmp_path / "POSCAR", [atoms])
    back = read(path)
    assert list(back.symbols[back.constraints[0].index]) == ["Ta"]


def test_a_full_disk_gives_one_line_and_changes_nothing(tmp_path, earlier, monkeypatch):
    def write_bytes(path, content, whole=Path.write_bytes):
        if "figures" in path.parts:
            whole(path, content[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return whole(path, content)

    fill(tmp_path, earlier)
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    with pytest.raises(InputError, match=r"^\S+ cannot be written: No space left on device\.$"):
        write_outputs(results_of(layers("W", -1.0), layers("Mo", -1.0)), tmp_path)
    assert contents(tmp_path) == earlier
