"""The energy that is taken from an output of pw.x."""

from pathlib import Path

import pytest
from ase.units import Ry

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.espresso import parse_pw_output

OUTPUT = (Path(__file__).parents[1] / "cases/espresso-output/runs/Mo/pw.out").read_text()


def smeared(smearing, term="     smearing contrib. (-TS)   =      -0.02000000 Ry\n"):
    header = f"     number of k points=    10  {smearing} smearing, width (Ry)=  0.0200\n"
    return OUTPUT.replace("!    total", header + "!    total").replace(
        "\n     convergence has", term + "convergence has"
    )


@pytest.mark.parametrize(
    ("smearing", "energy"),
    [("Gaussian", -276.99), ("Fermi-Dirac", -276.99), ("Marzari-Vanderbilt", -277), ("Methfessel-Paxton", -277)],
)
def test_the_energy_is_that_at_zero_smearing(smearing, energy):
    assert parse_pw_output(smeared(smearing))[0].info["energy"] == pytest.approx(energy * Ry, abs=1e-6)


def test_a_free_energy_is_not_taken_for_it():
    with pytest.raises(InputError, match="no smearing contribution"):
        parse_pw_output(smeared("Gaussian", term=""))
