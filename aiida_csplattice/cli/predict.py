"""``csplattice predict``: a potential's energies for structures in files."""

from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli.options import JSON
from aiida_csplattice.cli.output import OVERWRITE, check_output, finish, say
from aiida_csplattice.cli.reading import files_read, lattice_options, print_reading, reading_payload


@click.command("predict")
@click.argument("potential_file", metavar="POTENTIAL", type=click.Path(path_type=Path))
@click.argument("structures", nargs=-1, required=True, type=click.Path(path_type=Path))
@lattice_options
@click.option(
    "--guide",
    multiple=True,
    type=click.Path(path_type=Path),
    help="Energies of these structures from the method that guided the fit.",
)
@click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    default="predicted.extxyz",
    show_default=True,
    help="The extended XYZ file to write.",
)
@OVERWRITE
@JSON
def command(
    potential_file: Path,
    structures: tuple[Path, ...],
    guide: tuple[Path, ...],
    output: Path,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Predict energies, with error bars.

    STRUCTURES are files or folders; relaxed cells are mapped to the lattice. The output has them in the same order,
    with `energy` and `energy_std` in eV for the whole cell. One that is not on the lattice keeps its place, and has
    `not_predicted`, the reason, instead. No profile is needed.
    """
    from aiida_csplattice.analysis.text import in_mev, mev
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.dataset.importing import read_data
    from aiida_csplattice.dataset.predictions import check_lattice, guided, predict, rmse, write_predictions
    from aiida_csplattice.io.models.potential_file import read_potential
    from aiida_csplattice.settings.files import data_settings

    settings = data_settings(**options)
    check_output(output, [potential_file, *structures, *guide], overwrite=overwrite)
    potential = read_potential(potential_file)
    check_lattice(potential, settings.lattice, settings.elements, settings.charges)
    with progress("Reading") as advance:
        reading = read_data(structures, need_energy=False, progress=advance)
        potential = guided(potential, guide, settings.mapping, settings.trust_energies) if guide else potential
    check_output(output, files_read(reading), overwrite=overwrite)
    print_reading(reading)
    with progress("Mapping") as advance:
        predictions = predict(potential, reading.structures, settings.mapping, advance)
    write_predictions(output, predictions)

    refused = [{"origin": item.structure.origin, "reason": item.reason} for item in predictions if item.reason]
    say(*(f"Not predicted: {item['origin']}: {item['reason']}" for item in refused))
    for item in predictions:
        if item.energy is not None and item.known is not None:
            gap = mev((item.known - item.energy) / item.structure.natoms)
            say(f"Warning: the training energy of {item.structure.origin} differs by {gap} meV/atom; see known_energy.")
    error, count = rmse(predictions), len(predictions) - len(refused)
    payload = {
        **reading_payload(reading),
        "predicted": count,
        "not_predicted": refused,
        "rmse_meV": in_mev(error),
        "files": [output],
    }
    lines = [] if error is None else [f"RMSE against the energies that came with them: {mev(error, 2)} meV/atom"]
    finish(as_json, payload, f"Predicted {count} of {len(predictions)} structures.", *lines, f"Wrote {output}.")
