"""One window of a backtest: a fit to earlier days, and the forecasts for the days after it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from .._checks import require_memory, stream
from .._threads import single_blas_thread
from ..filtering.pointwise import step_terms
from ..filtering.predictive import daily_mixtures
from ..fitting.jobs import series_seed
from ..fitting.panel import Panel
from ..fitting.single import mode_of, sample_problem
from ..forecasting.risk import tail_figures
from ..inference.sampling import Settings
from ..kernels import copula
from ..kernels.chunk import Chunk
from ..kernels.common import Array
from ..kernels.exact.forward import GRID_FAILURE
from ..model.options import Options
from ..portfolio.book import Book, simulated_gains
from ..portfolio.checks import check_distinct
from ..portfolio.dependence import all_scores, fit_copula
from ..portfolio.joint import some_draws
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
    book: Book | None = None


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
    y, scores, parts = fitted.rows[0, first:], _log_scores(fitted, first, cores)[0], []
    for days, law in daily_mixtures(fitted, first, cores)[0]:
        (mean, variance), risk = law.moments(), np.array([law.risk(x) for x in plan.levels]).T
        parts.append(
            {
                "log_score": scores[days] + 0 * y[days],
                "mean": mean,
                "variance": variance,
                "pit": law.tails(y[days])[0],
                "value_at_risk": risk[:, 0],
                "expected_shortfall": risk[:, 1],
            }
        )
    return _stacked(parts)


def _from_paths(totals: Array, outcome: float, moments: int, levels: Array) -> Days:
    """Summarise one day's simulated returns."""
    bound, shortfall = tail_figures(totals, levels, moments > 0).T
    figures = {
        "mean": totals.mean(),
        "variance": totals.var() if moments > 1 else np.inf,
        "pit": (np.sum(totals < outcome) + 0.5) / (totals.size + 1) + 0 * outcome,
        "value_at_risk": bound,
        "expected_shortfall": shortfall,
    }
    return {name: np.array([value]) for name, value in figures.items()}


def summed(y: Array, horizon: int) -> Array:
    """Add up each run of `horizon` values on the last axis."""
    return np.lib.stride_tricks.sliding_window_view(y, horizon, axis=-1).sum(axis=-1)


def _several_steps(
    fitted: Fitted,
    first: int,
    outcomes: Array,
    plan: Plan,
    seed: np.random.SeedSequence,
    cores: int,
) -> Days:
    origins, count = range(first, first + len(outcomes)), -(-plan.simulations // fitted.count)
    shape = (len(origins), fitted.count, count)
    require_memory(np.prod(shape, dtype=float), "The simulations", "Lower refit_every.")
    totals, moments = np.empty(shape), np.empty(shape[:2], int)

    def fill(chunk: Chunk) -> None:
        rng = stream(seed, 2, chunk.draws.start)
        paths = fitted.method.continuations(chunk, origins, plan.horizon, count, rng)
        for day, (origin, path) in enumerate(zip(origins, paths, strict=True)):
            totals[day, chunk.draws] = chunk.to_returns(origin, path[0]).sum(axis=2)
        moments[:, chunk.draws] = fitted.method.finite_moments_from(chunk, first)[: len(origins)]

    # With chunks of a fixed size, a day's random numbers do not depend on how many days follow.
    fitted.each(fill, cores, _CHUNK)
    days = zip(totals, outcomes, moments.min(axis=1), strict=True)
    return _stacked([_from_paths(*day, plan.levels) for day in days])


def _fit(
    past: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[Fitted, list[str]]:
    """Fit a window as `fit` or `fit_portfolio` would; also return what the user should hear."""
    several = past.table.shape[1] > 1
    problems = []
    values = []
    notes = check_distinct(past.table) if several else []
    for name in past.table:
        prefix = f"{name}: " if several else ""
        try:
            problem = (
                past.problem(name, plan.options) if several else past.untrimmed(name, plan.options)
            )
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from None
        problems.append(problem)
        if plan.settings is None:
            values.append(mode_of(problem))
            warnings = problem.warnings
        else:
            series_root = series_seed(seed, name) if several else seed
            chains, warnings = sample_problem(problem, plan.settings, series_root, cores)
            values.append(chains.pooled)
        notes += [prefix + text for text in warnings]
    fitted = past.fitted(problems, values)
    if not several:
        return fitted, notes
    joined = fit_copula(fitted, plan.settings, seed, cores)
    return replace(fitted, copula=joined.copula), notes + joined.warnings


def _book_days(
    fitted: Fitted, first: int, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> Days:
    assert plan.book is not None
    joint = fitted.require_copula()
    scores = all_scores(fitted, joint.scores, cores, _CHUNK)
    fitted = replace(fitted, copula=joint._replace(scores=scores))
    outcomes = plan.book.gains(summed(fitted.rows[:, first:], plan.horizon).T).sum(axis=1)
    parts = []
    for day, outcome in enumerate(outcomes):
        earlier = fitted.before(first + day, plan.horizon)
        root = series_seed(seed, "", day)
        gains, moments = simulated_gains(earlier, plan.book, plan.simulations, root, cores)
        parts.append(_from_paths(gains.sum(axis=1), outcome, moments, plan.levels))
    days = _stacked(parts)
    if plan.horizon == 1:
        terms = copula.run(scores, joint.qbar, some_draws(joint.theta))[0][first:]
        density = logsumexp(terms, axis=1) - np.log(terms.shape[1])
        density += _log_scores(fitted, first, cores).sum(axis=0)
        days["joint_log_score"] = np.where(np.isnan(scores[first:]).all(axis=1), np.nan, density)
    return days


@single_blas_thread()
def forecast_window(
    past: Panel, ahead: Panel, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[Days, str]:
    """Fit the past, and forecast each day ahead; also return what the user should hear."""
    later = ahead.returns
    fitted, notes = _fit(past, plan, seed, cores)
    first = fitted.steps
    fitted = replace(fitted.continued(later, ahead.inputs), start=0).thinned(plan.max_draws)
    if plan.book is not None:
        days = _book_days(fitted, first, plan, seed, cores)
    elif plan.horizon == 1:
        days = _one_step(fitted, first, plan, cores)
    else:
        outcomes = summed(later[0].to_numpy(), plan.horizon)
        days = _several_steps(fitted, first, outcomes, plan, seed, cores)
    return days, "\n".join(notes)
