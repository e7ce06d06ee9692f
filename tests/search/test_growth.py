"""Growth: its energies against explicit averages, its folding, and what it finds."""

from itertools import product

import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal as from_spacegroup

from aiida_csplattice.dataset.training import load_training
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.sites import transform_sites
from aiida_csplattice.lattice.supercells import hermite, site_indices, supercell_sites, wrap_sites
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.search import chain_tables
from aiida_csplattice.search.compiling import bare_kernel
from aiida_csplattice.search.growth import kernels, neighbourhoods
from aiida_csplattice.search.growth.bias import STEP
from aiida_csplattice.search.growth.crystal import ATOMS, VECTORS, fold_atoms
from aiida_csplattice.search.growth.run import Growth
from aiida_csplattice.search.run import new_problem
from aiida_csplattice.search.settings import SearchSettings
from aiida_csplattice.search.streams import new_stream
from support.lattices import LATTICES
from support.searching import ising, misses, mixed, random_expansion, searched

BCC = named_lattice("bcc", ["Nb", "W"], 3.2)


@bare_kernel
def fold_and_weigh(grower, site):
    """Kernels' helpers can be called only from a kernel."""
    fold_atoms(grower.crystal, grower.near.sites, grower.near.counts)
    if site[0] >= 0:
        kernels.site_energies(grower, site)
    else:
        kernels.step(grower)


def new_grower(potential, max_atoms=16):
    growth = Growth.prepare(new_problem(potential, SearchSettings(max_atoms=max_atoms)))
    return growth.grower(np.zeros(len(potential.lattice.elements)), new_stream(np.random.default_rng(0)))


def lay(grower, vectors, atoms, site=(-1, 0, 0, 0)):
    """Start from these cell vectors and (basis, i, j, k, label) rows; then weigh a site's species, or take a step."""
    crystal = grower.crystal
    crystal.grid[:] = crystal.empty
    crystal.vectors[: len(vectors)], crystal.tally[VECTORS], crystal.tally[ATOMS] = vectors, len(vectors), len(atoms)
    crystal.atoms[: len(atoms), [0, 1, 2, 3, 5]] = np.reshape(atoms, (-1, 5))
    fold_and_weigh(grower, np.array(site))
    return grower.extras[: grower.near.species[site[0]]].copy()


