"""The files, computers and codes that the manual's readers are taken to have."""

import sys
from pathlib import Path

import numpy as np
from aiida import orm
from ase.neighborlist import neighbor_list

from aiida_csplattice.io.structures.write import write_structures
from aiida_csplattice.lattice.enumeration import enumerate_orderings
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import to_atoms
from support.manual import EXAMPLES, Page

_POTCARS = ("Nb_pv", "Nb_sv", "Mo", "Ta", "W", "W_sv", "Cu", "Au", "O", "Yb_2", "Yb_3", "Zr_sv")


def bcc(elements):
    return named_lattice("bcc", elements.split(), 3.2)


def cells(lattice, largest):
    """Every ordering of up to so many primitive cells."""
    return [to_atoms(lattice, each) for size in range(1, largest + 1) for each in enumerate_orderings(lattice, size)]


def energy(atoms):
    """A made-up energy that favours close packing and unlike nearest neighbours, so that B2 is stable on bcc."""
    first, second = (atoms.numbers[index] for index in neighbor_list("ij", atoms, 3.0))
    return -float(np.sum(5 + atoms.numbers / 50) + np.sum(0.002 + 0.01 * (first != second)))


def write_energies(name, structures):
    Path(name).parent.mkdir(exist_ok=True)
    write_structures(name, structures, [energy(atoms) for atoms in structures])


def small(structures, *, max_atoms, budget):
    """The options that make a campaign small, with the structures' made-up energies in place of its relaxer."""
    write_energies("table.extxyz", structures)
    return ["--relaxer", "table:table.extxyz", "--max-atoms", max_atoms, "--budget", budget]


def formulas(phases):
    return {phase["formula"] for phase in phases}


def cluster(label="cluster"):
    """A computer with a queue. It is this machine, and no job is sent to it."""
    computer = orm.Computer(label, "localhost", transport_type="core.local", scheduler_type="core.slurm")
    computer.set_workdir(str(Path.cwd()))
    computer.set_default_mpiprocs_per_machine(32)
    computer.store().configure()
    return computer


def set_up_vasp(page=None, computer="cluster"):
    """Follow the VASP page's set-up with dummy POTCARs, and copy the example vasp.yaml here."""
    page = page or Page("how-to/vasp.md")
    for name in _POTCARS:
        title, folder = f"PAW_PBE {name} 01Jan2000", Path("potpaw_PBE.54", name)
        folder.mkdir(parents=True, exist_ok=True)
        enmax = 400.0 if name == "O" else 250.0
        header = f"   LEXCH  = PE\n   TITEL  = {title}\n   ENMAX  =  {enmax}; ENMIN  =  100.0 eV\n"
        (folder / "POTCAR").write_text(
            f"  {title}\n 11.0\n parameters from PSCTR are:\n{header}END of PSCTR-controll parameters\n"
        )
    page.swap |= {"cluster": cluster(computer).label, "/opt/vasp/bin/vasp_std": sys.executable}
    page.show("verdi code create")
    page.show("aiida-vasp potcar")
    Path("vasp.yaml").write_bytes((EXAMPLES / "vasp.yaml").read_bytes())


def held_vasp_campaign():
    """The VASP page's Nb-W campaign, stopped before its first job."""
    page = Page("how-to/vasp.md")
    page.save("elements:", "with-vasp.yaml")
    page.swap["campaign.yaml"] = "with-vasp.yaml"
    return page.hold("--submit")


def input_tags(text):
    """The tags of an INCAR or of pw.x's namelists, in lower case."""
    pairs = (line.lower().split("=", 1) for line in text.splitlines() if "=" in line)
    return {tag.strip(): value.strip() for tag, value in pairs}
