"""The real DFT energies of Nb-W in the examples, and the page that reports them."""

import json

from ase.io import read

from support.manual import EXAMPLES, Page, call

RELAXED = EXAMPLES / "nb-w-dft/relaxed.extxyz"


def test_the_page_gives_the_formation_energies_of_the_file():
    text = Page("benchmarks/nb-w.md").text.replace("−", "-")
    stable = json.loads(call("csplattice", "hull", RELAXED, "--json"))["stable"]
    assert [row["reduced_formula"] for row in stable] == ["Nb", "NbW", "NbW2", "NbW3", "NbW5", "NbW7", "W"]
    for row in stable[1:-1]:
        assert f"| {row['formation_energy_meV']:.1f} | 0 |" in text


def test_every_energy_has_the_same_settings_of_pw_x():
    (scale,) = {json.dumps(atoms.info["energy_scale"], default=str) for atoms in read(RELAXED, ":")}
    assert "espresso" in scale
