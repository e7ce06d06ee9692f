"""A stand-in for the VASP executable. It reads VASP's inputs and writes VASP's outputs, with EMT's energies.

    python fake_vasp.py [FAULT[:FORMULA] ...]

Each FAULT applies to cells with that Hill formula, or to all. Nothing that it computes is DFT.

It is as awkward as the real outputs in aiida-vasp's tests: every ionic step is written, a cut leaves the XML open in
the middle of one, CONTCAR is empty until the first has ended, the basis is that of the first cell, LORBIT adds
projections, PSTRESS adds PV to the energies of the ionic steps, and a fatal error is a box on the standard output.
"""

import os
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.emt import EMT, parameters
from ase.units import GPa

from aiida_csplattice.lattice.slabs import fix_atoms
from aiida_csplattice.relax.optimiser import optimise

# eV/atom. They make the wrong choice of energy visible: a relaxation's stale basis, and the smearing's entropy.
STALE_BASIS, ENTROPY = 0.05, -0.02
# A starting moment above 1 ends as this one and lowers the energy by this much; a smaller one collapses.
MOMENT, MAGNETIC_GAIN = 1.25, -0.1
# eV/atom on a mesh of 1000 k-points times atoms, falling in proportion: it shows which mesh an energy came from.
MESH_ERROR = 0.001
# The share of a change of volume that the first cell's basis holds back.
PULAY = 0.1
# The ionic steps that fit into the walltime under the fault `cut`.
STEPS_IN_TIME = 2
BRAVAIS = (
    "Inconsistent Bravais lattice types found for crystalline and\nreciprocal lattice:\n\n   Crystalline: triclinic"
)


# Errors that last until the INCAR passes a test: how they are printed, their words, and that test.
ERRORS = {
    "few_bands": ("warning", "you have included TOO FEW BANDS!!", lambda incar: int(incar.get("NBANDS", 0)) >= 14),
    "brmix": ("warning", "BRMIX: very serious problems", lambda incar: False),
    "zpotrf5": (
        "plain",
        "LAPACK: Routine ZPOTRF failed!  1  1  1",
        lambda incar: "POTIM" in incar or "NSW" not in incar,
    ),
    "bzints": (
        "box",
        "VERY BAD NEWS! internal error in subroutine BZINTS: Tetrahedron\nmethod fails (number of k-points < 4) 3",
        lambda incar: incar.get("ISMEAR") != "-5",
    ),
}
DEFAULT_BANDS = 10
# Å to which a cell with a vacuum shrinks under ISIF = 3, if LATTICE_CONSTRAINTS is ignored.
COLLAPSED_HEIGHT = 8.0


def read_incar(text):
    pairs = (line.split("=", 1) for line in text.splitlines() if "=" in line)
    return {tag.strip().upper(): value.strip() for tag, value in pairs}


def read_poscar(text):
    lines = text.splitlines()
    cell = float(lines[1]) * np.array([line.split() for line in lines[2:5]], dtype=float)
    symbols = np.repeat(re.findall("[A-Z][a-z]?", lines[5]), [int(count) for count in lines[6].split()]).tolist()
    selective = lines[7].startswith("S")
    assert lines[7 + selective].startswith("Direct")
    sites = [line.split() for line in lines[8 + selective :][: len(symbols)]]
    atoms = Atoms(symbols, scaled_positions=np.array([site[:3] for site in sites], dtype=float), cell=cell, pbc=True)
    if selective:
        fix_atoms(atoms, [[flag == "F" for flag in site[3:6]] for site in sites])
    return atoms


def rows(array, before="", after=""):
    return "".join(f"{before}{' '.join(f'{x:16.8f}' for x in row)}{after}\n" for row in array)


def varray(name, array):
    return f'<varray name="{name}">\n{rows(array, "<v>", " </v>")}</varray>\n'


def structure_xml(atoms, name=""):
    crystal = varray("basis", atoms.cell) + f'<i name="volume">{atoms.cell.volume}</i>\n'
    positions = varray("positions", atoms.get_scaled_positions(wrap=False))
    return f"<structure{name and f' name={name!r}'}>\n<crystal>\n{crystal}</crystal>\n{positions}</structure>\n"


