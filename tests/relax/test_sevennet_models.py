"""`sevennet:MODEL`."""

import pytest
from ase.build import bulk

from aiida_csplattice.dataset.records import Start
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.relax.in_memory import InMemoryRelaxer
from aiida_csplattice.relax.settings import RelaxerSettings
from aiida_csplattice.relax.sevennet_models import DEFAULT_MODALS
from support.services import need_sevennet


@pytest.mark.parametrize(
    ("relaxer", "arguments"),
    [
        ("sevennet", {"model": "7net-mf-0", "modal": "R2SCAN"}),
        ("sevennet:7net-l3i5", {"model": "7net-l3i5"}),
        ("sevennet:omni", {"model": "7net-omni", "modal": "mpa"}),
        ("sevennet:SevenNet-MF-ompa", {"model": "7net-mf-ompa", "modal": "mpa"}),
        ({"name": "sevennet:omni", "arguments": {"modal": "omat24"}}, {"model": "7net-omni", "modal": "omat24"}),
        ({"arguments": {"model": "/models/mine.pth"}}, {"model": "/models/mine.pth"}),
    ],
)
def test_one_word_chooses_a_model_and_its_kind_of_dft(relaxer, arguments):
    stored = RelaxerSettings.parse(relaxer).model_dump_json()
    assert RelaxerSettings.model_validate_json(stored).calculator()[1] == arguments


@pytest.mark.parametrize(
    ("relaxer", "message"),
    [
        ("sevennet:7net-omnii", "Did you mean '7net-omni'"),
        ("sevennet:/models/mine.pth", "relaxer.arguments.model=FILE"),
        ({"name": "sevennet:omni", "arguments": {"model": "7net-0"}}, "not both"),
    ],
)
def test_a_model_that_is_unknown_or_in_doubt_is_refused(relaxer, message):
    with pytest.raises(InputError, match=message):
        RelaxerSettings.parse(relaxer)


@pytest.mark.extended
def test_another_model_gives_its_own_energies_on_its_own_scale():
    need_sevennet()
    from sevenn.calculator import SevenNetCalculator
    from sevenn.util import get_available_pretrained_models

    assert set(DEFAULT_MODALS) == set(get_available_pretrained_models())
    relaxer = InMemoryRelaxer("sevennet:7net-0", named_lattice("bcc", ["Cr", "W"], a=3.0))
    record = relaxer.relax(Start.from_atoms(bulk("W"), purpose="search"))
    assert record.energy == pytest.approx(SevenNetCalculator("7net-0").get_potential_energy(record.atoms), abs=1e-4)
    assert relaxer.fingerprint["functional"] == "7net-0"
