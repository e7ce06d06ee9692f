"""The relaxer `espresso`, which delegates to aiida-quantumespresso's relax WorkChain."""

from dataclasses import replace
from math import exp, log
from types import MappingProxyType
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import Process
from aiida.orm.utils.remote import clean_mapping_remote_paths
from aiida_quantumespresso.calculations.pw import PwCalculation
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain
from aiida_quantumespresso.workflows.pw.relax import PwRelaxWorkChain

from aiida_csplattice.calculations.relax_dft import name_kinds, scale_volume, with_kinds
from aiida_csplattice.data.structures import atoms_of
from aiida_csplattice.lattice.slabs import fixed_mask
from aiida_csplattice.protocols import preset
from aiida_csplattice.relax.pressure import KBAR_PER_GPA
from aiida_csplattice.relax.spins import is_magnetic
from aiida_csplattice.workflows.relaxers.base import Outcome, Request
from aiida_csplattice.workflows.relaxers.dft import DftRelaxer, Runs, Step
from aiida_csplattice.workflows.relaxers.dft_accounts import calculations
from aiida_csplattice.workflows.relaxers.espresso_hubbard import (
    add_hubbard,
    campaign_hubbard,
    hubbard_card,
    with_hubbard,
)
from aiida_csplattice.workflows.relaxers.espresso_inputs import (
    Namelists,
    campaign_namelists,
    fingerprint,
    needs_dipole,
    run_namelists,
)
from aiida_csplattice.workflows.relaxers.espresso_pseudos import find_pseudos
from aiida_csplattice.workflows.relaxers.scheduling import find_code

_CALCULATIONS = {"full": "vc-relax", "ions": "relax", "volume": "scf"}
# pw.x relaxes the volume alone only in simple cubic cells, so that is done here: static runs, and a secant on the
# pressure. The bulk modulus (kbar) is guessed for the first step and held within bounds after it.
_VOLUME_RUNS, _LARGEST_LOG_STEP = 10, 0.15
_BULK_MODULUS, _BULK_MODULUS_BOUNDS = 2000.0, (20.0, 6000.0)
# A starting moment is given as a share of the valence electrons. From 1 on, pw.x would read it as Bohr magnetons.
_LARGEST_POLARISATION = 0.99
_RATTLING_HANDLER = "handle_relax_recoverable_ionic_convergence_bfgs_history_error"


