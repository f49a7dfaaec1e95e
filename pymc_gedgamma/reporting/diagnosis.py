"""Tests of the residuals, for the summary."""

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, chdtrc, ndtri

from .._types import Array
from ..data.seasonality import estimate_season

CHECKS = ("lower tail", "upper tail", "clustering", "autocorrelation", "seasonality")
_LAGS = 10
_TAIL = 0.01
_NOTABLE_SEASON = 0.1  # The deviation of log factors from which a pattern matters.


def _ljung_box(x: Array) -> float:
    x, lags = x - x.mean(), np.arange(1, min(_LAGS, len(x) // 4) + 1)
    correlations = np.array([x[lag:] @ x[:-lag] for lag in lags]) / (x @ x)
    return chdtrc(len(lags), len(x) * (len(x) + 2) * np.sum(correlations**2 / (len(x) - lags)))


def _seasonality(scores: Array, dates: pd.Index) -> float:
    """Test whether the scores' sizes follow a seasonal pattern; 1 if there is none that matters."""
    if not isinstance(dates, pd.DatetimeIndex):
        return 1.0
    season = estimate_season(scores, dates)
    seen = ~np.isnan(scores)
    logs = np.log(season.factors(dates)[seen])
    if logs.std() < _NOTABLE_SEASON:
        return 1.0
    # The pattern was fitted to these scores, which its number of values allows for.
    explained = np.corrcoef(logs, np.abs(scores[seen]))[0, 1] ** 2
    return chdtrc(min(len(np.unique(logs)) - 1, 50), seen.sum() * explained)


def residual_pvalues(scores: Array, dates: pd.Index) -> list[float]:
    """Return a p-value for each of `CHECKS`."""
    seasonality = _seasonality(scores, dates)
    scores = scores[~np.isnan(scores)]
    counts = np.array([np.sum(side * scores < ndtri(_TAIL)) for side in (1, -1)])
    tails = 2 * np.minimum(bdtr(counts, len(scores), _TAIL), bdtrc(counts - 1, len(scores), _TAIL))
    return [*np.minimum(tails, 1), _ljung_box(scores**2), _ljung_box(scores), seasonality]
