import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import has_scale, load_lattice
from aiida_csplattice.io.structures.atat import format_lattice
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from support.lattices import LATTICES, SPECIAL


@pytest.mark.parametrize(
    ("file", "allowed", "volume", "rotations"),
    [
        ("lattices/hcp_Zr-O.prim.json", ["O,Va", "O,Va", "Zr", "Zr"], 46.815, 24),
        ("lattices/diamond_Si-Ge.prim.json", ["Ge,Si"] * 2, 5.6**3 / 4, 48),
        ("lattices/Cr-Fe-W.pymatgen.json", ["Cr,Fe,W"], 11.820, 48),
        ("lattices/PbZr0.5Ti0.5O3.cif", ["O", "O", "O", "Pb", "Ti,Zr"], 67.328, 8),  # Pb is split in four
        ("atat_run_PdPtAg/lat.in", ["Ag"] * 3 + ["Ag,Pd,Pt"] * 3, 246.882, 6),
    ],
)
def test_real_lattice_files(data_dir, file, allowed, volume, rotations):
    lattice = load_lattice(data_dir / file)
    assert sorted(",".join(site) for site in lattice.allowed) == allowed
    assert lattice.volume == pytest.approx(volume, abs=1e-3)
    assert len(lattice.symmetry.rotations) == rotations
    assert has_scale(data_dir / file)


def test_a_lat_in_without_a_scale(data_dir):
    path = data_dir / "lattices/bcc_Mo-V-W.lat.in"
    assert not has_scale(path)
    assert load_lattice(path).allowed == (("Mo", "V", "W"),)
    assert load_lattice(path).volume == pytest.approx(np.mean([3.15**3, 3.02**3, 3.16**3]) / 2)
    assert load_lattice(path, structures=[bulk("W", a=3.3).repeat(2)]).volume == pytest.approx(3.3**3 / 2)
    assert load_lattice(path, ["W", "Mo"]).allowed == (("Mo", "W"),)
    with pytest.raises(InputError, match="no site for Nb"):
        load_lattice(path, ["Nb", "W"])


@pytest.mark.parametrize("spec", ["bcc:3.2", "BCC:3.2", " bcc : 3.2 ", "bcc 3.2", "bcc=3.2Å", "bcc:0.32D1"])
def test_names_as_typed(spec):
    assert load_lattice(spec, ["nb-w"]).volume == pytest.approx(3.2**3 / 2)
    assert has_scale(spec)


def test_a_name_takes_elements_and_scale_from_the_data():
    lattice = load_lattice("FCC", structures=[bulk("Cu", a=3.7), bulk("Au", a=3.7, cubic=True)])
    assert (lattice.elements, lattice.volume) == (("Au", "Cu"), pytest.approx(3.7**3 / 4))
    assert not has_scale("fcc")