def step_xml(atoms, energy, ending=""):
    entropy = ENTROPY * len(atoms)
    values = {"e_fr_energy": energy + entropy, "e_wo_entrp": energy - entropy, "e_0_energy": energy}
    energies = "".join(f'<i name="{name}">{value:.8f}</i>\n' for name, value in values.items())
    energies = f"<energy>\n{energies}</energy>\n"
    forces = varray("forces", atoms.arrays["forces"]) + varray("stress", -1602.18 * atoms.info["stress"])
    scsteps = f"<scstep>\n{energies}</scstep>\n" * 2
    return f"<calculation>\n{scsteps}{structure_xml(atoms)}{forces}{energies}{ending}</calculation>\n"


def dos_xml(natoms, orbitals):
    def spins(columns):
        return "".join(f'<set comment="spin {s}">\n{rows(np.ones((3, columns)), "<r>", " </r>")}</set>\n' for s in "12")

    ions = "".join(f'<set comment="ion {index + 1}">\n{spins(1 + orbitals)}</set>\n' for index in range(natoms))
    partial = f"<partial>\n<array>\n<set>\n{ions}</set>\n</array>\n</partial>\n" if orbitals else ""
    return (
        f'<dos>\n<i name="efermi"> 1.0 </i>\n<total><array><set>\n{spins(3)}</set></array></total>\n{partial}</dos>\n'
    )


def inputs_xml():
    incar = {"NELM": 60, "NSW": 0, "IBRION": -1} | read_incar(Path("INCAR").read_text())
    kinds = {"NELM": "int", "NSW": "int", "IBRION": "int", "ISIF": "int", "EDIFFG": "float", "ENCUT": "float"}
    tags = "".join(f'<i type="{kind}" name="{tag}">{incar[tag]}</i>\n' for tag, kind in kinds.items() if tag in incar)
    mesh = Path("KPOINTS").read_text().splitlines()[3]
    return (
        f'<incar>\n{tags}</incar>\n<kpoints><generation param="Gamma"><v type="int" name="divisions">{mesh}</v>'
        f"</generation></kpoints>\n<parameters>\n{tags}</parameters>\n"
    )


def vasprun(steps, shift, orbitals):
    start, end = steps[0], steps[-1]
    species = list(dict.fromkeys(start.symbols))
    sites = "".join(f"<rc><c>{symbol}</c><c>{species.index(symbol) + 1}</c></rc>\n" for symbol in start.symbols)
    types = "".join(
        f"<rc><c>{start.symbols.count(symbol)}</c><c>{symbol}</c><c>1</c><c>11</c><c>PAW_PBE {name} 2000</c></rc>\n"
        for symbol, name in zip(species, potcar_names(), strict=True)
    )
    endings = [""] * (len(steps) - 1) + [dos_xml(len(end), orbitals)]
    calculations = (step_xml(s, s.info["energy"] + shift, ending) for s, ending in zip(steps, endings, strict=True))
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling>\n'
        '<generator><i name="program" type="string">vasp</i><i name="version" type="string">6.4.3</i></generator>\n'
        f'{inputs_xml()}<atominfo><atoms>{len(start)}</atoms><array name="atoms"><set>\n{sites}</set></array>\n'
        f'<array name="atomtypes"><set>\n{types}</set></array></atominfo>\n'
        f"{structure_xml(start, 'initialpos')}{''.join(calculations)}{structure_xml(end, 'finalpos')}</modeling>\n"
    )


def write_outcar(incar, ionic, electronic, moments, seconds):
    lines = [f"   {tag} = {incar.get(tag, default)}" for tag, default in (("NELM", 60), ("NSW", 0), ("IBRION", -1))]
    lines += [f"   number of bands    NBANDS= {incar.get('NBANDS', DEFAULT_BANDS):6}"]
    lines += [f"--- Iteration {i + 1:4}({j + 1:4}) ---" for i in range(ionic) for j in range(electronic)]
    if moments is not None:
        lines += [" magnetization (x)", "", "# of ion       s       p       d       f       tot", "-" * 40]
        lines += [f"{index + 1:5} 0.000 0.000 {moment:.3f} 0.000 {moment:.3f}" for index, moment in enumerate(moments)]
        # For one atom VASP prints no sum.
        lines += ["-" * 40, f"tot 0.000 0.000 {sum(moments):.3f} 0.000 {sum(moments):.3f}"] * (len(moments) > 1) + [""]
    if seconds is not None:
        lines += [" General timing and accounting informations for this job:", f" Elapsed time (sec): {seconds:.3f}"]
    Path("OUTCAR").write_text("\n".join(lines) + "\n")


