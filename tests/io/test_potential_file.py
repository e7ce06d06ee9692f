import json

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.models.potential_file import read_potential, write_potential
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.expansion.model import ClusterExpansion
from aiida_csplattice.potentials.fit.fitting import fit
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.potentials.stored import potential_from_dict
from support.lattices import LATTICES
from support.potentials import random_expansion, training_orderings

LATTICE = LATTICES["fcc"]
ORDERINGS = training_orderings(LATTICE, np.random.default_rng(0), 6)
ODD_VALUES = [None, "text", -1, 10**30, 1e308, float("nan"), True, [], [[]], {}, [1, "a"], {"@module": "os"}]


@pytest.fixture(scope="module", params=["ce", "lrp"])
def potential(request):
    energies = random_expansion(LATTICE, np.random.default_rng(0)).energies(ORDERINGS)
    return fit(LATTICE, ORDERINGS, energies, FitSettings(model=request.param))


@pytest.mark.parametrize("name", ["potential.json", "potential.json.gz"])
def test_a_file_gives_back_the_same_potential(potential, tmp_path, name):
    write_potential(tmp_path / "new" / name, potential)
    assert read_potential(tmp_path / "new" / name).to_dict() == potential.to_dict()


def test_a_file_of_the_first_format_keeps_its_meaning():
    """A bond of +10 meV between like neighbours and -10 meV between unlike; Au is 1 eV above Cu."""
    stored = {
        "format_version": 1,
        "kind": "ce",
        "quality": {"n_structures": 0, "train_rmse_eV": 0, "cv_rmse_eV": None, "warnings": []},
        "lattice": LATTICE.to_dict(),
        "constant_eV": -3,
        "orbits": [
            {"sites": [[0, 0, 0, 0]], "parameters_eV": [0.5]},
            {"sites": [[0, 0, 0, 0], [0, 1, 0, 0]], "parameters_eV": [0.01]},
        ],
        "uncertainty": None,
    }
    assert potential_from_dict(stored).energies(ORDERINGS[:2]) == pytest.approx([-2.44, -3.44])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not valid JSON"),
        (b"\x80\x04pickle", "pickle"),
        (b"[" * 100_000, "not valid JSON"),
        (b"[]", "not a potential"),
        (b'{"format_version": 99}', "Upgrade"),
        (b'{"format_version": 1}', "lacks 'kind'"),
        (b'{"format_version": 1, "kind": "neural"}', "no potential of kind 'neural'"),
    ],
    ids=range(7),
)
def test_other_files_are_refused(content, cause, tmp_path):
    (tmp_path / "p.json").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_potential(tmp_path / "p.json")


def test_any_damaged_value_is_refused_or_harmless(potential):
    rng, text, refused = np.random.default_rng(0), json.dumps(potential.to_dict()), 0
    for _ in range(120):
        stored = node = json.loads(text)
        while True:
            key = list(node)[rng.integers(len(node))] if isinstance(node, dict) else int(rng.integers(len(node)))
            if not isinstance(node[key], dict | list) or not node[key] or rng.random() < 0.2:
                break
            node = node[key]
        node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        try:
            damaged = potential_from_dict(stored)
        except InputError:
            refused += 1
        else:
            assert np.isfinite(damaged.posterior(ORDERINGS).std).all()
    assert refused > 70


@pytest.mark.parametrize(("cutoff", "flat"), [(4.0, True), (15.5, False)])
def test_a_slab_of_format_1_is_two_dimensional_unless_its_clusters_cross_the_vacuum(tmp_path, cutoff, flat):
    stack = Lattice.create(np.diag([3.9, 3.9, 15.0]), [[0, 0, 0]], [["Au", "Cu"]], geometry="bulk")
    space = ClusterSpace.from_cutoffs(stack, [cutoff])
    stored = ClusterExpansion(space, np.linspace(0.1, 0.2, space.size)).to_dict()
    del stored["lattice"]["geometry"]
    stored["format_version"] = stored["lattice"]["format_version"] = 1
    (tmp_path / "old.json").write_text(json.dumps(stored))
    potential, stripes = read_potential(tmp_path / "old.json"), [Ordering((3, 0, 1, 0, 0, 1), b"\0\0\1")]
    assert potential.lattice.pbc == (True, True, not flat)
    assert potential.energies(stripes) == pytest.approx(potential_from_dict(stored).energies(stripes))
