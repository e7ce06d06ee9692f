"""A campaign under pressure. Its cells relax to the least enthalpy, E + PV, and its hull is one of enthalpies."""

from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.parent import Lattice

KBAR_PER_GPA = 10.0


def check_pressure(kbar: float, relax: str, lattice: Lattice | None) -> None:
    """Refuse a pressure that has nothing to act on."""
    if kbar and lattice is not None and not all(lattice.pbc):
        raise InputError("A slab or a sheet cannot be put under pressure, since its cell is mostly vacuum.")
    if kbar and relax == "ions":
        raise InputError("A pressure needs a cell that can relax. Set `relax: full` or `relax: volume`.")


def in_kbar(gigapascals: float, codes_own: float | None, name: str) -> float:
    """Return the pressure in kbar from the relaxer's `pressure`, or from the DFT code's own input called `name`."""
    if codes_own is not None and type(codes_own) not in (int, float):
        raise InputError(f"{name} needs a number, not {codes_own!r}.")
    if gigapascals and codes_own is not None:
        raise InputError(f"Give either the relaxer's pressure, in GPa, or {name}, in kbar; not both.")
    return codes_own or KBAR_PER_GPA * gigapascals


def describe_pressure(kbar: float) -> str:
    """Return the end of a relaxer's description, which is empty without a pressure."""
    return f"; at {kbar / KBAR_PER_GPA:g} GPa, so every energy is an enthalpy" if kbar else ""
