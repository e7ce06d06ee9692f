"""Phase diagrams: against temperature for two species, and isothermal sections for three."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from aiida_csplattice.dataset.importing import Sources
from aiida_csplattice.io.lattices.supercell import SupercellSpec
from aiida_csplattice.io.tdb import misfit_text, tdb_text
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.report.figures import saved
from aiida_csplattice.report.temperature.overlay import Overlay
from aiida_csplattice.temperature.comparison import Compared, overlays_of, read_for
from aiida_csplattice.temperature.result import (
    FREE_ENERGIES,
    TEMPERATURE_COLUMNS,
    Result,
    Source,
    Temperatures,
    ask_of_all,
    figure_names,
    kelvin_text,
    potentials_of,
    table_text,
)
from aiida_csplattice.thermo.results import (
    UNRESOLVED,
    BinaryAnswer,
    Boundary,
    Disappearance,
    FieldRange,
    OrderBoundary,
    SectionsAnswer,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Own = TypeVar("Own", bound=BinaryAnswer | SectionsAnswer)

TDB = "system.tdb"
#: All that either kind of diagram writes.
FILES = (
    *("boundaries.csv", "order_boundaries.csv", "fields.csv", "special_points.csv", "ground_states.csv"),
    *("tie_lines.csv", "points.csv", FREE_ENERGIES, TDB, *figure_names("diagram")),
)


@dataclass(frozen=True, eq=False, repr=False)
class _Diagram(Result[Own]):
    """What both kinds of diagram have: a CALPHAD database, and `overlays` from the files that it is compared with."""

    overlays: tuple[Overlay, ...] = ()

    def compared_with(self, *files: Compared) -> Self:
        """Return the same diagram, with more drawn on its figure. Nothing is sampled again.

        Args:
            *files: Tables of measured points, or TDB files. The boundaries of a TDB file need pycalphad.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("measured.csv").write_text("T (°C),at% Cu\\n1700,50\\n")
            >>> result = phase_diagram("potential.json", temperatures=[2000], atoms=256, sweeps=50)
            >>> result.compared_with("measured.csv").summary()["compared"][0]["points"]
            1
        """
        return replace(self, overlays=(*self.overlays, *overlays_of(files, self.answer)))

    def summary(self) -> dict[str, Any]:
        compared = [{"file": each.name, "points": each.count, "note": each.note} for each in self.overlays]
        return super().summary() | {"compared": compared}

    def _other_lines(self) -> list[str]:
        """Say how good the database is, and how the compared files were read."""
        lines = []
        if database := self.answer.tdb:
            names = ", ".join(phase["name"] for phase in database["phases"] if phase["misfit"])
            others = sum(not phase["misfit"] for phase in database["phases"])
            more = f", and {others} with no field here" if others else ""
            lines = [f"{TDB} has {names}{more}. {misfit_text(database['misfit'])}", *database["cautions"]]
        return [*lines, *(overlay.note for overlay in self.overlays)]

    def _write_with_figure(
        self, folder: str | Path, tables: Mapping[str, str], figure: Figure, caption: str, overwrite: bool
    ) -> list[Path]:
        answer = self.answer
        files: dict[str, str | bytes] = dict(tables)
        if answer.tdb:
            stopped = ["The diagram was interrupted, and this rests on what was done."] if answer.interrupted else []
            files[TDB] = tdb_text(
                answer.tdb, answer.tdb_parameters, "-".join(answer.species), [*stopped, *answer.notes]
            )
        caption = " ".join([caption, *(overlay.note for overlay in self.overlays)])
        return self._write(folder, files | saved("diagram", figure, caption), FILES, overwrite)


class PhaseDiagram(_Diagram[BinaryAnswer]):
    """The phases of two species against temperature. Each key of the command's JSON is an attribute.

    Attributes:
        boundaries: The rows of ``boundaries.csv``, which are the two-phase ranges. `to_dataframe` gives a table.
        fields: The ranges with one phase.
        special_points: The critical, congruent and invariant points, with their errors.
        ground_states: Each ordered ground state, with the temperature at which its phase ends.
        miscibility_gap: Where the gap of the disordered phase closes, or None if it has none.
        tdb: The phases of ``system.tdb`` and their misfits, or None if no database can express the lattice.

    Example:
        >>> phase_diagram("potential.json", temperatures=[2000], atoms=256, sweeps=50).fields[0]["phase"]
        'disordered'
    """

    main_table, long_tables = "boundaries", ("boundaries", "order_boundaries", "fields", "tdb_parameters")

    def _columns(self) -> Sequence[str]:
        return list(Boundary.__annotations__)

    def _lines(self) -> list[str]:
        answer = self.answer
        lines = [f"  {each['name']} {_end_of(each, 'disappears', 'is still stable')}" for each in answer.ground_states]
        if answer.miscibility_gap:
            lines.append(f"  The miscibility gap {_end_of(answer.miscibility_gap, 'closes', 'is still open')}")
        told = {each["temperature_K"] for each in (*answer.ground_states, answer.miscibility_gap) if each}
        for point in answer.special_points:
            if point["temperature_K"] not in told:
                where = f"at x = {point['x']:.3f} and {kelvin_text(point)}"
                lines.append(f"  The {point['kind']} point of {' + '.join(point['phases'])} lies {where}")
        if answer.unresolved:
            kelvins = [row["temperature_K"] for row in answer.unresolved]
            span = (
                f"from {min(kelvins):g} to {max(kelvins):g} K"
                if min(kelvins) < max(kelvins)
                else f"at {kelvins[0]:g} K"
            )
            lines.append(f"  Some compositions are {UNRESOLVED} {span}: see fields.csv")
        only = "  one disordered phase at each of these temperatures"
        if not lines and (answer.boundaries or answer.order_boundaries):
            only = "  see the figure for its fields"
        return [
            f"{'-'.join(answer.species)}, in cells of {answer.cell_sites} sites:",
            *(lines or [only]),
            *self._other_lines(),
        ]

    def plot(self) -> Figure:
        """Draw the diagram, with labelled fields and an error band."""
        from aiida_csplattice.report.temperature.binary import binary_figure
        from aiida_csplattice.report.temperature.overlays import draw_on_binary
        from aiida_csplattice.report.temperature.scope import with_scope

        return with_scope(draw_on_binary(binary_figure(self.answer), self.overlays), self.answer)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write the command's files to a folder. With `overwrite`, files that you have changed are replaced too."""
        answer = self.answer
        points = [point | {"phases": " + ".join(point["phases"])} for point in answer.special_points]
        fields = sorted([*answer.fields, *answer.unresolved], key=lambda row: -row["temperature_K"])
        caption = (
            f"Phase diagram of {'-'.join(answer.species)}, from Monte Carlo on {answer.cell_sites} sites. Two-phase "
            "fields are grey. Dashed lines are changes of order at which no such field was resolved. The bands are two "
            "standard deviations of the sampling. The bars at the tops are one, with the potential's error, "
            f"which moves the lines beside them too. Hatched ranges are {UNRESOLVED}. {answer.notes[0]}"
        )
        files = {
            "boundaries.csv": table_text(answer.boundaries, self._columns()),
            "order_boundaries.csv": table_text(answer.order_boundaries, list(OrderBoundary.__annotations__)),
            "fields.csv": table_text(fields, list(FieldRange.__annotations__)),
            "special_points.csv": table_text(
                points, [*TEMPERATURE_COLUMNS, "kind", "phases", "x", "x_left", "x_right"]
            ),
            "ground_states.csv": table_text(answer.ground_states, [*TEMPERATURE_COLUMNS, "name", "x", "ordering"]),
        }
        return self._write_with_figure(folder, files, self.plot(), caption, overwrite)


