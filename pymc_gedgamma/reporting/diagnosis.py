"""Tests of the residuals, for the summary."""

import numpy as np
from scipy.special import bdtr, bdtrc, chdtrc, ndtri

from ..kernels.common import Array

CHECKS = ("lower tail", "upper tail", "clustering", "autocorrelation")
_LAGS = 10
_TAIL = 0.01


def _ljung_box(x: Array) -> float:
    x, lags = x - x.mean(), np.arange(1, min(_LAGS, len(x) // 4) + 1)
    correlations = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x)
    return chdtrc(len(lags), len(x) * (len(x) + 2) * np.sum(correlations**2 / (len(x) - lags)))


def residual_pvalues(scores: Array) -> list[float]:
    """Return a p-value for each of `CHECKS`."""
    scores = scores[~np.isnan(scores)]
    counts = np.array([np.sum(side * scores < ndtri(_TAIL)) for side in (1, -1)])
    tails = 2 * np.minimum(bdtr(counts, len(scores), _TAIL), bdtrc(counts - 1, len(scores), _TAIL))
    return [*np.minimum(tails, 1), _ljung_box(scores**2), _ljung_box(scores)]
