"""One window of a backtest: a fit to earlier days, and the forecasts for the days after it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._checks import require_memory, series_seed, stream
from .._threads import ordered_map, single_blas_thread
from ..filtering.pointwise import step_terms
from ..filtering.predictive import daily_mixtures
from ..fitting.panel import Panel
from ..fitting.single import mode_of, sample_problem
from ..forecasting.risk import tail_figures
from ..inference.chains import Chains, largest_pareto_k
from ..inference.settings import Settings
from ..kernels.chunk import Chunk
from ..kernels.common import Array
from ..kernels.exact.forward import GRID_FAILURE
from ..model.options import Options
from ..portfolio.checks import check_distinct
from ..portfolio.dependence import all_scores, copula_log_scores, fit_copula
from ..portfolio.joint import JointPaths
from ..portfolio.position import Position, held_part, refuse_ended
from ..results.fitted import Fitted

Days = dict[str, Array]  # Forecasts by name, over (day) or (day, level).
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


class Window(NamedTuple):
    """One window's forecasts, its warnings, and the worst Pareto k of its fits."""

    days: Days
    warning: str
    pareto_k: float | None


def _log_scores(fitted: Fitted, first: int, cores: int) -> Array:
    """Return each return's log predictive density over (series, day); 0 at a gap."""
    terms = np.moveaxis(step_terms(fitted, cores, first), 0, -1).copy()
    return np.where(
        np.isnan(fitted.rows[:, first:]), 0, logsumexp(terms, -1) - np.log(fitted.count)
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
    totals: Array, outcome: float, has_mean: bool, has_variance: bool, levels: Array
) -> Days:
    """Summarise one day's simulated returns."""
    bound, shortfall = tail_figures(totals, levels, has_mean).T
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


def _sums_ahead(fitted: Fitted, first: int, horizon: int) -> tuple[Array, Array]:
    """Return the sums to be scored over (series, day), and whether the market opens in them.

    A day on which it is shut adds nothing. Any other gap, a stale price too, leaves no sum.
    """
    y = fitted.rows[:, first:]
    closed = np.zeros(y.shape, bool) if fitted.closed is None else fitted.closed[:, first:]
    return summed(np.where(closed, 0.0, y), horizon), summed(~closed, horizon) > 0


def _several_steps(
    fitted: Fitted, first: int, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Days:
    sums, opens = _sums_ahead(fitted, first, plan.horizon)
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
            totals[day, chunk.draws] = chunk.to_returns(origins[day], e).sum(axis=2)
        moments[:, chunk.draws] = fitted.method.finite_moments_from(chunk, first)[: len(origins)]
        if closed_form is None:
            return
        for day, (mean, covariance) in enumerate(closed_form(chunk, origins, plan.horizon)):
            means[day, chunk.draws] = chunk.to_returns(origins[day], mean[:, None]).sum(axis=(1, 2))
            of_returns = chunk.return_covariance(origins[day], covariance)
            variances[day, chunk.draws] = chunk.summed_variances(of_returns)[:, -1]

    # With chunks of a fixed size, a day's random numbers do not depend on how many days follow.
    fitted.each(fill, cores, _CHUNK)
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
) -> tuple[Fitted, list[str], list[Chains]]:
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
    fitted = past.fitted(problems, values)
    if not several:
        return fitted, notes, runs
    fitted = replace(fitted, own_spans=True)
    joined = fit_copula(fitted, plan.settings, seed, cores)
    return replace(fitted, copula=joined.copula), notes + joined.warnings, [*runs, joined.chains]


def _portfolio_days(
    fitted: Fitted, first: int, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Days:
    assert plan.position is not None
    joint = fitted.require_copula()
    joint = joint._replace(scores=all_scores(fitted, joint.scores, cores))
    fitted = replace(fitted, copula=joint)
    held, position = (
        held_part(fitted, plan.position) if len(plan.position.held) else (fitted, plan.position)
    )
    sums, opens = _sums_ahead(held, first, plan.horizon)
    at_risk = (opens.T & (position.weights[: sums.shape[1]] != 0)).any(axis=1)
    outcomes = np.where(at_risk, position.gains(sums.T).sum(axis=1), np.nan)
    paths = JointPaths(held, cores, range(first, first + len(outcomes)), plan.horizon)
    moments = np.full((len(held.rows), held.steps - first), 2)
    for series, count in held.map(
        lambda x: (x.series, held.method.finite_moments_from(x, first)), cores
    ):
        moments[series] = np.minimum(moments[series], count.min(axis=1))

    def forecast_day(day: int) -> Days:
        today = position.on(slice(day, day + 1))
        returns = paths.sums(day, plan.simulations, [plan.horizon], seed, 1)[0]
        has_variance = (moments[today.held, day] > 1).all()
        has_mean = today.loss_has_mean(moments[:, day])
        totals = today.gains(returns).sum(axis=1)
        return _from_paths(totals, outcomes[day], has_mean, has_variance, plan.levels)

    days = _stacked(list(ordered_map(forecast_day, range(len(outcomes)), cores)))
    if plan.horizon == 1:
        density = copula_log_scores(joint)[first:] + _log_scores(fitted, first, cores).sum(axis=0)
        unseen = np.isnan(joint.scores[first:]).all(axis=1)
        days["joint_log_score"] = np.where(unseen, np.nan, density)
    return days


def _usable(past: Panel, plan: Plan) -> tuple[list[int], list[str]]:
    """Return the numbers of the series that take part in a window, and a note on the rest."""
    assert plan.position is not None
    kept = []
    notes = []
    for number, name in enumerate(past.table):
        try:
            if number not in plan.position.held:
                past.problem(name, plan.options)
            kept.append(number)
        except ValueError as error:
            notes.append(f"{name} is not held, and is left out: {error}")
    if not kept:
        raise ValueError(notes[0])
    return kept, notes


@single_blas_thread()
def forecast_window(
    past: Panel, ahead: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Window:
    """Fit the past, and forecast each day ahead."""
    left_out: list[str] = []
    if plan.position is not None:
        kept, left_out = _usable(past, plan)
        past, ahead = (x.part(list(x.table.columns[kept]), slice(None)) for x in (past, ahead))
        plan = replace(plan, position=plan.position.select(kept))
    later = ahead.returns
    fitted, notes, runs = _fit(past, plan, seed, cores)
    if plan.position is not None and len(plan.position.held):
        refuse_ended(held_part(fitted, plan.position)[0])
    first = fitted.steps
    # Judging the unit of all the later measures at once would look ahead.
    fitted, dropped = fitted.continued(later, ahead.exogenous).screened(check_unit=False)
    fitted = replace(fitted, start=0).thinned(plan.max_draws)
    if plan.position is not None:
        days = _portfolio_days(fitted, first, plan, seed, cores)
    elif plan.horizon == 1:
        days = _one_step(fitted, first, plan, cores)
    else:
        days = _several_steps(fitted, first, plan, seed, cores)
    return Window(days, "\n".join(left_out + notes + dropped), largest_pareto_k(runs))
