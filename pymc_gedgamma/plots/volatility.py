"""Plots of past volatility and of its seasonal pattern."""

from __future__ import annotations

import calendar

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._arguments import documented
from .._types import Label, Posterior, PyMCModel
from ..data.calendar import has_ended, span_of
from ..data.timetable import is_intraday, opening_steps
from ..filtering.pointwise import sizes_to_show
from ..filtering.smoothing import smooth
from ..model.spec import SEASON
from ..records.builtin import BuiltinFit
from ..records.labels import with_season
from ..records.names import SAMPLE_DIMS
from ..storage.loading import load
from .axes import (
    DATA,
    LINE,
    SLOW,
    UNITS,
    annualising,
    finish,
    holds,
    new_axes,
    one_series,
)

_MOST_DAYS_IN_STEPS = 10


@documented
def plot_volatility(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: ArrayLike | None = None,
    prob: float = 0.95,
    series: Label = None,
    units: str = UNITS,
    annualize: bool | float = False,
    periods_per_year: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the smoothed volatility, its band and any slow component over the absolute returns.

    Where the mean explains much of the series, as with lags of inflation, the bars are the sizes of
    the innovations. Intraday volatility is shown net of any seasonal pattern and, beyond ten
    days, as one value a day.

    Parameters
    ----------
    idata : InferenceData, DataTree, dict or xarray.Dataset
        What `smooth` takes, or what it returns.
    returns : array_like, optional
        The returns to show behind a result of `smooth`.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    smooth : Return the numbers.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.plot_volatility(idata, units="%").get_ylabel()
    'Volatility (%)'
    """
    if holds(idata, "volatility"):
        smoothed = idata
    else:
        fitted = load(idata, model, var_name, unobserved=True)
        returns = one_series(sizes_to_show(fitted), series)
        smoothed = smooth(idata, model=model, var_name=var_name, paths=False, prob=prob)
    noun = "innovation" if getattr(returns, "name", None) == "innovation" else "return"
    states = one_series(smoothed, series, "volatility")
    if (
        returns is not None
    ):  # Before a series starts there is only the model's long-run distribution.
        returns = np.asarray(returns, float)
        span = span_of(returns)
        shown = slice(span.start, span.stop if has_ended(returns) else None)
        time = next(dim for dim in states["volatility"].dims if dim not in SAMPLE_DIMS)
        states = states.isel({time: shown})
        returns = returns[shown]
    prob = states.attrs.get("prob", prob)
    curves = _curves(states, prob, returns)
    annualize = periods_per_year or annualize
    observed = curves["middle"] if returns is None else curves["middle"].mask(curves["size"].isna())
    factor, units = annualising(annualize, xr.DataArray(observed), units)
    intraday = is_intraday(curves.index)
    if SEASON in states and (annualize or intraday):
        curves = curves.div(states[SEASON].to_numpy(), axis=0)
        units += ",\nnet of the season"
    daily = intraday and curves.index.normalize().nunique() > _MOST_DAYS_IN_STEPS
    if daily:  # Step by step, the lines would merge into a block of colour.
        curves = np.sqrt((curves**2).groupby(curves.index.normalize()).mean())
    ax = new_axes(ax)
    _draw_curves(ax, factor * curves, prob, daily, noun)
    x = curves.index.to_numpy()
    return finish(ax, x, "Volatility", units, states.attrs.get("series", series))


def _curves(states: xr.Dataset, prob: float, returns: ArrayLike | None) -> pd.DataFrame:
    """Return over time the mean volatility, its band, any slow part and the returns' sizes."""
    volatility = states["volatility"]
    if "draw" in volatility.dims:
        lower, upper = volatility.quantile([0.5 - prob / 2, 0.5 + prob / 2], SAMPLE_DIMS)
        states = states.mean(SAMPLE_DIMS)
    else:
        lower, upper = states["volatility_lower"], states["volatility_upper"]
    curves = states["volatility"].to_series().to_frame("middle")
    curves = curves.assign(lower=lower.to_numpy(), upper=upper.to_numpy())
    if "slow_volatility" in states:
        curves["slow"] = states["slow_volatility"].to_numpy()
    if returns is not None:
        curves["size"] = np.abs(returns)
    return curves


def _draw_curves(ax: Axes, curves: pd.DataFrame, prob: float, daily: bool, noun: str) -> None:
    opening = curves.index[opening_steps(curves.index)]
    if len(opening):  # The lines break where the market is closed.
        curves = curves.reindex(curves.index.union(opening - pd.Timedelta(seconds=0.5)))
    x = curves.index.to_numpy()
    if "size" in curves and daily:
        ax.plot(x, curves["size"], ".", color=DATA, ms=2, label=f"Day's root mean square {noun}")
    elif "size" in curves:
        ax.vlines(x, 0, curves["size"], DATA, lw=0.6, label=f"Absolute {noun}")
    band = {"color": LINE, "alpha": 0.3, "lw": 0, "label": f"{100 * prob:g}% interval"}
    ax.fill_between(x, curves["lower"], curves["upper"], zorder=2, **band)  # type: ignore[arg-type]
    label = "Smoothed volatility, by day" if daily else "Smoothed volatility"
    ax.plot(x, curves["middle"], color=LINE, lw=1.2, zorder=4, label=label)
    if "slow" in curves:
        ax.plot(x, curves["slow"], color=SLOW, lw=0.5, zorder=5, label="Slow component")
    ax.set_ylim(bottom=0)


def _by_month(factors: pd.Series, title: Label, ax: Axes) -> Axes:
    profile = factors.groupby(factors.index.month).median()
    ax.axhline(1, color=DATA, lw=0.8)
    ax.plot(profile.index, profile, ".-", color=LINE, lw=1, label="Pattern")
    ax.set_ylim(bottom=0)
    finish(ax, profile.index.to_numpy(), "Seasonal factor", "times the usual", title)
    ax.set_xticks(profile.index, [calendar.month_abbr[month] for month in profile.index])
    ax.set_xlabel("Month")
    return ax


@documented
def plot_seasonality(idata: Posterior, *, series: Label = None, ax: Axes | None = None) -> Axes:
    """Plot the seasonal pattern of volatility over a week, or over a year for monthly data.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit` or `fit_portfolio` with ``seasonal=True``.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    fit : Estimate the pattern with ``seasonal=True``.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["CAD"])
    >>> gg.plot_seasonality(gg.fit(returns, seasonal=True, random_seed=1)).get_ylabel()
    'Seasonal factor (times the usual)'
    """
    fitted = load(idata)
    season = fitted.specs[0].season if isinstance(fitted, BuiltinFit) else None
    if season is None:
        raise ValueError("idata has no seasonal pattern; fit with seasonal=True.")
    factors = with_season(fitted, xr.Dataset()).get(SEASON, xr.ones_like(fitted.y))
    factors = (
        one_series(fitted.shown(factors.where(fitted.y.notnull())), series).to_series().dropna()
    )
    title = fitted.attrs.get("series", series)
    if fitted.factors:
        title = f"{title}, specific return"
    if season.is_by_month:
        return _by_month(factors, title, new_axes(ax))
    days = season.days_into_week(factors.index)
    profile = factors.groupby(days).median()
    # The line breaks where the market is shut.
    shut = np.flatnonzero(np.diff(profile.index) > max(1.5 * season.step / 86_400, 1 / 48)) + 1
    x, y = (
        np.insert(np.asarray(values, float), shut, np.nan) for values in (profile.index, profile)
    )
    ax = new_axes(ax)
    ax.axhline(1, color=DATA, lw=0.8)
    ax.plot(x, y, ".-" if len(x) < 200 else "-", color=LINE, lw=1, label="Pattern")
    ax.set_ylim(bottom=0)
    finish(ax, x, "Seasonal factor", "times the usual", title)
    ticks = np.unique(profile.index.astype(int))
    ax.set_xticks(ticks, np.take(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], ticks))
    ax.set_xlabel("Time in the week")
    return ax
