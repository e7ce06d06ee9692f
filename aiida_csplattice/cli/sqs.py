"""``csplattice sqs``: a special quasirandom structure."""

from pathlib import Path
from typing import Any

import click

from aiida_csplattice.cli import options, thermal
from aiida_csplattice.cli.output import check_output


@click.command("sqs")
@thermal.COMPOSITION
@click.option("--atoms", type=int, required=True, help="The number of atoms in the cell.")
@click.option("--cutoffs", help="The longest edges in Å of the pairs and triplets to match, such as 8,4.")
@options.STRUCTURE_FILE
@thermal.common
def command(output: Path | None, overwrite: bool, **given: Any) -> None:
    """Find a special quasirandom structure, and the random alloy's energy.

    SOURCE is a potential file or a campaign's ID.
    """
    from aiida_csplattice.io.dft.energy_keys import PREDICTED
    from aiida_csplattice.io.structures.write import write_structures
    from aiida_csplattice.report.destination import partial_name

    def write(result: Any) -> list[Path]:
        info = {PREDICTED: result.energy_eV, "ordering": result.ordering}
        if output is None:
            return []
        path = partial_name(output) if result.interrupted else output
        check_output(path, overwrite=overwrite)
        return write_structures(path, [result.structure], [result.energy_eV], [info])

    check_output(output, [Path(given["source"])], overwrite=overwrite)
    thermal.answer("Annealing", write, task="sqs", **given)
