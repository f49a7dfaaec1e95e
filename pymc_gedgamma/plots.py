"""Matplotlib views of the results."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from typing import Any, Literal

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ._arguments import documented
from ._checks import positive_integer
from ._types import Data, Label, Posterior, PyMCModel, Seed
from .data.calendar import has_ended, periods_in_a_year, span_of
from .filtering.pointwise import residuals
from .filtering.smoothing import smooth
from .forecasting.correlations import correlations
from .forecasting.forecasts import forecast
from .model.spec import SEASON
from .results.layout import OTHER, SAMPLE_DIMS, SERIES
from .results.loading import load
from .results.stored import OwnFit

_LINE, _DATA, _ALARM = "#1f5fa8", "0.65", "#c0392b"
_SLOW, _MAX_PAIRS = "#d9730d", 10
_UNITS = "units of the returns"


def _holds(data: Any, name: str) -> bool:
    return isinstance(data, xr.Dataset) and name in data


def _computed(
    function: Callable[..., xr.Dataset], variable: str, arguments: dict[str, Any]
) -> xr.Dataset:
    """Return a plot's `idata` if it holds a variable, and otherwise compute that."""
    if _holds(arguments["idata"], variable):
        return arguments["idata"]
    shared = set(inspect.signature(function).parameters) & set(arguments)
    return function(**{name: arguments[name] for name in shared})


def _one_series(data: Any, series: Any, variable: str | None = None) -> Any:
    """Select by label along the dimensions before the last, which is time."""
    dims = [
        dim for dim in (data[variable] if variable else data).dims[:-1] if dim not in SAMPLE_DIMS
    ]
    if not dims:
        return data
    try:
        return data.sel(
            dict(zip(dims, series if isinstance(series, tuple) else (series,), strict=True))
        )
    except (KeyError, ValueError, TypeError):
        labels = data[dims[0]].to_numpy().tolist()
        raise ValueError(
            f"There are several series; choose one with series=, from {labels}."
        ) from None


def _axes(ax: Any, columns: int = 1, size: tuple[float, float] = (9, 3.6)) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Slow, and the command has no use for it.

    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


def _annual(annualize: Any, values: xr.DataArray, units: str) -> tuple[Any, str]:
    """Return the factor for volatility, and the units with the periods that it assumes."""
    if annualize is False or annualize is None:
        return 1.0, units
    periods, _ = periods_in_a_year(values, None if annualize is True else annualize)
    return periods**0.5, f"{units},\nannualised by {periods:,g} steps"


