"""Forecasts out of sample, each from a fit that saw only earlier days."""

import math
import numbers
from concurrent.futures import Executor
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import one_of, positive_integer, probabilities, seed_sequence, warn
from ..data.alignment import dates_on_clock
from ..data.containers import as_series, label
from ..fitting.jobs import reason, run_jobs, series_seed
from ..fitting.many import summarise
from ..fitting.panel import Panel
from ..fitting.portfolio import check_distinct, check_size
from ..fitting.single import take_inputs, take_options
from ..forecasting.risk import check_simulations
from ..kernels.exact.forward import GRID_LIMITS
from ..model.problem import Options, Problem
from ..portfolio.book import Book
from ..results.layout import SERIES, TIME
from .scores import with_scores
from .windows import Later, Plan, forecast_book, forecast_window, summed


def _outcomes(panel: Panel, plan: Plan) -> np.ndarray:
    """Return what is forecast from each day on, a row per series or one for the book."""
    y = np.full(panel.table.shape[::-1], np.nan)
    for own, (_, column) in zip(y, panel.table.items(), strict=True):
        with suppress(ValueError):  # Each of its windows will say what is wrong.
            own[:] = as_series(column)
    sums = summed(y, plan.horizon)
    return sums if plan.book is None else plan.book.gains(sums.T).sum(axis=1)[None]


def _window(
    panel: Panel, names: list[Any], past: slice, ahead: slice, model: Options
) -> tuple[list[Problem], Later]:
    """Prepare some series on the past rows, and gather the rows ahead."""
    problems, y = [], []
    for name in names:
        try:
            y.append(as_series(panel.table[name]).to_numpy()[ahead])
            problems.append(panel.problem(name, past, model))
        except ValueError as error:
            raise ValueError(f"{name}: {error}" if len(names) > 1 else str(error)) from None
    if len(names) > 1:
        problems[0].warnings += check_distinct(panel.table.iloc[past])
    measures = [panel.measure(name) for name in names]
    measure = None if panel.realized is None else np.array(measures)[:, ahead]
    covariates = {role: x.to_numpy()[ahead] for role, x in panel.covariates.items()}
    return problems, Later(np.array(y), measure, covariates)


def _position(start: Any, index: pd.Index, zone: str | None) -> int:
    if isinstance(start, numbers.Integral) and not isinstance(start, bool):
        position = int(start) + (len(index) if int(start) < 0 else 0)
    elif isinstance(index, pd.DatetimeIndex) and not isinstance(start, numbers.Number):
        try:
            date = pd.Timestamp(start.start_time if isinstance(start, pd.Period) else start)
        except (TypeError, ValueError):
            raise ValueError(f"start={start!r} is not a date; write it as '2020-01-31'.") from None
        position = int(index.searchsorted(dates_on_clock([date], zone, index)[0]))
    else:
        raise ValueError(
            f"start must be a position, or a date if returns has dates, not {start!r}."
        )
    if not 0 < position < len(index):
        raise ValueError(
            f"start={start!r} must leave days before and after it; the returns have {len(index)} "
            f"rows, from {label(index[0])} to {label(index[-1])}."
        )
    return position


