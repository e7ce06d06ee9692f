"""Why a potential knows a random alloy badly, and what would help."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.composition.end_members import end_members
from aiida_csplattice.lattice.ordering import element_counts, to_atoms
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.potentials.scope import DISORDERED_SITES, Scope
from aiida_csplattice.potentials.shares import active_sublattices

_SAME_COMPOSITION = 1e-6  # in any atom fraction
# Disordered cells speak for the compositions that differ from theirs in at most this share of the atoms.
_NEAR = 0.25
_ENOUGH_NEAR = 3  # disordered cells, so that the luck of one does not decide
_NAMED = 6  # end members or pairs in one sentence
_IN_A_CAMPAIGN = "in a campaign, with the key `disordered: 12` and room in its budget"

Kind = Literal["end_members", "unmixed", "only_binaries", "no_disordered", "few_disordered", "misfit", "unknown"]


@dataclass(frozen=True)
class Cause:
    """One reason for a large error: its `kind`, and the `advice`, whole sentences that give it with its remedy."""

    kind: Kind
    advice: str


def random_alloy_causes(potential: Potential, amounts: ArrayLike | None = None) -> list[Cause]:
    """Say why the mixing energy of a random alloy is uncertain. Ask only once it has been found to be.

    Args:
        potential: A fitted potential. One with no posterior has no causes.
        amounts: The atoms or atom fractions of each of ``potential.lattice.elements``. The default is every
            composition, as for a phase diagram.

    Returns:
        At least one cause, the weightiest first.
    """
    if potential.uncertainty is None:
        return []
    given = None if amounts is None else np.asarray(amounts, dtype=float)
    present = np.ones(len(potential.lattice.elements), dtype=bool) if given is None else given > 0
    causes = _missing_end_members(potential, present)
    scope = potential.quality.scope
    if scope is None:
        unknown = f"Its file does not say what it was fitted to. Large disordered cells may help: {_IN_A_CAMPAIGN}."
        return causes or [Cause("unknown", unknown)]
    causes += _missing_mixtures(potential, scope, present)
    causes += _missing_disorder(scope, None if given is None else given / given.sum())
    return causes or [_misfit(potential)]


def _missing_end_members(potential: Potential, present: np.ndarray) -> list[Cause]:
    lattice, trained = potential.lattice, potential.training_compositions
    assert trained is not None
    members = end_members(lattice)
    counts = element_counts(lattice, members)
    fractions = counts / counts.sum(axis=1, keepdims=True)
    missing = []
    for corner in Hull(fractions, np.zeros(len(members))).end_members:
        needed = not counts[corner, ~present].any()
        if needed and np.abs(trained - fractions[corner]).max(axis=1).min() > _SAME_COMPOSITION:
            missing.append(to_atoms(lattice, members[corner]).get_chemical_formula("metal", empirical=True))
    if not missing:
        return []
    advice = (
        f"Mixing energies count from the end members, and its training data lack {listed(sorted(missing))}. "
        "Add each on this lattice."
    )
    return [Cause("end_members", advice)]


def _missing_mixtures(potential: Potential, scope: Scope, present: np.ndarray) -> list[Cause]:
    lattice = potential.lattice
    absent = {element for element, there in zip(lattice.elements, present, strict=True) if not there}
    species = {name for choice in active_sublattices(lattice) for name in choice} - absent
    causes = []
    if pairs := scope.never_together(species):
        causes.append(Cause("unmixed", f"No training structure mixes {listed(pairs, 'or')}. Add some that do."))
    if scope.has_only_binaries(species):
        advice = f"It was fitted to binaries only. Add structures that mix three or more of {listed(sorted(species))}."
        causes.append(Cause("only_binaries", advice))
    return causes


def _missing_disorder(scope: Scope, fractions: np.ndarray | None) -> list[Cause]:
    if not scope.disordered:
        advice = f"Its training data have no disordered cell of {DISORDERED_SITES} sites or more."
        return [Cause("no_disordered", f"{advice} Add some: {_IN_A_CAMPAIGN}.")]
    if fractions is None:
        near, where = len(scope.disordered), ""
    else:
        distances = np.abs(np.array(scope.disordered) - fractions).sum(axis=1) / 2
        near, where = int(np.count_nonzero(distances <= _NEAR)), " near this composition"
    if near >= _ENOUGH_NEAR:
        return []
    advice = f"Its training data have {near or 'no'} disordered cell{'s' * (near > 1)}{where}. Add several{where}."
    return [Cause("few_disordered", advice)]


def _misfit(potential: Potential) -> Cause:
    error = potential.quality.cv_rmse
    size = "" if error is None else f", which is {1000 * error:.1f} meV/atom cross-validated"
    return Cause(
        "misfit",
        f"Its training data have the end members and disordered cells, so the limit is the fit's own error{size}. "
        "More structures of any kind lower that slowly, and a guide may lower it faster.",
    )


def listed(names: list[str], last: str = "and") -> str:
    """Join names as a sentence does, and cut a long list short."""
    if len(names) > _NAMED:
        names = [*names[: _NAMED - 1], f"{len(names) - _NAMED + 1} more"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {last} {names[-1]}"
