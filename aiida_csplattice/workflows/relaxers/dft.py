"""What the relaxers that delegate to a DFT plugin share."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import chdir
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, Self

from aiida import orm
from aiida.common import LinkType
from aiida.common.exceptions import AiidaException
from aiida.engine import CalcJob, Process, run_get_node
from ase import Atoms
from ase.build import bulk

from aiida_csplattice.calculations.relax_dft import (
    arrange_structure,
    arranged,
    constrained_like,
    judge_relaxation,
    restore_constraints,
    scale_volume,
)
from aiida_csplattice.data.structures import TAG, atoms_of
from aiida_csplattice.errors import FORMAT_VERSION, InputError
from aiida_csplattice.relax.checks import absurdity
from aiida_csplattice.relax.chemistry import Chemistry
from aiida_csplattice.relax.plane_waves import cheapest_mesh, k_groups, k_mesh
from aiida_csplattice.relax.plans import describe_freedom
from aiida_csplattice.relax.pressure import check_pressure, describe_pressure
from aiida_csplattice.relax.settings import RelaxerSettings
from aiida_csplattice.relax.spins import starting_moments
from aiida_csplattice.workflows.relaxers.base import Outcome, Relaxer, Request, Starts
from aiida_csplattice.workflows.relaxers.dft_accounts import calculations, core_hours, failure_reason, was_interrupted
from aiida_csplattice.workflows.relaxers.dft_chain import RelaxDftWorkChain
from aiida_csplattice.workflows.relaxers.scheduling import (
    check_options,
    dft_jobs_that_fit,
    dft_options,
    find_code,
    job_resource,
)
from aiida_csplattice.workflows.repeatable import SUBMITTED

Runs = Sequence[orm.ProcessNode]

#: A poor prediction changes the volume of a start by no more than this ratio.
_LARGEST_SCALING = 1.3


@dataclass(frozen=True)
class Step:
    """One run of a plugin's workflow: a relaxation, or the `final` static run that gives the energy."""

    start: orm.StructureData  # arranged; it alone knows the periodic directions and the fixed atoms
    structure: orm.StructureData
    moments: list[float]  # of the spin state, at its start
    earlier: Runs = ()  # the runs of this spin state so far
    final: bool = False

    @cached_property
    def atoms(self) -> Atoms:
        """The structure, with the start's periodic directions and fixed atoms."""
        return constrained_like(self.start, self.structure)


@dataclass(frozen=True)
class Spacings:
    """The k-point spacings of a campaign's members, in 1/Å with the 2π."""

    relaxing: float
    final: float
    # In a campaign of insulators, the two spacings of any cell that is not one, such as a metal given as a reference.
    of_metals: tuple[float, float] | None = None


