"""Coolings and phase diagrams: the library's functions, and their tables and files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from ase import Atoms

from aiida_csplattice.io.models.potential_file import read_potential
from aiida_csplattice.io.structures.write import format_extxyz
from aiida_csplattice.lattice.ordering import Ordering, to_atoms
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.report.destination import write_folder
from aiida_csplattice.report.figures import FORMATS, paper_style, saved
from aiida_csplattice.report.spreadsheet import csv_text
from aiida_csplattice.thermo.energies import SCOPE
from aiida_csplattice.thermo.tasks import perform

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Source = Potential | str | Path
Temperatures = str | Sequence[float] | None

_FIGURE = (*FORMATS, "txt")
_ERRORS = ("temperature_K", "std_K", "sampling_std_K", "potential_std_K")
_BOUNDARIES = ("temperature_K", "x_left", "x_right", "x_left_std", "x_right_std", "mu_meV", "left", "right")


@dataclass(frozen=True, eq=False, repr=False)
class _Result:
    """Each key of the command's JSON is an attribute."""

    lattice: Lattice
    values: Mapping[str, Any]
    _table: ClassVar[str]
    _bulky: ClassVar[tuple[str, ...]] = ()

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("values", ()):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return self.values[name]

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self.values})

    def __repr__(self) -> str:
        stopped = ["Interrupted: this is what was done until then."] * self.values["interrupted"]
        return "\n".join([*self._lines(), *stopped, *self.values["notes"]])

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _columns(self) -> Sequence[str]:
        return list(self.values[self._table][0])

    def summary(self) -> dict[str, Any]:
        """Return all but the long tables, as plain values."""
        return {key: value for key, value in self.values.items() if key not in self._bulky}

    def to_dataframe(self) -> DataFrame:
        """Return the main table."""
        from pandas import DataFrame

        return DataFrame(self.values[self._table], columns=self._columns())


class Cooling(_Result):
    """One composition against temperature. `to_dataframe` has the columns of ``cooling.csv``."""

    FILES = ("cooling.csv", "transitions.csv", "snapshots.extxyz", *(f"cooling.{suffix}" for suffix in _FIGURE))
    _table, _bulky = "rows", ("rows", "snapshots")

    def _lines(self) -> list[str]:
        sizes, rows = ", ".join(map(str, self.cell_atoms)), self.rows
        span = f"from {rows[0]['temperature_K']:g} to {rows[-1]['temperature_K']:g} K"
        found = [f"  {_kelvin(each)}: {each['description']} ({each['kind']})" for each in self.transitions]
        return [f"{self.composition} {span}, in cells of {sizes} atoms:", *(found or ["  no transition"])]

    @property
    def snapshots(self) -> list[Atoms]:
        """A cell from each temperature, or one for each of two phases that coexist. See ``info["temperature_K"]``."""
        found = []
        for row, keys in zip(self.rows, self.values["snapshots"], strict=True):
            for key in keys:
                found.append(to_atoms(self.lattice, Ordering.from_key(key)))
                found[-1].info["temperature_K"] = row["temperature_K"]
        return found

    def plot(self) -> Figure:
        """Draw the energies, the entropy, the heat capacity and the order."""
        from aiida_csplattice.report.thermal_figures import cooling_figure

        with paper_style():
            return cooling_figure(self.values)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write the command's files."""
        frames = self.snapshots
        files: dict[str, str | bytes] = {
            "cooling.csv": csv_text(self._columns(), self.rows),
            "transitions.csv": csv_text([*_ERRORS, "kind", "description", "latent_heat_meV"], self.transitions),
            "snapshots.extxyz": format_extxyz(frames, [None] * len(frames), [{}] * len(frames)),
        }
        caption = (
            f"Canonical Monte Carlo of {self.composition} in {self.cell_atoms[-1]} atoms. Energies are from the end "
            f"members, and bands are one standard deviation. Dashed lines mark transitions. {SCOPE}"
        )
        return write_folder(
            Path(folder),
            files | saved("cooling", self.plot(), caption),
            (),
            overwrite=overwrite,
            partial=self.interrupted,
        )


