"""pw.x's namelists: those of a campaign, the fingerprint of their energies, and what each run adds to them."""

from collections.abc import Mapping
from math import ceil
from typing import Any

from ase import Atoms
from ase.units import Ry

from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.io.dft.settings import under_pressure
from aiida_csplattice.protocols import merge, preset
from aiida_csplattice.relax.plane_waves import faces_differ, vacuum_centre
from aiida_csplattice.relax.pressure import in_kbar
from aiida_csplattice.relax.spins import is_magnetic
from aiida_csplattice.workflows.relaxers.base import Request
from aiida_csplattice.workflows.relaxers.espresso_hubbard import HubbardU
from aiida_csplattice.workflows.relaxers.espresso_pseudos import Pseudos

Namelists = dict[str, dict[str, Any]]

_NAMELISTS = ("CONTROL", "SYSTEM", "ELECTRONS", "IONS", "CELL")
# Keys that differ from cell to cell or from run to run, each with the relaxer's setting to use instead.
_PER_CELL_KEYS = {"calculation": "relax", "cell_dofree": "relax", "starting_magnetization": "magmoms"}
# pw.x refuses these from 7.1 on, and before that the fingerprint would not see them.
_OLD_HUBBARD_KEYS = ("lda_plus_u", "hubbard_u")
_POSITIVE_KEYS = ("ecutwfc", "ecutrho", "degauss")
# Further keys of SYSTEM that move energies, with pw.x's defaults.
_DETAILS = {"tot_charge": 0, "tot_magnetization": "free", "noncolin": False, "lspinorb": False}
_SMEARINGS = {
    **dict.fromkeys(("cold", "marzari-vanderbilt", "m-v", "mv"), "cold"),
    **dict.fromkeys(("methfessel-paxton", "m-p", "mp"), "methfessel-paxton"),
    **dict.fromkeys(("fermi-dirac", "f-d", "fd"), "fermi-dirac"),
    **dict.fromkeys(("gaussian", "gauss"), "gaussian"),
}
# The wavefunctions take gigabytes, and the density megabytes. A restart reads the density and the geometry, and finds
# the wavefunctions again.
_NO_WAVEFUNCTIONS = {"CONTROL": {"disk_io": "nowf"}}
# Ry/atom. The final run needs no forces, and this is a hundredth of a meV. From the relaxation's density,
# its first iteration is often as good as that.
_FINAL_CONV_THR = 1e-6
# Å over which the dipole correction's sawtooth potential falls back, in the middle of the vacuum.
_SAWTOOTH_STEP = 1.0
# Å^3 that an atom of a sheet is taken to fill. The vacuum dilutes the stress, so its limit is tightened in proportion.
_ATOM_IN_A_SHEET = 15.0


def campaign_namelists(request: Request, protocol: Mapping[str, Any], pseudos: Pseudos) -> Namelists:
    """Return the protocol's namelists, adapted to the campaign's chemistry, with the user's laid over them."""
    settings, namelists = request.settings, protocol["parameters"]
    own = _own_namelists(request)
    system = namelists["SYSTEM"]

    ecutwfc = own.get("SYSTEM", {}).get("ecutwfc") or ceil(protocol["cutoff_factor"] * pseudos.ecutwfc)
    system |= {"ecutwfc": ecutwfc, "ecutrho": ceil(ecutwfc * pseudos.ecutrho / pseudos.ecutwfc)}
    if width := request.chemistry.gaussian_width:
        system |= {"smearing": "gaussian", "degauss": round(width / Ry, 6)}
    if is_magnetic(settings, request.elements, request.chemistry):
        system["nspin"] = 2
    if not settings.symmetry:
        system["nosym"] = True
        # Looser limits leave part of a start's perturbation in place, which would read as a loss of symmetry.
        tight = preset("espresso", "stringent")["parameters"]
        namelists |= {name: tight[name] for name in ("CONTROL", "CELL")}
    if kbar := in_kbar(settings.pressure, own.get("CELL", {}).get("press"), "CELL.press"):
        namelists["CELL"]["press"] = kbar
    return merge(namelists, own)


def _own_namelists(request: Request) -> Namelists:
    """Return the user's namelists in the usual case, or refuse what a campaign cannot honour."""
    own: Namelists = {}
    for given_name, given in request.settings.parameters.items():
        name = given_name.upper()
        if name not in _NAMELISTS:
            raise InputError(f"pw.x has no namelist {name!r}.{did_you_mean(name, _NAMELISTS)}")
        own[name] = {key.lower(): value for key, value in given.items() if value is not None}
        for key, value in own[name].items():
            _check_key(name, key, value, request.settings.defaults)
    return own