def write_contcar(atoms):
    """As VASP 6 with HDF5 writes it: POTCAR labels with hashes, the flags of selective dynamics, and velocities."""
    labels = " ".join(f"{name}/6a2f546d" for name in potcar_names())
    counts = " ".join(str(atoms.symbols.count(symbol)) for symbol in dict.fromkeys(atoms.symbols))
    given = Path("POSCAR").read_text().splitlines()
    selective = given[7].startswith("S")
    flags = (" ".join(line.split()[3:6]) * selective for line in given[8 + selective :])
    sites = (f"{rows([site])[:-1]} {next(flags)}" for site in atoms.get_scaled_positions(wrap=False))
    lines = [labels, counts, *["Selective dynamics"] * selective, "Direct", *sites, " ", rows(0 * atoms.positions)]
    Path("CONTCAR").write_text(f"stand-in\n1.0\n{rows(atoms.cell)}" + "\n".join(lines))


def potcar_names():
    return [line.split()[3] for line in Path("POTCAR").read_text().splitlines() if "TITEL" in line]


def check_inputs(atoms, incar):
    """Refuse what VASP would refuse, or would silently get wrong."""
    titles = [name.split("_")[0] for name in potcar_names()]
    assert titles == Path("POSCAR").read_text().splitlines()[5].split(), "POTCAR and POSCAR disagree"
    assert np.linalg.det(atoms.cell) > 0, "the triple product of the basis vectors is negative"
    assert "MAGMOM" not in incar or len(incar["MAGMOM"].split()) == len(atoms), "MAGMOM has the wrong length"


def refuse(message):
    banner = ["", "EEEEEEE  RRRRRR   RRRRRR   OOOOOOO  RRRRRR      ###     ###     ###", ""]
    lines = [
        *banner,
        *message.splitlines(),
        "",
        "  ---->  I REFUSE TO CONTINUE WITH THIS SICK JOB ... BYE!!! <----",
        "",
    ]
    print(" " + "-" * 77, *(f"|     {line:72}|" for line in lines), " " + "-" * 77, sep="\n")
    sys.exit("STOP 1")


def set_height(atoms, height):
    atoms.cell[2, 2] = height
    atoms.center(axis=2)


def ionic_steps(start, incar, is_old):
    """Return each geometry with its energy, forces and stress. An element that EMT lacks is gold."""
    atoms, steps = start.copy(), []
    atoms.symbols = [symbol if symbol in parameters else "Au" for symbol in atoms.symbols]
    atoms.calc = EMT()
    pressure = float(incar.get("PSTRESS", 0)) / 10

    def record():
        steps.append(Atoms(start.numbers, atoms.positions, cell=atoms.cell, pbc=True))
        steps[-1].arrays["forces"] = atoms.get_forces(apply_constraint=False)
        enthalpy = atoms.get_potential_energy() + pressure * GPa * atoms.cell.volume
        steps[-1].info = {"energy": enthalpy, "stress": atoms.get_stress(voigt=False)}

    if int(incar.get("NSW", 0)) > 0:
        is_sheet = incar["ISIF"] == "4" or "LATTICE_CONSTRAINTS" in incar
        atoms.pbc[2] = not is_sheet
        relax = {"2": "ions", "3": "full", "4": "full", "7": "volume"}[incar["ISIF"]]
        optimise(atoms, fmax=0.002, max_steps=500, relax=relax, pressure=pressure, on_force_call=record)
        if incar["ISIF"] == "4":
            set_height(atoms, atoms.cell[2, 2] * start.cell.volume / atoms.cell.volume)
        elif is_sheet and is_old:
            set_height(atoms, COLLAPSED_HEIGHT)
        elif not is_sheet:
            atoms.set_cell(atoms.cell * (start.cell.volume / atoms.cell.volume) ** (PULAY / 3), scale_atoms=True)
        record()
    record()
    return steps


