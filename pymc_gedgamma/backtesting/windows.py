"""One window of a backtest: a fit to earlier days, and the forecasts for the days after it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import logsumexp

from .._memory import require_memory
from .._seeds import series_seed, stream
from .._threads import ordered_map, single_blas_thread
from .._types import Array, Label
from ..filtering.pointwise import step_terms
from ..fitting.copula.checks import check_distinct
from ..fitting.copula.dependence import copula_log_scores
from ..fitting.jobs import Execution
from ..fitting.joining import join_series
from ..fitting.panel import Panel
from ..fitting.single import mode_of, sample_problem
from ..inference.chains import Chains, largest_pareto_k
from ..inference.settings import Settings
from ..kernels.chunk import Chunk
from ..kernels.exact.forward import GRID_FAILURE
from ..model.options import Options
from ..predictive.joint import JointPaths
from ..predictive.one_step import daily_mixtures
from ..predictive.position import Position, why_not_held
from ..predictive.tails import Tail
from ..records.builtin import BuiltinFit
from ..records.chunks import each_chunk, map_chunks
from ..records.fitted import Fitted
from ..records.portfolio import PortfolioFit, require_portfolio
from ..updating.days import appended

Days = dict[str, Array]  # Forecasts by name, over (day) or (day, level).
AnyBuiltin = TypeVar("AnyBuiltin", bound=BuiltinFit)
_CHUNK = 40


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


def _log_scores(fitted: Fitted, first: int, cores: int) -> Array:
    """Return each return's log predictive density over (series, day); 0 at a gap."""
    terms = np.moveaxis(step_terms(fitted, cores, first), 0, -1).copy()
    return np.where(
        np.isnan(fitted.parts.rows[:, first:]), 0, logsumexp(terms, -1) - np.log(fitted.count)
    )


def _stacked(parts: list[Days]) -> Days:
    if not parts:
        raise ValueError(GRID_FAILURE)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _one_step(fitted: Fitted, first: int, plan: Plan, cores: int) -> Days:
    y = fitted.rows[0, first:]
    scores = _log_scores(fitted, first, cores)[0]
    parts = []
    for days, predictive in daily_mixtures(fitted, first, cores)[0]:
        mean, variance = predictive.moments()
        risk = np.array([predictive.risk(x) for x in plan.levels]).T
        parts.append(
            {
                "log_score": scores[days] + 0 * y[days],
                "mean": mean,
                "variance": variance,
                "pit": predictive.tails(y[days])[0],
                "value_at_risk": risk[:, 0],
                "expected_shortfall": risk[:, 1],
            }
        )
    return _stacked(parts)


def _from_paths(
    totals: Array,
    outcome: float,
    has_mean: bool,
    has_variance: bool,
    levels: Array,
    capped: bool = False,
) -> Days:
    """Summarise one day's simulated returns."""
    bound, shortfall = Tail(-totals.ravel(), levels, has_mean, capped).figures().T
    figures = {
        "returns": outcome,
        "mean": totals.mean(),
        "variance": totals.var() if has_variance else np.inf,
        "pit": (np.sum(totals < outcome) + 0.5) / (totals.size + 1) + 0 * outcome,
        "value_at_risk": bound,
        "expected_shortfall": shortfall,
    }
    return {name: np.array([value]) for name, value in figures.items()}


def summed(y: Array, horizon: int) -> Array:
    """Add up each run of `horizon` values on the last axis."""
    return np.lib.stride_tricks.sliding_window_view(y, horizon, axis=-1).sum(axis=-1)


