"""A fit names the energies that the others contradict, and does not bend to them."""

import json

import numpy as np
import pytest

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.canonical import canonical_many
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.stored import potential_from_dict
from support.lattices import LATTICES
from support.potentials import noisy, other_settings, random_expansion, training_orderings

BCC = LATTICES["bcc"]
BAD = 9


def with_one_low_energy(drop, seed=0):
    rng = np.random.default_rng(seed)
    orderings = list(dict.fromkeys(canonical_many(BCC, training_orderings(BCC, rng, 60))))
    energies = noisy(random_expansion(BCC, rng), orderings, rng)
    energies[BAD] -= drop * orderings[BAD].ncells
    return orderings, energies


@pytest.mark.parametrize("drop", [0.04, 0.07, -0.07, 0.4])
def test_a_suspect_is_named_with_its_offset_and_stored(drop):
    orderings, energies = with_one_low_energy(drop)
    potential = fit(BCC, orderings, energies)
    (suspect,) = potential.quality.suspects
    assert suspect.key == orderings[BAD].key
    assert suspect.energy == pytest.approx(energies[BAD] / orderings[BAD].ncells)
    assert suspect.offset == pytest.approx(-drop, abs=0.01)
    assert potential_from_dict(json.loads(json.dumps(potential.to_dict()))).quality == potential.quality


def test_a_trusted_energy_is_no_suspect_in_any_setting():
    rng = np.random.default_rng(0)
    orderings, energies = with_one_low_energy(0.4)
    potential = fit(BCC, orderings, energies, trusted=[other_settings(BCC, orderings[BAD], rng)[-1]])
    assert potential.quality.suspects == ()
    assert potential.quality.n_structures == len(orderings)


def test_a_guide_that_sees_the_same_surprise_clears_it_and_one_that_does_not_leaves_it_suspect():
    orderings, clean = with_one_low_energy(0.0)
    _, energies = with_one_low_energy(0.07)
    ncells = np.array([ordering.ncells for ordering in orderings])
    agreeing, silent = (dict(zip(orderings, each / ncells, strict=True)) for each in (energies, clean))
    assert fit(BCC, orderings, energies, guide=agreeing).quality.suspects == ()
    assert [s.ordering for s in fit(BCC, orderings, energies, guide=silent).quality.suspects] == [orderings[BAD]]


def test_three_low_energies_in_sixty_of_ag_au_cu_are_named_and_bend_nothing(data_dir):
    data = load_training(data_dir / "dft/fcc_Ag-Au-Cu_ideal.extxyz", "fcc:4.0")
    atoms, ratios, named = element_counts(data.lattice, data.orderings).sum(axis=1), [], 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rows, rest = np.split(rng.permutation(len(atoms)), [60])
        orderings, lowered = [data.orderings[row] for row in rows], data.energies[rows]
        lowered[:3] -= rng.uniform(0.06, 0.09, 3) * atoms[rows[:3]]
        clean, bent = (fit(data.lattice, orderings, energies) for energies in (data.energies[rows], lowered))
        errors = [((each.energies(data.orderings) - data.energies) / atoms)[rest] for each in (clean, bent)]
        ratios.append(np.linalg.norm(errors[1]) / np.linalg.norm(errors[0]))
        assert clean.quality.suspects == ()
        named += any(suspect.ordering in orderings[:3] for suspect in bent.quality.suspects)
    assert np.mean(ratios) < 1.3
    assert named >= 7


@pytest.mark.extended
def test_two_real_surprises_at_one_composition_of_zr_o_are_named_and_stay_ground_states(data_dir):
    data = load_training(data_dir / "dft/hcp_Zr-O-vacancy_ideal.extxyz", data_dir / "lattices/hcp_Zr-O.prim.json")
    potential, counts = fit(data.lattice, data.orderings, data.energies), element_counts(data.lattice, data.orderings)
    given, fitted = (Hull.from_cells(counts, each) for each in (data.energies, potential.energies(data.orderings)))
    assert len(potential.quality.suspects) == 2
    assert fitted.above()[given.vertices].max() < 0.002
    assert given.above()[fitted.vertices].max() < 0.002
