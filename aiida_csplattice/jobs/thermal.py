"""Monte Carlo as a program: ``python -m aiida_csplattice.jobs.thermal``."""

import json
from pathlib import Path

from aiida_csplattice.io.files import write_text
from aiida_csplattice.potentials.stored import potential_from_dict
from aiida_csplattice.thermo.tasks import perform

REQUEST = "request.json"
RESULT = "result.json"


def main() -> None:
    """Do what the request's settings ask with its potential."""
    request = json.loads(Path(REQUEST).read_text(encoding="utf-8"))
    write_text(RESULT, json.dumps(perform(potential_from_dict(request["potential"]), request["settings"])))


if __name__ == "__main__":
    main()
