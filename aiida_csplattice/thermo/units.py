"""Energies are in eV and temperatures in K. Inside, a temperature is `beta`, which is 1/kT in 1/eV."""

from ase.units import kB

BOLTZMANN: float = kB
MEV = 1000.0


def beta_of(kelvin: float) -> float:
    """Return 1/kT in 1/eV."""
    return 1 / (BOLTZMANN * kelvin)


def kelvin_of(beta: float) -> float:
    """Return the temperature in K."""
    return 1 / (BOLTZMANN * beta)
