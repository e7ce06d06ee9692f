import json
from unittest.mock import Mock

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from click.testing import CliRunner

from aiida_csplattice.cli.main import main
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.models.potential_file import read_potential
from aiida_csplattice.io.structures.write import write_structures
from aiida_csplattice.lattice.ordering import to_atoms
from aiida_csplattice.settings.files import data_settings
from support.lattices import LATTICES
from support.potentials import random_expansion, random_orderings, training_orderings

LATTICE = LATTICES["bcc"]
TRUTH = random_expansion(LATTICE, np.random.default_rng(0), (2, 2))


def run(words, status=0):
    result = CliRunner().invoke(main, [*words.split(), "--json"], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(next(line for line in result.stdout.splitlines() if line.startswith("{")))


@pytest.fixture(autouse=True)
def training_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    orderings = training_orderings(LATTICE, np.random.default_rng(1), 40)
    write_structures("train.extxyz", [to_atoms(LATTICE, o) for o in orderings], TRUTH.energies(orderings))


def test_predictions_keep_the_order_and_the_cells_of_the_input():
    fitted = run("fit train.extxyz --lattice BCC:3.2 --cutoffs 3.3,3.3 -o p.json")
    assert (fitted["model"], fitted["elements"]) == ("ce", ["Mo", "Ta", "W"])
    assert fitted["cv_rmse_meV"] < 1e-3

    orderings = random_orderings(LATTICE, np.random.default_rng(2), 4)
    frames = [to_atoms(LATTICE, ordering).repeat((2, 1, 1)) for ordering in orderings]
    for frame in frames:
        frame.rattle(0.03)
        frame.rotate(25, "x", rotate_cell=True)
    frames.insert(1, bulk("Cu"))
    write_structures("new.extxyz", frames, np.full(5, -1.0), [{"name": f"n{n}"} for n in range(5)])
    assert run("predict p.json new.extxyz -o out.extxyz")["predicted"] == 4

    written = ase.io.read("out.extxyz", ":")
    assert [frame.info["name"] for frame in written] == ["n0", "n1", "n2", "n3", "n4"]
    foreign = written.pop(1)
    assert "Cu" in foreign.info["not_predicted"]
    assert foreign.calc is None
    assert [frame.get_potential_energy() for frame in written] == pytest.approx(2 * TRUTH.energies(orderings), abs=1e-5)
    assert all(0 < frame.info["energy_std"] < 1e-3 and frame.info["input_energy"] == -1 for frame in written)


@pytest.mark.parametrize(("options", "model"), [("--model LRP --rank 2", "lrp"), ("--protocol paper", "ce")])
def test_other_models_fit_and_predict(options, model):
    fitted = run(f"fit train.extxyz --lattice bcc {options}")
    assert fitted["model"] == model
    assert run("predict potential.json train.extxyz")["rmse_meV"] < 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit missing.extxyz --lattice bcc", "does not exist"),
        ("fit train.extxyz --lattice bcc --cutoffs 5.9;4.9", "such as 5.9,4.9"),
        ("fit train.extxyz --lattice bcc --cutoffs 900", "limit"),
        ("fit train.extxyz --lattice bcc --model lrp --cutoffs 5", "belong to the cluster expansion"),
        ("fit train.extxyz --lattice bcc --rank 0", "rank"),
        ("fit train.extxyz --lattice bcc --protocol papr", "Did you mean 'paper'"),
        ("fit train.extxyz --lattice bcc -o train.extxyz", "one of the inputs"),
        ("fit . --lattice bcc -o train.extxyz", "one of the inputs"),
        ("hull . -o train.extxyz", "one of the inputs"),
        ("hull ~nobody-at-all/train.extxyz", "does not exist"),
        ("predict missing.json train.extxyz", "does not exist"),
        ("predict train.extxyz train.extxyz", "not a potential file"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(words, cause, tmp_path):
    assert cause in run(words, status=2)["error"]
    assert [path.name for path in tmp_path.iterdir()] == ["train.extxyz"]


def test_predicting_nothing_or_into_a_poscar_is_refused():
    run("fit train.extxyz --lattice bcc")
    write_structures("copper.extxyz", [bulk("Cu")])
    assert "Cu" in run("predict potential.json copper.extxyz", status=2)["error"]
    assert "error bars" in run("predict potential.json train.extxyz -o POSCAR", status=2)["error"]


@pytest.mark.parametrize("words", ["fit iron.xyz --lattice bcc", "hull iron.xyz"])
def test_energies_that_fail_a_check_can_be_trusted(words):
    crystals = [bulk("Fe", a=2.83), bulk("Cr"), bulk("Cr", "bcc", a=2.9, cubic=True)]
    crystals[2].symbols[0] = "Fe"
    write_structures(
        "iron.xyz", [*crystals, crystals[0].repeat(2), crystals[1].repeat(2)], [-8.2, -9.5, -8.9, -8.2, -9.5]
    )
    assert "--trust-energies" in run(words, status=2)["error"]
    assert any("trusted" in warning for warning in run(f"{words} --trust-energies")["warnings"])


def test_predictions_in_a_folder_do_not_pass_as_results():
    run("fit train.extxyz --lattice bcc:3.2 --cutoffs 3.3,3.3")
    run("predict potential.json train.extxyz")
    found = run("search potential.json --max-atoms 2 -o found.extxyz")["structures"]
    whole = run("hull .")
    assert (whole["taken"], len(whole["left_out"])) == (run("hull train.extxyz")["taken"], whole["taken"] + found)
    assert all("prediction" in item["reason"] for item in whole["left_out"])
    assert run("hull found.extxyz")["taken"] == found

    computed = ase.io.read("found.extxyz", 0)
    computed.calc.results["energy"] += 0.001
    ase.io.write("found.extxyz", computed)
    assert run("hull .")["taken"] == whole["taken"] + 1


def test_a_bad_energy_keeps_its_place_and_old_results_are_dropped():
    run("fit train.extxyz --lattice bcc:3.2 --cutoffs 3.3,3.3")
    frames = [bulk("W", a=3.2), bulk("Mo", a=3.2), bulk("Cu")]
    old = {"TotEnergy": -1.0, "energy_scale": '{"functional": "PBE"}'}
    write_structures("new.extxyz", frames, [float("nan"), -1.0, None], [old] * 3)
    assert run("predict potential.json new.extxyz")["predicted"] == 2
    written = ase.io.read("predicted.extxyz", ":")
    assert [frame.symbols[0] for frame in written] == ["W", "Mo", "Cu"]
    assert all(old.keys().isdisjoint(frame.info) for frame in written)


def test_ctrl_c_exits_130(monkeypatch):
    monkeypatch.setattr("aiida_csplattice.potentials.fit.fitting.fit", Mock(side_effect=KeyboardInterrupt))
    assert run("fit train.extxyz --lattice bcc", status=130) == {"error": "Interrupted."}


def write_guide(name, count, seed):
    orderings = training_orderings(LATTICE, np.random.default_rng(seed), count)
    frames = [to_atoms(LATTICE, ordering) for ordering in orderings]
    write_structures(name, frames, 1.3 * TRUTH.energies(orderings) + [2.0 * len(frame) for frame in frames])
    return frames, TRUTH.energies(orderings)


@pytest.mark.parametrize(
    ("given", "code"), [("--guide cheap.extxyz", None), ("marked.xyz", "vasp"), ("marked.xyz", None)]
)
def test_energies_on_another_scale_guide_the_fit_and_are_not_pooled(given, code):
    write_guide("cheap.extxyz", 40, 1)
    cheap, few = ase.io.read("cheap.extxyz", ":"), ase.io.read("train.extxyz", ":8")
    for name, frames, source in (("marked.xyz", cheap, "emt"), ("few.extxyz", few, code)):
        scale = {"energy_scale": source and json.dumps({"code": source})}
        write_structures(name, frames, [atoms.get_potential_energy() for atoms in frames], [scale] * len(frames))

    fitted = run(f"fit few.extxyz {given} --lattice bcc:3.2 --model ce -o guided.json")
    assert fitted["n_structures"] == len(few)
    assert fitted["guide"]["slope"] == pytest.approx(1 / 1.3, abs=0.1)
    assert run("predict guided.json train.extxyz")["rmse_meV"] < 1


def test_one_run_with_other_settings_does_no_harm():
    frames = ase.io.read("train.extxyz", ":")
    scales = [{"energy_scale": json.dumps({"encut_eV": 400 if n else 300})} for n in range(len(frames))]
    energies = [atoms.get_potential_energy() + (0 if n else 1) for n, atoms in enumerate(frames)]
    write_structures("mixed.xyz", frames[::-1], energies[::-1], scales[::-1])
    fitted = run("fit mixed.xyz --lattice bcc:3.2 --cutoffs 3.3,3.3")
    assert (fitted["n_structures"], "cutoff 300 eV" in fitted["left_out"][0]["reason"]) == (len(frames) - 1, True)
    assert run("predict potential.json train.extxyz")["rmse_meV"] < 0.1


def test_slabs_with_any_vacuum_are_fitted_together():
    frames = []
    for vacuum, top in zip((6, 9, 12, None), ("Cu2", "Au2", "CuAu", "CuAu2"), strict=True):
        frames.append(fcc111("Cu", (len(Atoms(top)), 1, 3), a=3.6, vacuum=vacuum))
        frames[-1].symbols[-len(Atoms(top)) :], frames[-1].info = top, {}
    write_structures("slabs.xyz", frames, [-21.0, -20.0, -20.6, -30.6])
    ase.io.write("POSCAR", fcc111("Cu", (1, 1, 3), a=3.6, vacuum=7.5))
    fitted = run("fit slabs.xyz --lattice POSCAR --set lattice.species.3=[Cu,Au]")
    assert (fitted["n_structures"], fitted["left_out"]) == (4, [])

    write_structures("bulk.xyz", [bulk("Cu")], [-3.7])
    hull = run("hull slabs.xyz bulk.xyz --lattice POSCAR --set lattice.species.3=[Cu,Au]")
    assert [item["origin"] for item in hull["off_hull"]] == ["bulk.xyz#1"]


def test_predict_takes_the_energies_of_the_same_guide_only():
    write_guide("cheap.extxyz", 40, 1)
    write_structures("new.extxyz", *write_guide("more.extxyz", 20, 5))
    run("fit train.extxyz --guide cheap.extxyz --lattice bcc:3.2 --cutoffs 2.9 -o guided.json")
    without = run("predict guided.json new.extxyz")["rmse_meV"]
    assert run("predict guided.json new.extxyz --guide more.extxyz")["rmse_meV"] < 0.2 * without
    assert (
        "not those of the potential's guide" in run("predict guided.json new.extxyz --guide train.extxyz", 2)["error"]
    )
    run("fit train.extxyz --lattice bcc:3.2 --cutoffs 2.9")
    assert "without a guide" in run("predict potential.json new.extxyz --guide more.extxyz", 2)["error"]
    assert "not on fcc" in run("predict potential.json new.extxyz --lattice fcc", 2)["error"]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("mapping=3", "mapping: Input should be a mapping of keys to values, not 3"),
        ("mapping.max_strain=2", "mapping.max_strain: Input should be less than or equal to 0.35, not 2"),
        ("mapping.max_strain=big", "mapping.max_strain: Input should be a number, not 'big'"),
        ("lattice=[1]", "lattice: Input should be text or a mapping of keys to values, not [1]"),
        ("charges={1:2,3: 4}", "charges.3: Input should be text, not 3"),
        ("maping.x=1", "Unknown key 'maping'. Did you mean 'mapping'?"),
    ],
)
def test_a_bad_setting_is_named_in_plain_words(assignment, message):
    with pytest.raises(InputError) as raised:
        data_settings([assignment])
    assert str(raised.value) == message


