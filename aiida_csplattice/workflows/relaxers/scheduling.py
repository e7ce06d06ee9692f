"""Check a user's code and scheduler options before any job depends on them."""

import os
import shutil
from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.common.exceptions import MultipleObjectsError, NotExistent
from aiida.engine import CalcJob

from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.protocols import merge
from aiida_csplattice.settings.relaxer import RelaxerSettings


def find_code(settings: RelaxerSettings, *, plugin: str) -> orm.AbstractCode:
    """Return the code that the settings name, if it can run calculations of this plugin."""
    if not settings.code:
        raise InputError(f"The relaxer {settings.name} needs a code: give --code LABEL@COMPUTER. {_known_codes()}")
    try:
        code = orm.load_code(settings.code)
    except MultipleObjectsError:
        raise InputError(f"Several codes are called {settings.code!r}: give LABEL@COMPUTER or the PK.") from None
    except (NotExistent, ValueError):
        raise InputError(f"There is no code {settings.code!r}. {_known_codes()}") from None
    if code.default_calc_job_plugin not in (None, "", plugin):
        raise InputError(f"The code {code.full_label} is for {code.default_calc_job_plugin}, not for {plugin}.")
    computer = code.computer
    if computer is None:
        raise InputError(f"The code {settings.code!r} is not installed on any computer.")
    if not computer.is_configured or not computer.is_user_enabled(orm.User.collection.get_default()):
        raise InputError(f"The computer {computer.label} is disabled or not configured: see `verdi computer`.")
    _check_executable(code)
    return code


def _known_codes() -> str:
    labels = sorted(code.full_label for code in orm.QueryBuilder().append(orm.InstalledCode).all(flat=True))
    return f"This profile has: {', '.join(labels)}." if labels else "Make one with `verdi code create`."


def _check_executable(code: orm.AbstractCode) -> None:
    """Look for the program where that is certain to be right: a full path, on this machine, outside a container."""
    if type(code) is orm.InstalledCode and code.computer.transport_type == "core.local":
        path = str(code.filepath_executable)
        if path.startswith(os.sep) and not shutil.which(path):
            raise InputError(f"The program of the code {code.full_label}, {path}, is missing or not executable.")


def job_options(settings: RelaxerSettings, natoms: int, defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the scheduler options for a cell of this size. The user's resources replace the default ones whole."""
    options = settings.options_for(natoms)
    return merge({key: value for key, value in defaults.items() if key not in options}, options)


def check_options(
    settings: RelaxerSettings, calculation: type[CalcJob], computer: orm.Computer | None, defaults: Mapping[str, Any]
) -> None:
    """Refuse options that the calculation or the scheduler would refuse, at any cell size."""
    ports = calculation.spec().inputs["metadata"]["options"]
    for natoms in (0, *(rule.from_atoms for rule in settings.by_size)):
        options = job_options(settings, natoms, defaults)
        for key, value in options.items():
            if key not in ports:
                raise InputError(f"Unknown relaxer option {key!r}.{did_you_mean(key, ports)}")
            if problem := ports[key].validate(value):
                raise InputError(f"The relaxer option {key} cannot be {value!r}: {problem.message}")
        if computer is not None:
            _check_resources(options["resources"], computer)


def _check_resources(resources: dict[str, Any], computer: orm.Computer) -> None:
    scheduler = computer.get_scheduler()
    try:
        scheduler.preprocess_resources(resources, computer.get_default_mpiprocs_per_machine())
        scheduler.validate_resources(**resources)
    except (ValueError, TypeError) as error:
        raise InputError(f"The relaxer's resources do not suit the computer {computer.label}: {error}") from None
