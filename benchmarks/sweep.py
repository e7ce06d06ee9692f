"""Check the sweep against the known hulls, and time it against icet.

python benchmarks/sweep.py [exact] [speed] [real] [threads] [low-rank] [wide] [constrained]

It needs CSPLATTICE_DATA, and the icet extra.
"""

import os
import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np
from ase.io import read
from scipy.linalg.blas import sgemm
from search_alloys import DATA, EXACT_TO, alloy, icet_rate, misses, timed
from threadpoolctl import threadpool_limits

from aiida_csplattice.api import FitSettings, fit, load_training
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.supercells import distinct_supercells, supercell_permutations
from aiida_csplattice.search.sweep import layout, walk
from aiida_csplattice.search.sweep.buckets import ROWS


def distinct_count(lattice: Lattice, max_cells: int) -> float:
    """The orderings of a lattice with one site, by Burnside's lemma. Repeats of smaller cells add under 0.1%."""
    total = 0.0
    for ncells in range(1, max_cells + 1):
        for hnf in distinct_supercells(lattice, ncells):
            group = supercell_permutations(lattice, hnf)
            least = np.tile(np.arange(ncells), (len(group), 1))
            for _ in range(ncells):
                least = np.minimum(least, np.take_along_axis(least, group, axis=1))
            total += np.mean(float(len(lattice.elements)) ** (least == np.arange(ncells)).sum(axis=1))
    return total


def peak_additions() -> float:
    """Single-precision additions that the core can do in a second: a matrix product does one for each multiply-add."""
    matrix, rates = np.ones((1024, 1024), dtype=np.float32, order="F"), []
    with threadpool_limits(1):
        for _ in range(10):
            began = time.process_time()
            sgemm(1.0, matrix, matrix)
            rates.append(1024**3 / (time.process_time() - began))
    return max(rates)


@contextmanager
def counted() -> Iterator[dict[str, float]]:
    """Count the walk's CPU time and, roughly, its additions and comparisons of energies."""
    totals, real_walk = dict.fromkeys(["seconds", "operations", "evaluated"], 0.0), walk.walk

    def counted_walk(shape: layout.Shape, cell: walk.Supercell, *arguments: Any) -> bool:
        before, began = arguments[-1].copy(), time.thread_time()
        done = real_walk(shape, cell, *arguments)
        totals["seconds"] += time.thread_time() - began
        tally = arguments[-1] - before
        buckets, row, chains = cell.buckets, len(shape.tail_labels), len(cell.chains.bases)
        widths = np.diff(buckets.offsets)
        summing = np.diff(buckets.bounds[:ROWS, -2:]).ravel() @ widths
        bounding = 0 if chains else 3 * widths[-1]
        each_entry = 4 + len(buckets.sites) - buckets.bounds[ROWS, 0] + chains
        totals["operations"] += tally[walk.NODES] * (summing + bounding) + tally[walk.ROWS_READ] * row * each_entry
        totals["evaluated"] += tally[walk.ROWS_READ] * row
        return done

    with patch.object(walk, "walk", counted_walk):
        yield totals


def cold_sweep(model: str, max_atoms: int, threads: int = 1) -> tuple[float, float]:
    """The wall and CPU seconds of a four-element sweep that finds no tables left from an earlier one."""
    layout.arrange.cache_clear()
    layout.build_layout.cache_clear()
    found, seconds = timed(alloy("quaternary", model), method="sweep", max_atoms=max_atoms, threads=threads)
    return found.seconds, seconds


def exact() -> None:
    for name, size in EXACT_TO.items():
        found, seconds = timed(alloy(name), method="sweep", max_atoms=size)
        gaps = np.abs(misses(name, found, f"exact_{size}"))
        print(f"{name} to {size} atoms: {len(gaps)} points, within {gaps.max():.5f} meV/atom, {seconds:.2f} s")


