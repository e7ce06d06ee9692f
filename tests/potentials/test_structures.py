"""Structures serve wherever orderings do."""

import numpy as np
import pytest
from ase.build import bulk
from pymatgen.core import Structure

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.ordering import to_atoms
from aiida_csplattice.potentials.fit.fitting import fit
from support.lattices import LATTICES
from support.potentials import noisy, random_expansion, training_orderings


@pytest.mark.parametrize("name", ["fcc", "carbide"])
def test_energies_are_those_of_the_cell_that_is_given(name):
    lattice, rng = LATTICES[name], np.random.default_rng(0)
    orderings = canonical_many(lattice, training_orderings(lattice, rng, 8))
    energies, frames = noisy(random_expansion(lattice, rng), orderings, rng), []
    for ordering in orderings:
        frames.append(to_atoms(lattice, ordering) * (1, 2, 1))
        frames[-1].rattle(0.03)
        frames[-1].rotate(31, "x", rotate_cell=True)
    frames[::2] = [Structure.from_ase_atoms(atoms) for atoms in frames[::2]]
    plain, potential = fit(lattice, orderings, energies), fit(lattice, frames, 2 * energies)
    assert potential.energies(frames) == pytest.approx(2 * plain.energies(orderings))
    assert potential.stds(frames) == pytest.approx(2 * plain.stds(orderings))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([bulk("Cu"), bulk("Cu", "diamond", a=5.0)], r"Structure 2 \(Cu2\) is not on fcc"),
        ([bulk("Al")], "it holds Al"),
        (bulk("Cu"), "Give a list"),
        (["POSCAR"], "Structure 1 is a str"),
        ([Structure(bulk("Cu").cell[:], [{"Cu": 0.5, "Au": 0.5}], [[0, 0, 0]])], "partly occupied"),
    ],
)
def test_what_is_no_ordering_of_the_lattice_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        random_expansion(LATTICES["fcc"], np.random.default_rng(0)).energies(given)
