"""The relaxer `vasp`, which delegates to aiida-vasp's relax WorkChain."""

import re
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

from aiida_csplattice.calculations.relax_dft import parse_contcar, read_contcar, vasp_moments
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.settings import vasp_settings
from aiida_csplattice.lattice.slabs import fixed_mask
from aiida_csplattice.protocols import merge, preset
from aiida_csplattice.relax.plane_waves import faces_differ, k_mesh, vacuum_centre
from aiida_csplattice.relax.spins import is_magnetic
from aiida_csplattice.workflows.relaxers.base import Request
from aiida_csplattice.workflows.relaxers.dft import DftRelaxer, Runs, Step
from aiida_csplattice.workflows.relaxers.dft_accounts import (
    boxed_stop,
    broke_off,
    calculations,
    retrieved_text,
    was_interrupted,
)
from aiida_csplattice.workflows.relaxers.vasp_inputs import ISIF, ISIF_WITH_IONS_HELD, campaign_incar, fingerprint
from aiida_csplattice.workflows.relaxers.vasp_potcars import choose_potcars, find_family

# VASP stops by EDIFFG. aiida-vasp then tests the forces again; at EDIFFG itself that test would fail on noise, so it
# gets this much room (eV/Å) and only catches real trouble.
_FORCE_CHECK = 0.03
_IONIC_STEPS = 100
_MOST_CUTS = 5
# VASP keeps the basis and the mesh of the cell that it began with, so a cell that changed by 1% is relaxed again.
_AGAIN_IF_CHANGED = {
    "convergence_mode": "inout",
    "convergence_positions": -1.0,
    **dict.fromkeys(("convergence_volume", "convergence_shape_lengths", "convergence_shape_angles"), 0.01),
}
# The tags to try in turn after a stop whose message matches. None of them moves a converged energy.
_REMEDIES: dict[str, tuple[dict[str, Any], ...]] = {
    "Bravais|IBZKPT|SGRCON|INVGRP|PRICEL|POSMAP|RHOSYG|SYMPREC": ({"symprec": 1e-4}, {"isym": 0}),
    "ZBRENT": ({"ibrion": 1},),
    "ZHEGV|EDDDAV|EDDRMM|P[DS]SYEVX|not Hermitian": ({"algo": "All"},),
}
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
        frozen = [el for el, name in names.items() if name.endswith(("_2", "_3")) and settings.defaults > 1]
        magmoms = dict.fromkeys(frozen, 0.0) | settings.magmoms
        magnetic = is_magnetic(settings.model_copy(update={"magmoms": magmoms}), request.elements, request.chemistry)
        incar = campaign_incar(request, protocol, potcars, magnetic=magnetic)
        spacings = cls._spacings(request, protocol, incar.pop("kspacing", None) or settings.kspacing)
        own_smearing = {"sigma", "ismear"} & {tag.lower() for tag in settings.incar}
        widens = request.chemistry.kind == "metal" and spacings.final != spacings.relaxing and not own_smearing
        final_incar = {"sigma": protocol["final_sigma"]} if widens else {}
        scale = fingerprint(request, incar | final_incar, potcars, spacings.final)
        if (lattice := request.lattice) is not None:
            # Selective dynamics goes by cell vectors, of which only a slab's third keeps its direction in a supercell.
            held = lattice.fixed if all(lattice.pbc) else lattice.fixed[:, :2]
            if (held.any(axis=1) != held.all(axis=1)).any():
                raise InputError("VASP can fix an atom wholly, or in or across a slab's plane, but not along one axis.")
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

    def _workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        incar, options = self._incar(step), self._options(step)
        spacing = self._kspacing(step.atoms, final=step.final)
        isif = incar.get("isif", ISIF[self._relax])
        ions, cell = isif not in ISIF_WITH_IONS_HELD, isif > ISIF["ions"]
        relax = {"perform": not step.final, "positions": ions, "shape": ions and cell, "volume": cell}
        # With the ions held, forces remain however well the volume is relaxed.
        relax["force_cutoff"] = max(_FORCE_CHECK, -1.5 * incar.get("ediffg", 0)) if ions else 1e3
        if incar.get("lorbit") is not None:
            options["append_text"] = f"{_DROP_PROJECTIONS}\n{options.get('append_text', '')}"
        vasp = {
            "code": self.nodes["code"],
            "parameters": {"incar": incar},
            "potential_family": self.plan["family"],
            "potential_mapping": self.plan["mapping"],
            "calc": {"metadata": {"options": options}},
        }
        # aiida-vasp's structures are periodic in all directions, so it cannot make a slab's mesh itself.
        vasp |= {"kpoints_spacing": spacing / tau} if step.atoms.pbc.all() else {"kpoints": self._kpoints(step)}
        if (fixed := fixed_mask(step.atoms)).any():
            vasp["dynamics"] = orm.Dict({"positions_dof": (~fixed).tolist()})
        relax |= {"steps": _IONIC_STEPS, **(_AGAIN_IF_CHANGED if self.settings.defaults > 1 else {})}
        workflow = MagneticVaspRelaxWorkChain if self.plan["magnetic"] else VaspRelaxOnlyWorkChain
        return workflow, {"structure": step.structure, "relax_settings": relax, "vasp": vasp}

    def _incar(self, step: Step) -> dict[str, Any]:
        """Return the campaign's tags, over those that follow from the cell and under the remedies for earlier stops."""
        own = self.plan["incar"] | (self.plan.get("final_incar", {}) if step.final else {})
        tags: dict[str, Any] = {}
        if not {"kpar", "npar"} & own.keys():
            groups, ranks = self._parallel(step, multiple=own.get("ncore", 1))
            # NCORE near the root of a group's size, as VASP advises. Exact exchange needs 1.
            ncore = 1 if own.get("lhfcalc") else max(n for n in range(1, isqrt(ranks) + 1) if ranks % n == 0)
            tags |= {tag: value for tag, value in (("kpar", groups), ("ncore", ncore)) if value > 1}
        if not step.atoms.pbc.all() and self._relax == "full":
            tags["lattice_constraints"] = ".TRUE. .TRUE. .FALSE."
        if faces_differ(step.atoms):
            tags |= {"ldipol": True, "idipol": 3, "dipol": [0.5, 0.5, round((vacuum_centre(step.atoms) + 0.5) % 1, 4)]}
        if self.plan["magnetic"]:
            vectors = vasp_settings({key: own.get(key) for key in ("lsorbit", "lnoncollinear")}, {}, None)["spin"]
            ended = [vasp_moments(run.outputs.misc.get_dict()) for run in step.earlier if run.is_finished_ok]
            moments = ended[-1] if ended and ended[-1] and not vectors else step.moments
            tags["magmom"] = [x for moment in moments for x in ((0.0, 0.0, moment) if vectors else (moment,))]
        remedies = {tag: value for remedy in _remedies(step.earlier) for tag, value in (remedy or {}).items()}
        return tags | own | {tag: value for tag, value in remedies.items() if not (step.final and tag == "ibrion")}

    def _kpoints(self, step: Step) -> orm.KpointsData:
        kpoints = orm.KpointsData()
        kpoints.set_kpoints_mesh(k_mesh(step.atoms, self._kspacing(step.atoms, final=step.final)))
        return kpoints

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
        # A job of format 1 made its static run within the workflow that relaxed.
        static = not run.inputs.relax_settings.get("perform", True)
        if run.is_finished_ok:
            return None if static or run.base.links.get_outgoing(link_label_filter="singlepoint").first() else "final"
        if not run.is_finished or not jobs or was_interrupted(run):
            return None
        if boxed_stop(jobs[-1]):
            return None if _remedies(runs)[-1] is None else "final" if static else "relax"
        # aiida-vasp carries on after a cut between two ionic steps, but not after one inside a step.
        cuts = sum(broke_off(job) for run in runs for job in calculations(run))
        most = self.settings.overrides.get("vasp", {}).get("max_iterations", _MOST_CUTS)
        moved = broke_off(jobs[-1]) and parse_contcar(retrieved_text(jobs[-1], "CONTCAR"))
        return "relax" if moved and not static and cuts < most else None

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


def _remedies(runs: Runs) -> list[dict[str, Any] | None]:
    """Return the tags to try for each run that ended in a boxed stop, or None where nothing is left to try."""
    untried, remedies = {pattern: iter(tags) for pattern, tags in _REMEDIES.items()}, []
    for stop in filter(None, (boxed_stop(job) for run in runs for job in calculations(run)[-1:])):
        pattern = next((pattern for pattern in untried if re.search(pattern, stop)), None)
        remedies.append(next(untried[pattern], None) if pattern else None)
    return remedies