class DftRelaxer(Relaxer):
    """Relaxes one start per job. A subclass says how its plugin's relax workflow is fed and read."""

    plugin: ClassVar[str]
    calculation: ClassVar[type[CalcJob]]
    # Inputs of the plugin's workflow that fix the energy scale, each with the setting to use instead of `overrides`.
    reserved: ClassVar[Mapping[str, str]]

    @abstractmethod
    def _workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        """Return the plugin's workflow and its inputs, before the user's overrides."""

    @abstractmethod
    def calculation_inputs(self, step: Step) -> dict[str, Any]:
        """Return the inputs that the workflow will give to its first calculation."""

    @abstractmethod
    def _outputs(self, run: orm.ProcessNode) -> dict[str, orm.Data]:
        """Return the nodes of a successful run that `judge_relaxation` reads, the `structure` among them."""

    @abstractmethod
    def _next(self, runs: Runs) -> str | None:
        """Return what must follow these ended runs: "relax", "final", or None if the spin state has ended."""

    @abstractmethod
    def _reached(self, calculation: orm.CalcJobNode) -> orm.StructureData | None:
        """Return the last geometry of a calculation that may have broken off, if it left one."""

    def _given(self, run: orm.ProcessNode) -> orm.StructureData:
        """Return the structure that a run began with."""
        return run.inputs.structure

    def _magnetised(self, structure: orm.StructureData, moments: list[float]) -> orm.StructureData:
        """Return the structure in the form that the code needs for these moments."""
        return structure

    def has_ended(self, runs: Runs) -> bool:
        """Tell whether a spin state needs no further run."""
        return bool(runs) and runs[-1].is_terminated and self._next(runs) is None

    def first_step(self, node: orm.ProcessNode, state: int, moments: list[float]) -> Step:
        """Return the first run of a spin state. A start that is tried again goes on from its last geometry."""
        start = node.inputs.start
        structure = self._continued(node, state) or self._first_structure(start)
        return Step(arranged(start), self._magnetised(structure, moments), moments)

    def _first_structure(self, start: orm.StructureData) -> orm.StructureData:
        """Return the start as the code gets it. A cell that is to relax begins at its predicted volume.

        That saves ionic steps, and the second relaxation that a large change of volume calls for.
        """
        structure = start if arranged(start) is start else arrange_structure(start)
        predicted = start.base.attributes.get(TAG, {}).get("predicted_volume")
        if predicted is None or not self._frees_volume() or self.settings.defaults < 3:
            return structure
        ratio = predicted * len(start.sites) / start.get_cell_volume()
        ratio = min(max(ratio, 1 / _LARGEST_SCALING), _LARGEST_SCALING)
        return scale_volume(structure, orm.Float(ratio))

    def _frees_volume(self) -> bool:
        """Tell whether a relaxation can undo a scaling of the cell."""
        return self.fingerprint["relaxation"] in ("full", "volume")

    def follow_up(self, start: orm.StructureData, moments: list[float], runs: Runs) -> Step:
        """Return the next run of a spin state that has not ended."""
        return Step(arranged(start), self._last_geometry(runs), moments, runs, final=self._next(runs) == "final")

    def _last_geometry(self, runs: Runs) -> orm.StructureData:
        """Return the newest sound geometry of these runs, or else what the last one began with."""
        if runs[-1].is_finished_ok:
            return self._outputs(runs[-1])["structure"]
        given = self._given(runs[-1])
        for structure in filter(None, map(self._reached, reversed(calculations(runs[-1])))):
            if self._is_sound(structure, given):
                return structure
        return given

    @staticmethod
    def _is_sound(structure: orm.StructureData, start: orm.StructureData) -> bool:
        whole = len(structure.sites) == len(start.sites)
        return whole and not absurdity(atoms_of(structure), 0.0, start_volume=start.get_cell_volume())

    def _continued(self, node: orm.ProcessNode, state: int) -> orm.StructureData | None:
        """Return the geometry that a spin state reached in the last job that tried this job's start, if any did."""
        start = node.inputs.start
        jobs = start.base.links.get_outgoing(node_class=orm.WorkChainNode, link_label_filter="start").all_nodes()
        for job in sorted(jobs, key=lambda job: job.pk, reverse=True):
            if job.process_type != node.process_type or not job.is_terminated:
                continue
            if job.inputs.relaxer.plan["fingerprint"]["code"] != self.fingerprint["code"]:
                continue
            other = self._of(job)
            alike = other.fingerprint["relaxation"] == self.fingerprint["relaxation"]
            if alike and other.spin_states(start) == self.spin_states(start) and (runs := other.runs(job)[state]):
                structure = self._last_geometry(runs)
                return structure if self._is_sound(structure, start) else None
        return None

    def _failure(self, runs: Runs) -> str | None:
        return None if runs[-1].is_finished_ok else failure_reason(runs)

    @classmethod
    def check(cls, request: Request) -> None:
        settings = request.settings
        code = find_code(settings, plugin=cls.plugin)
        check_options(settings, cls.calculation, code.computer, lambda natoms: dft_options(settings, natoms, code))
        for path, setting in cls.reserved.items():
            if _holds(settings.overrides, path.split(".")):
                raise InputError(f"Set the relaxer's {setting} rather than overrides.{path}.")
        if settings.relax == "volume" and request.lattice is not None and not all(request.lattice.pbc):
            raise InputError(f"With {settings.name}, a slab or sheet takes `relax: full` or `relax: ions`.")
        try:
            cls(settings, cls.prepare(request))._rehearse(request.elements[0])
        except InputError:
            raise
        except (AiidaException, ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"The {settings.name} relaxer's settings or overrides were refused: {error}") from None

    def _rehearse(self, element: str) -> None:
        """Have the plugin validate the inputs for a small cell and write its files."""
        sample = orm.StructureData(ase=bulk(element, "fcc", a=4.0))
        workflow, inputs = self.workflow(Step(sample, sample, self.spin_states(sample)[0]))
        ports = workflow.spec().inputs
        if problem := ports.validate(ports.pre_process(ports.serialize(inputs))):
            raise ValueError(problem)
        self.preview(sample)

    @staticmethod
    def _spacings(request: Request, protocol: Mapping[str, Any], kspacing: float | None) -> Spacings:
        """Return the campaign's k-point spacings. One that the user gives serves every cell and every run."""
        settings = request.settings
        if kspacing or settings.defaults == 1 or not protocol["kspacings"]:
            relaxing = final = kspacing or protocol["kspacing"]
        else:
            relaxing, final = protocol["kspacings"]
        final = settings.final_kspacing or final
        if kspacing or request.chemistry.kind != "insulator":
            return Spacings(relaxing, final)
        coarse = protocol["insulator_kspacing"]
        return Spacings(coarse, settings.final_kspacing or coarse, of_metals=(relaxing, final))

    @classmethod
    def _nodes(cls, request: Request, spacings: Spacings, plan: dict[str, Any]) -> dict[str, orm.Data]:
        """Return the relaxer's nodes, with what every DFT code's plan holds added to this one."""
        settings, scale = request.settings, plan["fingerprint"]
        code, relax = find_code(settings, plugin=cls.plugin), settings.freedom(request.lattice)
        kbar = scale["pressure_kbar"] if scale.get("enthalpy") else 0.0
        if settings.defaults >= 3 or settings.pressure:
            check_pressure(kbar, scale["relaxation"], request.lattice)

        description = plan["description"]
        if request.chemistry.kind != "metal":
            description += f", {scale['smearing']} smearing"
        description += f", k-point spacing {spacings.final:g} 1/Å"
        if spacings.relaxing != spacings.final:
            description += f" ({spacings.relaxing:g} while relaxing)"
        if scale["spin"]:
            description += ", spin-polarised"
        plan |= {
            "description": f"{description}; {describe_freedom(relax, request.lattice)}{describe_pressure(kbar)}",
            "chemistry": request.chemistry.to_dict(),
            "kspacing": spacings.relaxing,
            "final_kspacing": spacings.final,
            "kspacings_of_metals": spacings.of_metals,
            "relax": relax,
            "batch_size": 1,
            "max_jobs": dft_jobs_that_fit(settings, code),
        }
        return {"plan": orm.Dict({"format_version": FORMAT_VERSION, **plan}), "code": code}

    @property
    def _relax(self) -> str:
        return self.plan.get("relax", self.settings.relax)

    @cached_property
    def _chemistry(self) -> Chemistry:
        return Chemistry.from_dict(self.plan.get("chemistry"))

    def _kspacing(self, atoms: Atoms, *, final: bool) -> float:
        """Return the k-point spacing of a cell, while it relaxes or in its final run."""
        of_metals = self.plan.get("kspacings_of_metals")
        if of_metals and not self._chemistry.is_insulating(Counter(atoms.symbols)):
            return float(of_metals[final])
        return float(self.plan.get("final_kspacing" if final else "kspacing", self.plan["kspacing"]))

    def _has_denser_run(self, atoms: Atoms) -> bool:
        """Tell whether a cell's final run has another spacing than its relaxation."""
        return self._kspacing(atoms, final=True) != self._kspacing(atoms, final=False)

    def _has_own_mesh(self, atoms: Atoms) -> bool:
        """Tell whether a cell's mesh may be denser than its spacing asks. One spacing for all runs is kept exactly."""
        return self._has_denser_run(atoms) and self.settings.defaults >= 3

    def _mesh(self, step: Step) -> list[int]:
        rule = cheapest_mesh if self._has_own_mesh(step.atoms) and self.settings.symmetry else k_mesh
        return rule(step.atoms, self._kspacing(step.atoms, final=step.final))

    def _kpoints(self, step: Step) -> orm.KpointsData:
        kpoints = orm.KpointsData()
        kpoints.set_kpoints_mesh(self._mesh(step))
        return kpoints

    def spin_states(self, start: orm.StructureData) -> list[list[float]]:
        """Return the starting moments of each spin state, for the sites of the arranged start."""
        if not self.plan["magnetic"]:
            return [[0.0] * len(start.sites)]
        settings = self.settings.model_copy(update={"magmoms": self.plan.get("magmoms", self.settings.magmoms)})
        return starting_moments(settings, atoms_of(arranged(start)), self._chemistry)

    def workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        """Return the plugin's workflow and its inputs for one run."""
        workflow, inputs = self._workflow(step)
        return workflow, _overridden(inputs, self.settings.overrides)

    def _options(self, step: Step) -> dict[str, Any]:
        return dft_options(self.settings, len(step.atoms), self.nodes["code"])

    def _parallel(self, step: Step, *, multiple: int = 1) -> tuple[int, int]:
        """Return the number of k-point groups, and the ranks in each."""
        options, computer = self._options(step), self.nodes["code"].computer
        ranks = job_resource(options["resources"], computer).get_tot_num_mpiprocs() if options["withmpi"] else 1
        if ranks == 1:
            return 1, 1
        groups = k_groups(step.atoms, self._mesh(step), ranks, symmetry=self.settings.symmetry, multiple=multiple)
        return groups, ranks // groups

    def job(self, starts: Starts) -> tuple[type[Process], dict[str, Any]]:
        (start,) = starts.values()
        settings = orm.Str(self.settings.model_dump_json())
        return RelaxDftWorkChain, {"start": start, "settings": settings, "relaxer": self.nodes}

    def _of(self, job: orm.ProcessNode) -> Self:
        """Resumed with other settings, a campaign still reads an old job by the settings that it ran with."""
        return type(self)(RelaxerSettings.model_validate_json(job.inputs.settings.value), job.inputs.relaxer)

    def runs(self, node: orm.ProcessNode) -> list[list[orm.ProcessNode]]:
        """Return the workflows that a job has called for each spin state, oldest first."""
        runs: list[list[orm.ProcessNode]] = [[] for _ in self.spin_states(node.inputs.start)]
        for link in sorted(node.base.links.get_outgoing(link_type=LinkType.CALL_WORK), key=lambda link: link.node.pk):
            # A runner that died in the middle of submitting leaves a node that nothing will ever run.
            if SUBMITTED in link.node.base.extras.all or link.node.process_state.value not in ("created", "killed"):
                runs[int(link.link_label.split("_")[1])].append(link.node)
        return runs

    def harvest(self, node: orm.ProcessNode, starts: Starts) -> dict[str, Outcome]:
        (label,) = starts
        outcome = _outcome(node.outputs.result) if "result" in node.outputs else self._salvage(node)
        return {} if outcome is None or (outcome.structure is None and was_interrupted(node)) else {label: outcome}

    def _salvage(self, node: orm.ProcessNode) -> Outcome | None:
        relaxer = self._of(node)
        complete = all(relaxer.has_ended(runs) and runs[-1].is_finished for runs in relaxer.runs(node))
        return relaxer.conclude(node) if complete or node.is_excepted else None

    def conclude(self, node: orm.ProcessNode) -> Outcome:
        """Judge a job from the runs that it has called, unless that has been done."""
        start = node.inputs.start
        query = orm.QueryBuilder().append(orm.Node, filters={"id": start.pk}).append(orm.CalcFunctionNode)
        if result := query.append(orm.Dict, filters={"attributes.job": node.uuid}).first(flat=True):
            return _outcome(result)
        states, failures = {}, []
        for state, runs in enumerate(self.runs(node)):
            if reason := self._failure(runs) if self.has_ended(runs) else failure_reason([node]):
                failures.append(reason)
            else:
                states[f"state_{state}"] = outputs = self._outputs(runs[-1])
                # A plugin's own kind of structure, such as one with a U, would not open without that plugin.
                is_plain = type(outputs["structure"]) is orm.StructureData
                if start.base.attributes.get("fixed", None) or not all(start.pbc) or not is_plain:
                    outputs["structure"] = restore_constraints(start, outputs["structure"])
        job = {"uuid": node.uuid, "code": self.settings.name, "core_hours": core_hours(node), "failures": failures}
        if self.fingerprint.get("enthalpy"):
            job["pressure_kbar"] = self.fingerprint["pressure_kbar"]
        return _outcome(judge_relaxation(start, orm.Dict({**job, "spin_states": self.spin_states(start)}), **states))

    def preview(self, start: orm.StructureData) -> dict[str, str]:
        inputs = self.calculation_inputs(Step(arranged(start), arranged(start), self.spin_states(start)[0]))
        inputs["metadata"] = {**inputs["metadata"], "dry_run": True, "store_provenance": False}
        with TemporaryDirectory() as scratch, chdir(scratch):
            folder = Path(run_get_node(self.calculation, **inputs).node.dry_run_info["folder"])
            files = [
                path for path in sorted(folder.iterdir()) if path.is_file() and not path.name.startswith("_aiida_")
            ]
            return {path.name: path.read_text(encoding="utf-8") for path in files}


def _outcome(result: orm.Dict) -> Outcome:
    return Outcome(None if result["failure"] else orm.load_node(result["structure"]), result)


def _holds(mapping: Any, path: Sequence[str]) -> bool:
    return not path or (isinstance(mapping, Mapping) and path[0] in mapping and _holds(mapping[path[0]], path[1:]))


def _overridden(inputs: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Like `protocols.merge`, but without copying, which would clone the nodes among the inputs."""
    merged = dict(inputs)
    for key, value in overrides.items():
        nested = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _overridden(merged[key], value) if nested else value
    return merged
