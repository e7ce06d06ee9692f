"""A search of one supercell, against every labelling of that cell."""

from itertools import product

import numpy as np
import pytest
from ase.io import read

from aiida_csplattice.api import InputError, make_lattice, search, write_potential
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.given_supercell import read_supercell
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.supercells import hermite
from support.profiles import csplattice
from support.searching import random_expansion

POTENTIAL = random_expansion(make_lattice("fcc:4", ["Au", "Cu"]), seed=3)


def within(window, supercell):
    lattice = POTENTIAL.lattice
    hnf = hermite(read_supercell(lattice, supercell))
    every = [Ordering(hnf, bytes(labels)) for labels in product((0, 1), repeat=hnf[0] * hnf[2] * hnf[5])]
    distinct = sorted(set(canonical_many(lattice, every)))
    counts, energies = element_counts(lattice, distinct), POTENTIAL.energies(distinct)
    atoms = counts.sum(axis=1)
    heights = Hull.from_cells(counts, energies).above(counts / atoms[:, None], energies / atoms)
    return {ordering.key for ordering, height in zip(distinct, heights, strict=True) if height <= window / 1000}


@pytest.mark.parametrize("supercell", ["1x1x3", "1 1 0 -1 1 0 0 0 1"])
def test_the_sweep_finds_every_ordering_of_the_cell_within_the_window(supercell):
    found = search(POTENTIAL, window_meV=30, supercell=supercell, threads=1)
    assert {atoms.info["ordering"] for atoms in found} == within(30, supercell)
    assert [atoms.get_potential_energy() for atoms in found] == pytest.approx(POTENTIAL.energies(found))
    assert "Every ordering of the supercell" in found.notes[0]


def test_annealing_keeps_to_the_cell():
    found = search(POTENTIAL, window_meV=0, supercell="1x1x3", method="anneal", runs=500, threads=1)
    assert {atoms.info["ordering"] for atoms in found} <= within(1e-6, "1x1x3")
    assert len(found) > 2


def test_the_command_writes_them_in_the_cell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_potential("potential.json", POTENTIAL)
    csplattice("search", "potential.json", "--supercell", "2x2x1", "--composition", "AuCu3", "-o", "found.extxyz")
    for atoms in read("found.extxyz", ":"):
        assert atoms.get_chemical_formula() == "Au4Cu12"
        assert atoms.cell[:] == pytest.approx(np.diag([8, 8, 4]))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"supercell": "1x1x1", "composition": "AuCu2"}, "cannot hold"),
        ({"supercell": "1x1x1", "max_atoms": 8}, "either"),
        ({"supercell": "1x1x1", "method": "grow"}, "Growth"),
        ({"supercell": "5x5x5"}, "limits"),
    ],
)
def test_what_does_not_go_with_a_supercell_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        search(POTENTIAL, **settings)
