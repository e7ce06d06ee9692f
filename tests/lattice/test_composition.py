"""Composition windows as people type them."""

import numpy as np
import pytest

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.lattice.parent import Lattice
from support.lattices import LATTICES
from support.searching import every_ordering

FCC = LATTICES["fcc"]  # Au, Cu
CELLS = [[1, 0], [3, 1], [2, 1], [1, 1], [1, 2], [1, 3], [0, 1]]


@pytest.mark.parametrize(
    ("spec", "inside"),
    [
        ("Cu>=0.5,Au>=0.5", [[1, 1]]),
        ("Cu >= 0.5 and au ≥ 50%", [[1, 1]]),
        ("Cu3Au", [[1, 3]]),
        ("Cu0.75 Au0.25", [[1, 3]]),
        ("Cu=0.333", [[2, 1]]),
        ("Cu=1/3:2/3", [[2, 1], [1, 1], [1, 2]]),
        ("0.25<=Cu<=0.4", [[3, 1], [2, 1]]),
        ("25%<=Cu<=40%", [[3, 1], [2, 1]]),
        ("Cu=25%-40%", [[3, 1], [2, 1]]),
        ("Cu>=50% Au=25%:50%", [[1, 1], [1, 2], [1, 3]]),
        ({"Cu": [0.7, 1]}, [[1, 3], [0, 1]]),
        ({"Cu": "<= 0.25"}, [[1, 0], [3, 1]]),
        (None, CELLS),
    ],
)
def test_forms(spec, inside):
    window = CompositionWindow.parse(spec, FCC)
    assert [cell for cell, keep in zip(CELLS, window.contains(CELLS), strict=True) if keep] == inside


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("Cu>=0.6,Au>=0.6", "add up to 1.2"),
        ("Cu<=0.2,Au<=0.2", "add up to 0.4"),
        ("Cu=0.6:0.4", "at least 0.6 and at most 0.4"),
        ("Ag=0.5", "has only Au, Cu"),
        ("Cu=50", "between 0 and 1"),
        ("Cu=1/0", "not a fraction"),
        ("Cu>0.5", "Cannot read"),
        ("copper", "Cannot read"),
        ("", "no atoms"),
    ],
)
def test_refusals_name_the_cause(spec, cause):
    with pytest.raises(InputError, match=cause):
        CompositionWindow.parse(spec, FCC)


def test_a_window_that_the_sites_cannot_give():
    with pytest.raises(InputError, match=r"C 0 to 0\.5"):
        CompositionWindow.parse("C>=0.6", LATTICES["carbide"])


def test_a_window_that_needs_larger_cells():
    window = CompositionWindow.parse("Cu4Au", FCC)
    window.check_reachable(FCC, 5)
    with pytest.raises(InputError, match="has 5 atoms"):
        window.check_reachable(FCC, 4)


@pytest.mark.parametrize("metals", [["Zr"], ["Ti", "Zr"]])
def test_a_window_is_reachable_only_if_whole_cells_give_it(metals):
    sites = [[0, 0, 0], [1 / 3, 2 / 3, 0.5], [2 / 3, 1 / 3, 0.25], [2 / 3, 1 / 3, 0.75]]
    lattice = Lattice.create(LATTICES["hcp"].cell, sites, [metals] * 2 + [["O", "Va"]] * 2)
    counts = element_counts(lattice, every_ordering(lattice, 7))
    for amounts in np.ndindex((4,) * len(lattice.elements)):
        if 0 < amounts[0] <= sum(amounts[1:]):
            window = CompositionWindow.parse("".join(map("{}{}".format, lattice.elements, amounts)), lattice)
            fewest = counts[window.contains(counts)].sum(axis=1).min(initial=8)
            with pytest.raises(InputError, match="Raise max_atoms"):
                window.check_reachable(lattice, fewest - 1)
            if fewest < 8:
                window.check_reachable(lattice, fewest)
