"""What a cooling or a phase diagram is asked for."""

import math
from typing import Annotated, Any

from pydantic import Field, field_validator

from aiida_csplattice.lattice.composition.window import as_text
from aiida_csplattice.settings_model import SettingsModel

MAX_ATOMS = 200_000
MAX_TEMPERATURES = 500
_COLDEST, _HOTTEST = 0.1, 1e5  # K


def _words(value: Any, separators: str) -> list[Any]:
    if isinstance(value, str):
        return value.translate(dict.fromkeys(map(ord, separators), " ")).split()
    return list(value) if hasattr(value, "__iter__") else [value]


class _Common(SettingsModel):
    threads: Annotated[int | None, Field(ge=1)] = None
    seed: Annotated[int, Field(ge=0)] = 0

    @field_validator("composition", mode="before", check_fields=False)
    @classmethod
    def _read_composition(cls, value: Any) -> str:
        return as_text(value)


class _Sampling(_Common):
    temperatures: tuple[float, ...] | None = None  # K, hottest first
    atoms: Annotated[int | None, Field(ge=2, le=MAX_ATOMS)] = None
    sweeps: Annotated[int | None, Field(ge=2, le=10**9)] = None

    @field_validator("temperatures", mode="before")
    @classmethod
    def _read_temperatures(cls, value: Any) -> Any:
        if value is None:
            return None
        try:
            numbers = [float(word) for word in _words(value, ",:")]
            if isinstance(value, str) and ":" in value:
                first, last, step = numbers
                count = min(int(abs(first - last) / abs(step) + 1e-9) + 1, MAX_TEMPERATURES + 1) if first != last else 1
                numbers = [first + n * math.copysign(step, last - first) for n in range(count)]
        except (ValueError, TypeError, ArithmeticError):
            raise ValueError(f"Give HIGH:LOW:STEP in K, such as 1200:100:50, or a list, not {value!r:.80}.") from None
        numbers = [round(number, 6) for number in numbers if number != 0]  # a range may end at 0 K
        if not 0 < len(numbers) <= MAX_TEMPERATURES or not all(_COLDEST <= n <= _HOTTEST for n in numbers):
            raise ValueError(f"Give 1 to {MAX_TEMPERATURES} temperatures, from {_COLDEST:g} to {_HOTTEST:g} K.")
        return tuple(sorted(set(numbers), reverse=True))


class CoolSettings(_Sampling):
    """`atoms` fixes the one cell size, and `sweeps` the tried moves per site at each temperature."""

    composition: str


class DiagramSettings(_Sampling):
    """`elements` picks the two species that mix, where the potential has more."""

    elements: tuple[str, str] | None = None

    @field_validator("elements", mode="before")
    @classmethod
    def _read_elements(cls, value: Any) -> Any:
        names = None if value is None else _words(value, ",-")
        if names is not None and (len(names) != 2 or names[0] == names[1]):
            raise ValueError(f"Give two species, such as Au,Cu, not {value!r:.80}.")
        return names
