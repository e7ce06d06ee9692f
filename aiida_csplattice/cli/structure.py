"""``csplattice structure``."""

from pathlib import Path

import click

from aiida_csplattice.cli import options
from aiida_csplattice.cli.output import OVERWRITE, check_output, finish


@click.command("structure")
@click.argument("identifier", metavar="STRUCTURE_ID")
@options.STRUCTURE_FILE
@OVERWRITE
@options.PROFILE
@options.JSON
def command(identifier: str, output: Path | None, overwrite: bool, profile: str | None, as_json: bool) -> None:
    """Write one of a campaign's structures, or print it as a POSCAR."""
    from aiida_csplattice.cli.session import open_profile

    check_output(output, overwrite=overwrite)
    open_profile(profile)
    from aiida_csplattice.campaigns.why import find_record, find_structure
    from aiida_csplattice.data.structures import atoms_of
    from aiida_csplattice.io.structures.write import format_poscar, write_structures
    from aiida_csplattice.naming.names import structure_name

    node = find_structure(identifier)
    _, record = find_record(node)
    atoms, energy = atoms_of(node), record.energy if record.structure == node.uuid else None
    poscar = format_poscar(atoms)
    files = [] if output is None else write_structures(output, [atoms], [energy], [{"uuid": node.uuid}])
    payload = {"uuid": node.uuid, "formula": record.formula, "energy_eV": energy, "poscar": poscar, "files": files}
    finish(
        as_json,
        payload,
        poscar.rstrip() if output is None else f"Wrote {structure_name(atoms, node.uuid)} to {output}.",
    )