class IsothermalSections(_Diagram[SectionsAnswer]):
    """The phases of three species at some temperatures. Each key of the command's JSON is an attribute.

    Attributes:
        tie_lines: The rows of ``tie_lines.csv``, one for each end of a tie line and each corner of a triangle.
            `to_dataframe` gives them as a table.
        points: Compositions that have one phase, lie on a change of order, or are unresolved.
    """

    main_table, long_tables = "tie_lines", ("tie_lines", "points", "tdb_parameters")

    def _columns(self) -> Sequence[str]:
        shares = [f"x_{name}" for name in self.answer.species]
        return ["temperature_K", "tie", "phase", *shares, *(f"{share}_std" for share in shares), "region"]

    def _lines(self) -> list[str]:
        answer = self.answer
        lines = [f"{'-'.join(answer.species)}, in cells of {answer.cell_sites} sites:"]
        for kelvin in answer.temperatures_K:
            ties = [row for row in answer.tie_lines if row["temperature_K"] == kelvin]
            points = [row for row in answer.points if row["temperature_K"] == kelvin]
            kinds = Counter(row["kind"] for row in points)
            names = dict.fromkeys(
                row["phase"] for row in [*points, *ties] if row.get("kind", "one phase") == "one phase"
            )
            regions = len({row["region"] for row in ties} - {None})
            triangles = len({row["tie"] for row in ties if row["region"] is None})
            lines.append(f"  {kelvin:g} K: {', '.join(names)}")
            lines.append(f"    Two-phase regions: {regions}. Three-phase triangles: {triangles}.")
            if kinds[UNRESOLVED]:
                lines.append(f"    Compositions that are {UNRESOLVED}: {kinds[UNRESOLVED]}. See points.csv.")
        return [*lines, *self._other_lines()]

    def plot(self) -> Figure:
        """Draw each section, with its tie lines and three-phase triangles."""
        from aiida_csplattice.report.temperature.overlays import draw_on_sections
        from aiida_csplattice.report.temperature.scope import with_scope
        from aiida_csplattice.report.temperature.sections import sections_figure

        return with_scope(draw_on_sections(sections_figure(self.answer), self.overlays, self.answer), self.answer)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> list[Path]:
        """Write the command's files to a folder. With `overwrite`, files that you have changed are replaced too."""
        answer = self.answer
        caption = (
            f"Isothermal sections of {'-'.join(answer.species)}, from Monte Carlo on {answer.cell_sites} sites. "
            "Two-phase regions are grey with their tie lines, and three-phase triangles are blue. Dashed lines are "
            f"changes of order at which no two-phase region was resolved. Crosses are {UNRESOLVED}, and dotted "
            "lines lead to the phases that they may separate into. The potential's "
            f"error, {answer.random_std_meV:.1f} meV/atom for the random alloy, is not drawn. {answer.notes[0]}"
        )
        files = {
            "tie_lines.csv": table_text(answer.tie_lines, self._columns()),
            "points.csv": table_text(
                answer.points, ["temperature_K", "kind", "phase", *(f"x_{n}" for n in answer.species)]
            ),
        }
        return self._write_with_figure(folder, files, self.plot(), caption, overwrite)


