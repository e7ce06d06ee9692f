"""From files to a fit, and the messages for energies that cannot be meant as they stand."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from pymatgen.core import Structure
from pymatgen.entries.computed_entries import ComputedStructureEntry

from aiida_csplattice.dataset import consistency
from aiida_csplattice.dataset.importing import import_data, read_data
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.structures.write import write_structures
from aiida_csplattice.lattice.named import named_lattice

B2 = bulk("NbW", "cesiumchloride", a=3.2)


def record(atoms, energy, origin):
    return Record.from_atoms(atoms, energy=energy, origin=origin, purpose="data")


def check_energies(records, keys=None):
    keyed = records if keys is None else [replace(r, key=str(key)) for r, key in zip(records, keys, strict=True)]
    warnings, left_out = consistency.check_energies(keyed)
    assert left_out == []
    return warnings


@pytest.mark.parametrize(
    ("name", "spec", "count"),
    [("bcc_Nb-W", "bcc:3.25", 331), ("fcc_Ag-Au-Cu", "fcc:4", 1068), ("hcp_Zr-O-vacancy", None, 336)],
)
def test_relaxed_files_train_on_what_their_ideal_twins_do(data_dir, name, spec, count):
    spec = spec or data_dir / "lattices/hcp_Zr-O.prim.json"
    ideal, relaxed = (load_training(data_dir / f"dft/{name}_{kind}.extxyz", spec) for kind in ("ideal", "relaxed"))
    energies = dict(zip(relaxed.orderings, relaxed.energies, strict=True))
    assert len(ideal.orderings) == count
    assert set(energies) == set(ideal.orderings)
    # Eleven Ag-Au-Cu cells have no ideal twin: they relaxed into another ordering, and some lie a little below it.
    lower = ideal.energies - [energies[ordering] for ordering in ideal.orderings]
    assert np.count_nonzero(np.abs(lower) > 1e-6) <= 11 * (name == "fcc_Ag-Au-Cu")
    assert np.abs(lower).max() < 0.006
    assert ideal.warnings == relaxed.warnings == []


def test_every_structure_is_accounted_for(tmp_path):
    structures = [bulk("Nb"), bulk("W"), B2, B2.repeat((1, 1, 2)), bulk("W", "fcc", a=4), bulk("NbO", "rocksalt", a=4)]
    write_structures(tmp_path / "a.xyz", structures, [-10, -13, -23.1, -46.22, -12.5, -18])
    training = load_training(tmp_path / "a.xyz", "bcc")
    assert training.lattice.elements == ("Nb", "W")
    assert training.energies == pytest.approx([-10, -13, -23.11])
    reasons = {item.origin[-1]: item.reason for item in training.skipped}
    assert sorted(reasons) == ["3", "5", "6"]
    assert "the same ordering as" in reasons["3"]
    assert "it is fcc, not bcc" in reasons["5"]
    with pytest.raises(InputError, match=r"holds W, which the lattice \(Mo, Ta\) lacks"):
        load_training(tmp_path / "a.xyz", "bcc", elements=["Mo", "Ta"])


def test_another_functional_stays_out_of_the_fit(tmp_path):
    scales = [{"energy_scale": f'{{"functional": "{name}"}}'} for name in ("PBE", "PBE", "PBEsol")]
    write_structures(tmp_path / "a.xyz", [bulk("Nb"), bulk("W"), B2], [-10, -13, -25], scales)
    (skipped,) = load_training(tmp_path / "a.xyz", "bcc").skipped
    assert skipped.reason.endswith("functional PBEsol, not PBE")


@pytest.fixture(
    scope="module", params=["dft/bcc_Mo-Ta_ideal", "dft/hcp_Zr-O-vacancy_ideal", "known_answer/quaternary_train"]
)
def real(request, data_dir):
    return read_data(data_dir / f"{request.param}.extxyz").records


def shifted(entries, shift):
    return [replace(entry, energy=entry.energy + shift(entry.crystal)) for entry in entries]


def test_no_false_alarm_on_real_data_of_any_size(real):
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 4, 6, 10, 20, 50, 300):
        for _ in range(5):
            sample = [real[index] for index in rng.permutation(len(real))[:size]]
            assert check_energies(sample, range(size)) == check_energies(sample) == []


def test_energies_per_atom(real):
    with pytest.raises(InputError, match="look like eV per atom"):
        check_energies([replace(entry, energy=entry.per_atom) for entry in real])


def test_energies_per_atom_in_cells_of_one_size(data_dir):
    entries = read_data(data_dir / "dft/fcc_Ag-Cu-Ni-Pd_ideal.extxyz").records
    assert check_energies(entries) == []
    assert "may be eV per atom" in check_energies([replace(entry, energy=entry.per_atom) for entry in entries])[0]


@pytest.mark.parametrize("shift", [len, lambda atoms: 1.5 * np.isin(atoms.symbols, ["Ta", "Zr"]).sum()])
def test_two_zero_points(real, shift):
    mixed = [*real[::2], *shifted(real[1::2], shift)]
    with pytest.raises(InputError, match="two zero points"):
        check_energies(mixed, range(len(mixed)))


def test_two_zero_points_among_three_structures():
    entries = [record(bulk("Nb"), -10.1, "a"), record(bulk("W"), -13.0, "b"), record(B2, -0.06, "c")]
    with pytest.raises(InputError, match="two zero points"):
        check_energies(entries)


def test_one_ordering_with_two_energies():
    def check(energy):
        return check_energies([record(B2, -23.0, "a"), record(B2, energy, "b")], ["B2", "B2"])

    assert check(-23.01) == []
    assert "50 meV/atom apart" in check(-23.1)[0]
    with pytest.raises(InputError, match="b and a are one ordering"):
        check(-24.0)


def test_sound_data_that_fail_a_check_can_be_trusted(tmp_path):
    magnetic_and_not = [bulk("Fe", a=2.83), bulk("Fe", a=2.76), bulk("Cr")]
    write_structures(tmp_path / "a.xyz", magnetic_and_not, [-8.24, -7.76, -9.5])
    with pytest.raises(InputError, match="--trust-energies"):
        load_training(tmp_path / "a.xyz", "bcc")
    training = load_training(tmp_path / "a.xyz", "bcc", trust_energies=True)
    assert training.energies == pytest.approx([-8.24, -9.5])
    assert "480 meV/atom apart" in training.warnings[0]


def test_two_lattices_may_lie_a_gap_apart_and_one_may_not():
    def series(lattice, a, offset):
        for count in range(13):
            atoms = bulk("W", lattice, a=a).repeat((2, 2, 3))
            atoms.numbers[:count] = 42
            yield record(atoms, 12 * (offset - 13) + 2 * count + 0.01 * (count % 3), f"{lattice}{offset}#{count}")

    assert check_energies([*series("bcc", 3.2, 0), *series("fcc", 4, 0.45)]) == []
    with pytest.raises(InputError, match=r"0\.45 eV/atom"):
        check_energies([*series("bcc", 3.2, 0), *series("bcc", 3.2, 0.45)])


@pytest.fixture(scope="module")
def au_cu(data_dir):
    records = read_data(data_dir / "dft/fcc_Ag-Au-Cu_relaxed.extxyz", elements=["Au", "Cu"]).records
    assert import_data(records).skipped == []
    return records


@pytest.mark.parametrize("lattice", [None, named_lattice("fcc", ["Au", "Cu"], 3.9)], ids=["hull", "on a lattice"])
class TestOneCheckWithOrWithoutALattice:
    @pytest.mark.parametrize("shift", [-0.3, 0.2])
    @pytest.mark.parametrize("part", [slice(None, None, 2), slice(1, None, 2), slice(40, None), slice(None, 30)])
    def test_two_files_with_two_zero_points(self, au_cu, lattice, part, shift):
        records = list(au_cu)
        records[part] = [
            replace(r, energy=r.energy + shift * r.natoms, origin=f"b#{n}") for n, r in enumerate(records[part])
        ]
        with pytest.raises(InputError, match="two zero points"):
            import_data(records, lattice)

    @pytest.mark.parametrize("zeroed", [("Au", "Cu"), ("Au",)])
    def test_elements_at_zero(self, au_cu, lattice, zeroed):
        records = [replace(r, energy=0.0) if r.formula in zeroed else r for r in au_cu]
        with pytest.raises(InputError, match="two zero points"):
            import_data(records, lattice)

    def test_formation_energies_are_one_scale(self, au_cu, lattice):
        zero = {r.formula: r.energy for r in au_cu if r.natoms == 1}
        records = [replace(r, energy=r.energy - sum(zero[e] * n for e, n in r.counts.items())) for r in au_cu]
        assert len(import_data(records, lattice).records) == len(records)

    def test_one_frame_far_too_low_is_left_out(self, au_cu, lattice):
        records = list(au_cu)
        records[20] = replace(records[20], energy=records[20].energy - 0.9 * records[20].natoms)
        (left_out,) = import_data(records, lattice).skipped
        assert left_out.origin == records[20].origin
        assert "eV/atom below others of like composition" in left_out.reason
        trusted = import_data(records, lattice, trust_energies=True)
        assert (len(trusted.records), records[20].origin in trusted.warnings[-1]) == (len(records), True)


def test_any_one_frame_far_too_low_is_noticed(au_cu):
    for index, low in enumerate(au_cu):
        records = [*au_cu[:index], replace(low, energy=low.energy - 0.9 * low.natoms), *au_cu[index + 1 :]]
        try:
            assert [item.origin for item in consistency.check_energies(records)[1]] == [low.origin]
        except InputError:
            assert low.natoms == 1


def test_an_ordered_phase_among_random_ones_stays():
    """B2 NiAl lies a quarter of an eV below random bcc, whose cells agree closely."""
    records = [record(bulk("NiAl", "cesiumchloride", a=2.9), 2 * (-4.6 - 0.66), "B2")]
    for count in range(28):
        atoms, x = bulk("Ni", "bcc", a=2.9).repeat(3), count / 27
        atoms.numbers[:count] = 13
        records.append(record(atoms, 27 * (-5.5 + 1.8 * x - 1.6 * x * (1 - x)) + 0.01 * (count % 3), f"sqs#{count}"))
    assert check_energies(records) == []


def test_structures_in_memory_give_what_their_file_does(data_dir):
    path = data_dir / "dft/bcc_Nb-W_relaxed.extxyz"
    frames, expected = ase.io.read(path, ":30"), load_training(read_data(path).records[:30], "bcc")
    entries = [ComputedStructureEntry(Structure.from_ase_atoms(a), a.get_potential_energy(), -1.0) for a in frames]
    for given in (frames, entries, iter(frames)):
        training = load_training(given, "bcc")
        assert (training.orderings, list(training.energies)) == (expected.orderings, list(expected.energies))
    assert frames[0].calc is not None


def test_no_calculator_is_run_and_none_lends_another_structures_energy():
    unrun, first, second = bulk("Cu"), bulk("Au"), bulk("Ag")
    unrun.calc = EMT()
    first.calc = second.calc = EMT()
    energy = second.get_potential_energy()
    reading = read_data([unrun, first, second, 3])
    assert [(r.formula, r.energy) for r in reading.records] == [("Ag", energy)]
    assert unrun.calc.results == {}
    reasons = ("no energy", "another structure", "int is no structure")
    assert all(reason in item.reason for reason, item in zip(reasons, reading.skipped, strict=True))


def test_every_ionic_entry_is_used_or_named_and_the_metal_may_join_them(data_dir):
    entries, prim = data_dir / "ionic/lno_entries.json", data_dir / "ionic/lno_prim.json"
    training = load_training(entries, prim)
    origins = [item.origin for item in (*training.records, *training.skipped)]
    assert (sorted(origins), len(training.records) >= 28) == (sorted(f"{entries}#{n}" for n in range(1, 32)), True)
    with_metal = import_data([entries, record(bulk("Li"), -2.3, "metal")])
    assert (len(with_metal.records), with_metal.warnings) == (32, [])
