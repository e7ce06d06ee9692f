"""A calculator that takes no time, so that a campaign's own costs can be measured. It is no model of any alloy."""

import zlib
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator


class Instant(Calculator):
    """No forces, and a mixing energy with noise that depends on the cell."""

    implemented_properties: ClassVar[list[str]] = ["energy", "free_energy", "forces", "stress"]

    def calculate(self, atoms: Atoms, properties: Sequence[str] = (), system_changes: Any = ()) -> None:
        super().calculate(atoms)
        mixing = 1 - ((np.bincount(atoms.numbers) / len(atoms)) ** 2).sum()
        noise = np.random.default_rng(zlib.crc32(atoms.positions.round(3).tobytes())).normal(0, 0.02)
        energy = len(atoms) * (-5 + mixing * (noise - 0.2))
        self.results = {"energy": energy, "free_energy": energy}
        self.results |= {"forces": np.zeros((len(atoms), 3)), "stress": np.zeros(6)}
