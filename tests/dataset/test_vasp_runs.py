"""Real VASP output, whole and with one thing changed."""

import gzip
import re
import shutil

import ase.io
import numpy as np
import pytest

from aiida_csplattice.dataset.files import read_files
from aiida_csplattice.dataset.importing import read_data
from aiida_csplattice.dataset.reading import collect
from aiida_csplattice.io.dft.settings import commonest, mismatches

GOOD = {
    "AgAu_relax_v535/vasprun.xml": ("AgAu", -6.0615),
    "Fe3Pt_static_v643/OUTCAR.3static": ("Fe9Pt3", -93.3742),
    "NbMoTaTiW_relax_v544/vasprun.xml": ("Mo6Nb6Ta6Ti6W6", -346.8016),
    "Ti_bcc_relax_v643/vasprun.xml.gz": ("Ti", -7.7231),
}
FAILED = {
    "NbMoTaTiV_vacancy_hitNSW_v544/vasprun.xml": "NSW = 50",
    "NbMoTaTiW_truncated/vasprun.xml": "unfinished",
    "Si_failed_v544/OUTCAR.nelm-breach-consistent": "NELM = 6",
    "Si_failed_v544/OUTCAR.unfinished": "unfinished",
}


def survey(paths, **options):
    """Read as `read_data` does, and give the reasons even if nothing is usable."""
    return collect(read_files(paths, None).found, **options)


@pytest.fixture(scope="module")
def vasp(data_dir):
    return data_dir / "vasp"


def text_of(path):
    return (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()).decode("latin-1")


def test_every_run_is_taken_or_left_out_with_its_reason(vasp):
    reading = read_data(vasp)
    taken = {entry.origin: (entry.atoms.get_chemical_formula(), round(entry.energy, 4)) for entry in reading.structures}
    assert taken == {str(vasp / name): result for name, result in GOOD.items()}
    assert [item.origin for item in reading.skipped] == [str(vasp / name) for name in FAILED]
    assert all(reason in item.reason for item, reason in zip(reading.skipped, FAILED.values(), strict=True))


@pytest.mark.parametrize("folder", ["NbMoTaTiW_relax_v544", "Ti_bcc_relax_v643"])
def test_outcar_and_vasprun_agree_with_each_other_and_with_ase(vasp, folder):
    (xml,), (outcar,) = read_data(vasp / folder).structures, read_data(vasp / folder / "OUTCAR.gz").structures
    assert xml.energy == pytest.approx(outcar.energy, abs=1e-7)
    assert xml.settings == outcar.settings
    for name, structures in {
        "CONTCAR": (xml.atoms, outcar.atoms),
        "POSCAR": (xml.start_atoms, outcar.start_atoms),
    }.items():
        (plain,) = read_data(vasp / folder / name, need_energy=False).structures
        expected = ase.io.read(xml.origin, index=-1 if name == "CONTCAR" else 0)
        for atoms in (*structures, plain.atoms):
            moves = atoms.get_scaled_positions() - expected.get_scaled_positions()
            assert np.abs(moves - moves.round()).max() < 1e-4
            assert (atoms.numbers == expected.numbers).all()
            assert atoms.cell[:] == pytest.approx(expected.cell[:], abs=1e-5)


def test_pbesol_on_pbe_potentials_stays_off_a_pbe_hull(vasp):
    settings = [entry.settings for entry in read_data(vasp).structures]
    assert settings[2]["potentials"]["Nb"] == "PAW_PBE Nb_sv 25May2007"
    assert [item["functional"] for item in settings] == ["PBE", "PBE", "PBEsol", "PBE"]
    assert mismatches(settings[2], settings[2] | {"functional": "PBE"}) == ["functional PBEsol, not PBE"]
    assert "functional PBEsol, not PBE" in mismatches(settings[2], commonest(settings))


@pytest.mark.parametrize(
    ("file", "pattern", "new", "reason"),
    [
        ("Ti_bcc_relax_v643/vasprun.xml.gz", r'"NELM">\s*60', '"NELM">8', "NELM = 8"),
        ("Ti_bcc_relax_v643/vasprun.xml.gz", r'"IBRION">\s*2', '"IBRION">0', "molecular dynamics"),
        ("Ti_bcc_relax_v643/vasprun.xml.gz", r'"ICHARG">\s*2', '"ICHARG">11', "not self-consistent"),
        ("Ti_bcc_relax_v643/vasprun.xml.gz", r"-7\.72306292", "*********", "its energy is nan"),
        ("Ti_bcc_relax_v643/vasprun.xml.gz", r"<modeling>", "<!DOCTYPE modeling><modeling>", "document type"),
        ("NbMoTaTiW_relax_v544/vasprun.xml", r'"EDIFFG">\s*[\d.]+', '"EDIFFG">-1e-5', "stopped after 11"),
        ("Ti_bcc_relax_v643/OUTCAR.gz", "reached required accuracy", "", "stopped after 3"),
        ("Ti_bcc_relax_v643/OUTCAR.gz", r"-7\.72306292", "NaN", "its energy is nan"),
    ],
)
def test_other_failures(vasp, tmp_path, file, pattern, new, reason):
    (tmp_path / "output").write_text(re.sub(pattern, new, text_of(vasp / file)), encoding="latin-1")
    assert reason in survey([tmp_path / "output"]).skipped[0].reason


