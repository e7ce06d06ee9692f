"""The interface behind which every relaxer sits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from aiida import orm
from aiida.engine import Process

from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.relax.chemistry import Chemistry

Starts = Mapping[str, orm.StructureData]


@dataclass(frozen=True)
class Outcome:
    """One ended relaxation. Both nodes are stored, and data links alone lead to them from the start.

    `result` holds `energy_eV` (whole cell) or a `failure`, and `core_hours`, `moments` (in the order of the sites of
    `structure`), `moment_collapsed`, `failed_state` and `job` (a UUID). A failure has no structure.
    """

    structure: orm.StructureData | None
    result: orm.Dict


@dataclass(frozen=True)
class Request:
    """What a campaign asks of its relaxer, before anything is stored."""

    settings: Any  # the relaxer's own subclass of `RelaxerSettings`
    elements: Sequence[str]
    protocol: str
    lattice: Lattice | None = None

    @cached_property
    def chemistry(self) -> Chemistry:
        """What the campaign's members ask of a DFT relaxer."""
        return self.settings.chemistry(self.elements, self.lattice)


class Relaxer(ABC):
    """Turns starts into jobs, and ended jobs into outcomes.

    `prepare` settles, once and on the client, all that depends on the user's files, shell and protocol. From then on
    a relaxer needs only its settings and those nodes, so it works alike in any daemon worker and any later release.
    """

    def __init__(self, settings: Any, nodes: Mapping[str, orm.Data]) -> None:
        self.settings = settings
        self.nodes = dict(nodes)
        self.plan: dict[str, Any] = nodes["plan"].get_dict()

    @classmethod
    @abstractmethod
    def check(cls, request: Request) -> None:
        """Raise an `InputError` if the request cannot work. Nothing is stored."""

    @classmethod
    @abstractmethod
    def prepare(cls, request: Request) -> dict[str, orm.Data]:
        """Return the relaxer's nodes, storing none.

        `plan` is a Dict with the keys that the properties below read, and a `description`, one line for people.
        Without a `code` among them, jobs run with this Python on this machine.
        """

    @abstractmethod
    def job(self, starts: Starts) -> tuple[type[Process], dict[str, Any]]:
        """Return the process that relaxes the starts, and its inputs. The keys of `starts` must be link labels."""

    @abstractmethod
    def harvest(self, node: orm.ProcessNode, starts: Starts) -> dict[str, Outcome]:
        """Return what a finished, excepted or killed job has to show. Calling it again gives the same nodes.

        A label that is left out was interrupted through no fault of its own, and can be tried again.
        """

    @abstractmethod
    def preview(self, start: orm.StructureData) -> dict[str, str]:
        """Return the text of the first job's input files, by name, storing nothing."""

    @property
    def batch_size(self) -> int:
        """The most starts that one job takes."""
        return self.plan["batch_size"]

    @property
    def default_max_jobs(self) -> int:
        """How many jobs to keep in flight unless the user says."""
        return self.plan["max_jobs"]

    @property
    def fingerprint(self) -> dict[str, Any]:
        """All that fixes the energy scale, in the form that `io.dft_settings.mismatches` compares."""
        return self.plan["fingerprint"]