def speed(model: str = "ce", max_atoms: int = 16) -> None:
    potential, cores = alloy("quaternary", model), os.sched_getaffinity(0)
    cold_sweep(model, 2)
    os.sched_setaffinity(0, {min(cores)})
    peer, peak, count = icet_rate(alloy("quaternary")), peak_additions(), distinct_count(potential.lattice, max_atoms)
    with counted() as totals:
        wall, seconds = cold_sweep(model, max_atoms)
    os.sched_setaffinity(0, cores)
    rate = totals["operations"] / totals["seconds"]
    print(f"{model} to {max_atoms} atoms: {count:.3g} orderings in {seconds:.2f} s ({wall:.2f} s of wall time)")
    print(f"  {count / seconds:.3g} a second; icet {peer:,.0f} a second; ratio {count / seconds / peer:,.0f}")
    print(f"  walk: {totals['seconds']:.2f} s, {totals['evaluated']:.3g} labellings evaluated")
    print(f"  {rate:.3g} operations a second, {rate / peak:.0%} of the core's {peak:.3g}")
    print(f"  peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def real() -> None:
    """The default fits to DFT energies of Nb-Mo-Ta-W's six binaries and of Ag-Au-Cu, swept to 16 atoms."""
    for pattern, lattice in (("bcc_*_ideal.extxyz", "bcc:3.2"), ("fcc_Ag-Au-Cu_ideal.extxyz", "fcc:4.0")):
        data = load_training(sorted((DATA / "dft").glob(pattern)), lattice)
        potential = fit(data.lattice, data.orderings, data.energies)
        print(f"{'-'.join(data.lattice.elements)}, {len(data.orderings)} energies: {potential.description}", flush=True)
        count = distinct_count(data.lattice, 16)
        for window in (0, 5):
            layout.arrange.cache_clear()
            layout.build_layout.cache_clear()
            with counted() as totals:
                found, seconds = timed(potential, method="sweep", max_atoms=16, window_meV=window)
            print(
                f"  window {window} meV/atom: {count:.3g} orderings in {seconds:.1f} s; {totals['evaluated']:.3g} "
                f"labellings evaluated; {len(found)} kept",
                flush=True,
            )


def wide() -> None:
    """Au-Cu to 24 atoms, with triplets and with quintuplets."""
    frames = [atoms for atoms in read(DATA / "dft/fcc_Ag-Au-Cu_ideal.extxyz", ":") if "Ag" not in atoms.symbols]
    data = load_training(frames, "fcc:4.0")
    for cutoffs in ((8.1, 5.0), (8.1, 5.0, 5.0, 4.1)):
        potential = fit(data.lattice, data.orderings, data.energies, FitSettings(cutoffs=cutoffs))
        seconds = min(timed(potential, method="sweep", max_atoms=24)[1] for _ in range(3))
        print(f"Au-Cu, cutoffs {cutoffs}: {seconds:.2f} s")
    print(f"  peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def constrained() -> None:
    """The quaternary to 16 atoms, freely and under a linear constraint."""
    first, second = alloy("quaternary").lattice.elements[:2]
    for composition in (None, f"{first}=2*{second}"):
        seconds = timed(alloy("quaternary"), method="sweep", max_atoms=16, composition=composition)[1]
        print(f"{composition}: {seconds:.2f} s")


def threads() -> None:
    """Two separate sweeps at once show what the machine's two cores give when nothing is shared."""
    for model, max_atoms, repeats in [("ce", 16, 15), ("ce", 18, 3), ("lrp", 14, 3)]:
        cold_sweep(model, 2)
        with get_context("fork").Pool(2) as pool:
            walls = [
                [cold_sweep(model, max_atoms, count)[0] for count in (1, 2)]
                + [max(pool.starmap(cold_sweep, [(model, max_atoms)] * 2, chunksize=1))[0]]
                for _ in range(repeats)
            ]
        for name, (one, two, both) in (("median", np.median(walls, axis=0)), ("best", np.min(walls, axis=0))):
            print(f"{model} to {max_atoms} atoms, {name} of {repeats}: {one:.2f} s on one thread, {two:.2f} s on two")
            print(f"  ratio {one / two:.2f}; for two separate sweeps, {2 * one / both:.2f}")


PARTS = {"exact": exact, "speed": speed, "threads": threads, "low-rank": lambda: speed("lrp", 14)}
PARTS |= {"real": real, "wide": wide, "constrained": constrained}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
