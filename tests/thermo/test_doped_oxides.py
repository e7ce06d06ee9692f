"""Doped zirconia, in which two Y come with each vacancy, against enumeration and against the ideal solution."""

import numpy as np
import pytest
from ase.units import kB
from scipy.special import xlogy

from aiida_csplattice.api import decompose, isotherm, phase_diagram
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.thermo.phases.ground_states import ground_states, species_fractions
from aiida_csplattice.thermo.sampling.cell import Cell
from aiida_csplattice.thermo.sampling.model import Model
from aiida_csplattice.thermo.sampling.records import Weights
from aiida_csplattice.thermo.sampling.runs import Sampler
from aiida_csplattice.thermo.sampling.sites import MixingSites
from support.lattices import SPECIAL
from support.long_range import with_long_range

ZIRCONIA = SPECIAL["zirconia"]
SITES = MixingSites(ZIRCONIA, np.ones((3, 2), dtype=bool))
SPACE = ClusterSpace.from_cutoffs(ZIRCONIA, [])
IDEAL = ClusterExpansion(SPACE, np.zeros(SPACE.size))
IONIC = with_long_range(IDEAL, strain=0.0)


def test_the_ground_states_are_no_higher_than_any_neutral_ordering_of_four_cations():
    small = [each for ncells in range(1, 5) for each in enumerate_orderings(ZIRCONIA, ncells)]
    found = ground_states(IONIC, SITES, threads=1)
    hull = Hull(species_fractions(SITES, found), IONIC.linearise(found)[0])
    assert (hull.energy_at(species_fractions(SITES, small)) <= IONIC.linearise(small)[0] + 1e-4).all()


@pytest.mark.slow
def test_mixing_counts_from_the_lowest_ordering_of_yttria():
    yttria = max(end_members(ZIRCONIA), key=lambda member: member.ncells)
    found = ground_states(IONIC, SITES, threads=1)
    (lowest,) = (each for each in found if species_fractions(SITES, [each])[0, SITES.species.index("Zr")] == 0)
    assert np.diff(IONIC.linearise([lowest, yttria])[0])[0] > 0.01
    assert -5 < decompose(IONIC, "Zr0.01Y0.99O1.505", 10, atoms=600).free_energy_meV < 0.5


@pytest.mark.slow
def test_the_ideal_solution_has_its_exact_isotherm_and_free_energy_down_to_the_pure_host():
    result, kt = isotherm(IDEAL, 1000), 1000 * kB
    table = result.to_dataframe().query("0.005 < x_Y < 0.99")
    doped, vacant = table["x_Y"].to_numpy(), table["x_Y"].to_numpy() / 4
    exact = kt * (np.log(doped / (1 - doped)) + np.log(vacant / (1 - vacant)) / 2)
    assert table["mu_eV"].to_numpy() == pytest.approx(exact, abs=0.015)
    assert set(table["phase"]) == {"disordered"}

    def entropy(share):
        return -xlogy(share, share) - xlogy(1 - share, 1 - share)

    for row in result.free_energies:
        doped = row["x_Y"]
        per_atom = -kt * (entropy(doped) + 2 * entropy(doped / 4)) / (3 - doped / 2)
        assert row["free_energy_eV"] == pytest.approx(per_atom, abs=1e-3 * kt)


def test_bound_defects_form_in_a_host_that_is_too_cold_for_free_ones():
    cell, sampler = Cell(Model(IONIC, SITES), 6 * np.eye(3, dtype=int)), Sampler(np.random.default_rng(0))
    host = cell.tiled(min(end_members(ZIRCONIA), key=lambda member: member.ncells))
    yttrium, vacancy = SITES.species.index("Y"), SITES.species.index("Va")
    anion = 1
    labels = host.labels.copy()
    for site, species in [(anion, vacancy), *((each, yttrium) for each in cell.nearby[anion, 0, :2])]:
        labels[site] = list(SITES.species_of[cell.basis[site]]).index(species)
    bound = cell.filled(labels).energy - host.energy

    beta = 1 / (100 * kB)
    fields = (SITES.species_of == yttrium)[cell.basis] * (beta * bound - 5) / 2
    run = sampler.run(host, Weights(beta, fields), 5, sampler.rng)
    assert np.count_nonzero(cell.species(run.end.labels) == vacancy) > 0


@pytest.mark.slow
def test_line_compounds_in_the_cold_are_parted_by_two_phase_ranges_alone():
    diagram = phase_diagram(IONIC, temperatures=[20], atoms=600)
    ends = [(row["x_left"], row["x_right"]) for row in diagram.boundaries]
    assert not diagram.order_boundaries
    assert np.ravel(ends)[1:-1:2] == pytest.approx(np.ravel(ends)[2::2], abs=0.01)
