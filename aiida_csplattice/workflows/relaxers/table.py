"""The relaxer `table:FILE`, which replays known energies."""

import hashlib
import json
from functools import cached_property, lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import spglib
from aiida import orm
from ase import Atoms

from aiida_csplattice.errors import InputError
from aiida_csplattice.io.read import read_entries
from aiida_csplattice.jobs.relax import TABLE_FILE
from aiida_csplattice.lattice.mapping import map_structure
from aiida_csplattice.lattice.parent import Lattice
from aiida_csplattice.lattice.symmetry import call_spglib
from aiida_csplattice.workflows.relaxers.base import Request
from aiida_csplattice.workflows.relaxers.batch import BatchRelaxer

_BATCH_SIZE = 256
# Å. Wide enough for a relaxed cell written with few digits.
_SYMMETRY_TOLERANCE = 0.01


class TableRelaxer(BatchRelaxer):
    """Gives a start the energy and volume of the same ordering in a file, whatever that cell's setting or scale."""

    @classmethod
    def check(cls, request: Request) -> None:
        super().check(request)
        _rows(request)

    @classmethod
    def prepare(cls, request: Request) -> dict[str, orm.Data]:
        rows, digest = _rows(request)
        name = Path(str(request.settings.file)).name
        plan = {
            "batch": {"calculator": {"name": "table"}, "threads": 1},
            "lattice": json.dumps(_lattice(request).to_dict()),
            "batch_size": request.settings.batch_size or _BATCH_SIZE,
            "max_jobs": 1,
            "description": f"energies of {len(rows)} orderings, replayed from {name}",
            "fingerprint": {"code": "table", "functional": f"sha256:{digest}"},
        }
        content = json.dumps({"format_version": 1, "source": name, "rows": rows}).encode()
        return {**cls._nodes(request, plan), "table": orm.SinglefileData(BytesIO(content), filename=TABLE_FILE)}

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice.from_dict(json.loads(self.plan["lattice"]))

    def _describe_start(self, start: orm.StructureData) -> dict[str, Any]:
        return {"key": _key(self._lattice, start.get_ase())}


def _lattice(request: Request) -> Lattice:
    if request.lattice is None:
        raise TypeError("A table is read on a lattice: pass `lattice`.")
    return request.lattice


def _rows(request: Request) -> tuple[dict[str, dict[str, float]], str]:
    path = Path(str(request.settings.file))
    if not path.exists():
        raise InputError(f"The table {path} does not exist.")
    return _read_table(path, path.stat().st_mtime_ns, json.dumps(_lattice(request).to_dict()))


@lru_cache(maxsize=1)
def _read_table(path: Path, _modified: int, lattice_json: str) -> tuple[dict[str, dict[str, float]], str]:
    """Return the lowest entry of each ordering, by key, and a digest of all energies in the file."""
    lattice = Lattice.from_dict(json.loads(lattice_json))
    rows: dict[str, dict[str, float]] = {}
    digest = hashlib.sha256()
    for entry in read_entries([path]).entries:
        if entry.energy is None:
            continue
        atoms, energy = entry.atoms, entry.energy / len(entry.atoms)
        digest.update(f"{atoms.get_chemical_formula()} {energy:.8f}\n".encode())
        key = _key(lattice, entry.start or atoms)
        if key and (key not in rows or energy < rows[key]["energy_per_atom_eV"]):
            rows[key] = {"energy_per_atom_eV": energy, "volume_per_atom_A3": atoms.cell.volume / len(atoms)}
    if not rows:
        raise InputError(f"The table {path} has no ordering of {'-'.join(lattice.elements)} on this lattice.")
    return rows, digest.hexdigest()[:16]


def _key(lattice: Lattice, atoms: Atoms) -> str | None:
    """Name a structure by its ordering; or, for an element on another lattice, by its space group and cell size."""
    elements = set(atoms.symbols)
    if not elements <= set(lattice.elements):
        return None
    if ordering := map_structure(lattice, atoms).ordering:
        return ordering.key
    cell = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    symmetry = (
        call_spglib(spglib.get_symmetry_dataset, cell, symprec=_SYMMETRY_TOLERANCE) if len(elements) == 1 else None
    )
    return f"{elements.pop()} {symmetry.international} {len(set(symmetry.mapping_to_primitive))}" if symmetry else None
