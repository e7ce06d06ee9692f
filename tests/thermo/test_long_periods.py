"""Layers of solute that repel each other through strain, as in Au-rich Au-Cu, make crystals of a long period."""

import numpy as np

from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.thermo.phases.state import order_of
from aiida_csplattice.thermo.sampling.cell import Cell
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.order import DISORDERED, symmetry_of
from aiida_csplattice.thermo.sampling.sites import MixingSites
from support.thermo import J, ising


def test_one_layer_in_a_cell_is_a_crystal_if_a_ground_state_has_its_period_and_is_frozen_if_none_has():
    potential, rng = ising("sc", J), np.random.default_rng(0)
    cell = Cell(Model(potential, MixingSites(potential.lattice, np.ones((1, 2), dtype=bool))), np.diag([8, 8, 16]))
    layer = Ordering((1, 0, 1, 0, 0, 16), bytes([1] + 15 * [0]))
    frames = cell.tiled(layer).labels ^ (rng.random((16, cell.size)) < 0.005)
    symmetry = symmetry_of(potential.lattice, layer)

    crystal = order_of(cell, frames, {symmetry})
    assert (crystal.symmetry, crystal.is_frozen, crystal.is_undecided) == (symmetry, False, False)
    assert crystal.share > 0.85
    unknown = order_of(cell, frames, set())
    assert (unknown.symmetry, unknown.is_frozen) == (DISORDERED, True)
