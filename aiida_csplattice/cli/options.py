"""Options that several commands share."""

from pathlib import Path

import click

JSON = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")
PROFILE = click.option("--profile", "-p", help="The AiiDA profile. Default: the current one, or a new embedded one.")
CAMPAIGN = click.argument("identifier", metavar="ID")
SEED = click.option("--seed", type=click.IntRange(min=0), help="Seed of all random choices. Default: 0.")
THREADS = click.option("--threads", type=click.IntRange(min=1), help="Threads to search with. Default: every core.")
PROTOCOL = click.option("--protocol", help="paper, fast, balanced (default) or stringent.")
TRUST = click.option("--trust-energies", is_flag=True, help="Only warn of energies that fail a check.")
CHARGES = click.option(
    "--charges", help="Oxidation states, such as Li=1,Ni=3:4,O=-2. Only neutral orderings are allowed."
)
SUPERCELL = click.option(
    "--supercell",
    metavar="AxBxC",
    help="Multiples of the lattice file's cell, or else of the conventional cell: AxBxC, nine integers, "
    "or a structure file that has the cell.",
)
CELL_COMPOSITION = click.option(
    "--composition",
    help="A formula such as Cu3Au or LiVa (Va is a vacancy), or 'Cu=0.3'. Default: the file's occupancies.",
)
CELL_CHARGES = click.option(
    "--charges",
    help="Oxidation states, such as Li=1,Ni=3:4,O=-2, or none. Default: the file's. They keep the cell neutral.",
)
MIN_DISTANCE = click.option(
    "--min-distance",
    type=float,
    metavar="Å",
    help="Partly filled sites closer than this exclude each other. Default: by radii.",
)
OUT = click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="Folder for the result files.")
BUDGET = click.option("--budget", type=click.IntRange(min=0), help="Most relaxations in all, across resumes.")
RELAXER = click.option(
    "--relaxer",
    help="sevennet, sevennet:MODEL, emt, vasp, espresso, table:FILE, ase:MODULE:FACTORY, or a YAML file.",
)
CODE = click.option("--code", help="The AiiDA code that the relaxer runs, such as vasp@cluster.")
SUBMIT = click.option("--submit", is_flag=True, help="Hand the campaign to the daemon and return.")
SET = click.option(
    "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any campaign key, such as relaxer.fmax=0.005."
)
CAMPAIGNS = click.argument("identifiers", metavar="ID...", nargs=-1, required=True)
ROUND = click.option("--round", type=click.IntRange(min=0), help="Take the hull as it stood after this round.")


def _check_structure_name(_context: click.Context, _option: click.Parameter, output: Path | None) -> Path | None:
    """Refuse a name that asks for a format which cannot be written, before any work is done."""
    if output is not None:
        from aiida_csplattice.io.structures.write import output_format

        output_format(output)
    return output


STRUCTURE_FILE = click.option(
    "--output",
    "-o",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_check_structure_name,
    help="File to write. Its name sets the format: *.extxyz, POSCAR, *.cif, *.json (pymatgen), *.lmp and others.",
)
