"""One-step forecasts out of sample, each from a fit that saw only earlier days."""

import numbers
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from .._checks import one_of, positive_integer, probabilities, seed_sequence, warn
from ..data.containers import as_series, label, time_zone
from ..data.returns import align_covariates
from ..inference.results import TIME, VARIABLE
from ..inference.sampling import Settings, sample
from ..kernels.common import Array
from ..kernels.methods import GRID_LIMITS
from ..posterior.fitted import Fitted
from ..posterior.inputs import from_spec
from ..posterior.mixture import daily_mixtures
from ..posterior.pointwise import step_terms
from .fitting import mode_of, take_options
from .jobs import reason, run_jobs, series_seed
from .many import columns_of, summarise
from .problem import Problem, prepare
from .scores import with_scores

_DAILY, _BY_LEVEL = (
    ("log_score", "mean", "variance", "pit"),
    ("value_at_risk", "expected_shortfall"),
)


def _forecast_window(
    problem: Problem,
    later: Array,
    covariates: Array,
    settings: Settings | None,
    seed: np.random.SeedSequence,
    levels: Array,
    max_draws: int,
    cores: int,
) -> tuple[Array, Array, str]:
    """Fit a window, at the mode if there are no settings, and forecast each `later` return."""
    spec, first, notes = problem.spec, len(problem.y), list(problem.warnings)
    if settings is None:
        values = mode_of(problem)
    else:
        chains = sample(problem.target(cores), settings, seed, cores)
        values = {name: x.reshape(-1, *x.shape[2:]) for name, x in chains.values.items()}
        notes += chains.problems()
    y = np.r_[problem.y, spec.observed(later)]
    evaluate = from_spec(spec, values, y, np.r_[problem.covariates, covariates])
    coords = {"chain": np.arange(1), "draw": np.arange(len(values["phi"]))}
    fitted = Fitted(VARIABLE, spec.method, xr.DataArray(y, dims=TIME), coords, evaluate)
    fitted = fitted.thinned(max_draws)
    scores = logsumexp(step_terms(fitted, cores, first)[:, 0], axis=0) - np.log(fitted.count)
    daily, risk = [], []
    for (law,), value, score in zip(
        daily_mixtures(fitted, first, cores), y[first:], scores, strict=False
    ):
        daily.append(
            (np.nan if np.isnan(value) else score, *law.moments(), law.tails(value)[0].sum())
        )
        risk.append([law.risk(level) for level in levels])
    return (
        np.reshape(daily, (-1, len(_DAILY))),
        np.reshape(risk, (-1, len(levels), 2)),
        "\n".join(notes),
    )