def test_hcp_takes_c():
    assert np.linalg.norm(load_lattice("hcp:2.66,4.95", ["Zn", "Cd"]).cell, axis=1) == pytest.approx([2.66, 2.66, 4.95])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("bbc", "Did you mean 'bcc'"),
        ("bcc:3,2", "decimal point"),
        ("hcp:3,2", "decimal points"),
        ("bcc:0.32", "in Å"),
        ("bcc:-3", "in Å"),
        ("missing.cif", "does not exist"),
        ({"flie": "a.cif"}, "Did you mean 'file'"),
        ({"species": {}}, "must name"),
        (3, "a name such as bcc"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(InputError, match=message):
        load_lattice(spec, ["Nb", "W"])


@pytest.mark.parametrize("name", ["POSCAR", "TiC.cif", "TiC.extxyz"])
@pytest.mark.parametrize(
    "species", [{"Ti": ["Ti", "Nb"], "c": "C,Va"}, [["Ti", "Nb"], ["C", "Vac"]], {1: "Ti Nb", 2: "C Va"}]
)
def test_a_structure_file_with_species(tmp_path, name, species):
    bulk("TiC", "rocksalt", a=4.4).write(tmp_path / name)
    lattice = load_lattice({"file": tmp_path / name, "species": species})
    assert sorted(lattice.allowed) == [("C", "Va"), ("Nb", "Ti")]
    assert (lattice.volume, len(lattice.symmetry.rotations)) == (pytest.approx(4.4**3 / 4), 48)
    with pytest.raises(InputError, match="names 'Zr'"):
        load_lattice({"file": tmp_path / name, "species": {"Zr": ["Zr", "Hf"]}})


@pytest.mark.parametrize("name", ["POSCAR", "sites.cif", "sites.xyz"])
def test_interstitial_sites_are_marked_with_x(tmp_path, name):
    bulk("TiX", "rocksalt", a=4.4).write(tmp_path / name)
    lattice = load_lattice({"file": tmp_path / name, "species": {"X": ["N", "Va"]}})
    assert sorted(lattice.allowed) == [("N", "Va"), ("Ti",)]


def test_a_file_of_one_element_lends_its_geometry(tmp_path):
    bulk("Cu", cubic=True).write(tmp_path / "POSCAR")
    assert load_lattice(tmp_path / "POSCAR", ["Au", "Ni"]).allowed == (("Au", "Ni"),)


def prim(lattice, positions):
    sites = zip(positions.tolist(), lattice.allowed, strict=True)
    basis = [{"coordinate": position, "occupants": site} for position, site in sites]
    return json.dumps({"lattice_vectors": lattice.cell.tolist(), "coordinate_mode": "Cartesian", "basis": basis})


@pytest.mark.parametrize("error", [1e-5, 1e-4, 1e-3])
@pytest.mark.parametrize("name", ["hcp", "carbide"])
def test_positions_slightly_off_give_the_clean_lattice(tmp_path, name, error):
    clean, rng = LATTICES[name], np.random.default_rng(0)
    for _ in range(3):
        positions = clean.positions @ clean.cell + rng.uniform(-error, error, (clean.nsites, 3))
        (tmp_path / "prim.json").write_text(prim(clean, positions))
        lattice = load_lattice(tmp_path / "prim.json")
        assert len(lattice.symmetry.rotations) == len(clean.symmetry.rotations)
        assert len(enumerate_orderings(lattice, 3)) == len(enumerate_orderings(clean, 3))


@pytest.mark.parametrize("name", LATTICES)
def test_a_written_lat_in_is_read_back(tmp_path, name):
    (tmp_path / "lat.in").write_text(format_lattice(LATTICES[name]))
    lattice = load_lattice(tmp_path / "lat.in")
    assert lattice.allowed == LATTICES[name].allowed
    assert lattice.cell == pytest.approx(LATTICES[name].cell, abs=1e-8)


FCC = "3.8 3.8 3.8 90 90 90\n0 0.5 0.5\n0.5 0 0.5\n0.5 0.5 0\n"


@pytest.mark.parametrize("site", ["0 0 0 Cu,Au", "0 0 0 Cu, Au # both", "0 0 0\tCu=0.5,Au=0.5", "0D0 1/2 .5 cu_a,Au_b"])
def test_lat_in_sites_as_typed(tmp_path, site):
    (tmp_path / "lat.in").write_text(FCC + "\n" + site)
    assert load_lattice(tmp_path / "lat.in").allowed == (("Au", "Cu"),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FCC + "0 0 0 Cu,Qq", "line 5: Unknown element 'Qq'"),
        (FCC + "0 0 0 Fe_up,Fe_down", "states of one element"),
        (FCC + "0 0 0 Cu,Au\n0 0 0 Cu,Au", "coincide"),
        (FCC.replace("3.8", "3,8") + "0 0 0 Cu,Au", "line 1: .*decimal point"),
        (FCC.replace("90 90 90", "10 10 90") + "0 0 0 Cu,Au", "describes no cell"),
        (FCC[:-10] + "0 0 0 Cu,Au", "12 numbers"),
        (FCC, "no sites"),
        ('{"basis": []}', "lattice_vectors"),
        ("[1]", "neither"),
        ("\n", "is empty"),
        ("data_x\n_cell_length_a 3", "CIF"),
    ],
)
def test_bad_lattice_files(tmp_path, text, message):
    (tmp_path / "lattice").write_text(text)
    with pytest.raises(InputError, match=message):
        load_lattice(tmp_path / "lattice")


def test_missing_occupancy_is_a_vacancy(tmp_path):
    from pymatgen.core import Structure

    shares = [{"Ti": 0.33, "Zr": 0.33, "Hf": 0.33}, {"C": 0.8}]
    structure = Structure.from_spacegroup("Fm-3m", 4.5 * np.eye(3), shares, [[0, 0, 0], [0.5, 0.5, 0.5]])
    for name in ("carbide.cif", "carbide.json"):
        structure.to(str(tmp_path / name))
        assert sorted(load_lattice(tmp_path / name).allowed) == [("C", "Va"), ("Hf", "Ti", "Zr")]


CASES = Path(__file__).parents[1] / "cases"


@pytest.mark.parametrize(
    "tag", ["_atom_site_occupation", "_atom_site_Occupancy", "_atom_site.occupancy", "_ATOM_SITE_OCC"]
)
@pytest.mark.parametrize("full", ["1", "."])
def test_occupancies_under_any_of_their_names(tmp_path, tag, full):
    for name, allowed in (("mixed.cif", [("C",), ("Nb", "Ti")]), ("vacant.cif", [("C", "Va"), ("Ti",)])):
        text = (CASES / "cif-occupation-tag" / name).read_text()
        (tmp_path / name).write_text(text.replace("_atom_site_occupation", tag).replace(" 1\n", f" {full}\n"))
        assert sorted(load_lattice(tmp_path / name).allowed) == allowed


