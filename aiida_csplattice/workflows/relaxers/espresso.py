"""The relaxer `espresso`, which delegates to aiida-quantumespresso's relax WorkChain."""

from dataclasses import replace
from math import ceil, exp, log
from types import MappingProxyType
from typing import Any

import numpy as np
from aiida import orm
from aiida.engine import Process
from aiida.orm.utils.remote import clean_mapping_remote_paths
from aiida_quantumespresso.calculations.pw import PwCalculation
from aiida_quantumespresso.workflows.pw.base import PwBaseWorkChain
from aiida_quantumespresso.workflows.pw.relax import PwRelaxWorkChain
from ase import Atoms
from ase.units import Ry

from aiida_csplattice.calculations.relax_dft import name_kinds, scale_volume, with_kinds
from aiida_csplattice.data.structures import atoms_of
from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.lattice.slabs import fixed_mask
from aiida_csplattice.protocols import merge, preset
from aiida_csplattice.relax.plane_waves import faces_differ, k_mesh, vacuum_centre
from aiida_csplattice.relax.spins import is_magnetic
from aiida_csplattice.workflows.relaxers.base import Outcome, Request
from aiida_csplattice.workflows.relaxers.dft import DftRelaxer, Runs, Step
from aiida_csplattice.workflows.relaxers.dft_accounts import calculations
from aiida_csplattice.workflows.relaxers.espresso_pseudos import Pseudos, find_pseudos
from aiida_csplattice.workflows.relaxers.scheduling import find_code

_NAMELISTS = ("CONTROL", "SYSTEM", "ELECTRONS", "IONS", "CELL")
_CALCULATIONS = {"full": "vc-relax", "ions": "relax", "volume": "scf"}
_PER_CELL_KEYS = {"calculation": "relax", "cell_dofree": "relax", "starting_magnetization": "magmoms"}
# Further keys of SYSTEM that move energies, with pw.x's defaults.
_DETAILS = {"tot_charge": 0, "tot_magnetization": "free", "noncolin": False, "lspinorb": False}
_SMEARINGS = {
    **dict.fromkeys(("cold", "marzari-vanderbilt", "m-v", "mv"), "cold"),
    **dict.fromkeys(("methfessel-paxton", "m-p", "mp"), "methfessel-paxton"),
    **dict.fromkeys(("fermi-dirac", "f-d", "fd"), "fermi-dirac"),
    **dict.fromkeys(("gaussian", "gauss"), "gaussian"),
}
# pw.x relaxes the volume alone only in simple cubic cells, so that is done here: static runs, and a secant on the
# pressure. The bulk modulus (kbar) is guessed for the first step and held within bounds after it.
_VOLUME_RUNS, _LARGEST_LOG_STEP = 10, 0.15
_BULK_MODULUS, _BULK_MODULUS_BOUNDS = 2000.0, (20.0, 6000.0)
_KBAR_PER_GPA = 10.0
# Ry/atom. The final run needs no forces, and this is a thousandth of a meV.
_FINAL_CONV_THR = 1e-7
# Å over which the dipole correction's sawtooth potential falls back, in the middle of the vacuum.
_SAWTOOTH_STEP = 1.0
# Å^3 that an atom of a sheet is taken to fill. The vacuum dilutes the stress, so its limit is tightened in proportion.
_ATOM_IN_A_SHEET = 15.0
# The wavefunctions take gigabytes, and the density megabytes. A restart reads the density and the geometry, and finds
# the wavefunctions again in one iteration.
_NO_WAVEFUNCTIONS = {"CONTROL": {"disk_io": "nowf"}}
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
        parameters = _parameters(request, protocol, pseudos)
        system, spacings = parameters["SYSTEM"], cls._spacings(request, protocol, settings.kspacing)
        smeared = system.get("occupations") == "smearing"
        fingerprint = {
            "code": "espresso",
            "functional": str(system.get("input_dft", pseudos.functional))
            + (f"+{system['vdw_corr']}" if "vdw_corr" in system else ""),
            "potentials": {element: f"{upf.filename} {upf.md5[:8]}" for element, upf in pseudos.by_element.items()},
            "encut_eV": round(system["ecutwfc"] * Ry, 2),
            "spin": system.get("nspin", 1) != 1,
            "smearing": _SMEARINGS[system["smearing"]] if smeared else system.get("occupations"),
            "sigma_eV": round(system["degauss"] * Ry, 4) if smeared else None,
            "kspacing": spacings.final,
            "pressure_kbar": parameters["CELL"].get("press", 0.0),
            "relaxation": settings.freedom(request.lattice),
            "details": {key: system.get(key, default) for key, default in _DETAILS.items()}
            | {"ecutrho": system["ecutrho"], "k-point spacing": f"{spacings.final:g}"},
        }
        plan = {
            "parameters": parameters,
            "per_atom": protocol["per_atom"],
            "magnetic": fingerprint["spin"] and is_magnetic(settings, request.elements, request.chemistry),
            "fingerprint": fingerprint,
            "description": f"Quantum ESPRESSO, {fingerprint['functional']}, "
            f"{system['ecutwfc']:g}/{system['ecutrho']:g} Ry",
        }
        pseudo_nodes = {f"pseudo_{element}": upf for element, upf in pseudos.by_element.items()}
        return cls._nodes(request, spacings, plan) | pseudo_nodes

    def _magnetised(self, structure: orm.StructureData, moments: list[float]) -> orm.StructureData:
        names = _kind_names(structure, moments)
        return structure if names == structure.get_site_kindnames() else name_kinds(structure, orm.List(names))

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
        base = {"pw": pw, "kpoints_distance": self._kspacing(step.atoms, final=step.final)}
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

    def _namelists(self, step: Step) -> dict[str, dict[str, Any]]:
        atoms, per_atom = step.atoms, self.plan["per_atom"]
        if step.final:
            per_atom = merge(per_atom, {"ELECTRONS": {"conv_thr": _FINAL_CONV_THR}})
        scaled = {name: {key: x * len(atoms) for key, x in values.items()} for name, values in per_atom.items()}
        parameters = merge(merge(_NO_WAVEFUNCTIONS, scaled), self.plan["parameters"])
        control, system = parameters["CONTROL"], parameters["SYSTEM"]
        if self.plan["magnetic"] and any(step.moments):
            kinds = zip(step.structure.get_site_kindnames(), atoms.symbols, step.moments, strict=True)
            shares = {kind: moment / self.nodes[f"pseudo_{symbol}"].z_valence for kind, symbol, moment in kinds}
            system["starting_magnetization"] = {kind: float(np.clip(x, -0.99, 0.99)) for kind, x in shares.items()}
        elif self.plan["magnetic"]:
            # No moment can arise from none, and pw.x refuses to try.
            system["nspin"] = 1
        control["calculation"] = "scf" if step.final else _CALCULATIONS[self._relax]
        if step.final:
            control |= {"tstress": False, "tprnfor": False}
        if control["calculation"] != "vc-relax":
            del parameters["CELL"]
        elif not atoms.pbc.all():
            parameters["CELL"]["cell_dofree"] = "2Dxy"
            parameters["CELL"]["press_conv_thr"] *= min(1.0, _ATOM_IN_A_SHEET * len(atoms) / atoms.cell.volume)
        if control["calculation"] == "scf":
            parameters.pop("IONS", None)
        # pw.x has no stress with a dipole correction, so a sheet that relaxes its cell gets it in the final run only.
        if control["calculation"] != "vc-relax" and self._needs_dipole(atoms):
            width = _SAWTOOTH_STEP / atoms.cell.lengths()[2]
            control |= {"tefield": True, "dipfield": True, "tstress": False}
            system |= {"edir": 3, "eamp": 0.0, "eopreg": width, "emaxpos": (vacuum_centre(atoms) - width / 2) % 1}
        return parameters

    def _needs_dipole(self, atoms: Atoms) -> bool:
        own = self.plan["parameters"]
        return "tefield" not in own["CONTROL"] and "assume_isolated" not in own["SYSTEM"] and faces_differ(atoms)

    def calculation_inputs(self, step: Step) -> dict[str, Any]:
        structure = with_kinds(step.atoms, _kind_names(step.structure, step.moments))
        kpoints = orm.KpointsData()
        kpoints.set_kpoints_mesh(k_mesh(step.atoms, self._kspacing(step.atoms, final=step.final)))
        pw = super().workflow(replace(step, structure=structure))[1]["base_relax"]["pw"]
        return {**pw, "structure": structure, "kpoints": kpoints}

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
        dipole = self._relax == "full" and self._needs_dipole(atoms)
        is_denser = self._kspacing(atoms, final=True) != self._kspacing(atoms, final=False)
        return "final" if dipole or is_denser else None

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
        return replace(step, structure=scale_volume(step.structure, orm.Float(exp(change))))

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
        return float(np.trace(stress)) / 3 * _KBAR_PER_GPA - self.plan["parameters"]["CELL"].get("press", 0.0)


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