@pytest.mark.parametrize("name", ["vasprun.xml", "OUTCAR"])
def test_a_run_cut_off_anywhere_is_left_out(vasp, tmp_path, name):
    text = text_of(vasp / f"Ti_bcc_relax_v643/{name}.gz")
    for end in np.random.default_rng(0).integers(1, len(text) - 2000, 12):
        (tmp_path / name).write_text(text[:end], encoding="latin-1")
        reading = survey([tmp_path])
        assert (len(reading.structures), len(reading.skipped)) == (0, 1)


def test_hubbard_u_in_an_outcar(vasp, tmp_path):
    lines = "   U (eV) for each species LDAUU =   5.3  0.0\n   J (eV) for each species LDAUJ =   1.0  0.0\n"
    text = text_of(vasp / "Fe3Pt_static_v643/OUTCAR.3static").replace("   ions per type", lines + "   ions per type")
    (tmp_path / "OUTCAR").write_text(text, encoding="latin-1")
    settings = read_data(tmp_path).structures[0].settings
    assert (settings["functional"], settings["hubbard_eV"]) == ("PBE+U", {"Fe": 4.3, "Pt": 0.0})


def test_hubbard_u_where_the_potcar_has_an_element_twice(vasp, tmp_path):
    text = text_of(vasp / "NbMoTaTiW_relax_v544/vasprun.xml").replace("Mo 08Apr2002", "Nb_sv 25May2007")
    tags = '<incar><i type="logical" name="LDAU">T</i><v name="LDAUU">3 3 0 0 1</v><v name="LDAUJ">0 0 0 0 0</v>'
    (tmp_path / "vasprun.xml").write_text(text.replace("<incar>", tags), encoding="latin-1")
    assert read_data(tmp_path).structures[0].settings["hubbard_eV"] == {"Nb": 3, "Ta": 0, "Ti": 0, "W": 1}


def test_the_outcar_saves_a_run_whose_vasprun_is_damaged(vasp, tmp_path):
    shutil.copy(vasp / "NbMoTaTiW_truncated/vasprun.xml", tmp_path)
    shutil.copy(vasp / "NbMoTaTiW_relax_v544/OUTCAR.gz", tmp_path)
    assert [round(entry.energy, 4) for entry in read_data(tmp_path).structures] == [-346.8016]


def test_only_the_last_stage_of_a_calculation_counts(vasp, tmp_path):
    for name in ("OUTCAR.relax1.gz", "OUTCAR.static.gz", "OUTCAR.relax2.gz"):
        shutil.copy(vasp / "Ti_bcc_relax_v643/OUTCAR.gz", tmp_path / name)
    reading = read_data(tmp_path)
    assert [entry.origin for entry in reading.structures] == [str(tmp_path / "OUTCAR.static.gz")]
    assert [item.reason for item in reading.skipped] == ["it is an earlier stage of OUTCAR.static.gz"] * 2


@pytest.mark.parametrize(
    "folders",
    [("relax1", "relax2", "static"), ("1_relax", "2_relax", "."), ("relax/7", "static/7"), ("Ti_relax", "Ti_scf")],
)
def test_stages_in_folders_of_their_own(vasp, tmp_path, folders):
    for name in (*folders, "antiferro"):
        (tmp_path / name).mkdir(parents=True, exist_ok=True)
        shutil.copy(vasp / "Ti_bcc_relax_v643/OUTCAR.gz", tmp_path / name)
    expected = {str(tmp_path / name / "OUTCAR.gz") for name in (folders[-1], "antiferro")}
    assert {record.origin for record in read_data(tmp_path).records} == expected
    assert {record.origin for record in read_data(sorted(tmp_path.rglob("OUTCAR.gz"))).records} == expected


@pytest.mark.parametrize("comment", [" ! PBE", " # PBE", "   (the functional)", " Perdew-Burke-Ernzerhof"])
def test_a_comment_after_a_tag_is_no_functional(vasp, tmp_path, comment):
    text, count = re.subn(
        r'("GGA">\s*PE)', rf"\1{comment}", text_of(vasp / "Ti_bcc_relax_v643/vasprun.xml.gz"), count=1
    )
    (tmp_path / "vasprun.xml").write_text(text, encoding="latin-1")
    assert (count, read_data(tmp_path).records[0].settings["functional"]) == (1, "PBE")


@pytest.mark.parametrize(("name", "tag"), [("vasprun.xml", r'"NSW">'), ("OUTCAR", r"NSW *=")])
def test_a_negative_nsw_is_a_static_run(vasp, tmp_path, name, tag):
    text = re.sub(rf"({tag}) *60", r"\1 -1", text_of(vasp / f"Ti_bcc_relax_v643/{name}.gz"))
    (tmp_path / name).write_text(text.replace("reached required accuracy", ""), encoding="latin-1")
    assert read_data(tmp_path).records[0].energy == pytest.approx(-7.7231, abs=1e-4)
