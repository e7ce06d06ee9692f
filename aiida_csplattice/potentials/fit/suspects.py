"""Finding the energies that the other structures contradict, so that the fit need not bend to them.

Bad energies hide one another: each raises the noise that the fit allows for. So the search has two steps. First the
structures that are predicted worst are taken out, generously. Then each is judged by the fit to the rest, and returns
unless it is further off than real orderings of an alloy are.
"""

from collections import Counter
from dataclasses import replace
from math import ceil

import numpy as np

from aiida_csplattice.potentials.fit.evidence import Regression, Solution, maximise
from aiida_csplattice.potentials.fit.training import TrainingData
from aiida_csplattice.potentials.uncertainty import NOISE_FLOOR

# A low energy is suspect if it is further from its prediction than `_LEAST_SCORE` standard deviations, and than the
# geometric mean of one standard deviation and `_TAIL_ENERGY`. Real errors have long tails, so the better an alloy is
# fitted, the more standard deviations that takes: 17 meV is suspect at 1 meV, and 50 meV at 8 meV. The low energies
# in clean DFT of Ag-Au-Cu come close to this limit.
_LEAST_SCORE = 5.0
_TAIL_ENERGY = 0.3  # eV per site that has a choice of species
# The limit is multiplied by these. Coherency strain, which no expansion of short range has, raises real superlattices
# far above their predictions. For the same reason, a fit to mixed cells predicts the end members badly.
_HIGH_ENERGY = 1.4
_END_MEMBER = 3.0
# The first sight of a strong interaction is no fault. So predictions are made with a prior `_GENEROSITY` times as wide.
# And up to `_BEYOND_DOUBT` times its limit, a structure returns if the prior can adapt to it at `_FAIR_COST` in log
# evidence. That is about what it would cost to call it a fault, if one run in some thousands were.
_GENEROSITY = 1.3
_BEYOND_DOUBT = 4.0
_FAIR_COST = 6.0

_TAKEN_OUT_FROM = 0.4  # the share of its limit from which a structure is taken out to be judged
_CLEARLY_SOUND = 0.75  # the share of its limit below which it returns at once
_NEARLY = 0.7  # the share of another error from which one is nearly as large
_MAX_SHARE = 0.12  # of the structures; if more are off, it is the potential that does not fit
_MIN_FREEDOM = 8  # structures beyond one for each element; with fewer, a fault cannot be told from chemistry
_MAD_TO_STD = 1.4826  # the standard deviation of a Gaussian over its median absolute value
# The share of the structures up to which a composition is rare, so that unrelated faults seldom meet there.
_RARE_COMPOSITION = 1 / 8


def set_suspects_aside(data: TrainingData, solution: Solution) -> tuple[Solution, np.ndarray]:
    """Return the `solution` of all the `data` without the suspects, and a mask of the structures that it keeps."""
    everything = solution.regression
    rest, kept = _take_out_worst(data, solution)
    while not kept.all():
        errors, excess = _judge(data, everything, rest, kept)
        returning = _next_to_return(errors, excess)
        if not returning.any():
            break
        kept[np.flatnonzero(~kept)[returning]] = True
        if not kept.all():
            rest = maximise(everything.rows(kept), rest.prior, rest)
    if kept.all():
        return solution, kept

    borderline = np.flatnonzero(~kept)[excess < _BEYOND_DOUBT]
    explained = [row for row in borderline if _is_explained(data, everything, rest, kept, row)]
    kept[explained] = True
    if kept.all():
        return solution, kept
    return (maximise(everything.rows(kept), rest.prior, rest) if explained else rest), kept


def corroborated(data: TrainingData, low_suspects: np.ndarray) -> np.ndarray:
    """Return a mask of the low suspects if they bear one another out, and else a mask of none.

    Faulty runs fall anywhere, and a real instability belongs to a composition. So suspects bear one another out if
    there are several, and all of them share a composition that is rare in the data.
    """
    compositions = [tuple(row) for row in data.hull.compositions.round(9)]
    of_suspects = [compositions[row] for row in np.flatnonzero(low_suspects)]
    together = len(of_suspects) > 1 and len(set(of_suspects)) == 1
    if together and Counter(compositions)[of_suspects[0]] <= _RARE_COMPOSITION * len(data):
        return low_suspects
    return np.zeros(len(data), dtype=bool)


