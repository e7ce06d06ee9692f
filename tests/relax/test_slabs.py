import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian
from ase.filters import UnitCellFilter
from ase.optimize import BFGS

from aiida_csplattice.data.structures import atoms_of
from aiida_csplattice.dataset.records import Start
from aiida_csplattice.io.lattices.load import load_lattice
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.slabs import fixed_mask
from aiida_csplattice.relax.constraints import perturbed
from aiida_csplattice.relax.in_memory import InMemoryRelaxer
from aiida_csplattice.relax.plane_waves import faces_differ, vacuum_centre
from support.relaxing import emt_energy, make_relaxer, relax


def copper_111(*constraints):
    slab = fcc111("Cu", (1, 1, 3), a=3.59, vacuum=8)
    slab.constraints = list(constraints)
    return load_lattice(slab, species={"3": ["Au", "Cu"]})


def covered(lattice, *top):
    """A row of cells with these labels in the top layer: 0 is Au."""
    labels = bytes(label * (site in lattice.active) for label in top for site in range(lattice.nsites))
    return to_atoms(lattice, Ordering((len(top), 0, 1, 0, 0, 1), labels))


def relaxed(lattice, atoms, **keys):
    return InMemoryRelaxer("emt", lattice, **keys).relax(Start.from_atoms(atoms, purpose="search"))


def test_a_slab_keeps_the_cell_of_its_substrate():
    lattice = copper_111()
    starts = [covered(lattice, *top) for top in ((0,), (1,), (0, 1))]
    gold, clean, stripe = records = [relaxed(lattice, atoms) for atoms in starts]
    assert 1000 * (stripe.per_atom - (gold.per_atom + clean.per_atom) / 2) == pytest.approx(-68.4, abs=0.05)
    for atoms, record in zip(starts, records, strict=True):
        assert record.atoms.cell.array == pytest.approx(atoms.cell.array)


@pytest.mark.usefixtures("aiida_profile")
def test_fixed_atoms_hold_in_memory_and_in_a_job():
    lattice = copper_111(FixAtoms([0]), FixCartesian([1], [False, False, True]))
    start = perturbed(covered(lattice, 0, 1), np.random.default_rng(0), relax="ions")
    held = fixed_mask(start)
    assert held.sum() == 8
    assert start.positions[held] == pytest.approx(covered(lattice, 0, 1).positions[held])
    record = relaxed(lattice, start)
    outcome = relax(make_relaxer("emt", lattice.elements, lattice=lattice), slab=start)["slab"]
    assert outcome.result["energy_eV"] == pytest.approx(record.energy, abs=1e-9)
    assert record.energy == pytest.approx(emt_energy(start, relax="ions"), abs=2e-4)
    for atoms in (record.atoms, atoms_of(outcome.structure)):
        assert atoms.positions[held] == pytest.approx(start.positions[held])
        assert (fixed_mask(atoms) == held).all()
        assert atoms.pbc.tolist() == [True, True, False]


def test_a_free_sheet_relaxes_in_its_plane_only():
    lattice = load_lattice(fcc111("Cu", (1, 1, 1), a=3.9, vacuum=30), species={"1": ["Au", "Cu"]})
    start = covered(lattice, 0, 1, 1)
    record = relaxed(lattice, start, fmax=0.001)
    peer = start.copy()
    peer.calc = EMT()
    BFGS(UnitCellFilter(peer, mask=[1, 1, 0, 0, 0, 1]), logfile=None).run(fmax=1e-4)
    assert record.energy == pytest.approx(peer.get_potential_energy(), abs=1e-4)
    assert record.atoms.cell[2] == pytest.approx(start.cell[2])
    assert record.atoms.cell.area(2) < 0.95 * start.cell.area(2)


def test_a_bulk_lattice_can_keep_its_cell():
    lattice = load_lattice("fcc:3.9", ["Au", "Cu"])
    start = to_atoms(lattice, Ordering((3, 0, 1, 0, 0, 1), bytes([0, 1, 1])))
    record = relaxed(lattice, start, relax="ions")
    assert record.atoms.cell.array == pytest.approx(start.cell.array)
    assert record.energy == pytest.approx(emt_energy(start, relax="ions"), abs=1e-4)


def test_only_a_slab_with_unlike_faces_has_a_dipole():
    lattice = copper_111()
    assert [faces_differ(covered(lattice, label)) for label in (0, 1)] == [True, False]
    across_the_boundary = Atoms("Cu2", [(0, 0, 1), (0, 0, 17)], cell=[3, 3, 20], pbc=[1, 1, 0])
    assert vacuum_centre(across_the_boundary) == pytest.approx(0.45)