def main(arguments):
    began = time.monotonic()
    incar, start = read_incar(Path("INCAR").read_text()), read_poscar(Path("POSCAR").read_text())
    check_inputs(start, incar)
    faults = {
        fault for fault, _, only in (a.partition(":") for a in arguments) if only in ("", start.get_chemical_formula())
    }
    print(" running on 1 total cores; this is a stand-in", flush=True)
    if "crash" in faults:
        print("forrtl: severe (174): SIGSEGV, segmentation fault occurred", file=sys.stderr, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    if "node_failure" in faults:
        sys.exit("slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT 2026-01-01T00:00:00 DUE TO NODE FAILURE ***")
    if "scancel" in faults:
        print("error: *** JOB 7 ON n1 CANCELLED AT 2026-01-01T00:00:00 DUE to SIGNAL Terminated ***")
        sys.exit("forrtl: error (78): process killed (SIGTERM)")
    if "slow" in faults:
        time.sleep(600)
    for name in ("OUTCAR", "CONTCAR", "vasprun.xml"):
        Path(name).touch()
    if "bravais" in faults and incar.get("ISYM") != "0":
        refuse(BRAVAIS)
    for style, words, is_cured in (ERRORS[fault] for fault in faults & ERRORS.keys()):
        if is_cured(incar):
            continue
        if style == "box":
            refuse(words)
        print(f" {words}")
        if style == "plain":
            return
    if "refuses" in faults:
        refuse("ERROR: the triple product of the basis vectors is unwell")
    steps, relaxing = ionic_steps(start, incar, "before_643" in faults), int(incar.get("NSW", 0)) > 0
    if relaxing and "collapse" in faults:
        steps[-1].set_cell(start.cell * (4.0 * len(start) / start.cell.volume) ** (1 / 3), scale_atoms=True)
    points = np.prod([int(n) for n in Path("KPOINTS").read_text().splitlines()[3].split()])
    shift = relaxing * STALE_BASIS * len(start) + MESH_ERROR * 1000 / points * ("mesh" in faults)
    moments = None
    if incar.get("ISPIN") == "2":
        initial = np.array(incar["MAGMOM"].split(), dtype=float)
        moments = MOMENT * np.sign(initial) * (np.abs(initial) > 1)
        shift += MAGNETIC_GAIN * np.count_nonzero(moments)
    has_f = any(57 <= number <= 71 for number in start.numbers)
    orbitals = {"10": 3 + has_f, "11": 9 + 7 * has_f}.get(incar.get("LORBIT"), 0)
    zbrent = "zbrent" in faults and incar.get("IBRION") == "2"
    done = 0 if "timeout" in faults else STEPS_IN_TIME if "cut" in faults or zbrent else len(steps)
    if "cut" in faults and len(steps) <= STEPS_IN_TIME + 2:
        done = len(steps)
    xml = vasprun(steps, np.nan if "nan" in faults else shift, orbitals)
    if done < len(steps):
        *whole, broken = xml.split("<calculation>")[: done + 2]
        Path("vasprun.xml").write_text("<calculation>".join([*whole, broken[: broken.rindex('<i name="e_0', 0, 400)]]))
        write_outcar(incar, done + 1, 1, None, None)
        if done:
            write_contcar(steps[done])
        if zbrent:
            refuse("ZBRENT: fatal error in bracketing\n please rerun with smaller EDIFF, or copy CONTCAR")
        sys.exit("slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT 2026-01-01T00:00:00 DUE TO TIME LIMIT ***")
    Path("vasprun.xml").write_text(xml)
    write_contcar(steps[-1])
    ionic = int(incar["NSW"]) if relaxing and "ionic" in faults else len(steps)
    electronic = int(incar.get("NELM", 60)) if "electronic" in faults else 1
    write_outcar(incar, ionic, electronic, moments, time.monotonic() - began)


if __name__ == "__main__":
    main(sys.argv[1:])
