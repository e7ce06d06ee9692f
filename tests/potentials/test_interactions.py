"""The table and the plot of effective cluster interactions."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from support.lattices import LATTICES
from support.potentials import noisy, random_expansion, random_low_rank, training_orderings

FCC = LATTICES["fcc"]


def test_the_ecis_of_an_ising_model():
    table = ClusterExpansion(ClusterSpace.from_cutoffs(FCC, [4.0]), np.array([-3, 0.5, 0.01, -0.002])).interactions()
    assert table["order"].tolist() == [0, 1, 2, 2]
    assert table["multiplicity"].tolist() == [1, 1, 6, 3]
    assert table["radius"].tolist() == pytest.approx([0, 0, 3.9 / 8**0.5, 1.95])
    assert table["eci_meV"].tolist() == pytest.approx([-3000, 500, 10, -2])
    assert table["functions"].tolist() == ["", "Au/Cu", "Au/Cu Au/Cu", "Au/Cu Au/Cu"]
    assert not table["std_meV"].any()


@pytest.mark.parametrize("name", LATTICES)
def test_the_rows_add_up_to_the_energy_of_the_first_species(name):
    lattice = LATTICES[name]
    potential = random_expansion(lattice, np.random.default_rng(0), (3, 2))
    table, values = potential.interactions(), {"Mo/Ta": 1.5**0.5, "Mo+Ta/W": 0.5**0.5, "Mg/Ni": 1.5**0.5}
    values["Mg+Ni/Va"] = 0.5**0.5
    products = [np.prod([values.get(word, 1.0) for word in label.split()]) for label in table["functions"]]
    pure = Ordering((1, 0, 1, 0, 0, 1), bytes(lattice.nsites))
    assert (table["multiplicity"] * table["eci_meV"]) @ products == pytest.approx(1e3 * potential.energies([pure])[0])


@pytest.mark.parametrize("name", ["bcc", "hcp"])
def test_the_ecis_of_a_low_rank_potential_are_its_best_expansion_for_random_alloys(name):
    lattice, rng = LATTICES[name], np.random.default_rng(0)
    clusters = random_expansion(lattice, rng, (3, 1))
    clusters.parameters[:] = 0
    potential = replace(random_low_rank(lattice, rng, width=0.15), expansion=clusters, reference=clusters.parameters)
    choices = [len(site) for site in lattice.allowed * 216]
    cells = [Ordering((6, 0, 6, 0, 0, 6), rng.integers(choices).astype(np.uint8).tobytes()) for _ in range(400)]
    features = clusters.space.features(cells)
    best, squares = np.linalg.lstsq(features, potential.linearise(cells)[0], rcond=None)[:2]
    errors = np.sqrt(squares / len(cells) * np.diag(np.linalg.inv(features.T @ features)))
    expected, slack = (ClusterExpansion(clusters.space, each).interactions()["eci_meV"] for each in (best, errors))
    found = potential.interactions()
    assert (np.abs(found["eci_meV"] - expected) < 4 * slack).all()
    assert (np.abs(found["eci_meV"]) > 10 * slack)[found["order"] == 2].any()


@pytest.mark.parametrize("model", ["ce", "lrp"])
def test_error_bars_hold_the_true_ecis_and_are_drawn(model):
    rng = np.random.default_rng(0)
    truth, orderings = random_expansion(FCC, rng, (3, 1)), training_orderings(FCC, rng, 60)
    potential = fit(FCC, orderings, noisy(truth, orderings, rng), FitSettings(model=model))
    table = potential.interactions()
    both = table.merge(truth.interactions(), on=["order", "radius", "diameter"], suffixes=("", "_true"))
    assert len(both) == truth.space.size
    assert ((both["eci_meV"] - both["eci_meV_true"]).abs() < 3 * both["std_meV"]).all()
    assert both["std_meV"].max() < 2
    pairs = potential.plot_interactions(Figure().add_subplot()).containers[0]
    assert list(pairs.lines[0].get_ydata()) == table["eci_meV"][table["order"] == 2].tolist()
    assert pairs.has_yerr


def test_a_potential_shows_itself_with_no_figure_that_means_nothing():
    lattice = replace(FCC, name="<b>mine</b>")
    potential = fit(lattice, [*end_members(lattice), Ordering((2, 0, 1, 0, 0, 1), b"\0\1")], [-3.0, -4.0, -7.1])
    assert repr(potential).startswith("Au-Cu on <b>mine</b>: cluster expansion with")
    assert "3 structures, too few" in repr(potential)
    assert "RMSE" not in repr(potential)
    assert "<b>" not in potential._repr_html_()
    assert "eci_meV" in potential._repr_html_()