class PhaseDiagram(_Result):
    """The phases of two species against temperature. `to_dataframe` has the columns of ``boundaries.csv``."""

    FILES = ("boundaries.csv", "fields.csv", "ground_states.csv", *(f"diagram.{suffix}" for suffix in _FIGURE))
    _table, _bulky = "boundaries", ("boundaries", "fields")

    def _columns(self) -> Sequence[str]:
        return _BOUNDARIES

    def _lines(self) -> list[str]:
        found = [f"  {each['name']} disappears {_when(each)}" for each in self.ground_states]
        found += [f"  The miscibility gap closes {_when(self.miscibility_gap)}"] if self.miscibility_gap else []
        return [f"{'-'.join(self.species)}, in cells of {self.cell_sites} sites:", *(found or ["  a solid solution"])]

    def plot(self) -> Figure:
        """Draw the diagram with labelled fields."""
        from aiida_csplattice.report.thermal_figures import diagram_figure

        with paper_style():
            return diagram_figure(self.values)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write the command's files."""
        files: dict[str, str | bytes] = {
            "boundaries.csv": csv_text(_BOUNDARIES, self.boundaries),
            "fields.csv": csv_text(["temperature_K", "x_left", "x_right", "phase", "ordering"], self.fields),
            "ground_states.csv": csv_text([*_ERRORS, "name", "x", "ordering"], self.ground_states),
        }
        caption = (
            f"Phase diagram of {'-'.join(self.species)}, from semi-grand Monte Carlo on {self.cell_sites} sites. "
            f"Two-phase fields are grey. Open circles mark boundaries at which no such field was resolved. {SCOPE}"
        )
        return write_folder(
            Path(folder),
            files | saved("diagram", self.plot(), caption),
            (),
            overwrite=overwrite,
            partial=self.interrupted,
        )


RESULTS: dict[str, Any] = {"cool": Cooling, "diagram": PhaseDiagram}


def _kelvin(found: Mapping[str, Any]) -> str:
    digits = 0 if found["std_K"] >= 2 else 1
    total = f"{found['temperature_K']:.{digits}f} ± {found['std_K']:.{digits}f} K"
    return total + f" (± {found['sampling_std_K']:.{digits}f} K from sampling)" * (found["potential_std_K"] >= 0.5)


def _when(found: Mapping[str, Any]) -> str:
    if found["temperature_K"] is not None:
        return f"at {_kelvin(found)}"
    return f"above {found['above_K']:g} K" if found["above_K"] else f"below {found['below_K']:g} K"


def _result(source: Source, **request: Any) -> Any:
    potential = source if isinstance(source, Potential) else read_potential(source)
    return RESULTS[request["task"]](potential.lattice, perform(potential, request))


def cool(
    potential: Source,
    composition: str | Mapping[str, float],
    *,
    temperatures: Temperatures = None,
    atoms: int | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Cooling:
    """Cool one composition by canonical Monte Carlo, and find its transitions.

    `temperatures` are in K, as a list or as ``"HIGH:LOW:STEP"``. `atoms` fixes the one cell size, and `sweeps` the
    tried moves per site at each temperature.
    """
    sampling = {"temperatures": temperatures, "atoms": atoms, "sweeps": sweeps}
    return _result(potential, task="cool", composition=composition, seed=seed, threads=threads, **sampling)


def phase_diagram(
    potential: Source,
    elements: str | Sequence[str] | None = None,
    *,
    temperatures: Temperatures = None,
    atoms: int | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> PhaseDiagram:
    """Return the temperature-composition diagram of two species. `elements` picks them where more can mix."""
    sampling = {"temperatures": temperatures, "atoms": atoms, "sweeps": sweeps}
    return _result(potential, task="diagram", elements=elements, seed=seed, threads=threads, **sampling)
