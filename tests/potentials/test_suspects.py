"""A fit names the energies that the others contradict, and does not bend to them."""

import json

import numpy as np
import pytest

from aiida_csplattice.lattice.canonical import canonical_many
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


@pytest.mark.parametrize("drop", [0.4])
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
