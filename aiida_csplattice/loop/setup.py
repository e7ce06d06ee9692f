"""What a campaign settles before its first relaxation, in the library as in a WorkChain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from aiida_csplattice.dataset.records import Purpose, Record, Start
from aiida_csplattice.io.lattices.load import ChargeSpec, Spec, campaign_lattice, has_scale
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.budget import too_small
from aiida_csplattice.loop.first import zero_points
from aiida_csplattice.settings.round import LoopSettings

Settings = TypeVar("Settings", bound=LoopSettings)


@dataclass(frozen=True)
class SearchSpace(Generic[Settings]):
    """A campaign's lattice, and its settings with the `max_atoms` that the lattice and the composition need.

    The lattice constant is `estimated` if the user gave none. It is then set from the relaxed end members.
    """

    lattice: Lattice
    settings: Settings
    estimated: bool


def search_space(
    spec: Spec, elements: Sequence[str] | None, charges: ChargeSpec, settings: Settings
) -> SearchSpace[Settings]:
    """Load a campaign's lattice and check the settings against it."""
    lattice, max_atoms = campaign_lattice(
        spec,
        elements,
        charges=charges,
        composition=settings.composition,
        max_atoms=settings.max_atoms,
        is_default=settings.has_default_size,
    )
    return SearchSpace(lattice, settings.model_copy(update={"max_atoms": max_atoms}), not has_scale(spec))


def check_budget(lattice: Lattice, stored: Sequence[Record], settings: LoopSettings) -> None:
    """Refuse a budget that cannot pay for the end members and the checks of the data."""
    needed = [start for start in zero_points(lattice, stored, settings) if start.purpose != "competitor"]
    if settings.budget is not None and settings.budget < len(needed):
        raise too_small(settings.budget, needed)


def given_starts(items: Sequence[Record | Start], purpose: Purpose) -> list[Start]:
    """Return the starts of structures that the user gave: references, or unfinished runs among the data."""
    return [Start.from_atoms(item.crystal, purpose=purpose, origin=item.origin) for item in items]
