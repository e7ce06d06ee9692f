"""Put the stand-in for VASP and a family of dummy POTCARs into the loaded profile."""

import shlex
import sys
from pathlib import Path

from aiida import orm
from aiida_vasp.data.potcar import PotcarData

from aiida_csplattice.calculations.local_code import local_computer

FAMILY = "PBE.dummy"
ENMAX = {"Cu": 295.4, "Cu_pv": 368.6, "Au": 229.9, "Ni": 269.5, "Nb_pv": 208.6, "Nb_sv": 293.2}
ENMAX |= {"W": 223.1, "W_sv": 223.1, "Li_sv": 499.0, "Gd": 256.5, "Gd_3": 154.3, "Eu": 249.7, "Eu_2": 99.3}
ENMAX |= {"Yb": 253.0, "Yb_2": 112.6, "Yb_3": 188.4, "Zr": 154.6, "O": 400.0}


def upload_family(folder, label=FAMILY, *, kind="PAW_PBE", lexch="PE"):
    for name, enmax in ENMAX.items():
        title = f"{kind} {name} 01Jan2000"
        path = Path(folder) / label / name / "POTCAR"
        path.parent.mkdir(parents=True)
        path.write_text(
            f"  {title}\n 11.0\n parameters from PSCTR are:\n   LEXCH  = {lexch}\n   TITEL  = {title}\n"
            f"   ENMAX  =  {enmax}; ENMIN  =  100.0 eV\nEND of PSCTR-controll parameters\n licensed\n End of Dataset\n"
        )
    PotcarData.upload_potcar_family(Path(folder) / label, label, "Dummies for the stand-in.", stop_if_existing=False)
    return label


def stand_in_code(folder, *faults, computer=None, label="stand-in"):
    """A code that runs the stand-in, failing as `faults` say."""
    script = Path(folder) / label
    command = shlex.join([sys.executable, str(Path(__file__).with_name("fake_vasp.py")), *faults])
    script.write_text(f"#!/bin/sh\nexec {command}\n")
    script.chmod(0o755)
    return orm.InstalledCode(
        computer=computer or local_computer(),
        filepath_executable=str(script),
        label=label,
        default_calc_job_plugin="vasp.vasp",
    ).store()
