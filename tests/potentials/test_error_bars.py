"""Error bars hold where the training data are thin: high above the hull, and where a guide fails."""

import json

import numpy as np
import pytest
from ase.calculators.emt import EMT

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts, to_atoms
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.stored import potential_from_dict
from aiida_csplattice.relax.optimiser import optimise
from support.alloys import Table, random_table
from support.loop import campaign

CU_PD = named_lattice("fcc", ["Cu", "Pd"], 3.75)
# What one campaign relaxed with EMT, in eV per cell. Several are stacking variants, whose energies add up exactly.
CAMPAIGN = {
    "1-0-1-0-0-1:0": -0.0070365,
    "1-0-1-0-0-1:1": -0.0002697,
    "1-0-2-0-1-1:01": -0.0781534,
    "1-0-1-0-0-2:01": -0.0383979,
    "2-0-2-1-1-1:0001": -0.1329342,
    "2-0-2-1-1-1:0111": -0.0943565,
    "1-0-3-0-1-1:001": -0.1026766,
    "2-1-2-0-1-1:0111": -0.0958774,
    "2-1-2-0-1-1:0001": -0.1350449,
    "2-1-2-0-1-1:0101": -0.1506156,
    "1-0-3-0-2-1:001": -0.0720797,
    "2-1-4-0-3-1:01110111": -0.1902322,
    "2-1-4-0-3-1:00010001": -0.2679777,
    "1-0-3-0-1-1:011": -0.0843499,
    "2-0-6-1-5-1:011101111011": -0.2861089,
    "2-1-6-0-5-1:000100010001": -0.4009111,
    "5-1-1-2-0-1:01111": -0.0929376,
    "2-1-6-0-5-1:011101110111": -0.2845881,
    "2-0-6-1-5-1:000100010010": -0.4030218,
    "2-0-3-0-1-1:000001": -0.1385818,
    "2-0-2-0-0-2:01111111": -0.0754403,
}


def covered(potential, orderings, energies):
    return np.mean(np.abs(potential.energies(orderings) - energies) < 1.645 * potential.stds(orderings))


def test_stacking_variants_do_not_prove_that_energies_are_free_of_noise():
    potential = fit(CU_PD, list(map(Ordering.from_key, CAMPAIGN)), list(CAMPAIGN.values()))
    assert potential.posterior(list(enumerate_orderings(CU_PD, 6))).noise.min() > 1e-4


@pytest.mark.extended
def test_campaigns_with_emt_cover_the_orderings_of_cu_pd_that_they_did_not_relax():
    energies = {}
    for ordering in (o for size in range(1, 7) for o in enumerate_orderings(CU_PD, size)):
        atoms = to_atoms(CU_PD, ordering)
        volume = sum({"Pd": 14.6, "Cu": 11.6}[name] for name in atoms.symbols)
        atoms.set_cell(atoms.cell * (volume / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
        atoms.calc = EMT()
        energies[ordering] = optimise(atoms, fmax=0.01, max_steps=100)[0]
    shares = []
    for seed in range(4):
        loop = campaign(CU_PD, Table(CU_PD, energies).relax, space={"max_atoms": 6}, seed=seed)
        rest = sorted(set(energies) - {record.ordering for record in loop.history})
        shares.append(covered(loop.potential, rest, [energies[ordering] for ordering in rest]))
    assert np.mean(shares) > 0.8


class PartlyGuided:
    """An alloy with a guide that is exact up to 40% Cu, and `offset` eV/atom off beyond."""

    def __init__(self, offset):
        table = random_table(named_lattice("fcc", ["Ag", "Au", "Cu"], 4.0), 0, ncells=5, noise=0.003)
        self.lattice, self.orderings = table.lattice, list(table.energies)
        self.energies, counts = np.array(list(table.energies.values())), element_counts(table.lattice, self.orderings)
        atoms = counts.sum(axis=1)
        self.rich = np.flatnonzero((counts[:, 2] > 0.4 * atoms) & (atoms > 1))
        self.poor = np.flatnonzero((counts[:, 2] <= 0.4 * atoms) & (atoms > 1))
        guide = self.energies / atoms
        guide[self.rich] += offset
        self.guide = dict(zip(self.orderings, guide, strict=True))

    def fit(self, poor, rich):
        rng = np.random.default_rng(0)
        rows = [0, 1, 2, *rng.permutation(self.poor)[:poor], *rng.permutation(self.rich)[:rich]]
        return fit(self.lattice, [self.orderings[row] for row in rows], self.energies[rows], guide=self.guide)


@pytest.mark.parametrize("offset", [0.03, -0.03])
@pytest.mark.parametrize("rich", [0, 2, 6])
def test_intervals_cover_the_region_where_a_guide_fails(offset, rich):
    alloy = PartlyGuided(offset)
    potential = alloy.fit(25, rich)
    assert covered(potential, [alloy.orderings[row] for row in alloy.rich], alloy.energies[alloy.rich]) > 0.8


def test_a_region_is_no_longer_doubted_once_the_guide_has_passed_its_tests_there():
    alloy = PartlyGuided(0.0)
    rich = [alloy.orderings[row] for row in alloy.rich]
    untested, tested = (alloy.fit(25, count).posterior(rich) for count in (0, 12))
    assert np.median(untested.drawn_std) > 0.015
    assert np.median(tested.drawn_std) < np.median(tested.std) < 0.003


def test_regional_errors_are_stored_and_checked():
    alloy = PartlyGuided(0.03)
    potential = alloy.fit(25, 2)
    stored = json.loads(json.dumps(potential.to_dict()))
    assert np.array_equal(potential_from_dict(stored).stds(alloy.orderings), potential.stds(alloy.orderings))
    stored["uncertainty"]["regional"]["likely_eV"][0][0] = 9.0
    with pytest.raises(InputError, match="damaged"):
        potential_from_dict(stored)