def _check_key(namelist: str, key: str, value: Any, defaults: int) -> None:
    without_index = key.partition("(")[0]
    if setting := _PER_CELL_KEYS.get(without_index):
        raise InputError(f"Set the relaxer's {setting} rather than {namelist}.{key}.")
    if without_index in _OLD_HUBBARD_KEYS and defaults >= 3:
        raise InputError(f"Set the relaxer's hubbard, as in `hubbard: {{Ni: 6.2}}`, rather than {namelist}.{key}.")
    if key in _POSITIVE_KEYS and not (type(value) in (int, float) and value > 0):
        raise InputError(f"{namelist}.{key} needs a positive number, not {value!r}.")
    if key == "smearing" and str(value) not in _SMEARINGS:
        raise InputError(f"Unknown smearing {value!r}.{did_you_mean(str(value), _SMEARINGS)}")


def fingerprint(
    request: Request, namelists: Namelists, pseudos: Pseudos, hubbard: Mapping[str, HubbardU], kspacing: float
) -> dict[str, Any]:
    """Return what fixes the energy scale. `kspacing` is that of the final run."""
    system = namelists["SYSTEM"]
    is_smeared = system.get("occupations") == "smearing"
    details = {key: system.get(key, default) for key, default in _DETAILS.items()}
    details |= {"ecutrho": system["ecutrho"], "k-point spacing": f"{kspacing:g}"}
    scale = {
        "code": "espresso",
        "functional": str(system.get("input_dft", pseudos.functional)),
        "potentials": {element: f"{upf.filename} {upf.md5[:8]}" for element, upf in pseudos.by_element.items()},
        "encut_eV": round(system["ecutwfc"] * Ry, 2),
        "spin": system.get("nspin", 1) != 1,
        "smearing": _SMEARINGS[system["smearing"]] if is_smeared else system.get("occupations"),
        "sigma_eV": round(system["degauss"] * Ry, 4) if is_smeared else None,
        "kspacing": kspacing,
        "pressure_kbar": namelists["CELL"].get("press", 0.0),
        "relaxation": request.settings.freedom(request.lattice),
        "details": details,
    }
    if request.settings.defaults >= 3 or request.settings.pressure:
        scale |= under_pressure(scale["pressure_kbar"])
    if hubbard:
        scale["functional"] += "+U"
        scale["hubbard_eV"] = dict.fromkeys(request.elements, 0.0) | {name: u.eV for name, u in hubbard.items()}
        details["Hubbard projectors"] = request.settings.hubbard_projectors
        details |= {f"Hubbard shell of {element}": u.shell for element, u in hubbard.items()}
    if "vdw_corr" in system:
        scale["functional"] += f"+{system['vdw_corr']}"
    return scale


def run_namelists(plan: Mapping[str, Any], atoms: Atoms, calculation: str, *, final: bool) -> Namelists:
    """Return the namelists of one `calculation` (scf, relax or vc-relax) of a cell, but for its starting moments."""
    per_atom = merge(plan["per_atom"], {"ELECTRONS": {"conv_thr": _FINAL_CONV_THR}}) if final else plan["per_atom"]
    limits = {name: {key: limit * len(atoms) for key, limit in values.items()} for name, values in per_atom.items()}
    namelists = merge(merge(_NO_WAVEFUNCTIONS, limits), plan["parameters"])
    control = namelists["CONTROL"]
    control["calculation"] = calculation
    if final:
        control |= {"tstress": False, "tprnfor": False}
    if calculation == "scf":
        namelists.pop("IONS", None)

    if calculation != "vc-relax":
        del namelists["CELL"]
        # pw.x has no stress with a dipole correction, so a sheet that relaxes its cell gets it in the final run only.
        if needs_dipole(plan["parameters"], atoms):
            _add_dipole_correction(namelists, atoms)
    elif not atoms.pbc.all():
        filled_share = min(1.0, _ATOM_IN_A_SHEET * len(atoms) / atoms.cell.volume)
        namelists["CELL"]["cell_dofree"] = "2Dxy"
        namelists["CELL"]["press_conv_thr"] *= filled_share
    return namelists


def needs_dipole(campaign: Namelists, atoms: Atoms) -> bool:
    """Tell whether a cell has unlike faces, and the user has chosen no treatment of the field across its vacuum."""
    is_left_to_us = "tefield" not in campaign["CONTROL"] and "assume_isolated" not in campaign["SYSTEM"]
    return is_left_to_us and faces_differ(atoms)


def _add_dipole_correction(namelists: Namelists, atoms: Atoms) -> None:
    width = _SAWTOOTH_STEP / atoms.cell.lengths()[2]
    peak = (vacuum_centre(atoms) - width / 2) % 1
    namelists["CONTROL"] |= {"tefield": True, "dipfield": True, "tstress": False}
    namelists["SYSTEM"] |= {"edir": 3, "eamp": 0.0, "eopreg": width, "emaxpos": peak}
