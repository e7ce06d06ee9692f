"""The WorkChain that refines another campaign's hull."""

from typing import Any

from aiida import orm
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_csplattice.calculations.starts import ChooseRecomputed
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.structures import link_label
from aiida_csplattice.loop.refine import recomputed
from aiida_csplattice.workflows.hull import HullWorkChain


class RefineWorkChain(HullWorkChain):
    """Recompute the hull of a screening campaign, and search on with its energies as the guide.

    Unless `relaxer.symmetry` is on, every starting structure is rattled and strained.
    """

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:
        super().define(spec)
        spec.input("parent_dataset", valid_type=DatasetData, help="The dataset whose hull is refined.")
        spec.input("parent_campaign", valid_type=orm.Str, help="The UUID of the campaign that holds it.")
        spec.input(
            "within",
            valid_type=orm.Float,
            required=False,
            help="Recompute all that is this many meV/atom above that hull or less, and relax nothing else.",
        )

    @property
    def perturbation(self) -> dict[str, Any] | None:
        relaxer = self.settings.relaxer
        if relaxer.symmetry or relaxer.name == "table":
            return None
        return {"seed": self.settings.seed, "relax": relaxer.freedom(self.ctx.lattice.get_lattice())}

    @property
    def searches(self) -> bool:
        return "within" not in self.inputs

    @property
    def guide_campaign(self) -> dict[str, orm.Data]:
        given = self.inputs
        return {"source": given.parent_dataset, "source_lattice": given.lattice, "campaign": given.parent_campaign}

    def choose_end_members(self) -> None:
        """Queue the screening's elements first, then its phases from the most stable up."""
        if not self.earlier_runs.starts:
            self._choose_recomputed()
        if self.searches:
            super().choose_end_members()

    def _choose_recomputed(self) -> None:
        window = {"within": self.inputs.within} if "within" in self.inputs else {}
        within_eV = self.inputs.within.value / 1000 if window else None
        screening = self.inputs.parent_dataset
        records = recomputed(self.ctx.lattice.get_lattice(), screening.get_records(), within_eV)
        structures = {link_label(place): orm.load_node(record.structure) for place, record in enumerate(records)}
        self.choose(ChooseRecomputed, dataset=screening, structures=structures, **window)
        self.report(f"Recomputing {len(self.ctx.progress.batch)} structures.")
