"""The chance that sites which are filled independently meet a lattice's constraints, such as neutrality."""

import numpy as np

from aiida_csplattice.thermo.sampling.cell import Filling

#: A sum over independent sites is taken never to be further from its mean than so many standard deviations, plus so
#: many of the largest change of one site. The second serves where only a few sites change.
_DEVIATIONS, _CHANGES = 6, 4


def chance_of_being_allowed(filling: Filling, chances: np.ndarray) -> float | None:
    """Return it for the `chances` (sites, label), or None if more than one constraint is within their reach.

    The `filling` is an allowed one. Frozen sites keep what they hold in it.
    """
    cell, rules = filling.cell, filling.cell.model.rules
    sites = cell.model.sites
    held = sites.species_of[cell.basis]
    stays = np.arange(sites.most_labels) == filling.labels[:, None]
    chances = np.where(sites.is_free[cell.basis, None], chances, stays) * (held >= 0)
    species = cell.species(filling.labels)

    found = []
    for row in rules.equation_steps:
        changes = np.rint(row[held] - row[species, None]) * (chances > 0)
        totals, shares = _distribution(changes, chances)
        found.append(shares[totals == 0].sum())
    for row, constant in zip(*rules.limits, strict=True):
        changes = np.rint(row[held] - row[species, None]) * (chances > 0)
        left = np.rint(row[species].sum() + constant * cell.size)
        if left < _reach(changes, chances):
            totals, shares = _distribution(changes, chances)
            found.append(shares[left + totals >= 0].sum())
    return float(np.prod(found)) if len(found) <= 1 else None


def _reach(changes: np.ndarray, chances: np.ndarray) -> int:
    """How far from 0 some `changes` (sites, label) can add up."""
    means = (chances * changes).sum(axis=1, keepdims=True)
    deviation = np.sqrt((chances * (changes - means) ** 2).sum())
    return int(abs(means.sum()) + _DEVIATIONS * deviation + _CHANGES * np.abs(changes).max())


def _distribution(changes: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The totals that some whole `changes` can add up to, and the chance of each.

    The Fourier transform of the total's distribution is the product of those of the sites.
    """
    reach = _reach(changes, chances)
    totals = np.fft.ifftshift(np.arange(-reach, reach + 1))
    transform = np.ones(len(totals), dtype=complex)
    for site, number in zip(*np.unique(np.hstack([changes, chances]), axis=0, return_counts=True), strict=True):
        own_changes, own_chances = np.split(site, 2)
        waves = np.exp(-2j * np.pi * np.outer(own_changes, totals) / len(totals))
        transform *= (own_chances @ waves) ** number
    return totals, np.fft.ifft(transform).real