def diagram_of(lattices: Sequence[Lattice], values: Mapping[str, Any]) -> PhaseDiagram | IsothermalSections:
    """Return the result for the fields of either kind of answer."""
    if "tie_lines" in values:
        return IsothermalSections(lattices, SectionsAnswer(**values))
    return PhaseDiagram(lattices, BinaryAnswer(**values))


def phase_diagram(
    potential: Source | Sequence[Source],
    elements: str | Sequence[str] | None = None,
    *,
    temperatures: Temperatures = None,
    compounds: Sources = None,
    compare: str | Path | Sequence[str | Path] = (),
    atoms: int | None = None,
    supercell: SupercellSpec = None,
    sweeps: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> PhaseDiagram | IsothermalSections:
    """Return the temperature-composition diagram of two species, or the isothermal sections of three.

    Args:
        potential: A potential or its file, or a list of them with one for each lattice.
        elements: The species that mix, where the potential has more. A site that can hold none of them keeps its own.
        temperatures: In K, as a list or as ``"HIGH:LOW:STEP"``. By default a binary gets about 20, and more where its
            fields change. Three species get one.
        compounds: Crystals off the lattices that compete at their fixed composition: files, or `Atoms` with energies.
        compare: Tables of measured points or TDB files, to be drawn on the figure. They are checked first.
        atoms: The number of sites in the cell. By default it has 1,000 to 4,000 mixing sites.
        supercell: The cell, in place of `atoms`.
        sweeps: The tried moves per site in each run. By default, until the run is settled.
        seed: The seed of all random choices.
        threads: The number of threads. It does not change the result.

    Returns:
        A `PhaseDiagram` for two species, and `IsothermalSections` for three.

    Example:
        >>> result = phase_diagram("potential.json", temperatures=[2000], atoms=256, sweeps=50)
        >>> result.species, result.boundaries
        (['Au', 'Cu'], [])
    """
    run = {"atoms": atoms, "supercell": supercell, "sweeps": sweeps, "seed": seed, "threads": threads}
    potentials = potentials_of(potential)
    compared = read_for(potentials, elements, [compare] if isinstance(compare, str | Path) else compare)
    asked = ask_of_all(potentials, compounds, task="diagram", elements=elements, temperatures=temperatures, **run)
    return diagram_of(*asked).compared_with(*compared)


def _end_of(found: Disappearance, ends: str, lasts: str) -> str:
    """Say where something `ends`, or that it `lasts` as far as it was followed."""
    if found["temperature_K"] is not None:
        return f"{ends} at {kelvin_text(found)}"
    if found["above_K"] and found["below_K"]:
        return f"{ends} between {found['above_K']:g} and {found['below_K']:g} K"
    return f"{lasts} at {found['above_K']:g} K" if found["above_K"] else f"{ends} below {found['below_K']:g} K"
