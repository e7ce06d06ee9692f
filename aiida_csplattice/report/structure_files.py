"""Phases as files for other programs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ase import Atoms

from aiida_csplattice.analysis.results import Results
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.io.dft.energy_keys import AFTER_RELAXATION
from aiida_csplattice.io.structures.write import write_atat
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import Lattice


def frames(
    results: Results, phases: Sequence[Record], *, starts: bool = False
) -> tuple[list[Atoms], list[float], list[dict[str, Any]]]:
    """Return relaxed structures, or with `starts` what they started from, with their energies and keys for a file.

    A starting structure carries the relaxed energy too, so that either file can train a potential.
    """
    scales = {campaign.uuid: json.dumps(campaign.fingerprint, sort_keys=True) for campaign in results.campaigns}
    # A phase that came from an earlier campaign is on the hull only because it has the scale of these.
    common = scales[results.campaigns[0].uuid] if results.campaigns else None
    crystals = [phase.start_atoms if starts and phase.start_atoms else phase.crystal for phase in phases]
    energies = [_energy(phase, atoms) for phase, atoms in zip(phases, crystals, strict=True)]
    info: list[dict[str, Any]] = [
        {"uuid": p.uuid, "parent_lattice": p.lattice, "energy_scale": scales.get(p.campaign, common)} for p in phases
    ]
    if starts:
        info = [values | {AFTER_RELAXATION: energy} for values, energy in zip(info, energies, strict=True)]
    return crystals, energies, info


def write_atat_run(folder: Path, lattice: Lattice, phases: Sequence[Record]) -> int:
    """Write a run folder for each phase that is an ordering of the lattice, and return how many there are."""
    pairs = [(phase, to_atoms(lattice, Ordering.from_key(phase.key))) for phase in phases if phase.key is not None]
    # ATAT counts the energy for the cell of str.out, so a relaxed cell of another size would mislead it.
    relaxed = [phase.atoms if phase.natoms == len(ideal) else None for phase, ideal in pairs]
    energies = [_energy(phase, ideal) for phase, ideal in pairs]
    write_atat(folder, lattice, [ideal for _, ideal in pairs], relaxed, energies)
    return len(pairs)


def _energy(phase: Record, atoms: Atoms) -> float:
    return (phase.energy or 0.0) * (len(atoms) / phase.natoms)
