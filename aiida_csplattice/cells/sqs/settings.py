"""What a quasirandom structure is asked for."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, field_validator

from aiida_csplattice.lattice.composition.window import as_text
from aiida_csplattice.settings_model import SettingsModel

MAX_SQS_ATOMS = 2_000
#: In nominal seconds. Ctrl-C is heeded only between runs, which then take five minutes each.
MAX_EFFORT = 3600
#: The most distant shell in which short-range order can be asked for.
MAX_SHELL = 20

#: A shell that counts from 1, two species, and their Warren-Cowley parameter.
Aim = tuple[Annotated[int, Field(ge=1, le=MAX_SHELL)], str, str, Annotated[float, Field(le=1)]]
Row = tuple[int, int, int]

_AIM = re.compile(r"(?:(\d+):)?([A-Z][a-z]?)-([A-Z][a-z]?)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)")


class SqsSettings(SettingsModel):
    """The size is given by `atoms`, or by a `supercell` in units of the lattice's primitive vectors.

    `cutoffs` are the longest edges in Å of the pairs, triplets and so on that are to match. `sro` is the short-range
    order to aim at, in place of the random alloy's. `effort` is in nominal seconds of one core.
    """

    composition: str | None = None
    atoms: Annotated[int | None, Field(ge=2, le=MAX_SQS_ATOMS)] = None
    supercell: tuple[Row, Row, Row] | None = None
    cutoffs: Annotated[tuple[Annotated[float, Field(ge=0)], ...], Field(min_length=1, max_length=4)] | None = None
    sro: tuple[Aim, ...] = ()
    effort: Annotated[float | None, Field(gt=0, le=MAX_EFFORT)] = None
    threads: Annotated[int | None, Field(ge=1)] = None
    seed: Annotated[int, Field(ge=0)] = 0

    @field_validator("composition", mode="before")
    @classmethod
    def _read_composition(cls, value: Any) -> str | None:
        return None if value is None else as_text(value)

    @field_validator("cutoffs", mode="before")
    @classmethod
    def _read_cutoffs(cls, value: Any) -> Any:
        if isinstance(value, str):
            return value.replace(",", " ").split()
        return [value] if isinstance(value, int | float) else value

    @field_validator("sro", mode="before")
    @classmethod
    def _read_aims(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            value = ",".join(f"{pair}={alpha}" for pair, alpha in value.items())
        if not isinstance(value, str):
            return value
        aims = []
        for part in re.split(r"[,;]", "".join(value.replace("−", "-").split())):
            if (match := _AIM.fullmatch(part)) is None:
                raise ValueError(f"Cannot read {part!r:.40}. Write SHELL:A-B=ALPHA, as in 1:Cu-Zn=-0.2,2:Cu-Zn=0.1.")
            aims.append((match[1] or 1, match[2], match[3], match[4]))
        return aims