def _position(start: Any, index: pd.Index) -> int:
    if isinstance(start, numbers.Integral) and not isinstance(start, bool):
        position = int(start) + (len(index) if int(start) < 0 else 0)
    elif isinstance(index, pd.DatetimeIndex) and not isinstance(start, numbers.Number):
        try:
            date = pd.Timestamp(start.start_time if isinstance(start, pd.Period) else start)
        except (TypeError, ValueError):
            raise ValueError(f"start={start!r} is not a date; write it as '2020-01-31'.") from None
        position = int(index.searchsorted(date.tz_localize(None)))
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
    estimate : {"posterior", "mode"}, default "posterior"
        Average over posterior draws, or plug in the mode.
    max_draws : int, default 200
        Average over at most this many evenly spaced draws.
    covariates : DataFrame, optional
        As in `fit`. A day's row enters that day's forecast, so lag what is not known by then.
    executor, random_seed, cores, progressbar, **options
        As in `fit_many`.

    Returns
    -------
    xarray.Dataset
        Over time: ``returns``, ``log_score``, ``mean``, ``variance``, ``pit``, ``value_at_risk``,
        ``expected_shortfall`` and ``breach``. Scores are NaN at a gap, and all is NaN where a
        window failed. Over ``refit``: each window's ``failure`` and ``warning``, or "". Summary:
        ``days``, ``mean_log_score``, ``qlike``, ``srmse``, ``mae``, ``hit_rate``,
        ``kupiec_pvalue``, ``christoffersen_pvalue`` (independence) and
        ``conditional_coverage_pvalue``. A table adds the dimension ``series``, and several
        levels ``level``.
    """
    one_of("estimate", estimate, ("posterior", "mode"))
    (model, settings), table = take_options(options), columns_of(returns, "returns")
    levels, root = probabilities("level", level, below=0.5), seed_sequence(random_seed)
    first, total = _position(start, table.index), len(table)
    step = total if refit_every is None else positive_integer("refit_every", refit_every)
    length = total if window is None else positive_integer("window", window)
    x = None if covariates is None else align_covariates(covariates, table.index)
    shared = (levels, positive_integer("max_draws", max_draws))
    origins, shape = range(first, total, step), (table.shape[1], total - first)
    observed, daily = np.full(shape, np.nan), np.full((*shape, len(_DAILY)), np.nan)
    risk = np.full((*shape, len(levels), 2), np.nan)
    failure, warning = np.full((2, shape[0], len(origins)), "", object)

    def job(series: pd.Series, origin: int) -> tuple[Any, ...]:
        past, ahead = slice(max(origin - length, 0), origin), slice(origin, origin + step)
        problem = prepare(series.iloc[past], None if x is None else x.iloc[past], model)
        later = series.to_numpy()[ahead]
        future = np.empty((len(later), 0)) if x is None else x.to_numpy()[ahead]
        seed = series_seed(root, series.name if shape[0] > 1 else "", origin)
        return problem, later, future, None if estimate == "mode" else settings, seed, *shared

    jobs = {}
    for i, (_, column) in enumerate(table.items()):
        try:
            observed[i] = (series := as_series(column)).iloc[first:]
        except ValueError as error:
            failure[i] = reason(error)
            continue
        for j, origin in enumerate(origins):
            try:
                jobs[i, j] = job(series, origin)
            except ValueError as error:
                failure[i, j] = reason(error)
    for (i, j), result in run_jobs(_forecast_window, jobs, executor, cores, progressbar):
        if isinstance(result, BaseException):
            failure[i, j] = reason(result)
            continue
        days = slice(j * step, j * step + len(result[0]))
        daily[i, days], risk[i, days], warning[i, j] = result
        if len(result[0]) < len(jobs[i, j][1]):
            failure[i, j] = f"From {label(table.index[first + days.stop])} on, {GRID_LIMITS}."
    if np.isnan(daily).all():
        raise ValueError(f"No window could be fitted. The first: {failure[0, 0]}")

    dims, refits = ("series", TIME), ("series", "refit")
    out = xr.Dataset(
        {
            "returns": (dims, observed),
            **{name: (dims, daily[..., k]) for k, name in enumerate(_DAILY)},
            **{name: ((*dims, "level"), risk[..., k]) for k, name in enumerate(_BY_LEVEL)},
            "failure": (refits, failure.astype(str)),
            "warning": (refits, warning.astype(str)),
        },
        {
            "series": [name if isinstance(name, int) else str(name) for name in table.columns],
            TIME: table.index[first:].to_numpy(),
            "refit": table.index[origins].to_numpy(),
            "level": levels,
        },
        {"time_zone": zone} if (zone := time_zone(returns)) else {},
    )
    _report(out)
    out = with_scores(out)
    out = out if np.ndim(level) else out.squeeze("level")
    return out if shape[0] > 1 else out.squeeze("series", drop=True)


def _report(out: xr.Dataset) -> None:
    for name, what in (("failure", "windows failed"), ("warning", "windows have warnings")):
        found = out[name].to_series().loc[lambda messages: messages != ""]
        several = out.sizes["series"] > 1
        labelled = {f"{x} " * several + label(date): text for (x, date), text in found.items()}
        summarise(labelled, what, f"the variable {name!r}")
    if np.isinf(out["variance"]).any():
        warn("Some days' variance or shortfall does not exist, and is reported as inf.")
