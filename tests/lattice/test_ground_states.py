"""The elements' known structures."""

from ase.data import chemical_symbols

from aiida_csplattice.lattice.ground_states import known_structure, other_ground_states, pure_elements
from aiida_csplattice.lattice.named import named_lattice
from support.lattices import LATTICES


def test_every_known_structure_can_be_built():
    for element in chemical_symbols[1:]:
        built = other_ground_states(named_lattice("sc", [element]))
        assert (element in built) == (known_structure(element) not in (None, "sc"))
    assert [known_structure(element) for element in ("Mn", "Se", "Sn", "Te")] == [None, None, "bct", None]


def test_only_elements_that_fill_the_lattice_alone_and_prefer_another_are_built():
    assert other_ground_states(LATTICES["fcc"]) == {}
    assert pure_elements(LATTICES["carbide"]) == ["Nb", "Ti"]
    built = other_ground_states(LATTICES["carbide"])
    assert {element: name for element, (name, _) in built.items()} == {"Nb": "bcc", "Ti": "hcp"}
