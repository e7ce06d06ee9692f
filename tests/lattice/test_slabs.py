import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bcc110, bulk, fcc100, fcc111, graphene, hcp0001, mx2, nanotube, surface
from ase.constraints import FixAtoms, FixScaled
from ase.spacegroup import crystal
from scipy.spatial.transform import Rotation

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.lattice.canonical import canonical
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.ground_states import other_ground_states
from aiida_csplattice.lattice.mapping import map_structure, why_no_competitor
from aiida_csplattice.lattice.ordering import to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.sites import shell_radii, sites_within
from aiida_csplattice.lattice.slabs import fixed_mask
from support.lattices import LATTICES, SPECIAL, random_ordering

FLAT = {name: lattice for name, lattice in SPECIAL.items() if not lattice.pbc[2]}
FLAT["MoS2"] = load_lattice(mx2(), species={"Mo": ["Mo", "W"]})


@pytest.mark.parametrize(
    ("atoms", "species", "sizes"),
    [
        (fcc100("Ag", (1, 1, 1), vacuum=8), [["Ag", "Au"]], 7),
        (fcc111("Ag", (1, 1, 1), vacuum=8), [["Ag", "Au"]], 7),
        (fcc111("Ag", (1, 1, 1), vacuum=8), [["Ag", "Au", "Pd"]], 4),
        (fcc111("Ag", (1, 1, 3), vacuum=8), [["Ag"], ["Ag"], ["Ag", "Au"]], 5),
        (graphene(vacuum=8), [["B", "C"]] * 2, 3),
    ],
)
def test_counts_equal_icets(atoms, species, sizes):
    from icet.tools import enumerate_structures

    lattice = load_lattice(atoms, species=species)
    theirs = [len(found) // len(atoms) for found in enumerate_structures(atoms, range(1, sizes + 1), species)]
    assert [len(enumerate_orderings(lattice, n)) for n in range(1, sizes + 1)] == np.bincount(theirs)[1:].tolist()


def turned(atoms, rng):
    """The same slab with its axes in any order, a leaning third vector, any direction and any place in the cell."""
    cell = atoms.cell[:] + np.outer([0, 0, 1], [*rng.uniform(-3, 3, 2), 0])
    moved = Atoms(atoms.numbers, atoms.positions + rng.uniform(-20, 20, 3), cell=cell, pbc=True)
    moved.wrap()
    rotation = Rotation.random(random_state=rng.integers(2**31)).as_matrix()
    order = rng.permutation(len(atoms))
    cell = np.array([[1, 0, 0], [rng.integers(2), 1, 0], [0, 0, 1]])[rng.permutation(3)] @ cell
    return Atoms(moved.numbers[order], moved.positions[order] @ rotation, cell=cell @ rotation, pbc=True)


def test_the_vacuum_is_found_whichever_way_it_lies():
    rng, slab = np.random.default_rng(0), fcc111("Pt", (2, 1, 3), vacuum=6)
    slab.symbols[-2:] = "Pd"
    upright = load_lattice(slab, species={"Pd": "Pd Pt"})
    for _ in range(8):
        lattice = load_lattice(turned(slab, rng), species={"Pd": "Pd Pt"})
        assert (lattice.geometry, lattice.nsites, len(lattice.symmetry)) == ("slab", 3, 6)
        assert lattice.cell[:, 2] == pytest.approx([0, 0, slab.cell[2, 2]])
        assert np.sort(lattice.positions[:, 2]) == pytest.approx(np.sort(upright.positions[:, 2]))
        assert len(enumerate_orderings(lattice, 4)) == len(enumerate_orderings(upright, 4))


def covered(slab):
    add_adsorbate(slab, "O", 1.2, "fcc")
    return slab


def periodic(atoms):
    atoms.pbc = True
    return atoms


@pytest.mark.parametrize(
    ("atoms", "geometry"),
    [
        (periodic(fcc111("Cu", (1, 1, 3), vacuum=4)), "slab"),
        (covered(fcc111("Pt", (1, 1, 2), vacuum=6)), "slab"),
        (hcp0001("Mg", (1, 1, 4), vacuum=6), "slab"),
        (bcc110("Fe", (1, 1, 3)), "slab"),  # with no third vector
        (surface(bulk("MgO", "rocksalt", 4.2, cubic=True), (1, 0, 0), 2, vacuum=7), "slab"),
        (periodic(mx2(vacuum=6)), "sheet"),
        (graphene(), "sheet"),
        (periodic(mx2(vacuum=1.6)), "bulk"),
        (periodic(graphene(vacuum=1.7)), "bulk"),
        (crystal("Si", [(0.25, 0.5, 0)], spacegroup=229, cellpar=8.9), "bulk"),  # the cages of sodalite
        (Atoms("Cs", cell=[7, 7, 9], pbc=True), "bulk"),
    ],
)
def test_geometry(atoms, geometry):
    lattice = load_lattice(atoms)
    assert lattice.geometry == geometry
    assert Lattice.from_dict(lattice.to_dict()) == lattice
    for other in ("slab", "sheet", "bulk") if geometry != "bulk" else ():
        assert load_lattice(atoms, geometry=other).geometry == other


def test_a_wire_and_an_unknown_geometry_are_refused():
    with pytest.raises(InputError, match="two directions"):
        load_lattice(periodic(nanotube(3, 0, vacuum=6)))
    with pytest.raises(InputError, match="Did you mean 'sheet'"):
        load_lattice(mx2(), geometry="sheets")


@pytest.mark.parametrize("form", ["atoms", "POSCAR", "slab.extxyz", "pymatgen"])
def test_fixed_atoms_are_read_and_given_to_every_ordering(tmp_path, form):
    slab = fcc111("Pt", (2, 1, 3), vacuum=6)
    slab.set_constraint([FixAtoms([0, 1]), FixScaled([2, 3], [True, True, False])])
    expected = [[True] * 3, [True, True, False], [False] * 3]
    if form == "pymatgen":
        from pymatgen.io.vasp import Poscar

        slab.write(tmp_path / "POSCAR")
        slab = Poscar.from_file(tmp_path / "POSCAR").structure
    elif form != "atoms":
        if form != "POSCAR":
            slab.set_constraint(FixAtoms([0, 1]))
            expected[1] = [False] * 3
        slab.write(tmp_path / form)
        slab = tmp_path / form
    lattice = load_lattice(slab, species={5: "Pt Pd", 6: "Pt Pd"})
    atoms = to_atoms(lattice, enumerate_orderings(lattice, 3)[1])
    assert atoms.pbc.tolist() == [True, True, False]
    assert fixed_mask(atoms)[np.argsort(atoms.positions[:, 2])].tolist() == np.repeat(expected, 3, axis=0).tolist()


def test_fixed_sites_tell_the_two_faces_apart():
    slab = fcc111("Cu", (1, 1, 3), vacuum=6)
    free, held = load_lattice(slab, ["Cu", "Au"]), load_lattice(slab, ["Cu", "Au"], fixed=[1])
    assert (len(enumerate_orderings(free, 1)), len(enumerate_orderings(held, 1))) == (6, 8)
    for ordering in enumerate_orderings(held, 1):
        assert map_structure(held, to_atoms(held, ordering)).ordering == ordering
    slab.set_constraint(FixScaled(0, [True, False, False]))
    with pytest.raises(InputError, match="in the plane"):
        load_lattice(slab)


def test_nothing_reaches_across_the_vacuum():
    assert not sites_within(SPECIAL["square"], 0, 20.0)[:, 3].any()
    assert shell_radii(SPECIAL["square"], 3) == pytest.approx(2.9 * np.sqrt([1, 2, 4]))
    assert other_ground_states(SPECIAL["square"]) == {}


@pytest.mark.parametrize("name", FLAT)
def test_mapping_ignores_the_vacuum_and_the_offset(name):
    lattice, rng = FLAT[name], np.random.default_rng(1)
    for ncells in (1, 2, 3, 4, 6, 7, 12, 25):
        ordering = canonical(lattice, random_ordering(lattice, rng, ncells))
        atoms = to_atoms(lattice, ordering).repeat((rng.integers(1, 3), 1, 1))
        atoms.set_constraint()
        atoms.set_cell(atoms.cell @ np.diag(rng.uniform(0.97, 1.06, 3)), scale_atoms=True)
        atoms.rattle(0.05, rng=rng)
        atoms.center(vacuum=rng.uniform(2.5, 20), axis=2)
        assert map_structure(lattice, turned(atoms, rng)).ordering == ordering


def test_an_adsorbate_may_settle_at_another_height_but_not_leave():
    lattice = SPECIAL["adsorbates"]
    ordering = enumerate_orderings(lattice, 2)[0]
    for rise, expected in ((0.9, ordering), (3.0, None)):
        atoms = to_atoms(lattice, ordering)
        atoms.positions[atoms.symbols == "O", 2] += rise
        assert map_structure(lattice, atoms).ordering == expected


def test_what_is_no_such_slab_is_refused():
    lattice = SPECIAL["surface"]
    assert "no vacuum" in map_structure(lattice, bulk("Pt", a=3.96).repeat((1, 1, 3))).reason
    for other in (fcc111("Pt", (1, 1, 6), vacuum=6), fcc111("Pt", (3, 1, 2), vacuum=6), fcc100("Pt", (1, 1, 3))):
        assert map_structure(lattice, other).ordering is None


def test_only_a_slab_of_the_same_substrate_competes():
    lattice, a = SPECIAL["surface"], 2.8 * np.sqrt(2)
    assert "no vacuum" in why_no_competitor(lattice, bulk("Pt"))
    assert "thickness" in why_no_competitor(lattice, fcc111("Pt", (3, 1, 4), a=a))
    reconstructed = fcc111("Pt", (2, 2, 3), a=a)
    reconstructed.rattle(0.6, seed=0)
    assert why_no_competitor(lattice, reconstructed) is None
    assert why_no_competitor(FLAT["MoS2"], mx2(kind="1T")) is None
    assert why_no_competitor(LATTICES["fcc"], bulk("Cu", "bcc", 2.9)) is None


def test_a_slab_in_units_of_its_lattice_constant(tmp_path):
    (tmp_path / "lat.in").write_text("1 1 8 90 90 120\n1 0 0\n0 1 0\n0 0 1\n0 0 0.5 Ag,Au\n")
    lattice = load_lattice(tmp_path / "lat.in")
    assert (lattice.geometry, lattice.cell[0, 0]) == ("sheet", pytest.approx(2.89, abs=0.01))
    data = [fcc111("Ag", (2, 1, 1), a=3.9, vacuum=4)]
    assert load_lattice(tmp_path / "lat.in", structures=data).cell[0, 0] == pytest.approx(3.9 / np.sqrt(2))


def test_a_slab_stored_in_format_1_keeps_its_stacked_orderings():
    stored = {key: SPECIAL["square"].to_dict()[key] for key in ("name", "cell", "positions", "allowed")}
    lattice = Lattice.from_dict({"format_version": 1, **stored})
    assert sum(len(enumerate_orderings(lattice, n)) for n in range(1, 5)) == 63
    assert lattice.without_stacking == SPECIAL["square"]
    assert lattice.to_dict()["geometry"] == "bulk"
    assert all(bulk.to_dict()["format_version"] == 1 and bulk.without_stacking is bulk for bulk in LATTICES.values())