def _take_out_worst(data: TrainingData, solution: Solution) -> tuple[Solution, np.ndarray]:
    """Refit without the structures that the others predict worst, until none of the rest is far off."""
    everything = solution.regression
    kept = np.ones(len(data), dtype=bool)
    allowance = ceil(_MAX_SHARE * len(data)) if everything.freedom >= _MIN_FREEDOM else 0
    while allowance > 0:
        errors, stds = solution.left_out()
        if np.isnan(errors).all():
            break
        # The fit's own standard deviations are inflated by any bad energies. The median error is not.
        typical = _MAD_TO_STD * np.nanmedian(np.abs(errors / stds))
        excess = np.nan_to_num(_excess(data, kept, errors, np.hypot(stds * typical, NOISE_FLOOR)))
        excess[data.trusted[kept]] = 0.0
        far = np.flatnonzero(excess > max(_TAKEN_OUT_FROM, _NEARLY * excess.max()))
        worst = far[np.argsort(-excess[far])][:allowance]
        if len(worst) == 0:
            break
        kept[np.flatnonzero(kept)[worst]] = False
        allowance -= len(worst)
        solution = maximise(everything.rows(kept), solution.prior, solution)
    return solution, kept


def _next_to_return(errors: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return a mask of the doubted structures that return next: those clearly sound, or else the soundest one."""
    if (excess < _CLEARLY_SOUND).any():
        return excess < _CLEARLY_SOUND
    # Faults come in batches. Beside a low energy past its limit, one that is nearly as low is probably bad too, and
    # its return would raise the noise until it hid the first.
    faults = errors[(errors < 0) & (excess >= 1)]
    like_a_fault = errors < _NEARLY * faults.max(initial=-np.inf)
    sound = (excess < 1) & ~like_a_fault
    return sound & (excess == excess.min(where=sound, initial=np.inf))


def _judge(
    data: TrainingData, everything: Regression, rest: Solution, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the error and the `_excess` of each structure that is not `kept`, given the solution of the `rest`."""
    # The noise grows with the height above the hull, and a doubted energy must not lower that hull.
    predicted = data.targets - everything.targets + everything.features @ rest.mean
    mended = replace(data, targets=np.where(kept, data.targets, predicted), predicted=predicted)
    weighted = replace(everything, components=mended.components)
    likeliest = maximise(weighted.rows(kept), rest.prior, rest)

    prior, doubted = likeliest.prior, weighted.rows(~kept)
    wider = replace(prior, offsets=prior.offsets + np.log(_GENEROSITY), least=prior.least * _GENEROSITY)
    generous = Solution(likeliest.regression, wider, likeliest.hyper)
    spread = doubted.features @ generous.factor(generous.covariance())
    variances = np.sum(spread**2, axis=1) + doubted.components @ likeliest.noise_variances
    errors = doubted.targets - doubted.features @ likeliest.mean
    return errors, _excess(data, ~kept, errors, np.sqrt(variances + NOISE_FLOOR**2))


def _is_explained(data: TrainingData, everything: Regression, rest: Solution, kept: np.ndarray, row: int) -> bool:
    """Return whether the fit can take in one more structure at little cost, once its prior has adapted."""
    with_row = kept.copy()
    with_row[row] = True
    cost = rest.score - maximise(everything.rows(with_row), rest.prior, rest).score
    per_site = cost - np.log(len(data.lattice.active))  # the evidence is a density in eV per primitive cell
    return bool(per_site < _FAIR_COST)


def _excess(data: TrainingData, rows: np.ndarray, errors: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """Return the `errors` of some `rows` as multiples of their limits. Energies are in eV per primitive cell."""
    tail_energy = _TAIL_ENERGY * len(data.lattice.active)
    limits = np.maximum(_LEAST_SCORE * stds, np.sqrt(tail_energy * stds))
    allowances = np.where(data.is_end_member[rows], _END_MEMBER, np.where(errors > 0, _HIGH_ENERGY, 1.0))
    return np.abs(errors) / (limits * allowances)
