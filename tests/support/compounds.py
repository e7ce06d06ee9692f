"""Lattices of compounds. Each argument names the species of one sublattice, such as ``"O Va"``."""

import numpy as np

from aiida_csplattice.lattice.parent import Lattice

_FCC = (1 - np.eye(3)) / 2


def _lattice(cell, positions, sublattices, charges):
    return Lattice.create(cell, positions, [species.split() for species in sublattices], charges=charges)


def rocksalt(cation, anion, charges=None):
    return _lattice(4.3 * _FCC, [[0] * 3, [0.5] * 3], [cation, anion], charges)


def zincblende(cation, anion, charges=None):
    return _lattice(5.6 * _FCC, [[0] * 3, [0.25] * 3], [cation, anion], charges)


def fluorite(cation, anion, charges=None):
    return _lattice(5.13 * _FCC, [[0] * 3, [0.25] * 3, [0.75] * 3], [cation, anion, anion], charges)


def perovskite(large, small, anion, charges=None):
    return _lattice(3.9 * np.eye(3), [[0] * 3, [0.5] * 3, *_FCC], [large, small, *[anion] * 3], charges)


def layered(alkali, metal, anion, charges=None):
    """The structure of LiCoO2, in its rhombohedral cell."""
    positions = [[0.5] * 3, [0] * 3, [0.26] * 3, [0.74] * 3]
    return _lattice(2.03 * (1 + np.eye(3)), positions, [alkali, metal, anion, anion], charges)
