"""What a search is asked for."""

from typing import Annotated, Literal

from pydantic import Field

from aiida_csplattice.settings_model import SettingsModel

MAX_SEARCH_ATOMS = 1024
MAX_FREE_SITES = 256  # sites with a choice of species, in cells of more atoms than that
Method = Literal["auto", "grow", "sweep", "anneal"]
Row = tuple[int, int, int]


class SearchSettings(SettingsModel):
    """Settings of one search of a potential.

    `time_limit` is in seconds of wall time. `effort` is in nominal seconds of one core, which stand for a fixed amount
    of work, so a seed gives the same result however fast the machine is. `runs` counts runs of growth, or of annealing
    under that method. `growth_shells` is the number of neighbour shells that growth compares and biases.
    With a `supercell`, in units of the primitive vectors, only orderings that repeat in it are searched.
    """

    method: Method = "auto"
    max_atoms: Annotated[int, Field(ge=1, le=MAX_SEARCH_ATOMS)] = 16
    supercell: tuple[Row, Row, Row] | None = None
    window_meV: Annotated[float, Field(ge=0)] = 5.0
    composition: str | None = None
    max_candidates: Annotated[int, Field(ge=1, le=1_000_000)] = 10_000
    runs: Annotated[int | None, Field(ge=1)] = None
    time_limit: Annotated[float | None, Field(gt=0)] = None
    effort: Annotated[float | None, Field(gt=0)] = None
    growth_shells: Annotated[int, Field(ge=1, le=3)] = 1
    threads: Annotated[int | None, Field(ge=1)] = None
    seed: Annotated[int, Field(ge=0)] = 0
