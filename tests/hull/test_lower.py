"""The hull against pymatgen's phase diagram and a general linear program."""

import numpy as np
import pytest
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from scipy.optimize import linprog

from aiida_csplattice.hull.lower import Hull

ELEMENTS = ["Cr", "Mo", "Nb", "Ta", "V", "W"]


def random_cells(elements, count, seed, offset=-10.0):
    rng = np.random.default_rng(seed)
    counts = np.vstack([np.eye(elements, dtype=int), rng.integers(0, 5, (count, elements))])
    counts = counts[counts.any(axis=1)]
    x = counts / counts.sum(axis=1, keepdims=True)
    per_atom = x @ (offset * rng.random(elements)) - 0.2 * (1 - (x**2).sum(axis=1)) + 0.03 * rng.random(len(x))
    return counts, per_atom * counts.sum(axis=1)


def lowest_mixture(compositions, energies, wanted):
    result = linprog(energies, A_eq=compositions.T, b_eq=wanted)
    return result.fun if result.success else np.nan


@pytest.mark.parametrize(("elements", "count"), [(2, 60), (3, 150), (4, 200), (6, 60)])
def test_distances_and_vertices_equal_pymatgens(elements, count):
    counts, energies = random_cells(elements, count, seed=elements)
    entries = [
        PDEntry(dict(zip(ELEMENTS, row.tolist(), strict=False)), e) for row, e in zip(counts, energies, strict=True)
    ]
    diagram, hull = PhaseDiagram(entries), Hull.from_cells(counts, energies)
    assert hull.above() == pytest.approx([diagram.get_e_above_hull(entry) for entry in entries], abs=1e-9)
    assert hull.formation() == pytest.approx([diagram.get_form_energy_per_atom(entry) for entry in entries], abs=1e-9)
    assert {entries[index] for index in hull.vertices} == diagram.stable_entries
    compounds = [i for i, point in enumerate(hull.vertices) if point not in hull.end_members][:5]
    for place in compounds:
        point = hull.vertices[place]
        others = np.delete(np.arange(len(counts)), point)
        rest = lowest_mixture(hull.compositions[others], hull.energies[others], hull.compositions[point])
        assert hull.margins()[place] == pytest.approx(rest - hull.energies[point], abs=1e-7)


@pytest.mark.parametrize("elements", [2, 3, 4, 6])
def test_facets_support_every_point_and_hold_their_vertices_at_zero(elements):
    hull = Hull.from_cells(*random_cells(elements, 3000, seed=1, offset=-5000.0))
    facets = hull.facets(limit=2000)
    grand = hull.energies - facets.chemical_potentials @ hull.compositions.T
    assert grand.min() > -1e-7
    assert np.abs(np.take_along_axis(grand, facets.vertices, axis=1)).max() < 1e-7
    if elements <= 4:
        assert np.abs(np.linalg.det(hull.compositions[facets.vertices])).sum() == pytest.approx(1)
    x = np.random.default_rng(0).dirichlet(np.ones(elements), 20)
    assert (hull.tangents(x) * x).sum(axis=1) == pytest.approx(hull.energy_at(x), abs=1e-7)
    vertices, shares = hull.decompose(x)
    assert np.einsum("mv,mve->me", shares, hull.compositions[vertices]) == pytest.approx(x)


def test_a_binary_that_only_separates():
    hull = Hull([[1, 0], [0, 1], [0.5, 0.5]], [-1, -2, -1.4])
    assert hull.vertices.tolist() == [0, 1]
    assert hull.above() == pytest.approx([0, 0, 0.1])
    assert hull.facets().chemical_potentials[0] == pytest.approx([-1, -2])


def test_ternary_data_on_one_edge():
    hull = Hull([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]], [0, 0, -0.1])
    assert hull.rank == len(hull.facets()) == 2
    assert hull.energy_at([[0.75, 0.25, 0], [0.4, 0.4, 0.2]]) == pytest.approx([-0.05, np.nan], nan_ok=True)


@pytest.mark.parametrize("elements", [1, 3, 5])
def test_coplanar_points_leave_only_the_corners(elements):
    counts, _ = random_cells(elements, 2000, seed=2)
    hull = Hull.from_cells(counts, counts @ -np.arange(1.0, elements + 1))
    assert hull.vertices.tolist() == list(range(elements))
    assert len(hull.facets()) == 1
    assert not hull.above().any()


def test_end_members_of_two_sublattices_and_points_outside_them():
    # (A,B)(C,D): four corners of a square, of which AC + BD is the lower diagonal.
    counts = [[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1], [1, 1, 1, 1]]
    hull = Hull.from_cells(counts, [-2, -1, -1, -2, -4.4])
    assert hull.end_members.tolist() == [0, 1, 2, 3]
    assert hull.formation()[4] == pytest.approx(-0.1)
    assert np.isnan(hull.energy_at([[1, 0, 0, 0]])).all()


@pytest.mark.parametrize("seed", range(10))
def test_data_without_pure_elements_and_with_ties_equals_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, 4, (25, 2 + seed % 4))
    x, energies = counts / counts.sum(axis=1, keepdims=True), rng.integers(0, 3, 25) * 0.01
    wanted = np.vstack([x, rng.dirichlet(8 * np.ones(x.shape[1]), 15)])
    expected = [lowest_mixture(x, energies, row) for row in wanted]
    hull = Hull(x, energies)
    assert hull.energy_at(wanted) == pytest.approx(expected, abs=1e-8, nan_ok=True)
    assert Hull(x[hull.vertices], energies[hull.vertices]).energy_at(x) == pytest.approx(expected[:25], abs=1e-8)