def test_a_ground_state_that_the_potential_gets_wrong_shows_its_known_energy():
    run("fit train.extxyz --lattice bcc:3.2 --cutoffs 2.9")
    potential = read_potential("potential.json")
    assert potential.quality.contradicted
    run("predict potential.json train.extxyz")
    known = [atoms.info for atoms in ase.io.read("predicted.extxyz", ":") if "known_energy" in atoms.info]
    assert len(known) == len(potential.quality.contradicted)
    assert [info["known_energy"] for info in known] == pytest.approx([info["input_energy"] for info in known])


def test_a_suspect_is_named_by_its_origin_and_followed_once_it_is_confirmed():
    frames = ase.io.read("train.extxyz", ":")
    largest = max(range(len(frames)), key=lambda index: len(frames[index]))
    energies = [frame.get_potential_energy() for frame in frames]
    energies[largest] -= 0.07 * len(frames[largest])
    write_structures("bad.extxyz", frames, energies)
    (suspect,) = run("fit bad.extxyz --lattice bcc:3.2 -o p.json")["suspects"]
    assert suspect["offset_meV"] == pytest.approx(-70, abs=5)
    assert suspect["origin"] == f"bad.extxyz#{largest + 1}"
    assert run(f"fit bad.extxyz --lattice bcc:3.2 -o q.json --confirmed {suspect['origin']}")["suspects"] == []
    assert "none of the structures" in run("fit bad.extxyz --lattice bcc:3.2 --confirmed bad#999", status=2)["error"]


def test_repeated_orderings_take_one_line():
    frames = ase.io.read("train.extxyz", ":")
    write_structures("twice.extxyz", frames * 2, [frame.get_potential_energy() for frame in frames] * 2)
    output = CliRunner().invoke(main, ["fit", "twice.extxyz", "--lattice", "bcc:3.2"]).output
    assert "repeats of an ordering" in output
    assert len(output.splitlines()) < 12
