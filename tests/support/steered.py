"""EMT, steered through files in a folder. It imports little, since every job loads it."""

import time
from pathlib import Path

from ase.calculators.emt import EMT


class Steered(EMT):
    """Appends each start to `log`. Fails on the formulas in `fail`, and stalls on those in `hold` while they are there.

    A file that holds `mixed` stands for every formula with two elements. `shift` is added for each atom of Au.
    """

    def __init__(self, folder, shift=0.0):
        super().__init__()
        self.folder, self.shift, self.fresh = Path(folder), shift, True

    def reset(self):
        super().reset()
        self.fresh = True

    def calculate(self, atoms, *args, **kwargs):
        formula = atoms.get_chemical_formula()
        if self.fresh:
            self.fresh = False
            with (self.folder / "log").open("a") as log:
                print(formula, atoms.cell.array.round(3).tolist(), atoms.positions.round(3).tolist(), file=log)
            for _ in range(6000):
                if not self._listed("hold", atoms):
                    break
                (self.folder / "holding").touch()
                time.sleep(0.1)
        if self._listed("fail", atoms):
            raise RuntimeError(f"told to fail on {formula}")
        super().calculate(atoms, *args, **kwargs)
        self.results["energy"] += self.shift * atoms.symbols.count("Au")

    def _listed(self, name, atoms):
        try:
            words = (self.folder / name).read_text().split()
        except FileNotFoundError:
            return False
        return atoms.get_chemical_formula() in words or ("mixed" in words and len(set(atoms.numbers)) > 1)


def steered(folder, **arguments):
    """The relaxer settings for `Steered`."""
    tests = str(Path(__file__).parents[1])
    return {
        "name": "ase:support.steered:Steered",
        "arguments": {"folder": str(folder), **arguments},
        "python_path": [tests],
    }


def started(folder):
    """One line for each relaxation that `Steered` began."""
    log = Path(folder) / "log"
    return log.read_text().splitlines() if log.exists() else []
