"""Scores of forecasts, and the comparison of two backtests."""

import numpy as np
import xarray as xr
from scipy.special import stdtr

from .._types import Array
from .coverage import coverage_tests
from .regulatory import regulatory_tests

# The daily variable behind each score, and 1 if higher is better.
_DAILY = {
    "log_score": ("log_score", 1),
    "joint_log_score": ("joint_log_score", 1),
    "qlike": ("qlike_loss", -1),
    "fz_score": ("fz_loss", -1),
}


def with_scores(days: xr.Dataset, horizon: int = 1) -> xr.Dataset:
    """Add breaches, losses and summaries, over the days that have a return and a forecast."""
    scored = days["log_score" if "log_score" in days else "pit"].notnull()
    returns = days["returns"].where(scored)
    variance = days["variance"].where(scored)
    bound = days["value_at_risk"]
    shortfall = days["expected_shortfall"]
    squares = (returns - days["mean"]) ** 2
    shortfall = shortfall.where(shortfall > 0)
    breach = (returns < -bound).where(scored)
    qlike = squares / variance + np.log(variance)
    # Patton, Ziegel and Chen's (2019) member of Fissler and Ziegel's family.
    fz = (
        (bound + np.maximum(-returns - bound, 0) / days["level"]) / shortfall
        + np.log(shortfall)
        - 1
    )
    logs = {f"mean_{name}": days[name].mean("time") for name in _DAILY if name in days}
    return days.assign(
        breach=breach,
        qlike_loss=qlike,
        fz_loss=fz,
        days=scored.sum("time"),
        qlike=qlike.mean("time"),
        fz_score=fz.mean("time"),
        srmse=np.sqrt(((squares - variance) ** 2).mean("time")),
        mae=abs(squares - variance).mean("time"),
    ).assign(
        logs
        | coverage_tests(breach, horizon)
        | regulatory_tests(days["pit"].where(scored), breach, horizon)
    )


def _diebold_mariano(gains: Array, horizon: int) -> Array:
    """Return the mean gain, its standard error, their ratio and its two-sided p-value."""
    gains = gains[~np.isnan(gains)]
    if (days := len(gains)) < 2 * horizon + 2 or np.isinf(gains).any():
        return np.array([gains.mean() if days else np.nan, np.nan, np.nan, np.nan])
    # Bartlett weights fade, so they must reach well beyond the overlap.
    lags = min(3 * (horizon - 1) + int(4 * (days / 100) ** (2 / 9)), days - 1)
    windows = np.convolve(gains - gains.mean(), np.ones(lags + 1))
    variance = windows @ windows / ((lags + 1) * max(days - lags - 1, 1))
    error = np.sqrt(variance / days)
    ratio = float(gains.mean() / error) if error > 0 else 0.0
    return np.array([gains.mean(), error, ratio, 2 * stdtr(1.5 * days / (lags + 1), -abs(ratio))])


def compare_backtests(a: xr.Dataset, b: xr.Dataset) -> xr.Dataset:
    """Test whether one backtest forecasts better than another (Diebold and Mariano, 1995).

    The days that both scored are used. The standard error is Newey and West's, with enough lags
    for the overlap of a longer horizon.

    Parameters
    ----------
    a, b : xarray.Dataset
        Results of `backtest` on the same returns, with the same horizon and levels.

    Returns
    -------
    xarray.Dataset
        Over ``score``: the mean daily ``difference``, positive where `a` is the better, its
        ``standard_error``, their ratio ``statistic``, and a two-sided ``pvalue``. The last three
        are NaN where a loss is infinite or the days are too few.

    See Also
    --------
    backtest : Make the results that are compared.

    References
    ----------
    Diebold, F. and Mariano, R. (1995). Comparing predictive accuracy. Journal of Business &
    Economic Statistics 13.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> ged, normal = (gg.backtest(returns, start=-100, errors=x) for x in ("ged", "normal"))
    >>> gg.compare_backtests(ged, normal)["score"].values.tolist()
    ['log_score', 'qlike', 'fz_score']
    """
    if not all(isinstance(x, xr.Dataset) and "qlike_loss" in x for x in (a, b)):
        raise ValueError("a and b must be results of backtest.")
    horizon = int(a.attrs.get("horizon", 1))
    if horizon != b.attrs.get("horizon", 1) or not np.array_equal(a["level"], b["level"]):
        raise ValueError("a and b differ in horizon or level; run both with the same.")
    a, b = xr.align(a.drop_dims("refit"), b.drop_dims("refit"))
    misses = abs(a["returns"] - b["returns"])
    if not misses.count() or (misses > 1e-9 * abs(a["returns"])).any():
        raise ValueError("a and b scored different returns; run both on the same ones.")
    gains = {k: sign * (a[x] - b[x]) for k, (x, sign) in _DAILY.items() if x in a and x in b}
    figures = xr.apply_ufunc(
        _diebold_mariano,
        xr.Dataset(gains).to_dataarray("score"),
        kwargs={"horizon": horizon},
        input_core_dims=[["time"]],
        output_core_dims=[["figure"]],
        vectorize=True,
    )
    names = ["difference", "standard_error", "statistic", "pvalue"]
    return figures.assign_coords(figure=names).to_dataset("figure")
