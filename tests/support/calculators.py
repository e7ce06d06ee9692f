"""ASE calculators that misbehave on purpose. Each is EMT until it meets silver."""

import os
import signal
import time

import numpy as np
from ase.calculators.emt import EMT


class Faulty(EMT):
    """Fails in the way that `fault` names on any cell that holds Ag."""

    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    def calculate(self, atoms, *args, **kwargs):
        super().calculate(atoms, *args, **kwargs)
        if "Ag" in atoms.symbols:
            getattr(self, f"_{self.fault}")()

    def _raises(self):
        raise RuntimeError("no silver\nplease")

    def _exits(self):
        raise SystemExit(3)

    def _dies(self):
        os.kill(os.getpid(), signal.SIGKILL)

    def _hangs(self):
        time.sleep(600)

    def _nan(self):
        self.results["energy"] = np.nan

    def _collapses(self):
        self.results["energy"] = self.atoms.cell.volume
        self.results["stress"] = np.array([1.0, 1, 1, 0, 0, 0])

    def _wanders(self):
        self.results["stress"] = np.array([0.01, 0.01, 0.01, 0, 0, 0]) * (1 if self.atoms.cell.volume > 15 else -1)


class TwoSpinStates(EMT):
    """Nickel keeps a starting moment above 1, which changes its energy by `gain` eV, and loses a smaller one.

    With no gain, the magnetic state fails.
    """

    implemented_properties = (*EMT.implemented_properties, "magmoms")

    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def calculate(self, atoms, *args, **kwargs):
        super().calculate(atoms, *args, **kwargs)
        high = np.abs(atoms.get_initial_magnetic_moments()) > 1
        if high.any() and self.gain is None:
            raise RuntimeError("the moments do not settle")
        self.results["magmoms"] = np.where(high, 0.6, 0.0)
        self.results["energy"] += (self.gain or 0) * high.sum()


class ReportsThreads(EMT):
    """Shifts the energy by 100 eV for each thread that OpenMP may use."""

    def calculate(self, atoms, *args, **kwargs):
        super().calculate(atoms, *args, **kwargs)
        self.results["energy"] += 100 * int(os.environ["OMP_NUM_THREADS"])


def broken():
    raise OSError("the weights are missing")
