"""How one composition spreads over a lattice's sublattices in the random alloy."""

import numpy as np

from aiida_csplattice.composition_text import FAMILIAR_DENOMINATOR
from aiida_csplattice.errors import InputError
from aiida_csplattice.lattice.composition.filling import filling_matrices, split_filling
from aiida_csplattice.lattice.composition.reading import Conditions, read_composition
from aiida_csplattice.lattice.parent import Lattice

#: Amounts below this, per primitive cell, are the linear programme's rounding.
_NEGLIGIBLE = 1e-6
#: Proportional fitting ends at this error of the amounts, or after so many steps.
_FITTED, _MOST_STEPS = 1e-12, 2000


def most_random_shares(lattice: Lattice, composition: str) -> np.ndarray:
    """Return the shares (basis, label) of the greatest entropy among those that have a composition."""
    from scipy.optimize import linprog

    # The unknowns are a flattened filling of one primitive cell.
    of_element, on_sublattice, sites = filling_matrices(lattice)
    of_species = np.vstack([of_element, 1 - of_element.sum(axis=0)])
    typed = read_composition(composition, lattice, FAMILIAR_DENOMINATOR)
    conditions = np.vstack([typed.rows(lattice) @ of_species, lattice.constraints @ of_element])

    def greatest(weights: np.ndarray) -> float:
        found = linprog(-weights, -conditions, np.zeros(len(conditions)), on_sublattice, sites)
        if not found.success:
            raise InputError(_why_impossible(composition, typed, lattice))
        return float(-found.fun)

    totals = np.array([greatest(row) for row in of_species])
    if totals.sum() > sites.sum() + _NEGLIGIBLE:
        raise InputError(
            f"{composition!r} leaves the amounts open, and one composition is needed. Give a formula such as "
            "Cu3Au, with Va for vacancies, or the fraction of each element."
        )
    # Scaling to the species' totals and to the sublattices' sizes in turn gives the greatest entropy.
    amounts = np.array([greatest(row) > _NEGLIGIBLE for row in np.eye(of_species.shape[1])], dtype=float)
    for _ in range(_MOST_STEPS):
        present = of_species @ amounts
        amounts *= np.divide(totals, present, out=np.zeros_like(totals), where=present > 0) @ of_species
        amounts *= (sites / (on_sublattice @ amounts)) @ on_sublattice
        if np.abs(of_species @ amounts - totals).max() < _FITTED:
            break
    shares = np.zeros(lattice.element_index.shape)
    for first, own in zip(sorted(set(lattice.sublattices)), split_filling(lattice, amounts), strict=True):
        shares[np.equal(lattice.sublattices, first), : len(own)] = own / own.sum()
    return shares


def _why_impossible(composition: str, typed: Conditions, lattice: Lattice) -> str:
    ranges = [typed.ranges.get(element, (0, 1)) for element in lattice.elements]
    least, greatest = np.array(ranges, dtype=float).sum(axis=0)
    nearest = float(np.clip(1, least, greatest))
    if abs(nearest - 1) > _NEGLIGIBLE:
        return f"The fractions in {composition!r} add up to {nearest:g}, and not to 1."
    kind = "neutral" if lattice.charges else "allowed"
    return f"No {kind} filling of the lattice's sites has the composition {composition!r}."
