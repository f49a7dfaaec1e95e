"""Forecasts out of sample, each from a fit that saw only earlier days."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import documented
from .._checks import one_of, positive_integer, probabilities
from .._seeds import as_seed_sequence, series_seed
from .._types import (
    BadTicks,
    Data,
    Errors,
    Label,
    Levels,
    LogUnits,
    Mean,
    MethodName,
    Priors,
    Sampler,
    Seed,
    Weights,
    Zeros,
)
from .._warnings import warn
from ..data.alignment import dates_on_clock
from ..data.containers import as_series, label
from ..data.regrouping import wants_weekdays, weekend_days
from ..fitting.copula.checks import check_size
from ..fitting.factors import factor_names
from ..fitting.jobs import Execution, reason, run_jobs
from ..fitting.many import summarise
from ..fitting.panel import Panel, open_rows, series_labels
from ..inference.settings import Settings
from ..kernels.exact.forward import GRID_LIMITS
from ..model.exogenous import Exogenous
from ..model.options import Options
from ..model.spec import TIME
from ..predictive.limits import check_simulations, fewest_simulations
from ..predictive.position import Position, is_a_number, summed
from ..records.names import PARETO_K, SERIES
from .scores import with_scores
from .windows import Plan, forecast_window


def _outcomes(panel: Panel, plan: Plan) -> np.ndarray:
    """Return what is forecast from each day on, a row per series or one for the portfolio."""
    y = np.full(panel.table.shape[::-1], np.nan)
    for outcomes_row, (_, column) in zip(y, panel.table.items(), strict=True):
        with suppress(ValueError):  # Each of its windows will say what is wrong.
            outcomes_row[:] = as_series(column)
    if plan.position is None:
        return summed(y, plan.horizon)
    if not plan.is_portfolio:
        return plan.position.gains(summed(y, plan.horizon).reshape(-1, 1)).reshape(len(y), -1)
    return plan.position.realised(y, plan.horizon)[None]


def _first_row(start: Any, index: pd.Index, zone: str | None) -> int:
    if isinstance(start, numbers.Integral) and not isinstance(start, bool):
        position = int(start) + (len(index) if int(start) < 0 else 0)
        is_year = isinstance(index, pd.DatetimeIndex) and int(start) in index.year
        if is_year and position < len(index):
            warn(
                f"start={start} is taken as a position, which is {label(index[position])}. For the "
                f'year, write start="{start}".'
            )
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
            f"rows, from {label(index[0])} to {label(index[-1])}. A number is a position, and "
            "a date or a year goes in quotes."
        )
    return position


def _read_position(
    weights: Weights | pd.DataFrame | float | None, log_units: str | None, panel: Panel
) -> Position | None:
    """Check any weights, which may be a table with a row per date."""
    if weights is None:
        return Position.read(None, panel.table.columns, log_units)
    if is_a_number(weights):
        return Position.of_one(weights, ["series"], log_units)
    check_size(panel.table.shape[1])
    if hasattr(weights, "columns"):
        table = panel.table
        return Position.read_table(weights, table.index, table.columns, panel.zone, log_units)
    return Position.read(weights, panel.table.columns, log_units)


def _skips_weekends(panel: Panel, position: Position | None, horizon: int) -> bool:
    """Tell whether only series that are never held trade at weekends, which are then no steps."""
    if position is None or horizon == 1 or position.weights.shape[1] == 1:
        return False
    days = weekend_days(panel.table).to_numpy()
    return bool(days.any() and not days[position.held].any())


def _unknown_covariates(known_ahead: object, panel: Panel, horizon: int) -> dict[str, list[int]]:
    """Return by role the columns whose later values a forecast may not use."""
    names = [name for table in panel.covariates.values() for name in table]
    if known_ahead is None:
        if names and horizon > 1:
            warn(
                f"Each forecast is given the covariates of all its {horizon} steps. That is fair "
                "for a calendar, but a market variable such as the VIX then shows it the future. "
                "Pass known_ahead=True, False, or the names of those that are known."
            )
        return {}
    if isinstance(known_ahead, bool | np.bool_):
        known_ahead = names if known_ahead else []
    if isinstance(known_ahead, str):
        known_ahead = [known_ahead]
    if not isinstance(known_ahead, Iterable):
        raise ValueError(f"known_ahead is True, False or names of covariates, not {known_ahead!r}.")
    known = [str(name) for name in known_ahead]
    if absent := [name for name in known if name not in names]:
        raise ValueError(f"known_ahead names {absent[0]!r}, but the covariates are {names}.")
    unknown = {}
    for role, table in panel.covariates.items():
        if columns := [number for number, name in enumerate(table) if name not in known]:
            unknown[role] = columns
    return unknown


@dataclass(frozen=True)
class _Schedule:
    """Which series are fitted to which rows. A job's key is its group and its origin, by number."""

    panel: Panel
    plan: Plan
    origins: range  # The row of each fit's first forecast.
    window: int

    @classmethod
    def of(
        cls, panel: Panel, plan: Plan, first: int, refit_every: int | None, window: int | None
    ) -> _Schedule:
        stop = len(panel.table) - plan.horizon + 1
        if first >= stop:
            raise ValueError(f"start leaves fewer days than horizon={plan.horizon}.")
        if (
            plan.position is not None
            and np.isnan(plan.position.on(slice(first, None)).weights).any()
        ):
            raise ValueError(
                f"weights needs a row on or before {label(panel.table.index[first])}, the first "
                "day to forecast."
            )
        step = stop if refit_every is None else positive_integer("refit_every", refit_every)
        window = stop if window is None else positive_integer("window", window)
        return cls(panel, plan, range(first, stop, step), window)

    @cached_property
    def groups(self) -> list[list[Any]]:
        """The series that are fitted together."""
        names = list(self.panel.table)
        return [names] if self.plan.is_portfolio else [[name] for name in names]

    @property
    def keys(self) -> list[tuple[int, int]]:
        return list(product(range(len(self.groups)), range(len(self.origins))))

    def job(self, key: tuple[int, int], seed_sequence: np.random.SeedSequence) -> tuple[Any, ...]:
        """Return the arguments of `forecast_window`."""
        names = self.groups[key[0]]
        origin = self.origins[key[1]]
        past = slice(max(origin - self.window, 0), origin)
        ahead = slice(origin, origin + self.origins.step + self.plan.horizon - 1)
        seed = series_seed(seed_sequence, names[0] if len(self.groups) > 1 else "", origin)
        plan = replace(self.plan, position=self.plan.position and self.plan.position.on(ahead))
        return self.panel.part(names, past), self.panel.part(names, ahead), plan, seed

    def collect(self, outcomes: Iterable[tuple[tuple[int, int], Any]]) -> xr.Dataset:
        """Lay the jobs' forecasts beside the returns."""
        index = self.panel.table.index
        dates = index[self.origins.start : self.origins.stop]
        daily = {"returns": _outcomes(self.panel, self.plan)[:, self.origins.start :]}
        failure, warning = np.full((2, len(self.groups), len(self.origins)), "", object)
        pareto_k = np.full(failure.shape, np.nan)
        for key, outcome in outcomes:
            if isinstance(outcome, BaseException):
                failure[key] = reason(outcome)
                continue
            forecasts, warning[key], pareto_k[key], failure[key] = outcome
            first = key[1] * self.origins.step
            stop = first + len(forecasts["mean"])
            for name, values in forecasts.items():
                if name not in daily:
                    daily[name] = np.full((len(self.groups), len(dates), *values.shape[1:]), np.nan)
                if name == "returns":  # An unscored day still shows what happened.
                    values = np.where(np.isnan(values), daily[name][key[0], first:stop], values)
                daily[name][key[0], first:stop] = values
            if stop < min(first + self.origins.step, len(dates)):
                failure[key] = f"From {label(dates[stop])} on, {GRID_LIMITS}."
        if "mean" not in daily:
            raise ValueError(f"No window could be fitted. The first: {failure[0, 0]}")
        variables = {name: ((SERIES, TIME, "level")[: x.ndim], x) for name, x in daily.items()}
        variables["failure"] = ((SERIES, "refit"), failure.astype(str))
        variables["warning"] = ((SERIES, "refit"), warning.astype(str))
        if self.plan.settings is not None:
            variables[PARETO_K] = ((SERIES, "refit"), pareto_k)
        coords = {
            SERIES: series_labels(names[0] for names in self.groups).tolist(),
            TIME: dates.to_numpy(),
            "refit": index[self.origins].to_numpy(),
            "level": self.plan.levels,
        }
        return xr.Dataset(variables, coords, {"horizon": self.plan.horizon} | self.panel.labels)


