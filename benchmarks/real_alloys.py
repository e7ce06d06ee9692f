"""The potentials of real alloys that the benchmarks at finite temperature use, all with default settings."""

import os
from pathlib import Path

from ase.build import bulk
from ase.io import read

from aiida_csplattice.api import Potential, explore, fit, load_training, make_lattice, read_potential, write_potential

ROOT = Path(__file__).resolve().parents[1]


def potential(name: str, folder: Path) -> Potential:
    """Return a potential. It is made once, and then kept in the folder."""
    path = folder / f"{name}.json"
    if not path.is_file():
        folder.mkdir(parents=True, exist_ok=True)
        write_potential(path, MAKERS[name]())
    return read_potential(path).without_guide()


def _fitted(sources: object, lattice: object, elements: list[str] | None = None) -> Potential:
    data = load_training(sources, lattice, elements=elements)
    return fit(data.lattice, data.orderings, data.energies)


def _data(name: str) -> Path:
    return Path(os.environ["CSPLATTICE_DATA"], name)


def _alloy(pattern: str, lattice: str, elements: list[str]) -> Potential:
    paths = sorted(_data("dft").glob(f"{pattern}_ideal.extxyz"))
    frames = [atoms for path in paths for atoms in read(path, ":") if set(atoms.symbols) <= set(elements)]
    return _fitted(frames, lattice, elements)


def _zirconia() -> Potential:
    """This one is from a short campaign with SevenNet, and not from DFT."""
    species = {"Zr": ["Zr", "Y"], "O": ["O", "Va"]}
    lattice = make_lattice(bulk("ZrO2", "fluorite", a=5.13), species=species, charges="Zr=4,Y=3,O=-2")
    return explore(lattice, "sevennet", max_atoms=18, budget=30, seed=0).potential


def _with_emt(elements: list[str], budget: int) -> Potential:
    return explore(make_lattice("fcc", elements), "emt", budget=budget, seed=0).potential


MAKERS = {
    "broken-dome": lambda: read_potential(ROOT / "tests/cases/broken-dome/potential.json"),
    "agcu": lambda: _with_emt(["Ag", "Cu"], 60),
    "five": lambda: _with_emt(["Ag", "Au", "Cu", "Pd", "Pt"], 40),
    "aucu": lambda: _alloy("fcc_Ag-Au-Cu", "fcc:3.9", ["Au", "Cu"]),
    "agaucu": lambda: _alloy("fcc_Ag-Au-Cu", "fcc:4.0", ["Ag", "Au", "Cu"]),
    "motaw": lambda: _alloy("bcc_*", "bcc:3.25", ["Mo", "Ta", "W"]),
    "nbmotaw": lambda: _alloy("bcc_*", "bcc:3.25", ["Mo", "Nb", "Ta", "W"]),
    "zro": lambda: _fitted([_data("dft/hcp_Zr-O-vacancy_ideal.extxyz")], _data("lattices/hcp_Zr-O.prim.json")),
    "lno": lambda: _fitted([_data("ionic/lno_entries.json")], _data("ionic/lno_prim.json")),
    "ysz": _zirconia,
}
