"""One window of a backtest: a fit to earlier days, and the forecasts for the days after it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._seeds import series_seed
from .._threads import single_blas_thread
from .._types import Array, Label
from ..fitting.copula.checks import check_distinct
from ..fitting.jobs import Execution
from ..fitting.joining import join_series
from ..fitting.panel import Panel
from ..fitting.single import mode_of, sample_problem
from ..inference.chains import Chains, largest_pareto_k
from ..inference.settings import Settings
from ..model.options import Options
from ..predictive.figures import Question
from ..predictive.history import Days, daily_forecasts, stacked
from ..predictive.position import Position, why_not_held
from ..records.builtin import BuiltinFit
from ..updating.days import appended


@dataclass(frozen=True)
class Plan:
    """What is the same for every window; with no settings, the mode is plugged in."""

    options: Options
    settings: Settings | None
    levels: Array
    max_draws: int
    horizon: int
    simulations: int
    position: Position | None = None
    is_portfolio: bool = False  # Otherwise any position is in each series by itself.
    common_volatility: bool = False
    factors: Sequence[Label] = ()
    # By role, the columns of covariates that a forecast holds at their value for its first step.
    unknown: dict[str, list[int]] = field(default_factory=dict)


class Window(NamedTuple):
    """One window's forecasts, its warnings, and the worst Pareto k of its fits."""

    days: Days
    warning: str
    pareto_k: float | None
    failure: str = ""  # Why some of its days have no forecast.


def _fit(
    past: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[BuiltinFit, list[str], list[Chains]]:
    """Fit a window as `fit` or `fit_portfolio` would; also return its warnings and chains."""
    several = plan.is_portfolio
    problems = []
    values = []
    runs = []
    notes = check_distinct(past.table) if several else []
    for name in past.table:
        prefix = f"{name}: " if several else ""
        try:
            if several:
                problem = past.problem(name, plan.options)
            else:
                problem = past.untrimmed(name, plan.options)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None
        problems.append(problem)
        if plan.settings is None:
            values.append(mode_of(problem))
            warnings = problem.warnings
        else:
            series_seeds = series_seed(seed, name) if several else seed
            chains, warnings = sample_problem(problem, plan.settings, series_seeds, cores)
            values.append(chains.pooled)
            runs.append(chains)
        notes += [prefix + text for text in warnings]
    if not several:
        return past.fitted(problems, values), notes, runs
    quiet = Execution(executor=None, cores=cores, progressbar=False)
    joined = join_series(past, problems, values, plan.settings, plan.common_volatility, seed, quiet)
    return joined.fitted, notes + joined.warnings, [*runs, joined.chains]


def _forecasts(
    fitted: BuiltinFit, ahead: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[Days, list[str]]:
    """Run a window's fit on over the days ahead; also say what was left out of them.

    If some covariates are not known ahead, each day is forecast alone.
    """
    first = fitted.steps
    fitted = fitted.thinned(plan.max_draws)
    fitted, dropped = appended(fitted, ahead.returns, ahead.exogenous, first, look_ahead=False)
    fitted = replace(fitted, start=0)
    if plan.options.zeros == "gap":  # Only sums without a stale step are scored then.
        fitted = fitted.without_idle_steps()
    raw = ahead.returns.to_numpy()
    question = Question(
        levels=plan.levels,
        horizons=[plan.horizon],
        simulations=plan.simulations,
        seed_sequence=seed,
        cores=cores,
        position=plan.position,
    )
    if not plan.unknown or plan.horizon == 1:
        return daily_forecasts(fitted, first, raw, question), dropped
    days = []
    for day in range(raw.shape[1] - plan.horizon + 1):
        origin = first + day
        steps = slice(day, day + plan.horizon)
        known = fitted.until(origin + plan.horizon)
        covariates = {role: x.copy() for role, x in known.covariates.items()}
        for role, columns in plan.unknown.items():
            covariates[role][origin:, columns] = covariates[role][origin, columns]
        known = replace(known, covariates=covariates)
        position = plan.position and plan.position.on(steps)
        today = replace(question, position=position, seed_sequence=series_seed(seed, day))
        days.append(daily_forecasts(known, origin, raw[:, steps], today))
    return stacked(days), dropped


def _unusable(past: Panel, options: Options) -> dict[int, str]:
    """Return why each of a portfolio's series that cannot be fitted cannot, by its number."""
    reasons = {}
    for number, name in enumerate(past.table):
        try:
            past.problem(name, options)
        except ValueError as error:
            reasons[number] = str(error)
    return reasons


def _portfolio_window(
    past: Panel, ahead: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Window:
    """Do as `forecast_window`. A series that cannot be used fails only the days that hold it."""
    assert plan.position is not None
    names = past.table.columns
    weights = np.broadcast_to(plan.position.weights, ahead.table.shape)
    weights = weights[: len(weights) - plan.horizon + 1].copy()
    past = past.with_factors(plan.factors, plan.options)
    unusable = _unusable(past, plan.options)
    notes = []
    failures = {}
    for number, reason in unusable.items():
        if weights[:, number].any():
            failures[number] = f"{names[number]}: {reason}"
        else:
            notes.append(f"{names[number]} is not held, and is left out: {reason}")
    kept = [number for number in range(len(names)) if number not in unusable]
    if not kept:
        raise ValueError([*failures.values(), *notes][0])
    past, ahead = (panel.part(list(names[kept]), slice(None)) for panel in (past, ahead))
    fitted, warnings, runs = _fit(past, plan, seed, cores)
    for place, number in enumerate(kept):
        if weights[:, number].any() and (ended := why_not_held(fitted.select([place]))):
            failures[number] = ended
    failed = weights[:, list(failures)].any(axis=1)
    if failed.all():
        raise ValueError(next(iter(failures.values())))
    weights[failed] = 0.0
    plan = replace(plan, position=replace(plan.position, weights=weights[:, kept]))
    days, dropped = _forecasts(fitted, ahead, plan, seed, cores)
    for values in days.values():
        values[failed] = np.nan
    warning = "\n".join(notes + warnings + dropped)
    return Window(days, warning, largest_pareto_k(runs), "\n".join(failures.values()))


@single_blas_thread()
def forecast_window(
    past: Panel, ahead: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Window:
    """Fit the past, and forecast each day ahead."""
    if plan.is_portfolio:
        return _portfolio_window(past, ahead, plan, seed, cores)
    fitted, notes, runs = _fit(past, plan, seed, cores)
    days, dropped = _forecasts(fitted, ahead, plan, seed, cores)
    return Window(days, "\n".join(notes + dropped), largest_pareto_k(runs))
