"""The relaxer `vasp`, which delegates to aiida-vasp's relax WorkChain."""

from math import isqrt, tau
from types import MappingProxyType
from typing import Any

from aiida import orm
from aiida.engine import Process
from aiida_vasp.assistant.parameters import ParametersMassage
from aiida_vasp.calcs.vasp import VaspCalculation
from aiida_vasp.data.potcar import PotcarData
from aiida_vasp.utils.ldau import get_ldau_keys
from aiida_vasp.utils.opthold import RelaxOptions
from aiida_vasp.workchains.v2.relax import VaspRelaxWorkChain

from aiida_csplattice.calculations.relax_dft import (
    parse_contcar,
    read_contcar,
    restore_vacuum,
    vasp_moments,
)
from aiida_csplattice.data.structures import atoms_of
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.settings import vasp_settings
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.slabs import fixed_mask
from aiida_csplattice.protocols import merge, preset
from aiida_csplattice.relax.plane_waves import faces_differ, k_mesh, vacuum_centre
from aiida_csplattice.relax.settings import VaspSettings
from aiida_csplattice.relax.spins import is_magnetic
from aiida_csplattice.workflows.relaxers.base import Request
from aiida_csplattice.workflows.relaxers.dft import DftRelaxer, Runs, Step
from aiida_csplattice.workflows.relaxers.dft_accounts import (
    broke_off,
    calculations,
    retrieved_text,
    was_interrupted,
)
from aiida_csplattice.workflows.relaxers.vasp_inputs import ISIF, ISIF_WITH_IONS_HELD, campaign_incar, fingerprint
from aiida_csplattice.workflows.relaxers.vasp_potcars import choose_potcars, find_family
from aiida_csplattice.workflows.relaxers.vasp_remedies import has_remedy, remedy_tags

# VASP stops by EDIFFG. aiida-vasp then tests the forces again; at EDIFFG itself that test would fail on noise, so it
# gets room and only catches real trouble: this limit in eV/Å, or this multiple of EDIFFG.
_FORCE_CHECK, _FORCE_ROOM = 0.03, 1.5
_ANY_FORCE = 1e3  # eV/Å: turns that test off, where the ions may not move
_IONIC_STEPS = 100  # in one run. A relaxation that needs more goes on in the next, with a fresh basis
_MOST_CUTS = 5  # runs that may break off inside an ionic step before the structure is given up
# VASP keeps the basis and the mesh of the cell that it began with, so a cell that changed by 1% is relaxed again.
_AGAIN_IF_CHANGED = {
    "convergence_mode": "inout",
    "convergence_positions": -1.0,
    **dict.fromkeys(("convergence_volume", "convergence_shape_lengths", "convergence_shape_angles"), 0.01),
}
# A sheet whose cell lost more than this share of its height may have felt its images, and is relaxed again.
_LARGEST_LOSS_OF_HEIGHT = 0.1
# With fixed atoms the height must not change at all, since they are fixed by their fractional positions.
_HEIGHT_TOLERANCE = 1e-3
_MOST_SHEET_RUNS = 4  # a sheet that still loses height after so many is taken to have collapsed
# LORBIT is set for the moments in OUTCAR. The projections that it adds to vasprun.xml grow to gigabytes on a dense
# mesh, and aiida-vasp's parser fails on those of f orbitals, so the job drops them.
_DROP_PROJECTIONS = (
    "sed '/<partial>/,/<\\/partial>/d; /<projected>/,/<\\/projected>/d' vasprun.xml > vasprun.tmp"
    " && mv vasprun.tmp vasprun.xml"
)


class VaspRelaxOnlyWorkChain(VaspRelaxWorkChain):
    """Relax, or else make a static run, but not both: the static run has a mesh of its own."""

    def should_run_static_calculation(self) -> bool:
        return not self.perform_relaxation()


class MagneticVaspRelaxWorkChain(VaspRelaxOnlyWorkChain):
    """Start each later run from the moments that the last one ended with.

    aiida-vasp's own `keep_magnetization` looks for an output that its parser does not make.
    """

    def submit(self, process: type[Process], **inputs: Any) -> orm.ProcessNode:
        parameters = inputs["parameters"].get_dict()
        moments = vasp_moments(self.ctx.workchains[-1].outputs.misc.get_dict()) if self.ctx.workchains else None
        if moments and len(moments) == len(parameters["incar"]["magmom"]):
            inputs["parameters"] = orm.Dict(merge(parameters, {"incar": {"magmom": moments}}))
        return super().submit(process, **inputs)


