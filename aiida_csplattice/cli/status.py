"""``csplattice status``."""

import click

from aiida_csplattice.cli import options


@click.command("status")
@options.CAMPAIGN
@options.PROFILE
@options.JSON
def command(identifier: str, profile: str | None, as_json: bool) -> None:
    """Show where a campaign stands."""
    from rich.table import Table

    from aiida_csplattice.cli.output import finish
    from aiida_csplattice.cli.session import open_campaign
    from aiida_csplattice.cli.status_text import status_lines

    campaign = open_campaign(identifier, profile)
    from aiida.orm import load_node

    from aiida_csplattice.analysis.text import MEV, mev
    from aiida_csplattice.campaigns.status import status
    from aiida_csplattice.data.structures import atoms_of
    from aiida_csplattice.naming.names import ordering_name, structure_name

    facts = status(campaign)
    hull = Table("Stable so far", "Formation energy (meV/atom)")
    lattice = campaign.lattice.get_lattice()
    on_slab = campaign.dataset.get_records() if lattice.geometry == "slab" and facts["stable"] else ()
    orderings = {record.structure: record.ordering for record in on_slab}
    for phase in () if as_json else facts["stable"]:
        if ordering := orderings.get(phase["uuid"]):
            name = ordering_name(lattice, ordering, phase["uuid"])
        else:
            name = structure_name(atoms_of(load_node(phase["uuid"])), phase["uuid"])
        hull.add_row(name, mev(phase["formation_energy_meV"] / MEV))
    warnings = [f"Warning: {warning}" for warning in facts["warnings"]]
    finish(as_json, facts, *status_lines(facts), *([hull] if facts["stable"] else []), *warnings)
