"""``csplattice hull``: the hull of energies in files."""

from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli.options import JSON, TRUST
from aiida_csplattice.cli.output import OVERWRITE, check_output, check_suffix, finish, say
from aiida_csplattice.cli.reading import energy_options, files_read, lattice_options, print_reading, reading_payload


@click.command("hull")
@click.argument("data", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--output", "-o", type=click.Path(dir_okay=False, path_type=Path), help="The CSV file to write.")
@click.option("--report", type=click.Path(file_okay=False, path_type=Path), help="Folder for report.html and figures.")
@lattice_options
@energy_options
@TRUST
@OVERWRITE
@JSON
def command(
    data: tuple[Path, ...],
    output: Path | None,
    report: Path | None,
    energy_column: str | None,
    energy_unit: str | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Build the hull of energies in files.

    DATA are files or folders of finished calculations, on any lattices. With --lattice, the results say which
    structures lie on it. No profile is needed.
    """
    from aiida_csplattice.analysis.results import results_of
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.dataset.importing import import_data, read_data
    from aiida_csplattice.errors import InputError
    from aiida_csplattice.io.files import write_text
    from aiida_csplattice.io.lattices.load import load_lattice
    from aiida_csplattice.io.tables.columns import EnergyChoice
    from aiida_csplattice.report.destination import check_folder
    from aiida_csplattice.report.outputs import REPORT_FILES, hull_csv, write_report
    from aiida_csplattice.report.summary import summary
    from aiida_csplattice.report.table import stable_table
    from aiida_csplattice.settings.files import data_settings

    settings, lattice = data_settings(**options), None
    choice = EnergyChoice.parse(energy_column, energy_unit)
    if settings.charges and settings.lattice is None:
        raise InputError("Charges belong to a lattice. Give --lattice too.")
    check_output(output, data, overwrite=overwrite)
    if report is not None:
        check_folder(report, REPORT_FILES, overwrite=overwrite)
    with progress("Reading") as advance:
        reading = read_data(data, elements=settings.elements or None, choice=choice, progress=advance)
    if settings.lattice is not None:
        crystals = [record.crystal for record in reading.records]
        lattice = load_lattice(settings.lattice, settings.elements, charges=settings.charges, structures=crystals)
        say(*lattice.notes)
    with progress("Mapping") as advance:
        trust = settings.trust_energies
        reading = import_data(reading, lattice, limits=settings.mapping, trust_energies=trust, progress=advance)
    check_output(output, files_read(reading), overwrite=overwrite)
    check_suffix(output, ".csv")
    print_reading(reading, warnings=False)
    results = results_of(reading, lattice)
    off_hull = [{"origin": phase.origin, "reason": phase.excluded} for phase in results.phases if phase.excluded]
    say(*(f"Kept off the hull: {item['origin']}: {item['reason']}" for item in off_hull))
    written = []
    if output is not None:
        with progress("Hull and symmetries") as advance:
            write_text(output, hull_csv(results, advance))
        written.append(output)
    if report is not None:
        with progress("Report") as advance:
            written += write_report(results, report, overwrite=overwrite, progress=advance)
    payload = {**reading_payload(reading), **summary(results), "off_hull": off_hull, "files": written}
    finish(as_json, payload, stable_table(results))