class VaspRelaxer(DftRelaxer):
    """Relaxes with VASP until the cell stops changing, then takes the sigma -> 0 energy of a static run."""

    plugin = "vasp.vasp"
    calculation = VaspCalculation
    reserved = MappingProxyType(
        {
            "vasp.parameters": "incar",
            "vasp.kpoints_spacing": "kspacing",
            "vasp.potential_family": "potential_family",
            "vasp.potential_mapping": "potential_mapping",
            "vasp.magmom_mapping": "magmoms",
            "vasp.calc": "options",
            "relax_settings.energy_cutoff": "incar.ediffg",
            **{f"relax_settings.{key}": "relax" for key in ("positions", "shape", "volume", "perform")},
        }
    )

    @classmethod
    def prepare(cls, request: Request) -> dict[str, orm.Data]:
        settings, protocol = request.settings, preset("vasp", request.protocol)
        family = find_family(settings)
        potcars = choose_potcars(request, family, protocol)
        names = {element: potcar.full_name for element, potcar in potcars.items()}
        magmoms = _moments_of_frozen_f(settings, names) | settings.magmoms
        magnetic = is_magnetic(settings.model_copy(update={"magmoms": magmoms}), request.elements, request.chemistry)
        incar = campaign_incar(request, protocol, potcars, magnetic=magnetic)
        spacings = cls._spacings(request, protocol, incar.pop("kspacing", None) or settings.kspacing)

        # A metal's denser final mesh comes with a wider smearing, unless the user has chosen one.
        own_smearing = {"sigma", "ismear"} & {tag.lower() for tag in settings.incar}
        widens = request.chemistry.kind == "metal" and spacings.final != spacings.relaxing and not own_smearing
        final_incar = {"sigma": protocol["final_sigma"]} if widens else {}
        scale = fingerprint(request, incar | final_incar, potcars, spacings.final)
        if request.lattice is not None:
            _check_fixed_atoms(request.lattice)
        plan = {
            "incar": incar,
            "final_incar": final_incar,
            "family": family.label,
            "mapping": names,
            "magnetic": scale["spin"] and magnetic,
            "magmoms": magmoms,
            "fingerprint": scale,
            "description": f"VASP, {scale['functional']}, ENCUT {incar['encut']:g} eV, "
            f"POTCARs {' '.join(names.values())}",
        }
        return cls._nodes(request, spacings, plan)

    def workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        workflow, inputs = super().workflow(step)
        # aiida-vasp lays these over the INCAR, so a remedy must be among them too.
        if step.final and "static_calc_parameters" in inputs:
            remedies = {tag: value for tag, value in remedy_tags(step).items() if value is not None}
            inputs["static_calc_parameters"] = merge(inputs["static_calc_parameters"], {"incar": remedies})
        return workflow, inputs

    def _workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        incar, options = self._incar(step), self._options(step)
        if incar.get("lorbit") is not None:
            options["append_text"] = f"{_DROP_PROJECTIONS}\n{options.get('append_text', '')}"
        vasp = {
            "code": self.nodes["code"],
            "parameters": {"incar": incar},
            "potential_family": self.plan["family"],
            "potential_mapping": self.plan["mapping"],
            "calc": {"metadata": {"options": options}},
        }
        # From a spacing, aiida-vasp makes the plain mesh anew as the cell changes. It takes a slab to be periodic.
        spacing = self._kspacing(step.atoms, final=step.final)
        if step.atoms.pbc.all() and self._mesh(step) == k_mesh(step.atoms, spacing):
            vasp["kpoints_spacing"] = spacing / tau
        else:
            vasp["kpoints"] = self._kpoints(step)
        if (fixed := fixed_mask(step.atoms)).any():
            vasp["dynamics"] = orm.Dict({"positions_dof": (~fixed).tolist()})
        workflow = MagneticVaspRelaxWorkChain if self.plan["magnetic"] else VaspRelaxOnlyWorkChain
        return workflow, {
            "structure": step.structure,
            "relax_settings": self._relax_settings(step, incar),
            "vasp": vasp,
        }

    def _relax_settings(self, step: Step, incar: dict[str, Any]) -> dict[str, Any]:
        isif = incar.get("isif", ISIF[self._relax])
        ions_move = isif not in ISIF_WITH_IONS_HELD
        cell_moves = isif > ISIF["ions"]
        # With the ions held, forces remain however well the volume is relaxed.
        force_check = max(_FORCE_CHECK, -_FORCE_ROOM * incar.get("ediffg", 0)) if ions_move else _ANY_FORCE
        return {
            "perform": not step.final,
            "positions": ions_move,
            "shape": ions_move and cell_moves,
            "volume": cell_moves and not self._keeps_volume(step),
            "force_cutoff": force_check,
            "steps": _IONIC_STEPS,
            **(_AGAIN_IF_CHANGED if self.settings.defaults > 1 else {}),
        }

    def _frees_volume(self) -> bool:
        return super()._frees_volume() and "lattice_constraints" not in self.plan["incar"]

    def _keeps_volume(self, step: Step) -> bool:
        """Tell whether this is a sheet that relaxes its plane at constant volume (ISIF = 4).

        Its vacuum then takes up any change of area and cannot collapse, with any version of VASP. The other way,
        LATTICE_CONSTRAINTS, is silently ignored before 6.4.3, but is the only one that fixed atoms allow.
        """
        if step.atoms.pbc.all() or self._relax != "full" or fixed_mask(step.atoms).any():
            return False
        if {"isif", "lattice_constraints"} & self.plan["incar"].keys():
            return False
        constraint_was_ignored = any(abs(_change_of_height(run)) > _HEIGHT_TOLERANCE for run in step.earlier)
        return self.settings.defaults >= 3 or constraint_was_ignored

    def _incar(self, step: Step) -> dict[str, Any]:
        """Return the campaign's tags, over those that follow from the cell and under the remedies for earlier runs."""
        own = self.plan["incar"] | (self.plan.get("final_incar", {}) if step.final else {})
        tags = self._parallel_tags(step, own)
        if not step.atoms.pbc.all() and self._relax == "full" and not self._keeps_volume(step):
            tags["lattice_constraints"] = ".TRUE. .TRUE. .FALSE."
        if faces_differ(step.atoms):
            slab_centre = (vacuum_centre(step.atoms) + 0.5) % 1
            tags |= {"ldipol": True, "idipol": 3, "dipol": [0.5, 0.5, round(slab_centre, 4)]}
        if self.plan["magnetic"]:
            tags["magmom"] = _magmom(step, own)
        return {tag: value for tag, value in (tags | own | remedy_tags(step)).items() if value is not None}

    def _parallel_tags(self, step: Step, own: dict[str, Any]) -> dict[str, Any]:
        if {"kpar", "npar"} & own.keys():
            return {}
        groups, ranks = self._parallel(step, multiple=own.get("ncore", 1))
        # NCORE near the root of a group's size, as VASP advises. Exact exchange needs 1.
        ncore = 1 if own.get("lhfcalc") else max(n for n in range(1, isqrt(ranks) + 1) if ranks % n == 0)
        return {tag: value for tag, value in (("kpar", groups), ("ncore", ncore)) if value > 1}

    def calculation_inputs(self, step: Step) -> dict[str, Any]:
        inputs = self.workflow(step)[1]
        vasp, relax = inputs["vasp"], RelaxOptions(**inputs["relax_settings"]).model_dump()
        incar = ParametersMassage(vasp["parameters"] | ({} if step.final else {"relax": relax})).parameters.incar
        hubbard = get_ldau_keys(step.structure, **vasp["ldau_mapping"]) if "ldau_mapping" in vasp else {}
        return {
            **{name: vasp[name] for name in ("code", "dynamics") if name in vasp},
            "structure": step.structure,
            "parameters": orm.Dict({**incar, **hubbard}),
            "kpoints": self._kpoints(step),
            "potential": self._potcars(step.structure),
            "metadata": vasp["calc"]["metadata"],
        }

    def _next(self, runs: Runs) -> str | None:
        run, jobs = runs[-1], calculations(runs[-1])
        is_static = not run.inputs.relax_settings.get("perform", True)
        # A job of format 1 made its static run within the workflow that relaxed.
        if run.is_finished_ok and (is_static or run.base.links.get_outgoing(link_label_filter="singlepoint").first()):
            return None
        if self._vacuum_fault(run):
            can_be_restored = not fixed_mask(atoms_of(_start_of(run))).any()
            return "relax" if can_be_restored and len(runs) < _MOST_SHEET_RUNS else None
        if run.is_finished_ok:
            return "final"
        if not run.is_finished or not jobs or was_interrupted(run):
            return None
        if has_remedy(runs):
            return "final" if is_static else "relax"
        # aiida-vasp carries on after a cut between two ionic steps, but not after one inside a step.
        cuts = sum(broke_off(job) for run in runs for job in calculations(run))
        most = self.settings.overrides.get("vasp", {}).get("max_iterations", _MOST_CUTS)
        moved = broke_off(jobs[-1]) and parse_contcar(retrieved_text(jobs[-1], "CONTCAR"))
        return "relax" if moved and not is_static and cuts < most else None

    def _vacuum_fault(self, run: orm.ProcessNode) -> str | None:
        """Return why a relaxation of a slab or a sheet cannot be kept as it is, if it moved the vacuum too far."""
        start, change = _start_of(run), _change_of_height(run)
        if all(start.pbc):
            return None
        if abs(change) > _HEIGHT_TOLERANCE and fixed_mask(atoms_of(start)).any():
            return "the cell's height changed: with fixed atoms, `relax: full` needs VASP 6.4.3 or later"
        return "the vacuum shrank in every relaxation" if change < -_LARGEST_LOSS_OF_HEIGHT else None

    def _failure(self, runs: Runs) -> str | None:
        return self._vacuum_fault(runs[-1]) or super()._failure(runs)

    def _last_geometry(self, runs: Runs) -> orm.StructureData:
        """A sheet goes on with the vacuum that it began with, so that all of a campaign's energies have the same."""
        structure, start = super()._last_geometry(runs), _start_of(runs[-1])
        if all(start.pbc) or abs(structure.cell_lengths[2] / start.cell_lengths[2] - 1) < _HEIGHT_TOLERANCE:
            return structure
        return runs[0].inputs.structure if fixed_mask(atoms_of(start)).any() else restore_vacuum(start, structure)

    def _reached(self, calculation: orm.CalcJobNode) -> orm.StructureData | None:
        readable = parse_contcar(retrieved_text(calculation, "CONTCAR"))
        return read_contcar(calculation.outputs.retrieved) if readable else None

    def _potcars(self, structure: orm.StructureData) -> dict[str, PotcarData]:
        return PotcarData.get_potcars_from_structure(structure, self.plan["family"], self.plan["mapping"])

    def preview(self, start: orm.StructureData) -> dict[str, str]:
        """Show a POTCAR by its titles only, since its content is licensed."""
        files = super().preview(start)
        titles = (line.partition("=")[2].strip() for line in files.pop("POTCAR").splitlines() if "TITEL" in line)
        return {**files, "POTCAR.titles": "".join(f"{title}\n" for title in titles)}

    def _outputs(self, run: orm.ProcessNode) -> dict[str, orm.Data]:
        return {"structure": run.outputs.relax.structure, "misc": run.outputs.misc}


