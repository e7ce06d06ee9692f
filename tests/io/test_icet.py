import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.models.icet import from_icet, to_icet, to_icet_atoms
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from support.lattices import LATTICES
from support.potentials import noisy, random_expansion, random_low_rank, random_orderings

icet = pytest.importorskip("icet")


def icet_space(lattice, cutoffs):
    symbols = [[name.replace("Va", "X") for name in site] for site in lattice.allowed]
    return icet.ClusterSpace(
        to_icet_atoms(lattice, Ordering((1, 0, 1, 0, 0, 1), bytes(lattice.nsites))), cutoffs, symbols
    )


def per_site(orderings, energies):
    return energies / [len(ordering.labels) for ordering in orderings]


@pytest.mark.parametrize("name", LATTICES)
def test_least_squares_predicts_what_icet_does_for_the_same_clusters(name):
    lattice, rng, cutoffs = LATTICES[name], np.random.default_rng(0), [5.6, 4.6, 3.3]
    space = icet_space(lattice, cutoffs)
    orderings, others = random_orderings(lattice, rng, 2 * len(space), (4, 12)), random_orderings(lattice, rng, 20)
    energies = noisy(random_low_rank(lattice, rng), orderings, rng)

    def vectors(some):
        return np.array([space.get_cluster_vector(to_icet_atoms(lattice, ordering)) for ordering in some])

    theirs = vectors(others) @ np.linalg.lstsq(vectors(orderings), per_site(orderings, energies), rcond=None)[0]
    potential = fit(lattice, orderings, energies, FitSettings(cutoffs=cutoffs, solver="least_squares"))
    assert potential.space.size == len(space)
    assert per_site(others, potential.energies(others)) == pytest.approx(theirs, abs=1e-9)


@pytest.mark.parametrize("shells", [(4, 2, 2), ()])
@pytest.mark.parametrize("name", LATTICES)
def test_a_potential_goes_to_icet_and_back(name, shells):
    lattice, rng = LATTICES[name], np.random.default_rng(1)
    potential, orderings = random_expansion(lattice, rng, shells), random_orderings(lattice, rng, 10, (1, 20))
    expansion = to_icet(potential)
    theirs = [expansion.predict(to_icet_atoms(lattice, ordering)) for ordering in orderings]
    assert theirs == pytest.approx(per_site(orderings, potential.energies(orderings)), abs=1e-10)
    again = from_icet(expansion)
    crystals = random_orderings(again.lattice, rng, 10, (1, 20))
    theirs = [expansion.predict(to_icet_atoms(again.lattice, ordering)) for ordering in crystals]
    assert per_site(crystals, again.energies(crystals)) == pytest.approx(theirs, abs=1e-10)


def test_an_expansion_from_a_cubic_cell_with_a_pruned_orbit():
    space = icet.ClusterSpace(bulk("Cu", a=3.7, cubic=True), [5.0, 3.0], ["Cu", "Au"])
    expansion = icet.ClusterExpansion(space, [-3.0, 0.1, 0.05, 0.0, -0.01, 0.02])
    potential, crystal = from_icet(expansion), bulk("Cu", a=3.7, cubic=True).repeat((2, 1, 1))
    crystal.symbols[[0, 1, 6]] = "Au"
    ordering = map_structure(potential.lattice, crystal).ordering
    assert potential.posterior([ordering]).mean == pytest.approx([expansion.predict(crystal)])
    assert potential.space.size == 5


def test_a_low_rank_potential_is_refused():
    with pytest.raises(InputError, match="--model ce"):
        to_icet(random_low_rank(LATTICES["bcc"], np.random.default_rng(0)))


def test_ecis_and_multiplicities_are_those_of_icet():
    potential = random_expansion(LATTICES["fcc"], np.random.default_rng(0), (4, 2))
    ours, theirs = (
        table.round({"radius": 3}).sort_values(["order", "radius", "multiplicity"])
        for table in (potential.interactions(), to_icet(potential).to_dataframe())
    )
    assert ours["radius"].tolist() == theirs["radius"].tolist()
    assert ours["multiplicity"].tolist() == theirs["multiplicity"].tolist()
    assert ours["eci_meV"].tolist() == pytest.approx((1e3 * theirs["eci"]).tolist())


@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 0, 1]])
def test_a_slab_comes_from_icet_in_two_dimensions_and_goes_back(axes):
    slab = fcc111("Cu", (1, 1, 3), vacuum=7.0, periodic=True)
    slab.translate([0, 0, -6.0])
    slab = Atoms(slab.symbols, slab.positions[:, axes], cell=slab.cell[axes][:, axes], pbc=True)
    space = icet.ClusterSpace(slab, [4.6, 2.7], [["Cu"], ["Au", "Cu"], ["Au", "Cu"]])
    expansion = icet.ClusterExpansion(space, np.random.default_rng(0).normal(size=len(space)))
    crystal = slab.repeat(np.array([3, 2, 1])[axes])
    crystal.symbols[[1, 2, 5, 10]] = "Au"
    potential = from_icet(expansion)
    assert potential.lattice.pbc == (True, True, False)
    assert potential.energies([crystal]) == pytest.approx(len(crystal) * expansion.predict(crystal))
    ordering = map_structure(potential.lattice, crystal).ordering
    assert to_icet(potential).predict(to_icet_atoms(potential.lattice, ordering)) == pytest.approx(
        expansion.predict(crystal)
    )
