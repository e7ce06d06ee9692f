"""``csplattice search``: the lowest orderings of a potential."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, check_output, finish

if TYPE_CHECKING:
    from rich.table import Table

    from aiida_csplattice.search.structures import Structures

_ROWS = 30


@click.command("search")
@click.argument("potential_file", metavar="POTENTIAL", type=click.Path(path_type=Path))
@click.option(
    "--method",
    type=click.Choice(["auto", "grow", "sweep", "anneal"], case_sensitive=False),
    help="auto (default) sweeps as far as time allows, then grows and anneals. grow is the paper's algorithm alone.",
)
@click.option(
    "--max-atoms", type=int, help="Largest primitive cell. Default: 16 atoms, or on a surface 16 sites to order."
)
@options.SUPERCELL
@click.option(
    "--window",
    "window_meV",
    type=float,
    metavar="MEV",
    help="Keep what is within this many meV/atom of the potential's hull; 0 is its vertices. Default: 5.",
)
@click.option(
    "--composition",
    help="A formula such as Cu3Au, atom fractions such as 'Cu>=0.5,Au=0.1:0.3', or a constraint: 'O=2*Zr+1.5*Y'.",
)
@click.option("--charges", help="Keep to neutral orderings, as with 'Li=1,Ni=3:4,O=-2'. Default: the potential's own.")
@click.option("--extrapolate", is_flag=True, help="Also search compositions beyond those of the training data.")
@click.option("--max-candidates", type=int, help="Most orderings to keep of a crowded window. Default: 10000.")
@click.option("--runs", type=int, help="Runs of growth in all (default: 10000), or of annealing under that method.")
@click.option("--time-limit", type=float, metavar="S", help="Return the best so far after this many seconds.")
@click.option(
    "--effort",
    type=float,
    metavar="S",
    help="Stop after the work of about this many core-seconds: unlike a time limit, at the same point every time.",
)
@click.option("--growth-shells", type=int, help="Neighbour shells that growth compares and biases. Default: 1.")
@options.THREADS
@options.SEED
@options.STRUCTURE_FILE
@OVERWRITE
@options.JSON
def command(
    potential_file: Path,
    charges: str | None,
    extrapolate: bool,
    output: Path | None,
    overwrite: bool,
    as_json: bool,
    **given: Any,
) -> None:
    """Find the orderings on or near a potential's hull."""
    from aiida_csplattice.cli.progress import progress
    from aiida_csplattice.io.lattices.supercell import load_supercell
    from aiida_csplattice.io.models.potential_file import read_potential
    from aiida_csplattice.io.structures.write import write_structures
    from aiida_csplattice.search.settings import SearchSettings
    from aiida_csplattice.search.structures import find_structures

    potential = read_potential(potential_file)
    inputs = [potential_file]
    if given["supercell"] is not None:
        inputs.append(Path(given["supercell"]))
        given["supercell"] = load_supercell(potential.lattice, given["supercell"]).tolist()
    settings = SearchSettings.parse({key: value for key, value in given.items() if value is not None})
    check_output(output, inputs, overwrite=overwrite)
    structures = find_structures(
        potential, settings, charges=charges, extrapolate=extrapolate, limit=None if output else _ROWS, stage=progress
    )
    check_output(output, overwrite=overwrite)  # it may have been edited during the search
    found, energies = structures.candidates, [atoms.get_potential_energy() for atoms in structures]
    files = write_structures(output, structures, energies, [atoms.info for atoms in structures]) if output else []
    payload = {
        "seconds": found.seconds,
        "exhaustive_up_to": found.exhaustive_up_to,
        "structures": len(found),
        "on_hull": int((found.above_hull < 1e-9).sum()),
        "methods": Counter(found.methods),
        "truncated": found.truncated,
        "notes": structures.notes,
        "files": files,
    }
    summary = (
        f"{len(found):,} orderings within {settings.window_meV:g} meV/atom of the potential's hull, "
        f"{payload['on_hull']:,} of them on it, in {found.seconds:.2f} s."
    )
    written = (
        f"Wrote {files[0] if len(files) == 1 else f'{len(files)} files'}." if output else "Save them with -o FILE."
    )
    finish(as_json, payload, "" if as_json else _table(structures), summary, *structures.notes, written)


def _table(structures: "Structures") -> "Table":
    from rich.table import Column, Table

    from aiida_csplattice.lattice.ordering import Ordering
    from aiida_csplattice.naming.names import ordering_name

    names = ("atoms", "formation\n(meV/atom)", "std\n(meV/atom)", "above hull\n(meV/atom)")
    has_known = any("known_energy" in atoms.info for atoms in structures[:_ROWS])
    more = len(structures.candidates) - _ROWS
    table = Table(
        Column("#", justify="right"),
        "structure",
        *(Column(name, justify="right") for name in names),
        "found by",
        *[Column("known formation\n(meV/atom)", justify="right")] * has_known,
        box=None,
        caption=f"and {more:,} more" if more > 0 else None,
        caption_justify="left",
    )
    for number, atoms in enumerate(structures[:_ROWS], start=1):
        info, std = atoms.info, 1000 * atoms.info["energy_std"] / len(atoms)
        energies = f"{info['formation_energy_meV']:z.1f}", f"{std:.1f}" if std else "", f"{info['above_hull_meV']:.2f}"
        name = ordering_name(structures.lattice, Ordering.from_key(info["ordering"]))
        cells = [str(number), name, str(len(atoms)), *energies, info["method"]]
        if "known_energy" in info:
            error = 1000 * (info["predicted_energy"] - info["known_energy"]) / len(atoms)
            cells.append(f"{info['formation_energy_meV'] - error:z.1f}")
        table.add_row(*cells)
    return table
