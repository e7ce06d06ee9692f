"""What a VASP run did, whichever file tells of it, and whether its energy can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ase import Atoms

from aiida_csplattice.io.dft.settings import mesh_settings, vasp_settings
from aiida_csplattice.io.text import parse_number, parse_species

CUT_OFF = "the run is unfinished: its output stops before the end"
RELAXING = (1, 2, 3)  # values of IBRION


@dataclass(frozen=True, eq=False)
class VaspRecord:
    """A run that reached its end."""

    tags: Mapping[str, Any]
    titles: Sequence[str]  #: one for each entry of the POTCAR
    mesh: Sequence[int] | None
    start: Atoms
    final: Atoms
    energy: float  #: extrapolated to no smearing, and with PV if there is a pressure
    ionic_steps: int
    electronic_steps: int  #: in the last ionic step
    relaxed: bool  #: whether the last ionic step met EDIFFG

    def settings(self) -> dict[str, Any]:
        """The run's settings in the common form."""
        kinds = [parse_species(title.split()[1]) for title in self.titles]
        potentials = dict(zip(kinds, self.titles, strict=True))
        return vasp_settings(self.tags, potentials, None, kinds=kinds) | mesh_settings(self.start.cell[:], self.mesh)

    def fault(self) -> str | None:
        """Why the energy is not that of a converged calculation, if it is not."""
        most_ionic, most_electronic = number(self.tags, "NSW", 0), number(self.tags, "NELM", 60)
        if fault := method_fault(self.tags):
            return fault
        if self.electronic_steps >= most_electronic:
            return f"the electronic steps did not converge: the last ionic step used all NELM = {most_electronic:g}"
        if self.relaxed or most_ionic <= 0 or number(self.tags, "IBRION", -1) not in RELAXING:
            return None
        if self.ionic_steps >= most_ionic:
            return f"the relaxation did not converge: it used all NSW = {most_ionic:g} ionic steps"
        return f"the relaxation did not converge: it was stopped after {self.ionic_steps} ionic steps"


def method_fault(tags: Mapping[str, Any]) -> str | None:
    """Why a run with these tags gives no ground-state energy, if it is neither a relaxation nor a static run."""
    method = number(tags, "IBRION", -1)
    if number(tags, "ICHARG", 0) >= 10:
        return f"the run is not self-consistent (ICHARG = {tags['ICHARG']})"
    if number(tags, "NSW", 0) > 0 and method not in (-1, *RELAXING):
        return f"the run is {'molecular dynamics' if method == 0 else 'no relaxation'} (IBRION = {method:g})"
    return None


def number(tags: Mapping[str, Any], name: str, default: float) -> float:
    """The value of a numeric tag."""
    return parse_number(str(tags[name])) if name in tags else default