def backtest(
    returns: Any,
    *,
    start: Any,
    refit_every: int | None = None,
    window: int | None = None,
    executor: Executor | None = None,
    level: Any = 0.01,
    horizon: int = 1,
    weights: Any = None,
    log_units: str | None = None,
    simulations: int | None = None,
    estimate: str = "posterior",
    max_draws: int = 200,
    covariates: Any = None,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Forecast each day from the days before it, and score the forecasts.

    Between refits the parameters stay fixed and the filter runs on. Nothing in the forecast for
    a day, priors and centring included, depends on that day's return or a later one.

    Parameters
    ----------
    returns : array_like
        One series, or a table with a column per series.
    start : int or date
        Position or date of the first forecast.
    refit_every : int, optional
        Days between fits. By default there is one fit.
    window : int, optional
        Fit on this many days before each refit. By default on all of them.
    level : float or sequence of float, default 0.01
        As in `value_at_risk`.
    horizon : int, default 1
        Score the return summed over this many days. A row is dated by the first of them, and the
        last ``horizon - 1`` days have none. A sum with a missing return is not scored.
    weights, log_units
        As in `value_at_risk`: fit a table as a portfolio, and score the book.
    simulations : int, optional
        Paths per day, for a `horizon` above 1 or a book; 5,000 unless `level` needs more.
    estimate : {"posterior", "mode"}, default "posterior"
        Average over posterior draws, or plug in the mode.
    max_draws : int, default 200
        Average over at most this many evenly spaced draws.
    covariates : DataFrame, optional
        As in `fit`. A day's row enters that day's forecast, so lag what is not known by then;
        with a `horizon`, the rows of all its days do.
    executor, random_seed, cores, progressbar, **options
        As in `fit_many`. A day's ``realized`` measure enters only later days' forecasts.

    Returns
    -------
    xarray.Dataset
        Over time: ``returns``, ``log_score``, ``mean``, ``variance``, ``pit``, ``value_at_risk``,
        ``expected_shortfall``, ``breach``, ``qlike_loss`` and ``fz_loss``. Scores are NaN at a gap,
        and all is NaN where a window failed. Over ``refit``: each window's ``failure`` and
        ``warning``, or "". Summary: ``days``, ``mean_log_score``, ``qlike``, ``fz_score``,
        ``srmse``, ``mae``, ``hit_rate``, ``kupiec_pvalue``, ``christoffersen_pvalue``
        (independence) and ``conditional_coverage_pvalue``. A table adds the dimension ``series``,
        and several levels ``level``. Sums of several days have no log score. A book has in its
        place ``joint_log_score``, of all the series together, and ``mean_joint_log_score``.
    """
    one_of("estimate", estimate, ("posterior", "mode"))
    inputs, root = take_inputs(options) | {"covariates": covariates}, seed_sequence(random_seed)
    (model, settings), panel = take_options(options), Panel.read(returns, "returns", inputs)
    levels, table = probabilities("level", level, below=0.5), panel.table
    if weights is None and log_units is not None:
        raise ValueError("log_units goes with weights; pass both, or neither.")
    if simulations is None:
        simulations = max(5000, math.ceil(20 / levels.min()))
    plan = Plan(
        settings=None if estimate == "mode" else settings,
        levels=levels,
        max_draws=positive_integer("max_draws", max_draws),
        horizon=positive_integer("horizon", horizon),
        simulations=check_simulations(simulations, levels),
        book=None if weights is None else Book.read(weights, table.columns, log_units),
    )
    first, stop = _position(start, table.index, panel.zone), len(table) - horizon + 1
    if first >= stop:
        raise ValueError(f"start={start!r} leaves fewer days than horizon={horizon}.")
    step = stop if refit_every is None else positive_integer("refit_every", refit_every)
    length = stop if window is None else positive_integer("window", window)
    origins, groups = range(first, stop, step), [[name] for name in table]
    observed = _outcomes(panel, plan)[:, first:]
    if plan.book is not None:
        check_size(table.shape[1])
        groups = [list(table)]

    def arguments(key: tuple[int, int]) -> tuple[Any, ...]:
        names, origin = groups[key[0]], origins[key[1]]
        past, ahead = (
            slice(max(origin - length, 0), origin),
            slice(origin, origin + step + horizon - 1),
        )
        seed = series_seed(root, names[0] if len(groups) > 1 else "", origin)
        return *_window(panel, names, past, ahead, model), plan, seed

    daily: dict[str, np.ndarray] = {}
    failure, warning = np.full((2, len(groups), len(origins)), "", object)
    keys = list(product(range(len(groups)), range(len(origins))))
    function = forecast_window if plan.book is None else forecast_book
    for (i, j), result in run_jobs(function, keys, arguments, executor, cores, progressbar):
        if isinstance(result, BaseException):
            failure[i, j] = reason(result)
            continue
        forecasts, warning[i, j] = result
        days = slice(j * step, j * step + len(forecasts["mean"]))
        for name, values in forecasts.items():
            if name not in daily:
                daily[name] = np.full((*observed.shape, *values.shape[1:]), np.nan)
            daily[name][i, days] = values
        if first + days.stop < min(origins[j] + step, stop):
            failure[i, j] = f"From {label(table.index[first + days.stop])} on, {GRID_LIMITS}."
    if not daily:
        raise ValueError(f"No window could be fitted. The first: {failure[0, 0]}")

    dims, refits = (SERIES, TIME, "level"), (SERIES, "refit")
    out = xr.Dataset(
        {
            **{name: (dims[: x.ndim], x) for name, x in ({"returns": observed} | daily).items()},
            "failure": (refits, failure.astype(str)),
            "warning": (refits, warning.astype(str)),
        },
        {
            SERIES: [x[0] if isinstance(x[0], int) else str(x[0]) for x in groups],
            TIME: table.index[first:stop].to_numpy(),
            "refit": table.index[origins].to_numpy(),
            "level": levels,
        },
        {"horizon": horizon} | ({"time_zone": panel.zone} if panel.zone else {}),
    )
    _report(out)
    out = with_scores(out, horizon)
    out = out if np.ndim(level) else out.squeeze("level")
    return out if len(groups) > 1 else out.squeeze(SERIES, drop=True)


def _report(out: xr.Dataset) -> None:
    for name, what in (("failure", "windows failed"), ("warning", "windows have warnings")):
        found = out[name].to_series().loc[lambda messages: messages != ""]
        several = out.sizes["series"] > 1
        labelled = {f"{x} " * several + label(date): text for (x, date), text in found.items()}
        summarise(labelled, what, f"the variable {name!r}")
    if np.isinf(out["variance"]).any():
        warn("Some days' variance or shortfall does not exist, and is reported as inf.")
