"""The short-range order of a user's structures, against ASE's neighbour lists on the ideal sites."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import write
from ase.neighborlist import neighbor_list

from aiida_csplattice.api import InputError, short_range_order
from support.profiles import csplattice

PEROVSKITE = Atoms(
    "SrTiO3",
    scaled_positions=[[0, 0, 0], [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]],
    cell=[3.9] * 3,
    pbc=True,
)


def alloyed(atoms, host, species, seed=0):
    sites = np.flatnonzero(atoms.symbols == host)
    atoms.symbols[sites] = np.random.default_rng(seed).choice(species, len(sites))
    return atoms


def counted(atoms, species, a, b, cutoff):
    mixing = atoms[np.isin(atoms.get_chemical_symbols(), species)]
    first, second = neighbor_list("ij", mixing, cutoff)
    symbols = np.array(mixing.get_chemical_symbols())
    return 1 - np.mean(symbols[second][symbols[first] == a] == b) / np.mean(symbols == b)


@pytest.mark.parametrize(
    ("host", "replaced", "species", "cutoff"),
    [
        (bulk("Ni", a=3.56, cubic=True).repeat(3), "Ni", ["Co", "Cr", "Ni"], 3.0),
        (bulk("W", a=3.2, cubic=True).repeat(4), "W", ["Mo", "Ta", "W"], 3.0),
        (bulk("Ti", a=3.0, c=4.8).repeat((4, 4, 3)), "Ti", ["Ti", "Zr"], 3.3),
        (bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2), "Mg", ["Mg", "Ni", "Zn"], 3.2),
        (PEROVSKITE.repeat(3), "Ti", ["Ti", "Zr"], 4.2),
    ],
    ids=["fcc", "bcc", "hcp", "rocksalt", "perovskite"],
)
def test_a_rattled_structure_has_the_order_of_its_ideal_sites(host, replaced, species, cutoff):
    ideal = alloyed(host.copy(), replaced, species)
    rattled = ideal.copy()
    rattled.rattle(0.06, seed=1)
    result = short_range_order(rattled)
    assert result.alpha(*species[:2]) == pytest.approx(counted(ideal, species, *species[:2], cutoff))
    assert 0.8 * cutoff < result.shells[0]["distance_A"] < cutoff


def test_the_command_gives_the_mean_of_a_trajectory_and_names_what_it_leaves_out(tmp_path):
    frames = [alloyed(bulk("Cu", a=3.7, cubic=True).repeat(2), "Cu", ["Au", "Cu"], seed) for seed in range(3)]
    write(tmp_path / "frames.extxyz", [*frames, bulk("AuCu", "cesiumchloride", a=3.0)])
    result = csplattice("sro", tmp_path / "frames.extxyz", "--lattice", "fcc", "--shells", 1)
    alphas = [counted(atoms, ["Au", "Cu"], "Au", "Cu", 3.0) for atoms in frames]
    (row,) = result["shells"]
    assert (row["alpha"], row["spread"]) == pytest.approx((np.mean(alphas), np.std(alphas, ddof=1)))
    assert "#4 is not on the lattice" in result["notes"][0]


def test_an_element_has_no_order():
    with pytest.raises(InputError, match="nothing mixes"):
        short_range_order(bulk("Cu"))