def _parameters(request: Request, protocol: dict[str, Any], pseudos: Pseudos) -> dict[str, Any]:
    """Lay the user's namelists over the protocol's."""
    settings, parameters = request.settings, protocol["parameters"]
    own: dict[str, dict[str, Any]] = {
        name.upper(): {key.lower(): value for key, value in values.items() if value is not None}
        for name, values in settings.parameters.items()
    }
    for name, values in own.items():
        if name not in _NAMELISTS:
            raise InputError(f"pw.x has no namelist {name!r}.{did_you_mean(name, _NAMELISTS)}")
        for key, value in values.items():
            if setting := _PER_CELL_KEYS.get(key.partition("(")[0]):
                raise InputError(f"Set the relaxer's {setting} rather than {name}.{key}.")
            if key in ("ecutwfc", "ecutrho", "degauss") and not (type(value) in (int, float) and value > 0):
                raise InputError(f"{name}.{key} needs a positive number, not {value!r}.")
            if key == "smearing" and str(value) not in _SMEARINGS:
                raise InputError(f"Unknown smearing {value!r}.{did_you_mean(str(value), _SMEARINGS)}")
    ecutwfc = own.get("SYSTEM", {}).get("ecutwfc") or ceil(protocol["cutoff_factor"] * pseudos.ecutwfc)
    parameters["SYSTEM"] |= {"ecutwfc": ecutwfc, "ecutrho": ceil(ecutwfc * pseudos.ecutrho / pseudos.ecutwfc)}
    if is_magnetic(settings, request.elements, request.chemistry):
        parameters["SYSTEM"]["nspin"] = 2
    if not settings.symmetry:
        parameters["SYSTEM"]["nosym"] = True
        # Looser limits leave part of a start's perturbation in place, which would read as a loss of symmetry.
        tight = preset("espresso", "stringent")["parameters"]
        parameters |= {name: tight[name] for name in ("CONTROL", "CELL")}
    return merge(parameters, own)


def _kind_names(structure: orm.StructureData, moments: list[float]) -> list[str]:
    """pw.x takes one starting moment for each kind, so an element with several gets numbered kinds."""
    sites = list(zip(atoms_of(structure).symbols, moments, strict=True))
    seen = {symbol: list(dict.fromkeys(m for s, m in sites if s == symbol)) for symbol, _ in sites}
    return [symbol if len(seen[symbol]) == 1 else f"{symbol}{seen[symbol].index(m) + 1}" for symbol, m in sites]
