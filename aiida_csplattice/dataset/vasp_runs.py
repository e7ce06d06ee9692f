"""VASP runs in a folder: which files tell of one run, and whether it gave a result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from aiida_csplattice.dataset.reading import Finding, Skipped, finding
from aiida_csplattice.dataset.records import Record
from aiida_csplattice.errors import InputError
from aiida_csplattice.io.dft.outcar import read_outcar
from aiida_csplattice.io.dft.vasprun import read_vasprun
from aiida_csplattice.io.limits import MB
from aiida_csplattice.io.structures.names import natural_order, run_label, structure_format
from aiida_csplattice.io.text import parsing, read_text, reason_of


def read_vasp_folder(outputs: Sequence[Path]) -> Iterator[Finding]:
    """Yield one result for each run among a folder's output files, in the order of a calculation's stages."""
    by_label: dict[str, list[Path]] = {}
    for path in sorted(outputs, key=lambda path: structure_format(path) != "vasprun"):
        by_label.setdefault(run_label(path), []).append(path)
    for label in sorted(by_label, key=lambda label: (not label, "static" in label, natural_order(label))):
        results = []
        for path in by_label[label]:  # an OUTCAR can save a run whose vasprun.xml is damaged or cannot tell
            results.append(read_vasp_file(path, structure_format(path)))
            if isinstance(results[-1], Record):
                break
        yield results[-1] if isinstance(results[-1], Record) else results[0]


def read_vasp_file(path: Path, kind: str | None) -> Finding:
    """Read a ``vasprun`` or an ``outcar``."""
    try:
        with parsing("VASP output"):
            run = read_vasprun(path) if kind == "vasprun" else read_outcar(path)
            if fault := run.fault():
                return Skipped(str(path), fault)
            settings = replace(run, mesh=run.mesh or _mesh_beside(path)).settings()
    except InputError as error:
        return Skipped(str(path), reason_of(error, path))
    return finding(run.final, str(path), energy=run.energy, settings=settings, start_atoms=run.start)


def _mesh_beside(path: Path) -> list[int] | None:
    """The mesh in the folder's KPOINTS, since the OUTCAR of VASP 5 does not state one that was given there."""
    try:
        lines = read_text(path.with_name("KPOINTS"), limit=MB).split("\n")
        regular = int(lines[1].split()[0]) == 0 and lines[2].strip()[:1].lower() in ("g", "m")
        mesh = [int(word) for word in lines[3].split()[:3]]
    except (ValueError, IndexError):
        return None
    return mesh if regular and len(mesh) == 3 else None
