"""What the jobs share that run one of this package's programs on a JSON request."""

import json
from abc import abstractmethod
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from aiida import orm
from aiida.common import CalcInfo, CodeInfo
from aiida.common.folders import Folder
from aiida.engine import CalcJob, CalcJobProcessSpec, ExitCode
from aiida.parsers import Parser

from aiida_csplattice.jobs.compute import REQUEST, RESULT

_ERRORS = "errors.txt"


class PythonJob(CalcJob):
    """Runs the module `program`, which reads a request and writes a result. The code is a Python with this package."""

    program: ClassVar[ModuleType]

    @classmethod
    def define(cls, spec: CalcJobProcessSpec) -> None:
        super().define(spec)
        options = spec.inputs["metadata"]["options"]
        options["resources"].default = {"num_machines": 1, "num_mpiprocs_per_machine": 1}
        options["withmpi"].default = False
        spec.exit_code(300, "ERROR_NO_RESULT", message="The job gave no result: {cause}", invalidates_cache=True)

    @abstractmethod
    def request(self) -> dict[str, Any]:
        """Return what the program reads, as plain JSON values."""

    def prepare_for_submission(self, folder: Folder) -> CalcInfo:
        with folder.open(REQUEST, "w") as handle:
            json.dump(self.request(), handle)
        code = CodeInfo({"code_uuid": self.inputs.code.uuid, "stderr_name": _ERRORS})
        code.cmdline_params = ["-m", self.program.__name__]
        # Request and result repeat what nodes hold, so the graph keeps neither file a second time.
        files = {"provenance_exclude_list": [REQUEST], "retrieve_temporary_list": [RESULT]}
        return CalcInfo({"codes_info": [code], "retrieve_list": [_ERRORS], **files})


class PythonJobParser(Parser):
    """Keeps the result of a `PythonJob`, or says why there is none."""

    @abstractmethod
    def node_of(self, result: Path) -> orm.Data:
        """Return the node for the file that the program wrote."""

    def parse(self, **kwargs: Any) -> ExitCode | None:
        folder = kwargs.get("retrieved_temporary_folder")
        if folder and Path(folder, RESULT).is_file():
            self.out("result", self.node_of(Path(folder, RESULT)))
            return None
        files = self.retrieved.base.repository
        errors = files.get_object_content(_ERRORS) if _ERRORS in files.list_object_names() else ""
        return self.exit_codes.ERROR_NO_RESULT.format(cause=errors.strip().rpartition("\n")[2] or "it was stopped")
