"""A campaign from Python, in memory."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any, Self
from warnings import warn

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from aiida_csplattice.dataset.importing import Sources, import_data
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.lattices.load import ChargeSpec, Spec, campaign_lattice, has_scale
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.loop.first import check_budget
from aiida_csplattice.loop.memory import Loop, RelaxationsFailed
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.relax.in_memory import InMemoryRelaxer
from aiida_csplattice.relax.settings import TableSettings
from aiida_csplattice.report.phase_hull import PhaseHull, convex_hull
from aiida_csplattice.settings.round import LoopSettings

Progress = Callable[[float, float], None] | None


def explore(
    lattice: Spec,
    relaxer: Any,
    *,
    elements: Sequence[str] | None = None,
    charges: ChargeSpec = None,
    data: Sources = (),
    guide: Any = None,
    trust_energies: bool = False,
    progress: Progress = None,
    **keys: Any,
) -> "Exploration":
    """Run a campaign in this process, with an ASE calculator or a named relaxer. Nothing is stored.

    `data` are structures with energies, or their files. `guide` is a cheaper calculator or relaxer, or such data.
    The `keys` are those of a campaign file, such as ``budget`` and ``max_atoms``. An interruption returns what is done.
    """
    settings = LoopSettings.parse(keys)
    parent, max_atoms = campaign_lattice(
        lattice,
        elements,
        charges=charges,
        composition=settings.composition,
        max_atoms=settings.max_atoms,
        is_default=settings.has_default_size,
    )
    main = InMemoryRelaxer(relaxer, parent, protocol=settings.protocol)
    competitors = settings.ground_states and not isinstance(main.settings, TableSettings)
    settings = settings.model_copy(update={"max_atoms": max_atoms, "ground_states": competitors})
    checks = {"limits": settings.mapping, "trust_energies": trust_energies}
    loop = Loop(parent, main.relax, settings, estimated=not has_scale(lattice))
    loop.records += _imported(data, parent, scale=main.fingerprint, **checks)
    if isinstance(guide, PathLike | list | tuple) or (isinstance(guide, str) and Path(guide).is_file()):
        cheap = [record for record in _imported(guide, parent, **checks) if record.in_fit]
        loop.records += [record.as_guide_data() for record in cheap]
    elif guide is not None:
        loop.guide = InMemoryRelaxer(guide, parent, protocol=settings.protocol).relax
    check_budget(parent, loop.records, settings)
    return Exploration(loop).resume(settings.budget, progress=progress)


@dataclass(eq=False, repr=False)
class Exploration:
    """A campaign in memory. `stop_reason` is as a command gives it, or ``interrupted``."""

    _loop: Loop
    stop_reason: str = "interrupted"
    message: str = ""

    def resume(self, budget: int | None = None, *, progress: Progress = None) -> Self:
        """Carry on, up to a new `budget` in all or else to convergence. Nothing is relaxed twice."""
        loop = self._loop
        loop.settings = LoopSettings.parse(loop.settings.model_dump() | {"budget": budget})
        self.stop_reason, self.message = "interrupted", "Interrupted; resume() carries on."
        try:
            with suppress(KeyboardInterrupt):
                for starts in loop.rounds():
                    if progress:
                        progress(self.relaxations, budget or self.relaxations + len(starts))
                assert loop.estimate is not None
                verdict, self.message = loop.estimate.verdict, loop.estimate.message
                self.stop_reason = {"continue": "budget", "exhausted": "converged"}.get(verdict, verdict)
        except RelaxationsFailed as error:
            if loop.potential is None:
                raise
            self.stop_reason, self.message = "round_failed", str(error)
            warn(self.message, stacklevel=2)
        return self

    @property
    def structures(self) -> list[Atoms]:
        """The relaxed and given structures that are on the hull's energy scale, each with its energy."""
        return [_with_energy(record) for record in self._loop.history if record.competes]

    @property
    def potential(self) -> Potential:
        """The last potential."""
        if self._loop.potential is None:
            raise InputError("The campaign has fitted no potential yet. Call resume().")
        return self._loop.potential

    @property
    def hull(self) -> PhaseHull:
        """The hull of all that is known."""
        return convex_hull(self._loop.records, self._loop.lattice)

    @property
    def relaxations(self) -> int:
        """The number of relaxations that count against the budget."""
        return sum(record.is_relaxation for record in self._loop.records)

    @property
    def guide_relaxations(self) -> int:
        """The number of relaxations by the guide."""
        return sum(record.is_guide_relaxation for record in self._loop.records)

    @property
    def bound_meV(self) -> float | None:
        """How far an unrelaxed ordering may lie below the hull, per atom, at the confidence of the settings."""
        return None if self._loop.estimate is None else 1e3 * self._loop.estimate.bound

    @property
    def warnings(self) -> list[str]:
        """Failed relaxations, data that stay off the hull, and the limits of the last fit and search."""
        loop = self._loop
        notes = [f"{record.formula} failed: {record.failure}" for record in loop.history if record.failed]
        notes += [f"Some data are off the hull: {record.excluded}." for record in loop.history if record.excluded]
        notes += loop.estimate.warnings if loop.estimate else ()
        return list(dict.fromkeys([*notes, *(loop.potential.quality.warnings if loop.potential else ())]))

    def __repr__(self) -> str:
        system = "-".join(self._loop.lattice.elements)
        head = f"{system} on {self._loop.lattice.name}: {self.relaxations} relaxations ({self.stop_reason})."
        return "\n".join([f"{head} {self.message}", *self.warnings])

    def _repr_html_(self) -> str:
        text = "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines())
        return text + (self.hull._repr_html_() if self._loop.potential else "")


def _imported(sources: Sources, lattice: Lattice, **checks: Any) -> list[Record]:
    reading = import_data(sources, lattice, **checks)
    for note in [*reading.warnings, *(f"Left out {item.origin}: {item.reason}" for item in reading.skipped)]:
        warn(note, stacklevel=3)
    return reading.records


def _with_energy(record: Record) -> Atoms:
    atoms = record.crystal.copy()
    atoms.calc = SinglePointCalculator(atoms, energy=record.energy)
    return atoms
