"""Ordered and quasirandom cells, beside the program `supercell` and beside icet.

python benchmarks/cells.py speed --supercell PROGRAM
python benchmarks/cells.py examples --supercell PROGRAM --examples FOLDER
python benchmarks/cells.py sqs
python benchmarks/cells.py shapes

`supercell` and its folder data/examples are at https://github.com/orex/supercell. The last two need the icet extra.
"""

import argparse
import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from aiida_csplattice.api import InputError, make_lattice, order, sqs

LISCO2 = Path(__file__).parents[1] / "examples" / "LiScO2.cif"
#: `supercell` merges every ordering into its class, which is quick only for about this many.
MOST_MERGED = 200_000_000


def measured(*words: Any) -> tuple[float, float]:
    """Run a program in a new folder, and return its CPU seconds and its peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen(list(map(str, words)), cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def speed(arguments: argparse.Namespace) -> None:
    """Both whole commands list and write the ten lowest Coulomb energies of LiScO2 in 2x2x2 cells."""
    ours = ["csplattice", "order", LISCO2, "--supercell", "2x2x2", "--threads", 1, "-o", "cell.cif"]
    measured(*ours)  # the first run compiles
    runs = [measured(*ours) for _ in range(3)]
    seconds, memory = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
    charges = ["-p", "Li*:c=1", "-p", "Sc*:c=3", "-p", "O*:c=-2"]
    theirs = measured(arguments.supercell, "-i", LISCO2, "-s", "2x2x2", "-m", "-q", "-n", "l10", *charges, "-o", "cell")
    print(f"order: {seconds:.1f} s, {memory:.0f} MB; supercell: {theirs[0]:.1f} s, {theirs[1]:.0f} MB")
    print(f"ratio {theirs[0] / seconds:.1f}")


def examples(arguments: argparse.Namespace) -> None:
    """The counts of each example in two cells. Sites exclude each other only in `order`, so that is turned off."""
    for path in sorted(arguments.examples.glob("*/*.cif")):
        for size in ("1x1x1", "1x1x2"):
            try:
                cells = order(path, size, keep=0, min_distance=0)
                ours, merges = [cells.orderings, cells.distinct], cells.orderings <= MOST_MERGED
            except InputError as error:
                ours, merges = [str(error)], True
            if merges:
                words = [arguments.supercell, "-d", "-m", "-i", path, "-s", size]
                run = subprocess.run(words, capture_output=True, text=True, check=False)
                found = re.findall(r"(?:total number of combinations is|after merge:) (\d+)", run.stdout)
                theirs = list(map(int, found)) or run.stderr.strip().splitlines()[:1]
                print(path.name, size, ours, "the same" if theirs == ours else f"supercell: {theirs}", flush=True)
            else:
                print(path.name, size, ours, "too many to compare", flush=True)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def quasirandom(_: argparse.Namespace) -> None:
    """Both programs get one cell and the same clusters, and icet's cluster vectors score both."""
    from icet import ClusterSpace
    from icet.input_output.logging_tools import set_log_config
    from icet.tools.structure_generation import _get_sqs_cluster_vector, generate_sqs_from_supercells
    from mchammer.calculators import compare_cluster_vectors

    set_log_config(level="ERROR")
    sqs("fcc:4", "AuCu", 4)  # compiles
    cases: list[tuple[str, Atoms, tuple[int, int, int], dict[str, list[str]], list[float]]] = [
        ("CoCrFeMnNi", bulk("Ni", a=3.6, cubic=True), (3, 3, 5), {"Ni": ["Co", "Cr", "Fe", "Mn", "Ni"]}, [5.2, 2.6]),
        ("CoCrFeMnNi", bulk("Ni", a=3.6, cubic=True), (2, 5, 5), {"Ni": ["Co", "Cr", "Fe", "Mn", "Ni"]}, [5.2, 2.6]),
        (
            "TiZrCN",
            bulk("TiC", "rocksalt", a=4.4, cubic=True),
            (2, 2, 2),
            {"Ti": ["Ti", "Zr"], "C": ["C", "N"]},
            [5.5, 3.2],
        ),
    ]
    for composition, unit, multiples, species, cutoffs in cases:
        space = ClusterSpace(unit, cutoffs, [species[symbol] for symbol in unit.symbols])
        shares = {
            sublattice.symbol: dict.fromkeys(sublattice.chemical_symbols, 1 / len(sublattice.chemical_symbols))
            for sublattice in space.get_sublattices(unit)
        }
        target = _get_sqs_cluster_vector(space, shares)
        lattice = make_lattice(unit, species=species)
        found = {
            f"seed {seed}": timed(sqs, lattice, composition, supercell=multiples, cutoffs=cutoffs, seed=seed, threads=1)
            for seed in range(3)
        }
        cells = [unit.repeat(multiples)]
        for steps in (3_000, 30_000):  # its default, and ten times that
            found[f"icet, {steps} steps"] = timed(
                generate_sqs_from_supercells, space, cells, shares, n_steps=steps, random_seed=0
            )
        for name, (result, seconds) in found.items():
            vector = space.get_cluster_vector(getattr(result, "structure", result))
            distances = np.abs(vector - target)
            misses = [
                o["radius"] for o, d in zip(space.as_list, distances, strict=True) if o["order"] == 2 and d > 1e-5
            ]
            radii = {o["radius"] for o in space.as_list if o["order"] == 2}
            exact_shells = sum(radius < min(misses, default=np.inf) for radius in radii)
            score = compare_cluster_vectors(vector, target, space.as_list)
            print(
                f"{composition} {multiples}, {name}: sum {distances.sum():.3f}, {exact_shells} exact shells,", end=" "
            )
            print(f"icet's objective {score:.3f}, {seconds:.1f} s", flush=True)


def shapes(_: argparse.Namespace) -> None:
    """Both programs choose the shape of a cell of 16 atoms, with their default effort."""
    from icet import ClusterSpace
    from icet.input_output.logging_tools import set_log_config
    from icet.tools.structure_generation import _get_sqs_cluster_vector, generate_sqs
    from mchammer.calculators import compare_cluster_vectors

    set_log_config(level="ERROR")
    sqs("fcc:4", "AuCu", 4, effort=0.01)  # compiles
    cutoffs, shares = [8.0, 4.1], {"Au": 0.5, "Cu": 0.5}
    space = ClusterSpace(bulk("Au", a=4.0), cutoffs, list(shares))
    target = _get_sqs_cluster_vector(space, {"A": shares})
    ours, seconds = timed(sqs, "fcc:4", "AuCu", 16, cutoffs=cutoffs, threads=1)
    theirs = timed(generate_sqs, space, 16, shares, include_smaller_cells=False, random_seed=0)
    for name, (structure, spent) in {"sqs": (ours.structure, seconds), "icet": theirs}.items():
        score = compare_cluster_vectors(space.get_cluster_vector(structure), target, space.as_list)
        print(f"{name}: icet's objective {score:.3f}, {spent:.1f} s")


if __name__ == "__main__":
    parts = {"speed": speed, "examples": examples, "sqs": quasirandom, "shapes": shapes}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--supercell", type=lambda name: Path(name).resolve(), help="The program.")
    parser.add_argument("--examples", type=Path, help="Its folder data/examples.")
    given = parser.parse_args()
    parts[given.part](given)
