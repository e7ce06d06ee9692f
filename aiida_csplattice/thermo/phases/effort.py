"""How long the runs are, and how precise a result must be."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aiida_csplattice.thermo.sampling.cell import Cell

#: The moves of an ordinary run of the Ising model. A slower potential gets this times its speed to a power, so it takes
#: more time for less precision.
_MOVES, _MOVES_BY_SPEED = 1.2e6, 0.6
_FEWEST_SWEEPS, _MOST_SWEEPS = 120, 3000
#: A run that a result is reported from is so many times an ordinary one.
_REPORTED = 4
#: A first anchor's runs are this share of an ordinary one. Under constraints atoms move slowly, and such short runs
#: give too high a level. There they have the ordinary length.
_FIRST_ANCHOR = 1 / 3
#: The error of φ, in kT per site, that is aimed at for the Ising model. It moves a transition by about 0.2%.
_LEVEL_ERROR, _LEVEL_ERROR_BY_SPEED = 3e-4, -0.3
#: The error of a coexisting phase's composition from its own run, above which that run is made longer.
_X_ERROR, _X_ERROR_BY_SPEED = 0.002, -0.3
#: A run may be lengthened to so many times an ordinary one.
_LONGEST, _LONGEST_BY_SPEED = 16, 0.4
#: The moves for one critical point of the Ising model.
_CRITICAL_MOVES = 1.5e8
#: A critical point takes no more moves than so many of the user's runs.
_CRITICAL_RUNS = 30.0


@dataclass(frozen=True)
class Effort:
    """The sweeps of an `ordinary` run, of one that a result is `reported` from, and of the `longest`.

    A phase's `first_anchor` has shorter runs, since more follow where its level matters. If the user has set the
    sweeps, they are `is_fixed`, and no run is made longer.
    """

    ordinary: int
    reported: int
    longest: int
    first_anchor: int
    is_fixed: bool
    level_error: float
    x_error: float
    critical_moves: float

    @classmethod
    def for_cell(cls, cell: Cell, sweeps: int | None = None, *, every_run: bool = False) -> Self:
        """Return the default effort, or that for the user's `sweeps`: of the reported runs, or of `every_run`."""
        speed = cell.model.speed
        moves = _MOVES * speed**_MOVES_BY_SPEED
        usual = int(np.clip(moves / cell.size, _FEWEST_SWEEPS, _MOST_SWEEPS))
        anchor_share = 1.0 if cell.model.rules.bind else _FIRST_ANCHOR
        default = cls(
            ordinary=usual,
            reported=_REPORTED * usual,
            longest=int(usual * max(_LONGEST * speed**_LONGEST_BY_SPEED, _REPORTED)),
            first_anchor=int(anchor_share * usual),
            is_fixed=False,
            level_error=_LEVEL_ERROR * speed**_LEVEL_ERROR_BY_SPEED,
            x_error=_X_ERROR * speed**_X_ERROR_BY_SPEED,
            critical_moves=_CRITICAL_MOVES * speed**_MOVES_BY_SPEED,
        )
        if sweeps is None:
            return default
        coarser = max(np.sqrt(moves / (sweeps * cell.size)), 1.0)  # short runs cannot reach the default precision
        ordinary = sweeps if every_run else min(sweeps, usual)
        return cls(
            ordinary=ordinary,
            reported=sweeps,
            longest=sweeps,
            first_anchor=max(int(anchor_share * ordinary), 2),
            is_fixed=True,
            level_error=coarser * default.level_error,
            x_error=coarser * default.x_error,
            critical_moves=min(default.critical_moves, _CRITICAL_RUNS * sweeps * cell.size),
        )

    @property
    def doublings(self) -> int:
        """How often a run that leaves doubt may be doubled."""
        return 0 if self.is_fixed else 2
