"""A surface is sized by its active sites, and named by its coverage."""

from pathlib import Path

import pytest

from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.sizes import default_max_atoms
from aiida_csplattice.naming.names import ordering_name
from aiida_csplattice.settings.campaign import CampaignSettings
from aiida_csplattice.workflows.inputs import CheckedInputs, with_sizes_checked
from support.lattices import LATTICES, SPECIAL

SLAB = Path(__file__).parents[2] / "examples/surfaces/Pt111-O.vasp"


@pytest.mark.parametrize(
    ("lattice", "affordable", "atoms"),
    [
        (LATTICES["carbide"], 128, 16),
        (SPECIAL["square"], 128, 16),
        (SPECIAL["surface"], 128, 16 * 3),
        (SPECIAL["adsorbates"], 128, 8 * 5),
        (SPECIAL["adsorbates"], 30, 6 * 5),
        (SPECIAL["adsorbates"], 10, 4 * 5),
    ],
)
def test_the_default_size(lattice, affordable, atoms):
    assert default_max_atoms(lattice, 16, affordable=affordable) == atoms


@pytest.mark.parametrize(("keys", "cells"), [({}, 12), ({"protocol": "fast"}, 8), ({"max_atoms": 16}, None)])
def test_a_campaign_is_sized_once(aiida_profile, keys, cells):
    lattice = {"file": str(SLAB), "species": {"O": ["O", "Va"]}}
    checked = CheckedInputs.check(CampaignSettings.parse({"lattice": lattice, "relaxer": "emt", **keys}))
    slab = checked.lattice.get_lattice()
    wanted = 16 if cells is None else cells * slab.nsites
    resumed = with_sizes_checked(CampaignSettings.from_stored(checked.settings.to_stored()), slab)
    assert (checked.settings.max_atoms, resumed.max_atoms) == (wanted, wanted)


def test_orderings_of_a_slab_are_named_by_coverage():
    def names(lattice, ncells):
        return {ordering_name(lattice, ordering) for ordering in enumerate_orderings(lattice, ncells)}

    assert names(SPECIAL["surface"], 1) == {"clean (1×1)", "1 ML Pd (1×1)"}
    assert {"1/3 ML O (√3×√3)", "2/3 ML O (3×1)"} <= names(SPECIAL["adsorbates"], 3)
