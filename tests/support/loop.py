"""Helpers around the loop in memory."""

from dataclasses import replace

import numpy as np

from aiida_csplattice.dataset.history import hull_of
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.lattice.ordering import element_counts
from aiida_csplattice.loop.memory import Loop
from aiida_csplattice.protocols import merge, preset
from aiida_csplattice.selection.settings import SelectionSettings
from aiida_csplattice.settings.round import LoopSettings


def settings_for(protocol="balanced", **overrides):
    return SelectionSettings.parse(merge(preset("selection", protocol), overrides))


def observe(lattice, ordering, energy, /, **changes):
    """The record of an ordering that stayed as it was, or failed if the energy of its cell is None."""
    counts = {e: n for e, n in zip(lattice.elements, element_counts(lattice, [ordering])[0].tolist(), strict=True) if n}
    key = None if energy is None else ordering.key
    return replace(Record(counts=counts, purpose="search", start_key=ordering.key, key=key, energy=energy), **changes)


def imported(lattice, ordering, energy, /, **changes):
    """The record of an energy that a user gave."""
    return observe(lattice, ordering, energy, **{"purpose": "data", "start_key": None} | changes)


def replay(energy_of):
    """A relaxer under which each ordering stays as it is. `energy_of` gives its cell's energy, or None."""

    def relax(start):
        energy = energy_of(start.start_ordering)
        return start.ended(failure="no energy") if energy is None else start.ended(energy=energy, key=start.start_key)

    return relax


def relaxer(potential):
    """A relaxer whose energies are a potential's."""
    return replay(lambda ordering: float(potential.energies([ordering])[0]))


def campaign(lattice, relax, *, space, data=(), guide=None, **options):
    """A finished loop. `space` has max_atoms and perhaps a composition; options are the loop's or its selection's."""
    selection = {key: options.pop(key) for key in list(options) if key in SelectionSettings.model_fields}
    settings = LoopSettings.parse({**space, "threads": 1, "ground_states": False, "selection": selection, **options})
    loop = Loop(lattice, relax, settings, guide, list(data))
    for _ in loop.rounds():
        pass
    return loop


def true_depth(lattice, history, truth):
    """How far the hull `truth` is below the hull of the history at the worst composition, in eV/atom."""
    known = hull_of(history, lattice.elements)[1]
    depths = -known.above(truth.compositions[truth.vertices], truth.energies[truth.vertices])
    return float(np.max(np.nan_to_num(depths, nan=np.inf), initial=0.0))
