"""Vibrations at a test's cost, and their entropy computed directly, without phonopy."""

from dataclasses import replace

import numpy as np
from ase import units
from ase.units import kB

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.potentials.properties.model import Property
from aiida_csplattice.potentials.properties.vibrations import Vibrations
from aiida_csplattice.potentials.uncertainty import Noise, Uncertainty, noise_components
from aiida_csplattice.relax.vibrations import cells, plan
from support.ideal import brass, ideal


def make_rough(monkeypatch):
    """Take cells of four sites for the dilute and random ones, and small supercells."""
    monkeypatch.setattr(cells, "_SITES", 4)
    monkeypatch.setattr(cells, "_FEWEST_ACTIVE", 4)
    monkeypatch.setitem(plan._METHOD, "fine_edge", 3.0)
    monkeypatch.setitem(plan._METHOD, "sampled_atoms", 1000)


def cell_entropy(atoms, calculator, step=0.01):
    """The classical entropy at 1000 K in kB per atom, from the modes of this one cell, by central differences."""
    atoms = atoms.copy()
    atoms.calc, rest, rows = calculator, atoms.positions.copy(), []
    for move in step * np.eye(3 * len(atoms)).reshape(-1, len(atoms), 3):
        atoms.positions = rest - move
        before = atoms.get_forces()
        atoms.positions = rest + move
        rows.append((before - atoms.get_forces()).ravel() / (2 * step))
    roots = np.repeat(atoms.get_masses(), 3) ** -0.5
    squares = np.linalg.eigvalsh((np.array(rows) + np.array(rows).T) / 2 * np.outer(roots, roots))[3:]
    quanta = units._hbar * units.J * units.s * np.sqrt(squares)
    return 3 + 3 * np.log(units.kB * 1000 / quanta).mean()


def as_property(expansion, name, unit, std=0.0):
    """A property per atom that is exactly an expansion. Its last parameter has the error `std`."""
    lattice, size = expansion.lattice, expansion.space.size
    weights = np.zeros(noise_components(lattice, [], np.zeros(0)).shape[1])
    hull = Hull(np.eye(len(lattice.elements)), np.zeros(len(lattice.elements)))
    uncertainty = Uncertainty(np.diag(std * np.eye(size)[-1]), Noise(weights, hull, 0.0))
    return Property(name, unit, "atom", replace(expansion, uncertainty=uncertainty), 1.0, 10, 0.0, None)


def vibrating(potential, entropy, std=0.0, calculator="EMT"):
    """The potential with an expansion as its vibrational entropy in kB."""
    fitted = as_property(entropy, "vibrational_entropy", "kB", std)
    return replace(potential, vibrations=Vibrations(calculator, fitted, 300.0))


def vibrating_brass(kelvin):
    """`brass` whose sources each have an entropy, and as much more energy as that is worth at a temperature."""
    (fcc, hcp), compound = brass()
    potentials = []
    for potential, entropies in ((fcc, [7.0, 8.0]), (hcp, [7.3, 7.6])):
        entropy = ideal(potential.lattice.name, ["Cu", "Zn"], entropies)
        potentials.append(vibrating(potential.shifted(kB * kelvin * entropy.parameters), entropy))
    energy = compound.info["energy"] + kB * kelvin * 7.2 * len(compound)
    compound.info |= {"harmonic_entropy_kB": 7.2, "energy": energy}
    return potentials, compound
