"""A rough fit of the mean equation, whose residuals show how large the shocks are."""

import numpy as np

from .options import Options

_MA_AS_AR = 4  # Further lags that stand in for a moving average (Hannan and Rissanen, 1982).
_ROWS_PER_COLUMN = 3


def rough_shocks(y: np.ndarray, options: Options, regressors: np.ndarray | None) -> np.ndarray:
    """Return the least-squares residuals of a series on its lags and regressors.

    `y` is over time with NaN at gaps, and `regressors` over (time, column). The result is NaN
    where a lag is missing. A series without either, or too short for them, is returned as it is.
    """
    ar, ma = options.arma or (int(options.mean == "ar1"), 0)
    columns = [] if regressors is None else list(regressors.T)
    for lag in range(1, min(ar + _MA_AS_AR * bool(ma), len(y) - 1) + 1):
        columns.append(np.r_[np.full(lag, np.nan), y[:-lag]])
    if not columns:
        return y
    design = np.column_stack(columns)
    usable = ~np.isnan(y + design.sum(axis=1))
    if usable.sum() < _ROWS_PER_COLUMN * (len(columns) + 1):
        return y
    design = design - design[usable].mean(axis=0)
    spread = design[usable].std(axis=0)
    design /= np.where(spread > 0, spread, 1.0)
    centred = y - y[usable].mean()
    residuals = centred - design @ np.linalg.lstsq(design[usable], centred[usable])[0]
    return residuals if np.nanstd(residuals) > 1e-9 * np.nanstd(y) else y
