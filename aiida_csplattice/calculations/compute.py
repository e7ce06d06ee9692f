"""The CalcJob for a fit or a search that is too long for a daemon worker."""

from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from aiida import orm
from aiida.engine import CalcJobProcessSpec

from aiida_csplattice.calculations.python_job import PythonJob, PythonJobParser
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.lattice import LatticeData
from aiida_csplattice.data.potential import PotentialData
from aiida_csplattice.errors import FORMAT_VERSION
from aiida_csplattice.jobs import compute


class Compute(PythonJob):
    """Search a `potential` if one is given, and else fit one. The code is a Python that has this package.

    `FitPotential` and `GrowStructure` check the `result` and make their usual nodes from it.
    """

    program: ClassVar[ModuleType] = compute

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        spec.input("dataset", valid_type=DatasetData)
        spec.input("lattice", valid_type=LatticeData)
        spec.input("settings", valid_type=orm.Dict, help="The settings of the round.")
        spec.input("potential", valid_type=PotentialData, required=False)
        spec.inputs["metadata"]["options"]["parser_name"].default = "csplattice.compute"
        spec.output("result", valid_type=orm.SinglefileData)

    def request(self) -> dict[str, Any]:
        request = {
            "format_version": FORMAT_VERSION,
            "lattice": self.inputs.lattice.get_lattice().to_dict(),
            "settings": self.inputs.settings.get_dict(),
            "records": [record.to_dict() for record in self.inputs.dataset.get_records()],
        }
        if "potential" in self.inputs:
            request["potential"] = self.inputs.potential.get_dict()
        return request


class ComputeParser(PythonJobParser):
    """Keeps the result of a `Compute` job as a file."""

    def node_of(self, result: Path) -> orm.Data:
        return orm.SinglefileData(result)
