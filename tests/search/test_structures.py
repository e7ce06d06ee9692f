"""The search as the library offers it: structures, error bars, and the range of the training data."""

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.energy_keys import PREDICTED
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.search.data_range import narrow_to_range
from aiida_csplattice.search.structures import search
from support.lattices import LATTICES
from support.searching import every_ordering, random_expansion, searched

OXIDE, BCC = LATTICES["oxide"], LATTICES["bcc"]


def fitted(lattice, max_atoms, keep):
    """A fit to the orderings whose atom counts are kept."""
    every = every_ordering(lattice, max_atoms)
    orderings = [o for o, counts in zip(every, element_counts(lattice, every), strict=True) if keep(*counts)]
    noise = np.random.default_rng(0).normal(0, 1e-3, len(orderings))
    energies = random_expansion(lattice, 0, (2,)).energies(orderings) + noise
    return fit(lattice, orderings, energies, FitSettings(cutoffs=(4.3,)))


def amounts(structures, *elements):
    return np.array([[atoms.symbols.count(element) for atoms in structures] for element in elements])


def test_structures_carry_energies_error_bars_and_formation_energies():
    potential, seen = fitted(BCC, 4, lambda *_: True), []
    found = search(potential, max_atoms=5, window_meV=3, progress=lambda done, total: seen.append(done / total))
    energies = np.array([atoms.get_potential_energy() for atoms in found])
    assert energies == pytest.approx(potential.energies(found))
    assert [atoms.info[PREDICTED] for atoms in found] == energies.tolist()
    assert [atoms.info["energy_std"] for atoms in found] == pytest.approx(potential.stds(found))
    counts = amounts(found, *BCC.elements)
    formation = 1000 * (energies - potential.energies(end_members(BCC)) @ counts) / counts.sum(axis=0)
    assert [atoms.info["formation_energy_meV"] for atoms in found] == pytest.approx(formation, abs=1e-5)
    assert np.diff([atoms.info["above_hull_meV"] for atoms in found]).min() > -1e-5
    assert found.notes[-1] == "Formation energies are relative to Mo, Ta and W."
    assert seen == sorted(seen)
    assert seen[-1] == pytest.approx(1)


@pytest.mark.parametrize("method", ["sweep", "anneal"])
def test_the_search_keeps_to_the_compositions_of_the_data(method):
    potential = fitted(OXIDE, 6, lambda mg, ni, o: 2 * ni >= o)
    found = search(potential, 8, method=method, effort=0.3)
    nickel, oxygen = amounts(found, "Ni", "O")
    assert (nickel / oxygen).min() == 0.5
    assert "between MgNiO2, NiO and NiO2" in " ".join(found.notes)
    assert {atoms.info["formation_energy_meV"] for atoms in found if atoms.symbols.formula == "NiO"} == {0}


def test_data_on_a_line_give_orderings_on_that_line():
    potential = fitted(BCC, 6, lambda mo, ta, w: mo == ta)
    molybdenum, tantalum = amounts(search(potential, 8), "Mo", "Ta")
    assert np.array_equal(molybdenum, tantalum)


def test_an_option_a_composition_or_a_campaign_leaves_the_data():
    potential = fitted(OXIDE, 6, lambda mg, ni, o: 2 * ni >= o)
    assert 0 in amounts(search(potential, 4, extrapolate=True), "Ni")
    assert 0 in element_counts(OXIDE, searched(potential, "sweep", 4).orderings)[:, 1]
    outside = search(potential, 4, composition="MgO")
    assert "Extrapolated" in outside.notes[-1]
    assert outside[0].info["energy_std"] > search(potential, 4, composition="NiO")[0].info["energy_std"]
    with pytest.raises(InputError, match=r"No cell of at most 2 atoms.*--extrapolate"):
        search(fitted(BCC, 5, lambda *counts: min(counts) > 0), 2)


@pytest.mark.parametrize("seed", range(6))
def test_the_range_holds_the_mixtures_of_its_corners_and_nothing_else(seed):
    from scipy.optimize import nnls

    rng = np.random.default_rng(seed)
    corners = rng.integers(1, 12, (1 + seed, 3))
    window = narrow_to_range(CompositionWindow.parse(None, BCC), BCC, corners / corners.sum(axis=1, keepdims=True))
    counts = np.vstack([rng.integers(2, size=(50, len(corners))) @ corners + corners[0], rng.integers(1, 20, (200, 3))])
    assert window.contains(counts).tolist() == [nnls(corners.T, row)[1] < 1e-8 for row in counts]
