"""Find a real pw.x and SSSP folder for the tests."""

import os
import shutil
from pathlib import Path

from aiida import orm

from aiida_csplattice.calculations.local_code import local_computer
from support.services import missing


def real_espresso():
    """Settings for the espresso relaxer with pw.x from PATH and the folder that CSPLATTICE_SSSP names."""
    program, folder = shutil.which("pw.x"), os.environ.get("CSPLATTICE_SSSP")
    if not (program and folder and Path(folder).is_dir()):
        missing("needs pw.x on PATH, and a folder of SSSP pseudopotentials named by CSPLATTICE_SSSP")
    return {"name": "espresso", "code": pw_code(program).uuid, "pseudo_family": folder}


def pw_code(program):
    return orm.InstalledCode(
        computer=local_computer(),
        filepath_executable=str(program),
        label="pw",
        default_calc_job_plugin="quantumespresso.pw",
    ).store()
