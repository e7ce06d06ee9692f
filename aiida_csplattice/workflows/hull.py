"""The WorkChain of a campaign. It stores and schedules; the functions of `loop` decide."""

from collections.abc import Mapping, Sequence
from math import log, prod
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, if_, while_
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_csplattice.calculations.compute import Compute
from aiida_csplattice.calculations.fit import FitPotential
from aiida_csplattice.calculations.grow import GrowStructure
from aiida_csplattice.calculations.hull import BuildHull
from aiida_csplattice.calculations.imports import ImportData, InheritData, InheritGuide
from aiida_csplattice.calculations.local_code import local_python_code
from aiida_csplattice.calculations.select import SelectCandidates
from aiida_csplattice.calculations.starts import AdmitStructures, ChooseEndMembers, ChooseMixedCells, ScaleLattice
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.hull import HullData
from aiida_csplattice.data.potential import PotentialData
from aiida_csplattice.data.structures import link_label, start_of
from aiida_csplattice.loop.first import relaxed_end_members
from aiida_csplattice.loop.results import failed_end_member, why_round_failed
from aiida_csplattice.loop.round import plan_round
from aiida_csplattice.settings.campaign import CampaignSettings
from aiida_csplattice.workflows.campaign import ADDED, Campaign
from aiida_csplattice.workflows.inputs import CheckedInputs
from aiida_csplattice.workflows.labels import label_stability
from aiida_csplattice.workflows.pool import PoolWorkChain

# Up to these sizes a fit or a search takes about as long as starting a job for it would.
_SMALL_FIT = 100  # structures
_SMALL_SEARCH = 5000  # labellings of the largest cell
_MOST_NAMED = 12  # stable phases in a report


