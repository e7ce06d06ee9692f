"""A task of `thermo.tasks` on a potential, such as a cooling or a phase diagram: in this process, or as a job.

The `settings` are the name of the `task` and that command's options.
"""

import json
from contextlib import nullcontext
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import CalcJobProcessSpec, ExitCode, calcfunction

from aiida_csplattice.calculations.python_job import PythonJob, PythonJobParser
from aiida_csplattice.data.potential import PotentialData
from aiida_csplattice.data.thermal import ThermalData
from aiida_csplattice.errors import InputError
from aiida_csplattice.interrupts import signals_as_keyboard_interrupt
from aiida_csplattice.jobs import sampling
from aiida_csplattice.thermo.questions.study import Progress
from aiida_csplattice.thermo.tasks import perform

#: Set by a command in the foreground, which shows progress and lets Ctrl-C end the sampling early.
WATCHER: ContextVar[Progress | None] = ContextVar("watcher", default=None)
INTERRUPTED = ExitCode(310, "Interrupted before any temperature was done.", invalidates_cache=True)


@calcfunction
def SamplePotential(potential: PotentialData, settings: orm.Dict) -> ThermalData | ExitCode:
    """Do the Monte Carlo here."""
    progress = WATCHER.get()
    try:
        # AiiDA's own handler of Ctrl-C would lose all that is done.
        with signals_as_keyboard_interrupt() if progress else nullcontext():
            return ThermalData(perform(potential.get_potential(), settings.get_dict(), progress))
    except InputError as error:
        return ExitCode(301, str(error))
    except KeyboardInterrupt:
        return INTERRUPTED


class SampleJob(PythonJob):
    """Do the Monte Carlo in a job. The code is a Python that has this package."""

    program: ClassVar[ModuleType] = sampling

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input("potential", valid_type=PotentialData)
        spec.input("settings", valid_type=orm.Dict, help="The `task`, such as cool or diagram, and its options.")
        spec.inputs["metadata"]["options"]["parser_name"].default = "csplattice.sample_job"
        spec.output("result", valid_type=ThermalData)

    def request(self) -> dict[str, Any]:
        return {name: self.inputs[name].get_dict() for name in ("potential", "settings")}


class SampleParser(PythonJobParser):
    """Keeps the result of a `SampleJob`."""

    def node_of(self, result: Path) -> orm.Data:
        return ThermalData(json.loads(result.read_text(encoding="utf-8")))
