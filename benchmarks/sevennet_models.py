"""Formation energies of a few ordered bcc alloys from SevenNet's models, relaxed as in a campaign.

python benchmarks/sevennet_models.py 7net-mf-0 7net-l3i5 7net-0
"""

import sys
import time

from ase import Atoms
from ase.build import bulk

from aiida_csplattice.dataset.records import Start
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.relax.in_memory import InMemoryRelaxer

ELEMENTS = ("Cr", "Mo", "Nb", "Ta", "W")


def stacked_along_111(symbols: str, a: float) -> Atoms:
    """Return B32 or D03: four bcc sites on the diagonal of an fcc cell."""
    sites = [(i / 4,) * 3 for i in range(4)]
    return Atoms(symbols, scaled_positions=sites, cell=bulk("X", "fcc", a=2 * a).cell, pbc=True)


ALLOYS = {
    "B2 MoTa": bulk("MoTa", "cesiumchloride", a=3.23),
    "B32 NbW": stacked_along_111("Nb2W2", 3.24),
    "D03 NbW3": stacked_along_111("NbW3", 3.21),
    "B2 CrW": bulk("CrW", "cesiumchloride", a=3.03),
}


def formation_energies(model: str) -> dict[str, float]:
    """Return each alloy's formation energy in meV/atom."""
    relaxer = InMemoryRelaxer(f"sevennet:{model}", named_lattice("bcc", ELEMENTS, a=3.2))

    def per_atom(atoms: Atoms) -> float:
        return relaxer.relax(Start.from_atoms(atoms, purpose="search")).per_atom

    pure = {element: per_atom(bulk(element)) for element in ELEMENTS}
    mixtures = {name: sum(pure[symbol] for symbol in atoms.symbols) / len(atoms) for name, atoms in ALLOYS.items()}
    return {name: 1000 * (per_atom(atoms) - mixtures[name]) for name, atoms in ALLOYS.items()}


if __name__ == "__main__":
    for model in sys.argv[1:]:
        began = time.process_time()
        energies = ", ".join(f"{name} {energy:.0f}" for name, energy in formation_energies(model).items())
        print(f"{model}: {energies} meV/atom, in {time.process_time() - began:.0f} CPU seconds")