@pytest.mark.parametrize(("c", "z"), [(3.2, 0.51), (3.2, 0.54), (3.23, 0.5), (3.25, 0.505)])
def test_a_nearly_symmetric_lattice_is_taken_as_symmetric(tmp_path, c, z):
    (tmp_path / "lat.in").write_text(f"3.2 3.2 {c} 90 90 90\n1 0 0\n0 1 0\n0 0 1\n0 0 0 Mo,Ta\n0.5 0.5 {z} Mo,Ta\n")
    lattice = load_lattice(tmp_path / "lat.in")
    assert (lattice.nsites, len(lattice.symmetry)) == (1, 48)
    assert "nearly symmetric" in lattice.notes[0]
    kept = load_lattice(tmp_path / "lat.in", idealise=False)
    assert len(kept.symmetry) < 48
    assert not kept.notes


def test_a_rattled_supercell_is_taken_as_its_lattice():
    atoms = bulk("Cu", cubic=True).repeat(2)
    atoms.rattle(0.015, seed=1)
    lattice = load_lattice(atoms, ["Au", "Cu"])
    assert (lattice.nsites, len(lattice.symmetry), lattice.volume) == (1, 48, pytest.approx(3.61**3 / 4))


def test_a_distortion_that_is_meant_is_kept():
    indium = load_lattice(bulk("In"), ["In", "Tl"])
    assert (len(indium.symmetry), indium.notes) == (16, ())


def fluorite(cations, anions):
    from pymatgen.core import Structure

    return Structure.from_spacegroup("Fm-3m", 5.15 * np.eye(3), [cations, anions], [[0, 0, 0], [0.25] * 3])


@pytest.mark.parametrize("form", ["structure", "oxide.cif", "oxide.json", "symbols.cif"])
def test_oxidation_states_count_by_default(tmp_path, form):
    spec = structure = fluorite({"Zr4+": 0.8, "Y3+": 0.2}, {"O2-": 0.95})
    if form != "structure":
        structure.to(str(spec := tmp_path / form))
    if form == "symbols.cif":
        spec.write_text(spec.read_text().replace("_atom_type_oxidation_number", "_atom_type_scat_source"))
    assert load_lattice(spec).charges == (("O", -2, -2), ("Y", 3, 3), ("Zr", 4, 4))
    assert load_lattice(spec, charges={"Zr": [3, 4]}).charges[1:] == (("Y", 3, 3), ("Zr", 3, 4))
    assert not load_lattice(spec, charges="none").is_constrained
    with pytest.raises(InputError, match=r"Sc has none.*charges: none"):
        load_lattice(spec, species={"Zr": "Zr Y Sc"})


def test_oxidation_states_that_are_means_or_nominal(data_dir):
    assert ("Ni", 3, 4) in load_lattice(data_dir / "ionic/lno_prim.json").charges
    assert ("Ce", 3, 4) in load_lattice(fluorite({"Ce3.6+": 1}, {"O2-": 0.9})).charges
    nominal = load_lattice(fluorite({"Ce4+": 1}, {"O2-": 0.9}))
    assert not nominal.charges
    assert "not neutral" in nominal.notes[0]


def test_structures_in_memory():
    import ase.io

    assert load_lattice(bulk("Cu", cubic=True), ["Au", "Cu"]).allowed == (("Au", "Cu"),)
    assert load_lattice(LATTICES["hcp"]) is LATTICES["hcp"]
    assert ("Ag", "Va") in load_lattice(ase.io.read(CASES / "split-sites-both-filled/split.cif")).allowed
    with pytest.raises(InputError, match="no periodic cell"):
        load_lattice(Atoms("Cu"), ["Au", "Cu"])


@pytest.mark.parametrize(
    "text", ["file: TiC.vasp\nspecies: {1: [Ti, Nb]}", "lattice: {file: TiC.vasp, species: {Ti: [Ti, Nb]}}\nbudget: 3"]
)
def test_a_yaml_file_names_its_structure_beside_itself(tmp_path, text):
    bulk("TiC", "rocksalt", a=4.4).write(tmp_path / "TiC.vasp")
    (tmp_path / "lattice.yaml").write_text(text)
    assert sorted(load_lattice(tmp_path / "lattice.yaml").allowed) == [("C",), ("Nb", "Ti")]
    assert has_scale(tmp_path / "lattice.yaml")


def test_atat_labels_of_selective_dynamics(data_dir):
    lattice = load_lattice(data_dir / "atat_run_PdPtAg/lat.in")
    assert lattice.geometry == "slab"
    assert lattice.fixed.all(axis=1).tolist() == [site == ("Ag",) for site in lattice.allowed]


def test_a_lattice_shows_itself():
    lattice = replace(SPECIAL["zirconia"], name="<b>.cif")
    assert repr(lattice) == "<Lattice <b>.cif: bulk, 1 x Y/Zr, 2 x O/Va>"
    assert "Charges: O -2, Y +3, Zr +4" in str(lattice)
    assert "&lt;b&gt;.cif" in lattice._repr_html_()
    assert "<td>O, Va</td><td>0.2500 0.2500 0.2500</td>" in lattice._repr_html_()