class HullWorkChain(PoolWorkChain):
    """Find the stable phases of an alloy on a lattice.

    Each round fits a potential, searches it, relaxes the best candidates and updates the hull, until little is left to
    gain or the budget is spent. `HullWorkChain.get_builder_from_protocol(elements, lattice, ...)` fills in the inputs.
    """

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:
        super().define(spec)
        structures = {"valid_type": orm.StructureData, "required": False}
        spec.input("structure", **structures, help="The structure that `lattice` was made from, for the record.")
        spec.input_namespace("references", **structures, help="Known phases to relax and compare with, by any label.")
        spec.input_namespace("structures", **structures, help="Further structures to relax, by any label.")
        spec.input_namespace(
            "data", valid_type=orm.Dict, required=False, help="Energies that were read from `settings.data`."
        )
        spec.input_namespace(
            "build_on",
            dynamic=True,
            required=False,
            help="For each earlier campaign: its dataset as `source`, its `source_lattice`, its UUID as `campaign`.",
        )
        spec.input_namespace(
            "guide_from",
            valid_type=orm.Data,
            required=False,
            help="The same three nodes of a campaign whose energies only guide this one.",
        )
        spec.input(
            "compute_code",
            valid_type=orm.AbstractCode,
            required=False,
            help="A Python with this package, for heavy fits and searches. Default: the one that runs the WorkChain.",
        )
        spec.outline(
            cls.setup,
            while_(cls.should_import)(cls.import_energies),
            cls.choose_end_members,
            cls.relax_queue(),
            cls.inspect_relaxations,
            if_(cls.should_scale_lattice)(cls.scale_lattice),
            cls.admit_structures,
            cls.choose_mixed_cells,
            cls.relax_queue(),
            cls.inspect_relaxations,
            cls.update_hull,
            while_(cls.should_continue)(
                cls.begin_round,
                if_(cls.fit_is_heavy)(cls.submit_fit),
                cls.fit_potential,
                if_(cls.search_is_heavy)(cls.submit_search),
                cls.grow_structures,
                cls.select_candidates,
                cls.admit_structures,
                cls.relax_queue(),
                cls.inspect_relaxations,
                cls.update_hull,
            ),
            cls.finish,
        )
        spec.output("dataset", valid_type=DatasetData, help="Every relaxation and imported energy.")
        spec.output("hull", valid_type=HullData, help="The stable and nearly stable phases.")
        spec.output("potential", valid_type=PotentialData, help="The potential that was fitted to everything.")
        spec.output("selection", valid_type=orm.Dict, help="The last selection, with what may still be missing.")
        spec.exit_code(401, "ERROR_END_MEMBER_FAILED", message="{formula} failed, so the hull has no zero: {cause}")
        spec.exit_code(402, "ERROR_ROUND_FAILED", message="Every relaxation of round {round} failed: {causes}")
        spec.exit_code(403, "ERROR_COMPUTE_FAILED", message="The job <{pk}> for a fit or a search failed. {cause}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        elements: Sequence[str] | str,
        lattice: Any,
        *,
        relaxer: str | Mapping[str, Any] = "sevennet",
        protocol: str | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Return a builder that is ready to submit, storing nothing. Bad input raises an `InputError`.

        `overrides` takes the keys of a campaign file. A `StructureData`, `Atoms` or pymatgen structure serves as the
        `lattice`, and among the overrides `reference` and `data`, wherever a file would.
        """
        given = {"elements": elements, "lattice": lattice, "relaxer": relaxer, "protocol": protocol}
        builder = cls.get_builder()
        builder.update(CheckedInputs.from_python(given | dict(overrides or {})).nodes())
        return builder

    @property
    def perturbation(self) -> dict[str, Any] | None:
        """How starting structures are perturbed, if they are."""
        return None

    @property
    def search_settings(self) -> CampaignSettings:
        """The settings by which rounds are planned."""
        return self.settings

    @property
    def guide_campaign(self) -> Mapping[str, orm.Data]:
        """The nodes of the campaign whose energies guide this one, if any."""
        return self.inputs.get("guide_from", {})

    def setup(self) -> None:
        """Begin with no verdict, and note which inputs an earlier WorkChain has not taken in."""
        super().setup()
        earlier, screening = self.earlier_runs, "resumes" in self.inputs and self.inputs.resumes.get("screening", False)
        self.ctx.update(stopped=False, screening=screening, admitted=sorted(earlier.admitted()["structures"]))
        done = earlier.imported()
        self.ctx.to_import = [
            place
            for place, (_, nodes) in enumerate(self._imports())
            if not any(nodes[name].uuid in done for name in ("data", "campaign") if name in nodes)
        ]

    def should_import(self) -> bool:
        """Whether energies among the inputs are not yet in the dataset."""
        return bool(self.ctx.to_import)

    def import_energies(self) -> None:
        """Append one batch of data or one campaign's energies to the dataset."""
        function, nodes = self._imports()[self.ctx.to_import.pop(0)]
        self.ctx.dataset = self.call_once(function, previous=self.ctx.dataset, **nodes)["dataset"]
        self.keep(self.ctx.dataset)

    def choose(self, function: Any, **more: Any) -> dict[str, Any]:
        """Queue the starts that a function of `calculations.starts` makes, and return all its outputs."""
        under_way = [start.to_dict() for start in Campaign.of(self.node).open_starts(guide=True)]
        progress = {"round": self.ctx.round, "first_number": self.ctx.next_number, "under_way": under_way}
        inputs = {"lattice": self.ctx.lattice, "dataset": self.ctx.dataset, "settings": self.inputs.settings, **more}
        outputs = self.call_once(function, **inputs, progress=orm.Dict(progress | {"perturbation": self.perturbation}))
        self.enqueue(outputs.get("starts", {}))
        return outputs

    def choose_end_members(self) -> None:
        """Queue the pure elements, or whatever takes their place, and the elements' known ground states."""
        self.choose(ChooseEndMembers)

    def inspect_relaxations(self) -> ExitCode | None:
        """Stop if the hull has no zero, or if a whole round failed, before more of the budget is spent."""
        records = self.ctx.dataset.get_records()
        if member := failed_end_member(records):
            return self.exit_codes.ERROR_END_MEMBER_FAILED.format(formula=member.formula, cause=member.failure)
        if causes := why_round_failed(records, self.batch_records()):
            return self.exit_codes.ERROR_ROUND_FAILED.format(round=self.ctx.round, causes=causes)
        return None

    def should_scale_lattice(self) -> bool:
        """Whether the lattice constant is still a guess."""
        return self.ctx.lattice.base.attributes.get("estimated")

    def scale_lattice(self) -> None:
        """Set the lattice constant to the mean of the relaxed pure elements'."""
        members = relaxed_end_members(self.ctx.lattice.get_lattice(), self.ctx.dataset.get_records())
        nodes = {link_label(place): orm.load_node(record.structure) for place, record in members.items()}
        self.ctx.lattice = self.call_once(ScaleLattice, lattice=self.ctx.lattice, members=nodes)["lattice"]
        self.keep(self.ctx.lattice)

    def admit_structures(self) -> None:
        """Queue the references, and the structures that the user gave at the start or has added since."""
        added = {link_label(i): orm.load_node(uuid) for i, uuid in enumerate(self.first_run.base.extras.get(ADDED, []))}
        given = {
            "references": self.inputs.get("references", {}),
            "structures": {**self.inputs.get("structures", {}), **{f"added_{k}": node for k, node in added.items()}},
        }
        new = {
            name: {k: n for k, n in nodes.items() if n.uuid not in self.ctx.admitted} for name, nodes in given.items()
        }
        if any(new.values()):
            outputs = self.choose(AdmitStructures, **{name: nodes for name, nodes in new.items() if nodes})
            self.ctx.admitted += outputs["admitted"]["structures"]
            self.ctx.stopped = self.ctx.stopped and not self.under_way()

    def choose_mixed_cells(self) -> None:
        """Queue the mixed cells that the first potential needs, unless there are some to fit already."""
        self.choose(ChooseMixedCells)

    def update_hull(self) -> None:
        """Build the hull of the dataset, unless only the guide has added to it."""
        size = sum(not record.by_guide for record in self.ctx.dataset.get_records())
        if self.ctx.get("hull_size") == size:
            return
        inputs = {"dataset": self.ctx.dataset, "lattice": self.ctx.lattice, "round": orm.Int(self.ctx.round)}
        self.ctx.update(hull=self.call_once(BuildHull, **inputs)["hull"], hull_size=size)
        self.keep(self.ctx.hull)
        formulas = [phase["formula"] for phase in self.ctx.hull.stable]
        shown = ", ".join(formulas) if len(formulas) <= _MOST_NAMED else f"{len(formulas)} phases"
        self.report(f"Hull after {self.ctx.dataset.relaxations} relaxations: {shown}.")

    def should_continue(self) -> bool:
        """Whether the last round chose or awaited anything. So the last potential has seen every relaxation."""
        return not self.ctx.stopped

    def begin_round(self) -> None:
        """Settle what the next fit, search and selection are told. After the guide's shortlist, the round goes on."""
        self.ctx.round += not self.ctx.screening
        plan = plan_round(
            self.search_settings,
            self.ctx.dataset.get_records(),
            round=self.ctx.round,
            first_number=self.ctx.next_number,
            under_way=[start_of(orm.load_node(start)) for start in self.under_way()],
            guided=self.settings.guide is not None,
        )
        self.ctx.round_settings = orm.Dict(plan.model_dump(mode="json"))

    def fit_is_heavy(self) -> bool:
        """Whether the fit goes to a job."""
        return self._goes_to_job(self.ctx.dataset.size > _SMALL_FIT or self.settings.fit.model == "lrp")

    def search_is_heavy(self) -> bool:
        """Whether the search goes to a job."""
        allowed = self.ctx.lattice.get_lattice().allowed
        choices_per_site = log(prod(map(len, allowed))) / len(allowed)
        return self._goes_to_job(choices_per_site * self.settings.max_atoms > log(_SMALL_SEARCH))

    def submit_fit(self) -> None:
        """Fit in a job."""
        self._submit_compute("fit")

    def submit_search(self) -> None:
        """Search in a job."""
        self._submit_compute("search", potential=self.ctx.potential)

    def fit_potential(self) -> ExitCode | None:
        """Fit the potential, or take over the job's."""
        return self._finalise(FitPotential, "potential", lattice=self.ctx.lattice)

    def grow_structures(self) -> ExitCode | None:
        """Search the potential, or take over the job's candidates."""
        return self._finalise(GrowStructure, "candidates", potential=self.ctx.potential)

    def select_candidates(self) -> None:
        """Queue the candidates that are most worth relaxing, or a shortlist for the guide."""
        inputs = {name: self.ctx[name] for name in ("potential", "candidates", "dataset")}
        inputs |= {"perturbation": orm.Dict(self.perturbation)} if self.perturbation else {}
        outputs = self.call_once(SelectCandidates, **inputs, settings=self.ctx.round_settings)
        self.ctx.selection, starts = outputs["selection"], outputs.get("starts", {})
        self.ctx.screening = bool(self.ctx.selection["shortlist"])
        if not self.ctx.screening:
            self.begin_batch(may_overlap=bool(starts))
        self.enqueue(starts)
        self.ctx.stopped = not (self.under_way() or self.under_way("guide"))
        self.keep(self.ctx.selection)
        if self.ctx.screening:
            self.report(f"Round {self.ctx.round}: the guide relaxes a shortlist of {len(starts)}.")
            return
        error = self.ctx.potential.base.attributes.get("cv_rmse_meV")
        quality = "" if error is None else f"cross-validated RMSE {error:.1f} meV/atom; "
        estimate = self.ctx.selection["outlook"]["message"]
        self.report(f"Round {self.ctx.round}: {quality}{len(self.ctx.batch)} chosen. {estimate}")

    def finish(self) -> None:
        """Return the results, and note on each relaxed structure how stable it is."""
        label_stability(self.ctx.dataset, self.ctx.lattice)
        self.out_many({name: self.ctx[name] for name in ("dataset", "hull", "potential", "selection")})

    def _imports(self) -> list[tuple[Any, dict[str, orm.Data]]]:
        earlier = [(InheritData, nodes) for _, nodes in sorted(self.inputs.get("build_on", {}).items())]
        earlier += [(InheritGuide, self.guide_campaign)] if self.guide_campaign else []
        data = [(ImportData, {"data": node}) for _, node in sorted(self.inputs.get("data", {}).items())]
        return [(function, {**nodes, "lattice": self.ctx.lattice}) for function, nodes in earlier] + data

    def _goes_to_job(self, is_large: bool) -> bool:
        when, elsewhere = self.settings.compute.when, self.runner.is_daemon_runner or "compute_code" in self.inputs
        return when == "always" or (when == "auto" and is_large and elsewhere)

    def _submit_compute(self, name: str, **more: orm.Data) -> None:
        inputs = {"dataset": self.ctx.dataset, "lattice": self.ctx.lattice, "settings": self.ctx.round_settings, **more}
        inputs["code"] = self.inputs.compute_code if "compute_code" in self.inputs else local_python_code()
        inputs["metadata"] = {"options": dict(self.settings.compute.options)}
        self.to_context(computed=self.submit_once(name, lambda: (Compute, inputs), {}))

    def _finalise(self, function: Any, output: str, **inputs: orm.Data) -> ExitCode | None:
        job = self.ctx.pop("computed", None)
        if job is not None and not job.is_finished_ok:
            return self.exit_codes.ERROR_COMPUTE_FAILED.format(pk=job.pk, cause=job.exit_message or "")
        if job is not None:
            inputs["computed"] = job.outputs.result
        inputs |= {"dataset": self.ctx.dataset, "settings": self.ctx.round_settings}
        self.ctx[output] = self.call_once(function, **inputs)[output]
        self.keep(self.ctx[output])
        return None
