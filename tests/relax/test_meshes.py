"""k-point meshes, against a count of the points that the crystal's operations relate."""

import numpy as np
import spglib

from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import to_atoms
from aiida_csplattice.lattice.symmetry import call_spglib
from aiida_csplattice.relax.plane_waves import cheapest_mesh, k_mesh


def distinct_points(atoms, mesh):
    """Each point is named by the least of its images, which need not lie on the mesh."""
    cell = atoms.cell[:], atoms.get_scaled_positions(), atoms.numbers
    rotations = call_spglib(spglib.get_symmetry, cell)["rotations"]
    period = np.lcm.reduce(mesh)
    points = np.indices(mesh).reshape(3, -1).T * (period // np.array(mesh))
    images = points @ np.concatenate([rotations, -rotations]) % period
    return len(np.unique((images @ period ** np.arange(3)).min(axis=0)))


def test_the_cheapest_mesh_is_never_coarser_or_dearer_than_the_plain_one_and_is_often_cheaper():
    lattice, savings = named_lattice("bcc", ["Nb", "W"], 3.2), []
    for ordering in (each for ncells in range(1, 6) for each in enumerate_orderings(lattice, ncells)):
        atoms = to_atoms(lattice, ordering)
        plain, cheapest = k_mesh(atoms, 0.2), cheapest_mesh(atoms, 0.2)
        assert np.all(np.greater_equal(cheapest, plain))
        savings.append(distinct_points(atoms, plain) / distinct_points(atoms, cheapest))
    assert min(savings) >= 1
    assert np.mean(np.greater(savings, 1.2)) > 0.1