def average_energy(potential, hnf, labels):
    """The mean energy over every filling of the sites labelled -1."""
    allowed = potential.lattice.allowed * (len(labels) // potential.lattice.nsites)
    choices = [range(len(site)) if label < 0 else [label] for site, label in zip(allowed, labels, strict=True)]
    return potential.energies([Ordering(hnf, bytes(filling)) for filling in product(*choices)]).mean()


def partly_filled(lattice, rng, hnf, empties, pattern=None):
    """Return labels with -1 for empty sites, the atoms, and one of the empty sites by index and by coordinates."""
    sites = supercell_sites(hnf, lattice.nsites)
    labels = rng.integers([len(lattice.allowed[basis]) for basis in sites[:, 0]])
    if pattern:
        labels = pattern.array[wrap_sites(pattern.hnf, lattice.nsites, sites)].astype(int)
    active = rng.permutation(np.flatnonzero(np.isin(sites[:, 0], lattice.active)))
    labels[active[:empties]] = -1
    return labels, np.column_stack([sites, labels])[active[empties:]], active[0], sites[active[0]]


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.parametrize("whole_table", [1, 1 << 14], ids=["segments", "one table"])
def test_the_alchemical_energy_is_the_average_over_fillings(name, whole_table, monkeypatch):
    monkeypatch.setattr(chain_tables, "WHOLE_TABLE", whole_table if name != "bcc" else whole_table * 16)
    lattice, rng = LATTICES[name], np.random.default_rng(0)
    potential = mixed(lattice, 0)
    grower = new_grower(potential)
    # Periodic copies of an empty site are averaged independently, so other sites are empty only in a wide cell. In
    # the thin cells, terms hold the site being filled several times.
    for matrix, empties in [(4 * np.eye(3), 4), ([[1, 0, 0], [0, 2, 1], [1, 0, 3]], 1), (np.eye(3), 1)]:
        hnf = hermite(np.array(matrix, dtype=int))
        labels, atoms, index, site = partly_filled(lattice, rng, hnf, empties)
        energies, expected = lay(grower, matrix, atoms, site), []
        for labels[index] in range(len(energies)):
            expected.append(average_energy(potential, hnf, labels))
        assert np.diff(energies) == pytest.approx(np.diff(expected), abs=1e-5)


def explicit_bias(lattice, hoods, history, hnf, labels):
    """Count how often each neighbourhood was raised, and average every site's count over its fillings."""

    def around(cell, filling, sites):
        return np.asarray(filling)[site_indices(cell, lattice.nsites, sites)]

    own = {b: hoods.sites[b, : hoods.sizes[hoods.kinds[b]]] for b in lattice.active}
    raised = []
    for grown in history:
        images = set()
        for basis in lattice.active:
            for image in transform_sites(lattice, own[basis]):
                for row in around(grown.hnf, grown.array, image):
                    images.add((basis, *row.tolist()))
        raised += images
    raised, total = {b: np.array([row[1:] for row in raised if row[0] == b]) for b in own}, 0.0
    for basis, sites in own.items():
        species = np.array([len(lattice.allowed[b]) for b in sites[:, 0]])
        for row in around(hnf, labels, sites):
            total += ((raised[basis] == row) | (row < 0)).all(axis=1).sum() / species[row < 0].prod()
    return STEP * total


@pytest.mark.parametrize("name", ["bcc", "hcp", "carbide"])
@pytest.mark.parametrize("class_table", [0, 1 << 21], ids=["words", "classes"])
def test_the_bias_reaches_images_and_incomplete_neighbourhoods(name, class_table, monkeypatch):
    monkeypatch.setattr(neighbourhoods, "CLASS_TABLE", class_table)
    monkeypatch.setattr(
        "aiida_csplattice.search.growth.run.build_neighbourhoods", neighbourhoods.build_neighbourhoods.__wrapped__
    )
    lattice, rng = LATTICES[name], np.random.default_rng(1)
    potential = random_expansion(lattice, 1)
    plain, biased = new_grower(potential, 64), new_grower(potential, 64)
    supercells, grown = np.zeros((12, 6), dtype=np.int64), np.zeros((12, 64), dtype=np.uint8)
    kernels.grow_runs(biased, 0, 12, supercells, grown)
    assert supercells[:, 0].all()
    sizes = supercells[:, [0, 2, 5]].prod(axis=1) * lattice.nsites
    history = [
        Ordering(tuple(hnf), row[:size].tobytes()) for hnf, row, size in zip(supercells, grown, sizes, strict=True)
    ]
    felt = 0.0
    for matrix, empties in [(4 * np.eye(3), 45), (np.diag([1, 3, 3]), 5), (np.diag([1, 1, 2]), 1)]:
        hnf = hermite(matrix.astype(int))
        labels, atoms, index, site = partly_filled(lattice, rng, hnf, empties, history[-1])
        bias, expected = lay(biased, matrix, atoms, site) - lay(plain, matrix, atoms, site), []
        for labels[index] in range(len(bias)):
            expected.append(explicit_bias(lattice, biased.hoods, history, hnf, labels))
        assert np.diff(bias) == pytest.approx(np.diff(expected), abs=1e-10)
        felt += np.ptp(expected)
    assert felt > 1e-5


@pytest.mark.parametrize("neighbour", [0, 1])
def test_folding_settles_a_conflict_by_energy(neighbour):
    grower = new_grower(ising(BCC, [1.0]))
    lay(grower, [[4, 0, 0]], [(0, 0, 0, 0, 0), (0, 4, 0, 0, 1), (0, 0, 1, 0, neighbour), (0, 8, 1, 0, neighbour)])
    crystal = grower.crystal
    assert crystal.atoms[: crystal.tally[ATOMS], 5].tolist() == [1 - neighbour, neighbour]
    assert crystal.grid[wrap_sites(tuple(crystal.hnf), 1, np.array([0, -12, 0, 0]))] == 1 - neighbour


def prototype(name):
    if name == "B2":
        return bulk("NbW", "cesiumchloride", a=3.2)
    if name == "B32":
        return from_spacegroup("NbW", [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=227, cellpar=[6.4] * 3 + [90] * 3)
    atoms = bulk("Cu", "fcc", a=3.9, cubic=True)
    atoms.symbols[atoms.positions[:, 2] > 0] = "Au"
    return atoms


@pytest.mark.parametrize(
    ("name", "lattice", "couplings"),
    [("B2", BCC, [0.02]), ("B32", BCC, [0.005, 0.02]), ("L1_0", LATTICES["fcc"], [0.02, -0.005])],
)
def test_hand_built_potentials_grow_their_textbook_ground_states(name, lattice, couplings):
    found = searched(ising(lattice, couplings), "grow", 16, runs=200, window_meV=0)
    assert (
        dict(zip(found.orderings, found.methods, strict=True))[map_structure(lattice, prototype(name)).ordering]
        == "grow"
    )


@pytest.mark.parametrize("name", LATTICES)
def test_growth_finds_ordered_phases_of_any_lattice_within_the_size_limit(name):
    lattice = LATTICES[name]
    potential = random_expansion(lattice, 0)
    found, exact = searched(potential, "grow", 10, runs=600), searched(potential, "sweep", 10, window_meV=0)
    assert "grow" in found.methods
    assert found.exhaustive_up_to == 0
    assert element_counts(lattice, found.orderings).sum(axis=1).max() <= 10
    assert found.energies == pytest.approx(potential.energies(found.orderings), abs=1e-9)
    start = searched(potential, "sweep", lattice.nsites, window_meV=0)
    assert misses(lattice, found, exact).min() > -1e-8
    assert misses(lattice, found, exact).max() < misses(lattice, start, exact).max()


def test_the_bias_leads_to_new_structures():
    found = searched(ising(BCC, [0.002]), "grow", 16, runs=100, window_meV=100)
    assert len(found) > 10


def test_growth_makes_the_two_phases_that_the_paper_leaves_out_of_nb_w(data_dir):
    training = load_training(data_dir / "dft/bcc_Nb-W_ideal.extxyz", "bcc:3.25")
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.25, 0.25, 0.25)]
    d03 = from_spacegroup("NbWW", sites, spacegroup=225, cellpar=[6.4] * 3 + [90] * 3)
    left_out = {map_structure(training.lattice, atoms).ordering for atoms in (prototype("B32"), d03)}
    rows = [row for row, ordering in enumerate(training.orderings) if ordering not in left_out]
    known = [training.orderings[row] for row in rows]
    assert len(known) == len(training.orderings) - 2
    potential = fit(training.lattice, known, training.energies[rows], FitSettings(cutoffs="first_shell"))
    assert left_out <= set(searched(potential, "grow", 16, runs=5000, known=known).orderings)


def test_the_bias_stays_finite_with_more_fillings_than_an_integer_holds():
    potential = random_expansion(named_lattice("fcc", ["Ag", "Au", "Cu", "Pd"], 3.9), 0, (1,))
    growth = Growth.prepare(new_problem(potential, SearchSettings(max_atoms=16, growth_shells=3)))
    grower = growth.grower(np.array([10.0, 0, 0, 0]), new_stream(np.random.default_rng(0)))
    kernels.grow_runs(grower, 0, 2, np.zeros((2, 6), dtype=np.int64), np.zeros((2, 16), dtype=np.uint8))
    assert grower.bias.used[0]
    assert np.isfinite(lay(grower, 4 * np.eye(3), [(0, 0, 0, 0, 0)], (0, 1, 0, 0))).all()
