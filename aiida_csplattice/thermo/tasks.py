"""The three calculations by name, for commands, calculation functions and jobs alike."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from aiida_csplattice.cells.sqs.design import SqsDesigner
from aiida_csplattice.cells.sqs.settings import SqsSettings
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.thermo.cooling import Cooler
from aiida_csplattice.thermo.diagram import Mapper
from aiida_csplattice.thermo.sampling import Progress, Sampler
from aiida_csplattice.thermo.settings import CoolSettings, DiagramSettings

_TASKS: dict[str, tuple[Any, Callable[..., Any]]] = {
    "cool": (CoolSettings, Cooler),
    "diagram": (DiagramSettings, Mapper),
    "sqs": (
        SqsSettings,
        lambda potential, settings, sampler: SqsDesigner.of_potential(potential, settings, sampler.progress),
    ),
}


def prepare(
    potential: Potential, request: Mapping[str, Any], progress: Progress | None = None
) -> tuple[dict[str, Any], Callable[[], dict[str, Any]]]:
    """Check a request: the name of a `task`, and its settings. Return it in full, and the function that does the work.

    That returns plain JSON values. After Ctrl-C it returns what is done, or raises if nothing is.
    """
    name, (model, task) = request["task"], _TASKS[request["task"]]
    settings = model.parse({key: value for key, value in request.items() if key != "task" and value is not None})
    sampler = Sampler(np.random.default_rng(settings.seed), settings.threads, progress)
    work = task(potential.without_guide(), settings, sampler)
    return {"task": name, **settings.model_dump(mode="json")}, lambda: {"task": name, **work.result()}


def perform(potential: Potential, request: Mapping[str, Any], progress: Progress | None = None) -> dict[str, Any]:
    """Check a request and do the work."""
    return prepare(potential, request, progress)[1]()
