"""Run the paper's systems with SevenNet, under `paper` and the default protocol, and set the results side by side.

python benchmarks/paper_systems.py FOLDER [--systems nb-w mo-ta-w nb-mo-ta-w] [--protocols paper balanced]

A campaign whose results are in FOLDER already is not run again.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase.formula import Formula

from aiida_csplattice.hull.lower import Hull

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# The stable phases that the paper names, with its formation energies in meV/atom where it gives one.
PHASES = {
    "nb-w": dict.fromkeys(["NbW", "Nb3W4", "NbW2", "Nb3W7", "NbW3", "NbW4", "NbW5", "NbW8"]),
    "mo-ta-w": {"MoTa": -187, "Mo3Ta3W": -178, "MoTaW": -145, "MoTaW2": -114, "MoTaW5": -69}
    | dict.fromkeys(["MoTa2W2", "Mo5Ta", "Mo6Ta", "TaW8"]),
    "nb-mo-ta-w": {"NbMo2Ta2W2": -145, "NbMoTaW6": -78, "NbMo2TaW18": None, "NbMoTa2W18": None},
}


def run(folder: Path, system: str, protocol: str) -> tuple[dict, Hull]:
    """Return a campaign's final status and its hull."""
    out = folder / f"{system}-{protocol}"
    if not (out / "status.json").exists():
        out.mkdir(parents=True, exist_ok=True)
        words = [
            "run",
            str(EXAMPLES / f"{system}.yaml"),
            f"--protocol={protocol}",
            f"--out={out}",
            "--max-jobs=1",
            "--json",
        ]
        command = [str(Path(sys.executable).with_name("csplattice")), *words]
        environment = {**os.environ, "AIIDA_PATH": str(out)}
        (out / "status.json").write_bytes(subprocess.check_output(command, env=environment))
    status, frames = json.loads((out / "status.json").read_text()), ase.io.read(out / "relaxed.extxyz", ":")
    counts = [[atoms.symbols.count(element) for element in status["elements"]] for atoms in frames]
    return status, Hull.from_cells(counts, [atoms.get_potential_energy() for atoms in frames])


def at_composition(hull: Hull, elements: list[str], formula: str) -> str:
    """The hull's formation energy at a composition, in bold if a stable phase has just that composition."""
    counts = np.array([Formula(formula).count().get(element, 0) for element in elements])
    x = counts / counts.sum()
    text = f"{1000 * hull.formation(x, hull.energy_at(x))[0]:.0f}"
    return f"**{text}**" if np.isclose(hull.decompose(x)[1].max(), 1) else text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--systems", nargs="+", choices=list(PHASES), default=list(PHASES))
    parser.add_argument("--protocols", nargs="+", default=["paper", "balanced"])
    arguments = parser.parse_args()
    for system in arguments.systems:
        runs = {protocol: run(arguments.folder.resolve(), system, protocol) for protocol in arguments.protocols}
        everything = np.vstack([hull.compositions[hull.vertices] for _, hull in runs.values()])
        first = next(iter(runs.values()))[1].energy_at(everything)
        print(f"\n{system}\n| Protocol | Relaxations | End | RMSE: training, CV | Stable | Lower: most, mean, least |")
        for protocol, (status, hull) in runs.items():
            lower = 1000 * (first - hull.energy_at(everything))
            errors = f"{status['train_rmse_meV']:.1f}, {status['cv_rmse_meV']:.1f}"
            cells = [protocol, status["relaxations"], status["stop_reason"], errors, len(hull.vertices)]
            print("|", " | ".join(map(str, cells)), f"| {lower.max():.1f}, {lower.mean():.1f}, {lower.min():.1f} |")
        print(f"| Phase | The paper | {' | '.join(runs)} |")
        for formula, published in PHASES[system].items():
            ours = [at_composition(hull, status["elements"], formula) for status, hull in runs.values()]
            print(f"| {formula} | {published or ''} | {' | '.join(ours)} |")


if __name__ == "__main__":
    main()