def _moments_of_frozen_f(settings: VaspSettings, potcar_names: dict[str, str]) -> dict[str, float]:
    """Return a zero moment for each lanthanide whose f electrons are in the core."""
    if settings.defaults == 1:
        return {}
    return {element: 0.0 for element, name in potcar_names.items() if name.endswith(("_2", "_3"))}


def _check_fixed_atoms(lattice: Lattice) -> None:
    # Selective dynamics goes by cell vectors, of which only a slab's third keeps its direction in a supercell.
    fixed = lattice.fixed if all(lattice.pbc) else lattice.fixed[:, :2]
    if (fixed.any(axis=1) != fixed.all(axis=1)).any():
        raise InputError("VASP can fix an atom wholly, or in or across a slab's plane, but not along one axis.")


def _magmom(step: Step, incar: dict[str, Any]) -> list[float]:
    """Return MAGMOM: the moments that the last run reached, or else the spin state's, along z if non-collinear."""
    if vasp_settings({tag: incar.get(tag) for tag in ("lsorbit", "lnoncollinear")}, {}, None)["spin"]:
        return [component for moment in step.moments for component in (0.0, 0.0, moment)]
    reached = [vasp_moments(run.outputs.misc.get_dict()) for run in step.earlier if run.is_finished_ok]
    return reached[-1] if reached and reached[-1] else list(step.moments)


def _start_of(run: orm.ProcessNode) -> orm.StructureData:
    """Return the start of a run's job, which alone knows the periodic directions and the fixed atoms."""
    return run.caller.inputs.start


def _change_of_height(run: orm.ProcessNode) -> float:
    """Return the relative change of the third cell vector over a run that got as far as a relaxed structure."""
    if "relax" not in run.outputs:
        return 0.0
    return run.outputs.relax.structure.cell_lengths[2] / run.inputs.structure.cell_lengths[2] - 1
