"""Fits to real DFT, and to alloys whose answer is known."""

import numpy as np
import pytest

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings


@pytest.mark.parametrize("alloy", ["binary", "quaternary"])
def test_known_answers_are_fitted_exactly_with_and_without_cutoffs(data_dir, alloy):
    training = load_training(data_dir / f"known_answer/{alloy}_train.extxyz", "bcc:3.2")
    best = load_training(data_dir / f"known_answer/{alloy}_best_known_32.extxyz", training.lattice)
    for settings in (FitSettings(), FitSettings(cutoffs=(5.9, 4.9))):
        potential = fit(training.lattice, training.orderings, training.energies, settings)
        errors = (potential.energies(best.orderings) - best.energies) / potential.atom_counts(best.orderings)
        assert np.abs(errors).max() < 5e-6
        assert potential.space.cutoffs == pytest.approx([3.2 * 3**0.5, 3.2 * 2**0.5])


def test_a_hundred_structures_of_ag_au_cu_predict_the_rest(data_dir):
    training = load_training(data_dir / "dft/fcc_Ag-Au-Cu_ideal.extxyz", "fcc:4.0")
    errors, covered = [], []
    for seed in range(3):
        fitted, rest = np.split(np.random.default_rng(seed).permutation(len(training.orderings)), [100])
        potential = fit(training.lattice, [training.orderings[row] for row in fitted], training.energies[fitted])
        others = [training.orderings[row] for row in rest]
        misses = potential.energies(others) - training.energies[rest]
        errors.append(np.sqrt(np.mean((misses / potential.atom_counts(others)) ** 2)))
        covered.append(np.mean(np.abs(misses) < 1.645 * potential.stds(others)))
    assert np.median(errors) < 0.007
    assert 0.8 < np.median(covered) < 0.97


def test_a_slab_knows_which_of_its_structures_it_cannot_predict(data_dir):
    training = load_training(data_dir / "atat_run_PdPtAg", data_dir / "atat_run_PdPtAg/lat.in")
    potential = fit(training.lattice, training.orderings[:-3], training.energies[:-3])
    second_layer = training.orderings[-3:]
    assert potential.quality.train_rmse < 0.002
    assert (np.abs(potential.energies(second_layer) - training.energies[-3:]) < 2 * potential.stds(second_layer)).all()
