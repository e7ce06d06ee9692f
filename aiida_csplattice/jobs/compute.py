"""A round's fit and search, run in place or as ``python -m aiida_csplattice.jobs.compute`` inside a job."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from aiida_csplattice.errors import check_format_version
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.fitting import fit
from aiida_csplattice.potentials.stored import potential_from_dict
from aiida_csplattice.search.candidates import Candidates
from aiida_csplattice.selection.history import Observation, training_set
from aiida_csplattice.selection.propose import propose
from aiida_csplattice.settings.round import RoundSettings

REQUEST = "request.json"
RESULT = "result.json"


def fit_round(lattice: Lattice, history: Sequence[Observation], settings: RoundSettings) -> Potential:
    """Fit the round's potential."""
    return fit(lattice, *training_set(lattice, history), settings.fit, seed=settings.seed)


def search_round(potential: Potential, history: Sequence[Observation], settings: RoundSettings) -> Candidates:
    """Search the round's potential."""
    return propose(
        potential,
        history,
        settings.selection,
        max_atoms=settings.max_atoms,
        composition=settings.composition,
        seed=settings.seed,
        threads=settings.threads,
    )


def candidates_from_result(result: dict) -> Candidates:
    """Read the result of a search job."""
    return Candidates.from_arrays({name: np.array(rows) for name, rows in result["arrays"].items()}, result["meta"])


def main() -> None:
    """Search the request's potential if it has one, and else fit one."""
    request = json.loads(Path(REQUEST).read_text(encoding="utf-8"))
    check_format_version(request, "request")
    history = [Observation.from_dict(stored) for stored in request["history"]]
    settings = RoundSettings.parse(request["settings"])
    if "potential" in request:
        arrays, meta = search_round(potential_from_dict(request["potential"]), history, settings).to_arrays()
        result = {"arrays": {name: array.tolist() for name, array in arrays.items()}, "meta": meta}
    else:
        result = fit_round(Lattice.from_dict(request["lattice"]), history, settings).to_dict()
    partial = Path(RESULT).with_suffix(".partial")
    partial.write_text(json.dumps(result), encoding="utf-8")
    partial.replace(RESULT)


if __name__ == "__main__":
    main()
