"""How much of a run to trust, and the errors of its means. A *series* is (blocks, columns)."""

import numpy as np

#: The blocks are gathered into at most so many bins before their correlation is measured.
_BINS = 64
#: Two parts of a run that differ by more standard errors than this show a drift.
_DRIFT = 4.0
#: A run's own mean hides about this many of its independent samples from an estimate of their scatter.
_HIDDEN_SAMPLES = 2.0


def mean_covariance(series: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the covariance of the columns' means, and the number of independent samples in the slowest column.

    The correlation time is the sum of the autocorrelation up to its first negative value.
    """
    width = -(-len(series) // _BINS)
    bins = series[len(series) % width :].reshape(-1, width, series.shape[1]).mean(axis=1)
    bins = bins - bins.mean(axis=0)
    transform = np.fft.rfft(bins, 2 * len(bins), axis=0)
    by_lag = np.fft.irfft(np.abs(transform) ** 2, axis=0)[: len(bins)]
    is_varying = by_lag[0] > 1e-24 * len(bins) * (1 + series[0] ** 2)
    if not is_varying.any():
        return np.zeros((series.shape[1],) * 2), float(len(series))
    correlation = by_lag[:, is_varying] / by_lag[0, is_varying]
    until_negative = np.logical_and.accumulate(correlation > 0, axis=0)
    bins_per_sample = np.ones(series.shape[1])
    bins_per_sample[is_varying] = 2 * (correlation * until_negative).sum(axis=0) - 1
    samples = len(bins) / bins_per_sample
    scale = 1 / np.sqrt(np.maximum(samples - _HIDDEN_SAMPLES, 1))
    return bins.T @ bins / len(bins) * np.outer(scale, scale), float(samples.min())


def standard_errors(series: np.ndarray) -> np.ndarray:
    """Return the error of each column's mean."""
    return np.sqrt(np.diag(mean_covariance(series)[0]))


def equilibration(series: np.ndarray, negligible: float) -> tuple[int, bool]:
    """Return how many blocks to drop so that the rest shows no drift, and whether dropping half is enough.

    The first third of what is kept is compared with its second half. A difference below `negligible` is no drift.
    """
    count = len(series)
    for cut in (count // 8, count // 4, count // 2):
        kept = series[cut:]
        head, tail = kept[: -(-len(kept) // 3)], kept[len(kept) // 2 :]
        error_of_difference = standard_errors(tail) * np.sqrt(1 + len(tail) / len(head))
        if (np.abs(head.mean(axis=0) - tail.mean(axis=0)) <= _DRIFT * error_of_difference + negligible).all():
            return cut, True
    return count // 2, False
