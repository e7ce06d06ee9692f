"""Starting the refinement of a campaign."""

from aiida import orm

from aiida_csplattice.campaigns.launch import Launch
from aiida_csplattice.campaigns.resume import Changes
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.ordering import end_members
from aiida_csplattice.settings.campaign import CampaignSettings
from aiida_csplattice.settings.files import with_assignments
from aiida_csplattice.workflows.campaign import Campaign
from aiida_csplattice.workflows.inputs import bound_inputs
from aiida_csplattice.workflows.refine import RefineWorkChain
from aiida_csplattice.workflows.relaxers import registry

_OF_THE_PARENT = ("elements", "lattice", "data", "reference", "build_on")


def refine(campaign: Campaign, changes: Changes, *, within_meV: float, protocol: str | None) -> Launch:
    """Return the WorkChain that recomputes what is near the campaign's hull.

    Without another relaxer or protocol, the same relaxer runs under `stringent`.
    """
    if campaign.hull is None:
        raise InputError(f"Campaign {campaign.latest.pk} has no hull yet, so there is nothing to refine.")
    values = changes.applied_to(campaign)
    kept = {key: values[key] for key in ("elements", "lattice", "mapping", "seed", "max_jobs", "max_atoms", "relaxer")}
    kept["relaxer"] = {**kept["relaxer"], "symmetry": False}
    protocol = protocol or (values["protocol"] if changes.relaxer else "stringent")
    settings = CampaignSettings.parse(with_assignments({**kept, "protocol": protocol}, changes.assignments))
    for key in _OF_THE_PARENT:
        if getattr(settings, key) and getattr(settings, key) != getattr(campaign.settings, key):
            raise InputError(f"A refinement cannot change {key}: it recomputes what the campaign holds.")
    lattice = campaign.lattice.get_lattice()
    if settings.budget is not None and settings.budget < len(end_members(lattice)):
        raise InputError(f"A budget of {settings.budget} is too small: the end members must be relaxed first.")
    registry.check(settings.relaxer, lattice.elements, settings.protocol, lattice=lattice)
    parent = {"parent_dataset": campaign.dataset, "parent_campaign": orm.Str(campaign.uuid)}
    inputs = {**bound_inputs(settings, lattice), **parent, "lattice": campaign.lattice, "within": orm.Float(within_meV)}
    return Launch(RefineWorkChain, inputs)
