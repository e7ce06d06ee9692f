"""What the guide is asked to relax, and how much of that a round can afford."""

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from aiida_csplattice.dataset.records import Record, Start
from aiida_csplattice.lattice.composition.window import CompositionWindow
from aiida_csplattice.lattice.ordering import Ordering, element_counts
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.selection.space import mixing_species, random_orderings, small_orderings
from aiida_csplattice.settings.round import LoopSettings

_FIRST_PER_SPECIES = 15  # orderings for each mixing species, which the guide's own expansion is first fitted to
_SHORTLIST = 60  # orderings that the guide relaxes between two fits
_SHORTLISTS = 3  # in a round at most
_USELESS = 0.05  # the weight below which a guide relaxes only what is chosen, which lets it recover


def asked_of_guide(stored: Sequence[Record], under_way: Sequence[Start] = ()) -> set[Ordering]:
    """Return the orderings that the guide has been asked for or has reached, which it is never asked for again."""
    records = [record for record in stored if record.by_guide]
    asked = [item.start_ordering for item in [*records, *under_way] if item.by_guide]
    reached = [record.ordering for record in records]
    return {ordering for ordering in [*asked, *reached] if ordering}


def first_for_guide(lattice: Lattice, settings: LoopSettings) -> list[Ordering]:
    """Return the smallest orderings in the composition window, and random ones if those are too few."""
    window = CompositionWindow.parse(settings.composition, lattice)
    wanted = _FIRST_PER_SPECIES * mixing_species(lattice)
    small, _ = small_orderings(lattice, max_atoms=settings.max_atoms)
    inside = window.admits(element_counts(lattice, small), settings.max_atoms)
    found = [ordering for ordering, kept in zip(small, inside, strict=True) if kept]
    if len(found) < wanted:
        rng = np.random.default_rng(settings.seed)
        found += random_orderings(lattice, window, rng, max_atoms=settings.max_atoms, tries=wanted)
    return list(dict.fromkeys(found))[:wanted]


def shortlist_allowance(settings: LoopSettings, stored: Sequence[Record]) -> int:
    """Return how many orderings the guide may relax next, given what it has done since the relaxer's last start."""
    relaxed = [record for record in stored if record.is_relaxation or record.is_guide_relaxation]
    newest_first = sorted(relaxed, key=lambda record: -(record.number or 0))
    this_round = list(takewhile(lambda record: record.by_guide, newest_first))

    full_lists, in_short_list = divmod(sum(record.purpose == "shortlist" for record in this_round), _SHORTLIST)
    if in_short_list or full_lists >= _SHORTLISTS:  # a list that was not full held all that was worth relaxing
        return 0

    minutes_left = settings.guide_minutes - 60 * sum(record.core_hours for record in this_round)
    latest_minutes = [60 * record.core_hours for record in newest_first if record.by_guide][:_SHORTLIST]
    minutes_each = float(np.mean(latest_minutes)) if latest_minutes else 0.0
    if minutes_left <= 0:
        return 0
    return _SHORTLIST if minutes_left >= _SHORTLIST * minutes_each else int(minutes_left / minutes_each)


def shortlist_size(potential: Potential, allowance: int | None) -> int:
    """Return how long the next shortlist may be. A guide that the fit finds useless gets none."""
    worth = potential.quality.guide
    is_useful = worth is None or worth.weight > _USELESS
    return (allowance or 0) if is_useful else 0
