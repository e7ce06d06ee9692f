"""The common tangent of some branches, and how it answers a small change in them.

By Legendre's transform, the lower hull of the phases' free energies at a composition x is
βG = max over h of [min over the phases of φ(h) + h x]. The phases that reach that minimum coexist.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from aiida_csplattice.thermo.phases.branches import Branch
from aiida_csplattice.thermo.phases.shapes import highest_plane, joined

#: A branch of which there is less than this does not touch the tangent.
_TOUCHING = 1e-7
#: One search moves h by no more than this, plus what is this many eV in the chemical potentials.
_FURTHEST_FIELD, _FURTHEST_POTENTIAL = 30.0, 3.0


@dataclass(frozen=True, eq=False)
class Tangent:
    """The `branches` that coexist at some `conditions`, and their shares of the sites.

    `miss` is how far those are from having the composition that was asked for.
    """

    conditions: np.ndarray
    branches: list[Branch]
    amounts: np.ndarray
    miss: float = 0.0


@dataclass(frozen=True, eq=False)
class Response:
    """The change of a tangent, for each of some small changes in its phases."""

    fields: np.ndarray  #: (changes, axes) of h
    amounts: np.ndarray  #: (changes, phases)
    slopes: np.ndarray  #: (changes, phases, 1 + axes)


def lowest(branches: Sequence[Branch], conditions: np.ndarray) -> Tangent:
    """Return the stable branch at given chemical potentials."""
    return Tangent(conditions, [min(branches, key=lambda branch: branch.at(conditions)[0])], np.ones(1))


def common_tangent(branches: Sequence[Branch], guess: np.ndarray, x: np.ndarray) -> Tangent:
    """Return the equilibrium of a composition among some branches, at the temperature of the conditions `guess`."""
    if not len(x):
        return lowest(branches, guess)
    conditions, amounts = guess.copy(), np.zeros(len(branches))
    furthest = _FURTHEST_FIELD + _FURTHEST_POTENTIAL * guess[0]
    highest_plane(joined([branch.shape for branch in branches]), conditions, np.append(0.0, x), furthest, amounts)

    # The lever rule gives the amounts more precisely, and takes no more phases than it needs.
    touching = [branch for branch, amount in zip(branches, amounts, strict=True) if amount > _TOUCHING]
    corners = np.column_stack([np.append(-branch.at(conditions)[1][1:], 1.0) for branch in touching])
    amounts, miss = nnls(corners, np.append(x, 1.0))
    present = [branch for branch, amount in zip(touching, amounts, strict=True) if amount > 0]
    return Tangent(conditions, present, amounts[amounts > 0] / amounts.sum(), miss)


def response(
    x: np.ndarray, amounts: np.ndarray, covariances: np.ndarray, levels: np.ndarray, slopes: np.ndarray
) -> Response:
    """Return how coexisting phases answer small changes, at a fixed overall composition.

    The phases have the compositions `x` (phases, axes), the `amounts` and the `covariances`. Each change moves their
    `levels` (changes, phases) and their `slopes` (changes, phases, 1 + axes). Then h and the amounts move so that all
    φ are equal again and the lever rule holds.
    """
    phases, axes = x.shape
    fields, shares, common = slice(axes), slice(axes, axes + phases), -1
    system = np.zeros((phases + axes + 1, axes + phases + 1))
    given = np.zeros((len(system), len(levels)))
    system[:phases, fields], system[:phases, common], given[:phases] = x, 1.0, levels.T
    lever = slice(phases, phases + axes)
    system[lever, fields] = np.tensordot(amounts, covariances[:, 1:, 1:], axes=1)
    system[lever, shares] = x.T
    given[lever] = np.einsum("p,cpa->ac", amounts, slopes[:, :, 1:])
    system[-1, shares] = 1.0
    solution = np.linalg.lstsq(system, given, rcond=1e-9)[0].T
    moved = slopes - np.einsum("pia,ca->cpi", covariances[:, :, 1:], solution[:, fields])
    return Response(solution[:, fields], solution[:, shares], moved)
