"""The settings of the loop, and of one of its rounds."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, PositiveInt, field_validator, model_validator

from aiida_csplattice import protocols
from aiida_csplattice.lattice.composition.window import as_text
from aiida_csplattice.lattice.mapping import MappingLimits
from aiida_csplattice.potentials.settings import FitSettings
from aiida_csplattice.selection.settings import SelectionSettings
from aiida_csplattice.settings_model import SettingsModel

MAX_CAMPAIGN_ATOMS = 1000  # of which `campaign_region` allows 128 on sites with a choice


def _protocols_max_atoms(values: Mapping[str, Any]) -> int:
    """It stays a default, unlike the protocol's other values, since a surface reads it in another way."""
    return int(protocols.preset("campaign", values["protocol"])["max_atoms"])


class MethodSettings(SettingsModel):
    """How to fit, search and select. What is left out comes from the protocol."""

    protocol: str = protocols.DEFAULT
    max_atoms: int = Field(default_factory=_protocols_max_atoms, ge=1, le=MAX_CAMPAIGN_ATOMS)
    composition: str | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    threads: PositiveInt | None = None
    recompute_suspects: bool = True
    fit: FitSettings
    selection: SelectionSettings

    @model_validator(mode="before")
    @classmethod
    def _apply_protocol(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        given = {key: value for key, value in values.items() if value is not None or key not in cls.model_fields}
        protocol = given["protocol"] = str(given.get("protocol", protocols.DEFAULT)).strip().lower()
        presets = {
            key: value for key, value in protocols.preset("campaign", protocol).items() if key in cls.model_fields
        }
        del presets["max_atoms"]
        return protocols.merge(
            presets | {part: protocols.preset(part, protocol) for part in ("fit", "selection")}, given
        )

    @field_validator("composition", mode="before")
    @classmethod
    def _read_composition(cls, value: Any) -> str | None:
        return None if value is None else as_text(value)

    @property
    def has_default_size(self) -> bool:
        """Whether `max_atoms` is the protocol's, and not the user's or that of a stored campaign."""
        return "max_atoms" not in self.model_fields_set


class LoopSettings(MethodSettings):
    """The settings that decide what is relaxed, in the library as in a WorkChain."""

    budget: NonNegativeInt | None = None
    batch: PositiveInt | None = None
    disordered: Annotated[int, Field(ge=0, le=1000)] = 0
    guide_minutes: Annotated[float, Field(ge=0)] = 30.0  # of one core, in each round
    check_data: bool = False
    ground_states: bool = True
    mapping: MappingLimits = Field(default_factory=MappingLimits)

    @property
    def relaxes_competitors(self) -> bool:
        """Whether the elements' ground states on other lattices are relaxed."""
        return self.ground_states


class RoundSettings(MethodSettings):
    """What one round's calculation functions are told."""

    round: NonNegativeInt = 1
    count: NonNegativeInt = 8  # candidates to choose
    first_number: NonNegativeInt = 0  # the number that the first of them gets in the campaign
    running: tuple[str, ...] = ()  # keys of the orderings that are being relaxed
    room: NonNegativeInt | None = None  # relaxations left in the budget
    disordered: NonNegativeInt = 0  # disordered cells that are still to be chosen
    screen: NonNegativeInt | None = None  # orderings that the guide may relax before the next choice; None without one