@cache
def _glyphs(font: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(font).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _make_legible(text: Text) -> None:
    """Give a name a font that has its characters, or else write their code points."""
    needed = {ord(x) for x in text.get_text() if not x.isascii()}
    lacking = (
        needed - _glyphs(font_manager.findfont(text.get_fontproperties())) if needed else needed
    )
    if not lacking:
        return
    for font in font_manager.fontManager.ttflist:
        # The "Last Resort" font claims every character, and draws a box for each.
        if "Last Resort" not in font.name and lacking <= _glyphs(font.fname):
            text.set_fontfamily([*text.get_fontfamily(), font.name])
            return
    text.set_text("".join(f"[U+{ord(x):04X}]" if ord(x) in lacking else x for x in text.get_text()))


def _finish(ax: Axes, x: np.ndarray, quantity: str, units: str, title: Any) -> Axes:
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator())
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    # A column named "$ per $" must not be read as mathematics.
    ax.set_ylabel(f"{quantity} ({units})", parse_math=False)
    heading = ax.set_title("" if title is None else str(title), loc="left", parse_math=False)
    ax.set_xlabel("Date" if x.dtype.kind == "M" else "Step")
    ax.margins(x=0.01)
    # As many columns as the longest entry lets fit, with room above the data for each row.
    labels = ax.get_legend_handles_labels()[1]
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    columns = int(np.clip(inches // (0.6 + 0.07 * max(map(len, labels), default=1)), 1, 5))
    legend = ax.legend(loc="upper left", ncols=columns, frameon=False, fontsize="small")
    for text in (heading, ax.yaxis.label, *legend.get_texts()):
        _make_legible(text)
    rows = math.ceil(len(labels) / columns)
    ax.set_ylim(top=ax.get_ylim()[1] + 0.09 * rows * np.ptp(ax.get_ylim()))
    return ax


@documented
def plot_volatility(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: ArrayLike | None = None,
    prob: float = 0.95,
    series: Label = None,
    units: str = _UNITS,
    annualize: bool | float = False,
    periods_per_year: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the smoothed volatility, its band and any slow component over the absolute returns.

    Parameters
    ----------
    idata : InferenceData, DataTree, dict or xarray.Dataset
        What `smooth` takes, or what it returns.
    returns : array_like, optional
        The returns to show behind a result of `smooth`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.plot_volatility(idata, units="%").get_ylabel()
    'Volatility (%)'
    """
    if not _holds(idata, "volatility"):
        returns = _one_series(load(idata, model, var_name, unobserved=True).y, series)
    smoothed = _computed(smooth, "volatility", locals() | {"paths": False})
    states = _one_series(smoothed, series, "volatility")
    if returns is not None:  # Before a series starts there is only the model's long-run law.
        returns = np.asarray(returns, float)
        span = span_of(returns)
        shown = slice(span.start, span.stop if has_ended(returns) else None)
        time = next(dim for dim in states["volatility"].dims if dim not in SAMPLE_DIMS)
        states = states.isel({time: shown})
        returns = returns[shown]
    middle = states["volatility"]
    prob = states.attrs.get("prob", prob)
    if "draw" in middle.dims:
        band = middle.quantile([0.5 - prob / 2, 0.5 + prob / 2], SAMPLE_DIMS)
        middle = middle.mean(SAMPLE_DIMS)
    else:
        band = states[["volatility_lower", "volatility_upper"]].to_dataarray()
    ax = _axes(ax)
    x = middle[middle.dims[0]].to_numpy()
    factor, units = _annual(
        periods_per_year or annualize,
        middle if returns is None else middle.where(~np.isnan(returns)),
        units,
    )
    if (periods_per_year or annualize) and SEASON in states:
        factor = factor / states[SEASON].to_numpy()
        units += ",\nnet of the season"
    if returns is not None:
        sizes = factor * np.abs(returns)
        ax.vlines(x, 0, sizes, _DATA, lw=0.6, label="Absolute return")
    ax.fill_between(
        x,
        *factor * band.to_numpy(),
        color=_LINE,
        alpha=0.3,
        lw=0,
        zorder=2,
        label=f"{100 * prob:g}% interval",
    )
    fast = "slow_volatility" in states
    ax.plot(x, factor * middle, color=_LINE, lw=0.6 if fast else 1.2, label="Smoothed volatility")
    if fast:
        slow = states["slow_volatility"]
        slow = slow.mean(SAMPLE_DIMS) if "draw" in slow.dims else slow
        ax.plot(x, factor * slow, color=_SLOW, lw=1.4, label="Slow component")
    ax.set_ylim(bottom=0)
    return _finish(ax, x, "Volatility", units, states.attrs.get("series", series))


@documented
def plot_forecast(
    idata: Posterior,
    horizon: int = 20,
    *,
    variable: Literal["volatility", "returns"] = "volatility",
    series: Label = None,
    units: str = _UNITS,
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

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.plot_forecast(idata, horizon=10).get_xlabel()
    'Steps ahead'
    """
    paths = _computed(forecast, "returns", locals())
    annualize = periods_per_year or annualize
    if variable not in paths:
        raise ValueError(f'variable must be "volatility" or "returns", not {variable!r}.')
    values = _one_series(paths[variable], series)
    if variable == "volatility" and annualize:
        if annualize is True and paths is idata:
            raise ValueError("Paths do not tell the periods per year; pass them, as annualize=252.")
        dated = (
            _one_series(load(idata, model, var_name, unobserved=True).y, series)
            if annualize is True
            else values
        )
        factor, units = _annual(annualize, dated, units)
        values = factor * values
        if SEASON in paths:
            values = values / _one_series(paths[SEASON], series)
            units += ",\nnet of the season"
    ax = _axes(ax)
    x = values["date" if "date" in values.coords else "horizon"].to_numpy()
    for prob, alpha in ((0.95, 0.15), (0.8, 0.22), (0.5, 0.35)):
        band = values.quantile([0.5 - prob / 2, 0.5 + prob / 2], SAMPLE_DIMS).to_numpy()
        width = 12 if len(x) == 1 else 0  # A single step has no area to fill.
        ax.fill_between(x, *band, color=_LINE, alpha=alpha, lw=width, label=f"{prob:.0%}")
    ax.plot(x, values.median(SAMPLE_DIMS), ".-", color=_LINE, label="Median")
    _finish(ax, x, variable.capitalize(), units, paths.attrs.get("series", series))
    if x.dtype.kind != "M":
        ax.set_xlabel("Steps ahead")
        ax.locator_params(axis="x", integer=True)
    return ax


@documented
def plot_seasonality(idata: Posterior, *, series: Label = None, ax: Axes | None = None) -> Axes:
    """Plot the seasonal pattern of volatility over a week, on the dates' own clock.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit` or `fit_portfolio` with ``seasonal=True``.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["CAD"])
    >>> gg.plot_seasonality(gg.fit(returns, seasonal=True, random_seed=1)).get_ylabel()
    'Seasonal factor (times the usual)'
    """
    fitted = load(idata)
    season = fitted.specs[0].season if isinstance(fitted, OwnFit) else None
    if season is None:
        raise ValueError("idata has no seasonal pattern; fit with seasonal=True.")
    factors = fitted.with_season(xr.Dataset()).get(SEASON, xr.ones_like(fitted.y))
    factors = _one_series(factors.where(fitted.y.notnull()), series).to_series().dropna()
    days = season.days_into_week(factors.index)
    profile = factors.groupby(days).median()
    # The line breaks where the market is shut.
    shut = np.flatnonzero(np.diff(profile.index) > max(1.5 * season.step / 86_400, 1 / 48)) + 1
    x, y = (
        np.insert(np.asarray(values, float), shut, np.nan) for values in (profile.index, profile)
    )
    ax = _axes(ax)
    ax.axhline(1, color=_DATA, lw=0.8)
    ax.plot(x, y, ".-" if len(x) < 200 else "-", color=_LINE, lw=1, label="Pattern")
    ax.set_ylim(bottom=0)
    _finish(ax, x, "Seasonal factor", "times the usual", fitted.attrs.get("series", series))
    ticks = np.unique(profile.index.astype(int))
    ax.set_xticks(ticks, np.take(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], ticks))
    ax.set_xlabel("Time in the week")
    return ax


@documented
def plot_residuals(
    idata: Posterior,
    *,
    lags: int = 30,
    series: Label = None,
    ax: Sequence[Axes] | np.ndarray | None = None,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: Data | None = None,
    max_draws: int = 100,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> np.ndarray:
    """Plot the PIT histogram, a normal QQ plot and the autocorrelation of squared scores.

    Parameters
    ----------
    idata : InferenceData, DataTree, dict or xarray.Dataset
        What `residuals` takes, or what it returns.
    lags : int, default 30
        The longest lag.
    ax : three matplotlib.axes.Axes, optional
        Where to draw.
    extend_inferencedata : bool, default False
        Also add the residuals as the group ``residuals``.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    References
    ----------
    Diebold, F., Gunther, T. and Tay, A. (1998). Evaluating density forecasts. International
    Economic Review 39.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> len(gg.plot_residuals(idata))
    3
    """
    result = _one_series(_computed(residuals, "pit", locals()), series, "pit")
    pit = result["pit"].to_series().dropna()
    score = result["normal_score"].to_series()
    axes = np.ravel(_axes(ax, 3, (10, 3.2)))
    if len(axes) != 3:
        raise ValueError("ax must hold three axes, as from plt.subplots(1, 3).")
    count = len(pit)
    bins = 20
    axes[0].hist(pit, bins, range=(0, 1), density=True, color=_LINE, alpha=0.7, rwidth=0.92)
    noise = 1.96 * np.sqrt((bins - 1) / count)
    axes[0].axhspan(1 - noise, 1 + noise, color=_DATA, alpha=0.4, lw=0)
    axes[0].set(
        title="PIT, with 95% band", xlabel="Probability integral transform", ylabel="Density"
    )
    axes[1].axline((0, 0), slope=1, color=_DATA)
    axes[1].plot(
        ndtri((np.arange(count) + 0.5) / count), np.sort(score.dropna()), ".", color=_LINE, ms=3
    )
    axes[1].set(title="Normal QQ plot", xlabel="Normal quantile", ylabel="Normal score")
    steps = range(1, min(positive_integer("lags", lags), count - 3) + 1)
    axes[2].bar(steps, [(score**2).autocorr(lag) for lag in steps], color=_LINE)
    axes[2].axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), color=_DATA, alpha=0.4, lw=0)
    axes[2].set(title="Squared scores, with 95% band", xlabel="Lag", ylabel="Autocorrelation")
    return np.asarray(axes)


@documented
def plot_backtest(
    result: xr.Dataset,
    *,
    level: float | None = None,
    series: Label = None,
    units: str = _UNITS,
    ax: Axes | None = None,
) -> Axes:
    """Plot the returns, the value at risk and its breaches.

    Parameters
    ----------
    result : xarray.Dataset
        What `backtest` returns.
    level : float, optional
        Which of several levels; by default the first.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> gg.plot_backtest(gg.backtest(returns, start=-100)).get_xlabel()
    'Date'
    """
    if not _holds(result, "breach"):
        raise ValueError("result must be what backtest returns.")
    levels = np.atleast_1d(result["level"]).tolist()
    if level is not None and level not in levels:
        raise ValueError(f"level must be one of the backtest's, {levels}.")
    result = _one_series(result, series, "returns")
    result = result.sel(level=level or levels[0]) if "level" in result.dims else result
    ax = _axes(ax)
    x = result["time"].to_numpy()
    y = result["returns"].to_numpy()
    hit = (result["breach"] == 1).to_numpy()
    rate = float(result["level"])
    ax.vlines(x, 0, y, _DATA, lw=0.6, label="Return")
    ax.plot(
        x, -result["value_at_risk"], color=_LINE, lw=1.1, label=f"{100 * rate:g}% value at risk"
    )
    text = f"{hit.sum()} breaches, {rate * int(result['days']):.1f} expected"
    ax.plot(x[hit], y[hit], "o", color=_ALARM, ms=4, label=text)
    return _finish(ax, x, "Return", units, series)


@documented
def plot_correlations(
    idata: Posterior,
    *,
    pairs: Sequence[tuple[Label, Label]] | None = None,
    ax: Axes | None = None,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: Data | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    cores: int | None = None,
) -> Axes:
    """Plot a portfolio's predicted correlations.

    Parameters
    ----------
    idata : InferenceData, DataTree or xarray.Dataset
        What `correlations` takes, or what it returns.
    pairs : sequence of (label, label), optional
        Which to show. By default all, or beyond five series their mean and spread.

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Engle, R. (2002). Dynamic conditional correlation. Journal of Business & Economic
    Statistics 20.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> idata = gg.fit_portfolio(returns, random_seed=1, cores=1)
    >>> gg.plot_correlations(idata).lines[0].get_label()
    'DEM and JPY'
    """
    result = _computed(correlations, "correlation", locals())
    values = result["correlation"]
    if "started" in result:
        started = result["started"]
        paired = started.sum(SERIES) > 1
        values = values.where(started & started.rename({SERIES: OTHER}))[paired.to_numpy()]
    names = values[SERIES].to_numpy().tolist()
    x = values[values.dims[0]].to_numpy()
    if pairs is not None and not all(len(pair) == 2 and {*pair} <= {*names} for pair in pairs):
        raise ValueError(f"pairs must be a list such as [{tuple(names[:2])}], of names in {names}.")
    ax = _axes(ax)
    chosen = list(combinations(names, 2) if pairs is None else pairs)
    if pairs is None and len(chosen) > _MAX_PAIRS:
        every = values.to_numpy()[:, *np.triu_indices(len(names), 1)]
        band = np.nanquantile(every, [0.1, 0.9], axis=1)
        ax.fill_between(x, *band, color=_LINE, alpha=0.25, lw=0, label="80% of pairs")
        ax.plot(x, np.nanmean(every, axis=1), color=_LINE, label=f"Mean of {len(chosen)} pairs")
    else:
        for one, other in chosen:
            text = f"{one} and {other}".replace("$", r"\$")
            ax.plot(x, values.sel({SERIES: one, OTHER: other}), lw=1, label=text)
    return _finish(ax, x, "Correlation", "predicted", None)