@documented
def backtest(
    returns: Data,
    *,
    start: int | str | datetime.date | np.datetime64 | pd.Period,
    refit_every: int | None = None,
    window: int | None = None,
    level: Levels = 0.01,
    horizon: int = 1,
    weights: Weights | pd.DataFrame | float | None = None,
    log_units: LogUnits | None = None,
    simulations: int | None = None,
    estimate: Literal["posterior", "mode"] = "posterior",
    max_draws: int = 200,
    errors: Errors = "ged",
    mean: Mean = "constant",
    arma: tuple[int, int] | None = None,
    skew: bool | None = None,
    leverage: bool | None = None,
    components: Literal[1, 2] | None = None,
    in_mean: bool | None = None,
    seasonal: bool | None = None,
    preset: Literal["forecast"] | None = None,
    common_volatility: bool | None = None,
    factors: Label | Sequence[Label] = None,
    calendar: Literal["all", "weekdays"] = "all",
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    known_ahead: bool | str | Sequence[str] | None = None,
    priors: Priors = None,
    method: MethodName = "gamma",
    zeros: Zeros = "auto",
    bad_ticks: BadTicks = "keep",
    kind: Literal["returns"] | None = None,
    executor: Executor | None = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int | None = None,
    sampler: Sampler = "auto",
    target_accept: float | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Forecast each day from the days before it, and score the forecasts.

    Between refits the parameters stay fixed and the filter runs on. Nothing in the forecast for
    a day, priors and centring included, depends on that day's return or measure, or a later one.
    A day's covariates do enter it, so lag what is not known by then. For a longer horizon, see
    `known_ahead`.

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
    horizon : int, default 1
        Score the return summed over this many days. A row is dated by the first of them, and the
        last ``horizon - 1`` days have none. A sum with a missing return, or that starts with a
        stale one, is not scored, while a day on which the market is always shut counts as no move.
        With ``zeros="gap"``, only sums without any stale return are forecast and scored.
    weights : dict, Series, DataFrame or float, optional
        A number is a position in each series by itself, such as -1 for a short one. With weights by
        name, fit the table as a portfolio, and score the portfolio of these holdings, as in
        `value_at_risk`. A table has a row per date: the weights held through that day's return and
        until the next row, so they must be known the day before. A series that is not held fails no
        window. Every day on which some holding has a return is scored, and the others gain nothing.
    simulations : int, optional
        Paths per day, for a `horizon` above 1 or a portfolio; 5,000 unless `level` needs more.
    known_ahead : bool or sequence of str, optional
        For a `horizon` above 1: whether the covariates' later values are known on the day of a
        forecast, as a calendar's are, or the names of those that are. The others are held at their
        value for the forecast's first step. By default all count as known, with a warning.
    estimate : {"posterior", "mode"}, default "posterior"
        Average over posterior draws, or plug in the mode.

    Returns
    -------
    xarray.Dataset
        Over time: ``returns``, ``log_score``, ``mean``, ``variance``, ``pit``, ``value_at_risk``,
        ``expected_shortfall``, ``breach``, ``qlike_loss`` and ``fz_loss``. Scores are NaN at a gap,
        and all is NaN where a window failed. Over ``refit``: each window's ``failure`` and
        ``warning``, or "", and its sampler's ``pareto_k``, which is NaN where NUTS ran.
        Summary: ``days``, ``mean_log_score``, ``qlike``, ``fz_score``,
        ``srmse``, ``mae``, ``hit_rate``, ``kupiec_pvalue``, ``christoffersen_pvalue``
        (independence), ``conditional_coverage_pvalue``, ``shortfall_pvalue``, and the Basel
        ``traffic_light`` of the last 250 days, which is "green", "amber" or "red". A table adds
        the dimension ``series``, and several levels ``level``. Sums of several days have no log
        score. A portfolio has in its place
        ``joint_log_score``, of all the series together, and ``mean_joint_log_score``.

    See Also
    --------
    compare_backtests : Test whether one model forecasts better.
    plot_backtest : Draw the breaches.

    References
    ----------
    Kupiec, P. (1995). Techniques for verifying the accuracy of risk measurement models. Journal of
    Derivatives 3.

    Christoffersen, P. (1998). Evaluating interval forecasts. International Economic Review 39.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> test = gg.backtest(returns, start=-100, level=0.05, random_seed=1)
    >>> int(test["days"])
    100
    """
    options = Options(
        errors=errors,
        mean=mean,
        arma=arma,
        skew=skew,
        leverage=leverage,
        components=components,
        in_mean=in_mean,
        seasonal=seasonal,
        preset=preset,
        priors=priors,
        method=method,
        zeros=zeros,
        bad_ticks=bad_ticks,
        kind=kind,
    )
    exogenous = Exogenous(
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    settings = Settings.checked(
        draws=draws, tune=tune, chains=chains, sampler=sampler, target_accept=target_accept
    )
    execution = Execution(executor=executor, cores=cores, progressbar=progressbar)
    one_of("estimate", estimate, ("posterior", "mode"))
    is_portfolio = weights is not None and not is_a_number(weights)
    if common_volatility and not is_portfolio:
        raise ValueError("common_volatility is for a portfolio; pass weights too.")
    if factors is not None and not is_portfolio:
        raise ValueError("factors is for a portfolio; pass weights too.")
    levels = probabilities("level", level, below=0.5)
    horizon = positive_integer("horizon", horizon)
    if simulations is None:
        simulations = max(5000, fewest_simulations(levels))
    whole = Panel.read(returns, "returns", Exogenous())
    first = _first_row(start, whole.table.index, whole.zone)
    panel = Panel.read(returns, "returns", exogenous, open_rows(returns, options, known=first))
    position = _read_position(weights, log_units, panel)
    if wants_weekdays(calendar, panel.table.index) or _skips_weekends(panel, position, horizon):
        panel = panel.on_weekdays()
        position = _read_position(weights, log_units, panel)
    first = int(panel.table.index.isin(whole.table.index[:first]).sum())
    plan = Plan(
        options=options,
        settings=None if estimate == "mode" else settings,
        levels=levels,
        max_draws=positive_integer("max_draws", max_draws),
        horizon=horizon,
        simulations=check_simulations(simulations, levels, horizon),
        position=position,
        is_portfolio=is_portfolio,
        common_volatility=options.has_common_volatility(common_volatility),
        factors=factor_names(factors, panel.table.columns),
        unknown=_unknown_covariates(known_ahead, panel, horizon),
    )
    schedule = _Schedule.of(panel, plan, first, refit_every, window)
    seed_sequence = as_seed_sequence(random_seed)
    outcomes = run_jobs(
        forecast_window,
        schedule.keys,
        lambda key: schedule.job(key, seed_sequence),
        execution,
    )
    out = schedule.collect(outcomes)
    _report(out)
    out = with_scores(out, horizon)
    out = out if np.ndim(level) else out.squeeze("level")
    return out if len(schedule.groups) > 1 else out.squeeze(SERIES, drop=True)


def _report(out: xr.Dataset) -> None:
    for name, what in (("failure", "windows failed"), ("warning", "windows have warnings")):
        found = out[name].to_series().loc[lambda messages: messages != ""]
        several = out.sizes["series"] > 1
        labelled = {}
        for (series, date), text in found.items():
            where = f"{series} {label(date)}" if several else label(date)
            labelled[where] = text
        summarise(labelled, what, f"the variable {name!r}")
    if (out["pit"].count(TIME) == 0).any() and (out["failure"] == "").all():
        warn(
            "No day could be scored for some series: every return, or every sum over the horizon, "
            'holds a gap or a stale price. Shorten the horizon, or pass zeros="keep".'
        )
    if np.isinf(out["variance"]).any():
        warn("Some days' variance or shortfall does not exist, and is reported as inf.")
