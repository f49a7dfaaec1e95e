"""Plots of forecasts and of their backtests."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._arguments import documented
from .._types import Data, Label, Posterior, PyMCModel, Seed
from ..forecasting.forecasts import forecast
from ..model.spec import SEASON
from ..records.names import SAMPLE_DIMS
from ..storage.loading import load
from .axes import (
    ALARM,
    DATA,
    LINE,
    UNITS,
    annualising,
    finish,
    holds,
    new_axes,
    one_series,
)

_LIGHTS = {"green": "#2e8b57", "amber": "#f0a500", "red": ALARM}


@documented
def plot_forecast(
    idata: Posterior,
    horizon: int = 20,
    *,
    variable: Literal["volatility", "returns"] = "volatility",
    series: Label = None,
    units: str = UNITS,
    annualize: bool | float = False,
    periods_per_year: float | None = None,
    ax: Axes | None = None,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: Data | None = None,
    dates: ArrayLike | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> Axes:
    """Plot a fan of forecast quantiles.

    Parameters
    ----------
    idata : InferenceData, DataTree, dict or xarray.Dataset
        What `forecast` takes, or what it returns.
    variable : {"volatility", "returns"}, default "volatility"
        What to show.
    extend_inferencedata : bool, default False
        Also add the paths as the group ``predictions``.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    forecast : Return the paths.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.plot_forecast(idata, horizon=10).get_xlabel()
    'Steps ahead'
    """
    if holds(idata, "returns"):
        paths = idata
    else:
        paths = forecast(
            idata,
            horizon=horizon,
            model=model,
            var_name=var_name,
            returns=returns,
            dates=dates,
            realized=realized,
            covariates=covariates,
            scale_covariates=scale_covariates,
            mean_covariates=mean_covariates,
            mu=mu,
            scale=scale,
            drift=drift,
            random_seed=random_seed,
            cores=cores,
            extend_inferencedata=extend_inferencedata,
        )
    annualize = periods_per_year or annualize
    if variable not in paths:
        raise ValueError(f'variable must be "volatility" or "returns", not {variable!r}.')
    values = one_series(paths[variable], series)
    if variable == "volatility" and annualize:
        if annualize is True and paths is idata:
            raise ValueError("Paths do not tell the periods per year; pass them, as annualize=252.")
        dated = values
        if annualize is True:
            fitted = load(idata, model, var_name, unobserved=True)
            dated = one_series(fitted.shown(fitted.y), series)
        factor, units = annualising(annualize, dated, units)
        values = factor * values
        if SEASON in paths:
            values = values / one_series(paths[SEASON], series)
            units += ",\nnet of the season"
    ax = new_axes(ax)
    x = values["date" if "date" in values.coords else "horizon"].to_numpy()
    for prob, alpha in ((0.95, 0.15), (0.8, 0.22), (0.5, 0.35)):
        band = values.quantile([0.5 - prob / 2, 0.5 + prob / 2], SAMPLE_DIMS).to_numpy()
        width = 12 if len(x) == 1 else 0  # A single step has no area to fill.
        ax.fill_between(x, *band, color=LINE, alpha=alpha, lw=width, label=f"{prob:.0%}")
    ax.plot(x, values.median(SAMPLE_DIMS), ".-", color=LINE, label="Median")
    finish(ax, x, variable.capitalize(), units, paths.attrs.get("series", series))
    if x.dtype.kind != "M":
        ax.set_xlabel("Steps ahead")
        ax.locator_params(axis="x", integer=True)
    return ax


@documented
def plot_backtest(
    result: xr.Dataset,
    *,
    level: float | None = None,
    series: Label = None,
    units: str = UNITS,
    ax: Axes | None = None,
) -> Axes:
    """Plot the returns, the value at risk and its breaches, the shortfall, and their tests.

    Parameters
    ----------
    result : xarray.Dataset
        What `backtest` returns.
    level : float, optional
        Which of several levels; by default the first.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    backtest : Make the result that is drawn.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> gg.plot_backtest(gg.backtest(returns, start=-100)).get_xlabel()
    'Date'
    """
    if not holds(result, "breach"):
        raise ValueError("result must be what backtest returns.")
    levels = np.atleast_1d(result["level"]).tolist()
    if level is not None and level not in levels:
        raise ValueError(f"level must be one of the backtest's, {levels}.")
    result = one_series(result, series, "returns")
    result = result.sel(level=level or levels[0]) if "level" in result.dims else result
    ax = new_axes(ax)
    x = result["time"].to_numpy()
    y = result["returns"].to_numpy()
    hit = (result["breach"] == 1).to_numpy()
    rate = float(result["level"])
    ax.vlines(x, 0, y, DATA, lw=0.6, label="Return")
    ax.plot(x, -result["value_at_risk"], color=LINE, lw=1.1, label=f"{100 * rate:g}% value at risk")
    text = f"{hit.sum()} breaches, {rate * int(result['days']):.1f} expected"
    ax.plot(x[hit], y[hit], "o", color=ALARM, ms=4, label=text)
    if "traffic_light" in result:  # Backtests that were stored earlier have neither.
        light = result["traffic_light"].item()
        ax.plot(
            x,
            -result["expected_shortfall"],
            color=LINE,
            lw=0.7,
            ls=":",
            label=f"Expected shortfall, p = {float(result['shortfall_pvalue']):.2g}",
        )
        if light:
            ax.plot([], [], "s", color=_LIGHTS[light], label=f"Basel traffic light: {light}")
    return finish(ax, x, "Return", units, series)