def _sums_ahead(fitted: BuiltinFit, first: int, horizon: int, raw: Array) -> tuple[Array, Array]:
    """Return the sums to be scored over (series, day), and whether the market opens in them.

    A day on which it is shut adds nothing. Nor does a later step of a sum whose `raw` return is
    stale, if the forecasts allow for such steps. Any other gap leaves no sum.
    """
    y = fitted.rows[:, first:]
    closed = np.zeros(y.shape, bool) if fitted.closed is None else fitted.closed[:, first:]
    idle = np.zeros(y.shape, bool)
    for row, spec, values in zip(idle, fitted.specs, raw, strict=True):
        if spec.decisions.idle_share:
            row[:] = values == spec.decisions.stale
    sums = summed(np.where(closed | idle, 0.0, y), horizon)
    sums[(idle & ~closed)[:, : sums.shape[1]]] = np.nan  # A forecast's first step has a move.
    return sums, summed(~closed, horizon) > 0


def _several_steps(
    fitted: BuiltinFit, first: int, raw: Array, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Days:
    sums, opens = _sums_ahead(fitted, first, plan.horizon, raw)
    outcomes = np.where(opens[0], sums[0], np.nan)
    origins = range(first, first + len(outcomes))
    count = -(-plan.simulations // fitted.count)
    shape = (len(origins), fitted.count, count)
    require_memory(np.prod(shape, dtype=float), "The simulations", "Lower refit_every.")
    totals = np.empty(shape)
    moments = np.empty(shape[:2], int)
    means, variances = np.empty((2, *shape[:2]))
    closed_form = fitted.method.residual_moments

    def fill(chunk: Chunk) -> None:
        rng = stream(seed, 2, chunk.draws.start)
        paths = fitted.method.continuations(chunk, origins, plan.horizon, count, rng)
        for day, (e, _) in enumerate(paths):
            trades = stream(seed, 3, chunk.draws.start, day)
            totals[day, chunk.draws] = chunk.simulated_returns(origins[day], e, trades).sum(axis=2)
        moments[:, chunk.draws] = fitted.method.finite_moments_from(chunk, first)[: len(origins)]
        if closed_form is None:
            return
        for day, (mean, covariance) in enumerate(closed_form(chunk, origins, plan.horizon)):
            expected = chunk.to_returns(origins[day], mean[:, None])[:, 0]
            means[day, chunk.draws] = (expected * chunk.trade_chances(plan.horizon)).sum(axis=1)
            of_returns = chunk.return_covariance(origins[day], covariance)
            variances[day, chunk.draws] = chunk.summed_variances(of_returns)[:, -1]

    # With chunks of a fixed size, a day's random numbers do not depend on how many days follow.
    each_chunk(fitted, fill, cores, _CHUNK)
    fewest = moments.min(axis=1)
    days = _stacked(
        [
            _from_paths(paths, outcome, order > 0, order > 1, plan.levels)
            for paths, outcome, order in zip(totals, outcomes, fewest, strict=True)
        ]
    )
    if closed_form is not None:
        days["mean"] = means.mean(axis=1)
        days["variance"] = np.where(fewest > 1, variances.mean(axis=1) + means.var(axis=1), np.inf)
    return days


def _fit(
    past: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[BuiltinFit, list[str], list[Chains]]:
    """Fit a window as `fit` or `fit_portfolio` would; also return its warnings and chains."""
    several = plan.position is not None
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


def _portfolio_days(
    fitted: PortfolioFit,
    first: int,
    raw: Array,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int,
) -> Days:
    """Forecast each day from that day's holdings, whatever is held on other days."""
    assert plan.position is not None
    sums, opens = _sums_ahead(fitted, first, plan.horizon, raw)
    weights = np.broadcast_to(plan.position.weights[: sums.shape[1]], sums.T.shape)
    at_risk = (opens.T & (weights != 0)).any(axis=1)
    outcomes = np.where(at_risk, plan.position.gains(sums.T).sum(axis=1), np.nan)
    needed = np.flatnonzero(weights.any(axis=0)) if weights.any() else np.zeros(1, int)
    needed = fitted.factors.needed_for(needed)
    position = plan.position.select(needed)
    paths = JointPaths(fitted, cores, range(first, first + len(outcomes)), plan.horizon, needed)
    moments = np.full((len(needed), fitted.steps - first), 2)
    counts = map_chunks(
        paths.fitted, lambda x: (x.series, fitted.method.finite_moments_from(x, first)), cores
    )
    for series, count in counts:
        moments[series] = np.minimum(moments[series], count.min(axis=1))

    def forecast_day(day: int) -> Days:
        today = position.on(slice(day, day + 1))
        if not len(today.held):
            return _from_paths(np.zeros(1), np.nan, True, True, plan.levels)
        held = paths.fitted.factors.needed_for(today.held)
        (returns,) = paths.of_day(day, held).sums(day, plan.simulations, [plan.horizon], seed, 1)
        has_variance = bool((moments[held, day] > 1).all())
        has_mean = today.loss_has_mean(paths.fitted.factors.whole_moments(moments[:, day]))
        totals = today.select(held).gains(returns).sum(axis=1)
        return _from_paths(
            totals, outcomes[day], has_mean, has_variance, plan.levels, today.is_capped
        )

    forecasts = _stacked(list(ordered_map(forecast_day, range(len(outcomes)), cores)))
    if plan.horizon == 1:
        joint = fitted.copula
        density = copula_log_scores(joint)[first:] + _log_scores(fitted, first, cores).sum(axis=0)
        unseen = np.isnan(joint.scores[first:]).all(axis=1)
        forecasts["joint_log_score"] = np.where(unseen, np.nan, density)
    return forecasts


def _with_known_covariates(
    forecast: Callable[[AnyBuiltin, int, Array, Plan, np.random.SeedSequence, int], Days],
    fitted: AnyBuiltin,
    first: int,
    raw: Array,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int,
) -> Days:
    """Call `forecast` on all the days or, if some covariates are not known ahead, on each alone."""
    if not plan.unknown or plan.horizon == 1:
        return forecast(fitted, first, raw, plan, seed, cores)
    days = []
    for day in range(raw.shape[1] - plan.horizon + 1):
        origin = first + day
        ahead = slice(day, day + plan.horizon)
        known = fitted.until(origin + plan.horizon)
        covariates = {role: x.copy() for role, x in known.covariates.items()}
        for role, columns in plan.unknown.items():
            covariates[role][origin:, columns] = covariates[role][origin, columns]
        known = replace(known, covariates=covariates)
        today = replace(plan, position=plan.position and plan.position.on(ahead))
        days.append(forecast(known, origin, raw[:, ahead], today, series_seed(seed, day), cores))
    return _stacked(days)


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
    later, dropped = _continued(fitted, ahead, plan)
    scored = require_portfolio(later)
    days = _with_known_covariates(
        _portfolio_days, scored, fitted.steps, ahead.returns.to_numpy(), plan, seed, cores
    )
    for values in days.values():
        values[failed] = np.nan
    warning = "\n".join(notes + warnings + dropped)
    return Window(days, warning, largest_pareto_k(runs), "\n".join(failures.values()))


def _continued(fitted: BuiltinFit, ahead: Panel, plan: Plan) -> tuple[BuiltinFit, list[str]]:
    """Run a window's fit on over the days ahead; also say what was left out of them."""
    fitted = fitted.thinned(plan.max_draws)
    later, dropped = appended(
        fitted, ahead.returns, ahead.exogenous, fitted.steps, look_ahead=False
    )
    if plan.options.zeros == "gap":  # Only sums without a stale step are scored then.
        later = later.without_idle_steps()
    return replace(later, start=0), dropped


@single_blas_thread()
def forecast_window(
    past: Panel, ahead: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Window:
    """Fit the past, and forecast each day ahead."""
    if plan.position is not None:
        return _portfolio_window(past, ahead, plan, seed, cores)
    fitted, notes, runs = _fit(past, plan, seed, cores)
    later, dropped = _continued(fitted, ahead, plan)
    if plan.horizon == 1:
        days = _one_step(later, fitted.steps, plan, cores)
    else:
        days = _with_known_covariates(
            _several_steps, later, fitted.steps, ahead.returns.to_numpy(), plan, seed, cores
        )
    return Window(days, "\n".join(notes + dropped), largest_pareto_k(runs))