class EspressoRelaxer(DftRelaxer):
    """Relaxes with pw.x. The energy is that of a static run with a fresh basis: the final one, or `vc-relax`'s own."""

    plugin = "quantumespresso.pw"
    calculation = PwCalculation
    reserved = MappingProxyType(
        {
            "base_relax.pw.parameters": "parameters",
            "base_relax.pw.metadata": "options",
            "base_relax.kpoints_distance": "kspacing",
        }
    )

    @classmethod
    def prepare(cls, request: Request) -> dict[str, orm.Data]:
        settings, protocol = request.settings, preset("espresso", request.protocol)
        pseudos = find_pseudos(settings, find_code(settings, plugin=cls.plugin), request.elements)
        namelists = campaign_namelists(request, protocol, pseudos)
        hubbard = campaign_hubbard(request, pseudos)
        spacings = cls._spacings(request, protocol, settings.kspacing)
        scale = fingerprint(request, namelists, pseudos, hubbard, spacings.final)

        system = namelists["SYSTEM"]
        description = [f"Quantum ESPRESSO, {scale['functional']}"]
        description += [f"U({element}-{u.shell}) = {u.eV:g} eV" for element, u in hubbard.items()]
        description += [f"{system['ecutwfc']:g}/{system['ecutrho']:g} Ry"]
        plan = {
            "parameters": namelists,
            # Relaxing without symmetry needs the finest forces, whatever the protocol.
            "per_atom": protocol["per_atom"] if settings.symmetry else preset("espresso", "stringent")["per_atom"],
            "magnetic": scale["spin"] and is_magnetic(settings, request.elements, request.chemistry),
            "fingerprint": scale,
            "description": ", ".join(description),
        }
        if hubbard:
            by_element = {element: list(u) for element, u in hubbard.items()}
            plan["hubbard"] = {"u": by_element, "projectors": settings.hubbard_projectors}
        pseudo_nodes = {f"pseudo_{element}": upf for element, upf in pseudos.by_element.items()}
        return cls._nodes(request, spacings, plan) | pseudo_nodes

    def _magnetised(self, structure: orm.StructureData, moments: list[float]) -> orm.StructureData:
        names = _kind_names(structure, moments)
        if names != structure.get_site_kindnames():
            structure = name_kinds(structure, orm.List(names))
        return self._with_hubbard(structure)

    def _with_hubbard(self, structure: orm.StructureData) -> orm.StructureData:
        """Return the structure with the campaign's U, if that acts on one of its elements."""
        hubbard = self.plan.get("hubbard")
        if hubbard and hubbard_card(structure, hubbard):
            return add_hubbard(structure, orm.Dict(hubbard))
        return structure

    def _workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        pw = {
            "code": self.nodes["code"],
            "pseudos": {kind.name: self.nodes[f"pseudo_{kind.symbol}"] for kind in step.structure.kinds},
            "parameters": self._namelists(step),
            "metadata": {"options": self._options(step)},
        }
        if (fixed := fixed_mask(step.atoms)).any():
            pw["settings"] = {"FIXED_COORDS": fixed.tolist()}
        own_flags = "cmdline" in str(self.settings.overrides).lower()
        if not own_flags and (pools := self._parallel(step)[0]) > 1:
            pw["parallelization"] = {"npool": pools}
        base: dict[str, Any] = {"pw": pw}
        # Given a spacing, the plugin relaxes again whenever a changed cell needs one more point.
        if self._has_own_mesh(step.atoms) and "kpoints_force_parity" not in str(self.settings.overrides):
            base["kpoints"] = self._kpoints(step)
        else:
            base["kpoints_distance"] = self._kspacing(step.atoms, final=step.final)
        if fixed.any():
            # After a BFGS failure this handler rattles every atom, fixed or not. The next one restarts without that.
            base["handler_overrides"] = {_RATTLING_HANDLER: {"enabled": False}}
        return PwRelaxWorkChain, {"structure": step.structure, "base_relax": base}

    def workflow(self, step: Step) -> tuple[type[Process], dict[str, Any]]:
        workflow, inputs = super().workflow(step)
        if not step.final:
            return workflow, inputs
        base = inputs["base_relax"]
        base["pw"]["structure"] = step.structure
        # The final run begins with the relaxation's density, which saves half its iterations and keeps its moments.
        if step.earlier and not (folder := step.earlier[-1].outputs.remote_folder).is_cleaned:
            base["pw"]["parent_folder"] = folder
            base["pw"]["parameters"]["ELECTRONS"]["startingpot"] = "file"
        return PwBaseWorkChain, base | {"clean_workdir": inputs.get("clean_workdir", False)}

    def _namelists(self, step: Step) -> Namelists:
        calculation = "scf" if step.final else _CALCULATIONS[self._relax]
        namelists = run_namelists(self.plan, step.atoms, calculation, final=step.final)
        if self.plan["magnetic"] and any(step.moments):
            namelists["SYSTEM"]["starting_magnetization"] = self._polarisations(step)
        elif self.plan["magnetic"]:
            # No moment can arise from none, and pw.x refuses to try.
            namelists["SYSTEM"]["nspin"] = 1
        return namelists

    def _polarisations(self, step: Step) -> dict[str, float]:
        """Return the starting moment of each kind, as a share of its valence electrons."""
        shares = {}
        kinds = step.structure.get_site_kindnames()
        for kind, symbol, moment in zip(kinds, step.atoms.symbols, step.moments, strict=True):
            share = moment / self.nodes[f"pseudo_{symbol}"].z_valence
            shares[kind] = float(np.clip(share, -_LARGEST_POLARISATION, _LARGEST_POLARISATION))
        return shares

    def calculation_inputs(self, step: Step) -> dict[str, Any]:
        structure = with_kinds(step.atoms, _kind_names(step.structure, step.moments))
        if hubbard := self.plan.get("hubbard"):
            structure = with_hubbard(structure, hubbard)
        pw = super().workflow(replace(step, structure=structure))[1]["base_relax"]["pw"]
        return {**pw, "structure": structure, "kpoints": self._kpoints(step)}

    def _outputs(self, run: orm.ProcessNode) -> dict[str, orm.Data]:
        outputs = run.outputs
        structure = outputs.output_structure if "output_structure" in outputs else self._given(run)
        return {
            "structure": structure,
            "parameters": outputs.output_parameters,
            "trajectory": outputs.output_trajectory,
        }

    def _given(self, run: orm.ProcessNode) -> orm.StructureData:
        return (run.inputs.pw if _is_final(run) else run.inputs).structure

    def _reached(self, calculation: orm.CalcJobNode) -> orm.StructureData | None:
        return getattr(calculation.outputs, "output_structure", None)

    def _next(self, runs: Runs) -> str | None:
        run = runs[-1]
        if not run.is_finished_ok or _is_final(run):
            return None
        if self._volume_is_off(run):
            return "relax" if len(runs) < _VOLUME_RUNS else None
        atoms = atoms_of(run.inputs.structure)
        dipole = self._relax == "full" and needs_dipole(self.plan["parameters"], atoms)
        return "final" if dipole or self._has_denser_run(atoms) else None

    def _failure(self, runs: Runs) -> str | None:
        if self._volume_is_off(runs[-1]):
            return f"the volume did not converge in {len(runs)} runs: {self._pressure(runs[-1]):.3g} kbar remain"
        return super()._failure(runs)

    def follow_up(self, start: orm.StructureData, moments: list[float], runs: Runs) -> Step:
        step = super().follow_up(start, moments, runs)
        if step.final:
            return step
        logs = [log(run.inputs.structure.get_cell_volume()) for run in runs[-2:]]
        pressures = [self._pressure(run) for run in runs[-2:]]
        modulus = _BULK_MODULUS
        if len(runs) > 1:
            modulus = np.clip((pressures[0] - pressures[1]) / (logs[1] - logs[0]), *_BULK_MODULUS_BOUNDS)
        change = np.clip(pressures[-1] / modulus, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
        scaled = scale_volume(step.structure, orm.Float(exp(change)))
        return replace(step, structure=self._with_hubbard(scaled))

    def conclude(self, node: orm.ProcessNode) -> Outcome:
        """Judge a job, and then delete its working folders unless `overrides` has ``clean_workdir: false``."""
        outcome = super().conclude(node)
        if self.settings.overrides.get("clean_workdir", True):
            _delete_working_folders(node)
        return outcome

    def _volume_is_off(self, run: orm.ProcessNode) -> bool:
        limit = self.plan["parameters"]["CELL"]["press_conv_thr"]
        relaxing = self._relax == "volume" and run.is_finished_ok and not _is_final(run)
        return relaxing and abs(self._pressure(run)) > limit

    def _pressure(self, run: orm.ProcessNode) -> float:
        """Return the pressure above the wanted one, in kbar."""
        stress = run.outputs.output_trajectory.get_array("stress")[-1]
        return float(np.trace(stress)) / 3 * KBAR_PER_GPA - self.plan["parameters"]["CELL"].get("press", 0.0)


def _delete_working_folders(job: orm.ProcessNode) -> None:
    """Delete the folders of a job's ended calculations. Their inputs and outputs are in the graph."""
    ended = [run for run in calculations(job) if run.is_terminated and "remote_folder" in run.outputs]
    folders = [run.outputs.remote_folder for run in ended if not run.outputs.remote_folder.is_cleaned]
    if not folders:
        return
    try:
        clean_mapping_remote_paths({folders[0].computer.uuid: folders}, silent=True)
    except Exception as error:  # Each transport has errors of its own, and none of them is worth a finished run.
        job.logger.warning(f"The working folders could not be deleted: {error}")


def _is_final(run: orm.ProcessNode) -> bool:
    return "pw" in run.inputs


def _kind_names(structure: orm.StructureData, moments: list[float]) -> list[str]:
    """pw.x takes one starting moment for each kind, so an element with several gets numbered kinds."""
    sites = list(zip(atoms_of(structure).symbols, moments, strict=True))
    names = []
    for symbol, moment in sites:
        distinct = list(dict.fromkeys(other for element, other in sites if element == symbol))
        names.append(symbol if len(distinct) == 1 else f"{symbol}{distinct.index(moment) + 1}")
    return names
