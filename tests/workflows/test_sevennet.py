"""What real SevenNet does to Ti-Nb: a wrong order of the elements' structures, and a saddle point."""

import ase.io
import pytest
from ase import Atoms
from ase.build import bulk

from aiida_csplattice.campaigns.status import status
from support.campaigns import refine_campaign, run_campaign
from support.services import need_sevennet


@pytest.mark.extended
def test_ti_nb_warns_of_the_wrong_zero_and_refine_lowers_the_saddle_point(aiida_profile, tmp_path):
    need_sevennet()
    d03 = Atoms("NbTi3", scaled_positions=[[x / 4] * 3 for x in range(4)], cell=bulk("Ti", "fcc", a=6.5).cell, pbc=True)
    ase.io.write(tmp_path / "d03.cif", d03)
    campaign = run_campaign(
        elements="Ti Nb",
        lattice="bcc",
        relaxer="sevennet",
        protocol="balanced",
        reference=str(tmp_path / "d03.cif"),
        budget=4,
    )
    assert any("puts bcc Ti" in warning and "below hcp Ti" in warning for warning in status(campaign)["warnings"])

    refined = refine_campaign(campaign, within=100)
    before, after = ({r.formula: r.energy for r in each.dataset.get_records()}["NbTi3"] for each in (campaign, refined))
    print(f"D03 Ti3Nb dropped {250 * (before - after):.1f} meV/atom", status(campaign)["warnings"])
    assert 2 < 250 * (before - after) < 30
