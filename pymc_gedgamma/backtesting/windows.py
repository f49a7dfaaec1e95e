"""One window of a backtest: a fit to earlier days, and the forecasts for the days after it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from .._checks import require_memory, stream
from .._threads import single_blas_thread
from ..filtering.paths import moments_from, to_returns
from ..filtering.pointwise import step_terms
from ..filtering.predictive import daily_mixtures, normal_score
from ..fitting.jobs import series_seed
from ..fitting.single import mode_of, sample_problem
from ..forecasting.risk import tail_figures
from ..inference.mode import laplace
from ..inference.sampling import Settings, sample
from ..inference.target import Values
from ..kernels import copula
from ..kernels.common import Array
from ..kernels.exact.forward import GRID_FAILURE
from ..model.problem import Problem
from ..model.spec import Covariates
from ..portfolio import joint
from ..portfolio.book import Book, simulated_gains
from ..portfolio.dependence import CopulaTarget, long_run_correlation
from ..results.fitted import Chunk, Copula, Fitted
from ..results.layout import SERIES, TIME, VARIABLE
from ..results.loading import from_specs

Days = dict[str, Array]  # Forecasts by name, over (day) or (day, level).
_CHUNK, _TABLE_DRAWS = 40, 24
_OFFSETS = np.sinh(np.linspace(-4.2, 4.2, 57))  # Where a day's law is tabulated, in deviations.


@dataclass(frozen=True)
class Plan:
    """What is the same for every window; with no settings, the mode is plugged in."""

    settings: Settings | None
    levels: Array
    max_draws: int
    horizon: int
    simulations: int
    book: Book | None = None


class Later(NamedTuple):
    """The days after a window, over (series, time). Sums that overlap need some beyond its last."""

    y: Array
    measure: Array | None
    covariates: Covariates


def _estimate(
    problem: Problem, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[Values, list[str]]:
    if plan.settings is None:
        return mode_of(problem), problem.warnings
    chains = sample_problem(problem, plan.settings, seed, cores)
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in chains.values.items()}
    return values, problem.warnings + chains.problems()


def _fitted(problems: list[Problem], values: list[Values], later: Later, plan: Plan) -> Fitted:
    specs, first = [problem.spec for problem in problems], problems[0]
    y = [np.r_[x.y, x.spec.observed(own)] for x, own in zip(problems, later.y, strict=True)]
    measure = None
    if later.measure is not None:
        measure = np.concatenate([np.array([x.measure for x in problems]), later.measure], axis=1)
    x = {role: np.r_[own, later.covariates[role]] for role, own in first.covariates.items()}
    coords = {"chain": np.arange(1), "draw": np.arange(len(values[0]["phi"]))}
    observed, evaluate = xr.DataArray(y, dims=(SERIES, TIME)), from_specs(specs, values, x)
    return Fitted(VARIABLE, first.spec.method, observed, measure, coords, evaluate).thinned(
        plan.max_draws
    )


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
        paths = fitted.kernels.futures(chunk.block, origins, plan.horizon, count, rng)
        for day, (origin, path) in enumerate(zip(origins, paths, strict=True)):
            totals[day, chunk.draws] = to_returns(chunk, origin, *path)[0].sum(axis=2)
        moments[:, chunk.draws] = moments_from(fitted.method, chunk, first)[: len(origins)]

    # With chunks of a fixed size, a day's random numbers do not depend on how many days follow.
    fitted.each(fill, cores, _CHUNK)
    days = zip(totals, outcomes, moments.min(axis=1), strict=True)
    return _stacked([_from_paths(*day, plan.levels) for day in days])


def forecast_window(
    problems: list[Problem], later: Later, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[Days, str]:
    """Fit one series and forecast each later day; also return what the user should hear."""
    (values, notes), first = _estimate(problems[0], plan, seed, cores), len(problems[0].y)
    fitted = _fitted(problems, [values], later, plan)
    if plan.horizon == 1:
        return _one_step(fitted, first, plan, cores), "\n".join(notes)
    outcomes = summed(later.y[0], plan.horizon)
    return _several_steps(fitted, first, outcomes, plan, seed, cores), "\n".join(notes)


def _tabulated_margins(fitted: Fitted, first: int, cores: int) -> tuple[Array, Array]:
    """Return returns and their normal scores over (day, series, node), and which moments exist."""
    table = np.full((2, fitted.steps - first, len(fitted.rows), len(_OFFSETS)), np.nan)
    moments = np.empty(table.shape[1:3], int)
    for i, slabs in enumerate(daily_mixtures(fitted.thinned(_TABLE_DRAWS), first, cores)):
        for days, law in slabs:
            centre, unit = law.location()
            table[0, days, i] = values = centre[:, None] + unit[:, None] * _OFFSETS
            table[1, days, i] = np.transpose([normal_score(*law.tails(x)) for x in values.T])
            moments[days, i] = law.finite_moments()
    if np.isnan(table).any():
        raise ValueError(GRID_FAILURE)
    return table, moments


def _book_one_step(
    fitted: Fitted, first: int, outcomes: Array, plan: Plan, rng: np.random.Generator, cores: int
) -> Days:
    """Simulate each day's book at the copula's posterior mean."""
    own, book, parts = fitted.require_copula(), plan.book, []
    assert book is not None
    theta = own.theta.mean(axis=0, keepdims=True)
    nu, held = theta[0, 2], np.flatnonzero(book.weights)
    history = copula.run(own.scores, own.target, theta, len(outcomes))[2]
    (values, scores), moments = _tabulated_margins(fitted, first, cores)
    variates = np.interp(scores, joint.GRID, copula.t_variates(joint.GRID, nu))
    returns = np.zeros((len(book.weights), plan.simulations))
    for day, q in enumerate(history):
        root = np.linalg.cholesky(copula.to_correlations(q)[np.ix_(held, held)])
        x = root @ rng.standard_normal((len(held), plan.simulations))
        x /= np.sqrt(rng.chisquare(nu, plan.simulations) / nu)
        for i, own_x in zip(held, x, strict=True):
            returns[i] = np.interp(own_x, variates[day, i], values[day, i])
        totals = book.gains(returns.T).sum(axis=1)
        parts.append(_from_paths(totals, outcomes[day], moments[day, held].min(), plan.levels))
    return _stacked(parts)


@single_blas_thread()
def forecast_book(
    problems: list[Problem], later: Later, plan: Plan, seed: np.random.SeedSequence, cores: int
) -> tuple[Days, str]:
    """Do as `forecast_window` for a portfolio, whose two stages both see only the window."""
    assert plan.book is not None
    names, first = [problem.labels["series"] for problem in problems], len(problems[0].y)
    fits = [
        _estimate(x, plan, series_seed(seed, k), cores)
        for k, x in zip(names, problems, strict=True)
    ]
    notes = [f"{name}: {note}" for name, (_, own) in zip(names, fits, strict=True) for note in own]
    fitted = _fitted(problems, [values for values, _ in fits], later, plan)
    # The window's scores are pooled by themselves, so that later days cannot touch their bits.
    known = joint.all_scores(fitted.before(first, 0), None, cores)
    scores = joint.all_scores(fitted, known, cores, _CHUNK)
    target = long_run_correlation(known)
    posterior = CopulaTarget(known, target, cores)
    if plan.settings is None:
        values = posterior.values(laplace(posterior)[0][None])
    else:
        chains = sample(posterior, plan.settings, seed, cores)
        values, notes = chains.values, notes + [f"The copula: {x}" for x in chains.problems()]
    theta = np.column_stack([x.ravel() for x in values.values()])
    fitted = replace(fitted, copula=Copula(theta, target, scores))
    outcomes = plan.book.gains(summed(later.y, plan.horizon).T).sum(axis=1)
    if plan.horizon > 1:
        parts = []
        for day, outcome in enumerate(outcomes):
            earlier, root = fitted.before(first + day, plan.horizon), series_seed(seed, "", day)
            gains, moments = simulated_gains(earlier, plan.book, plan.simulations, root, cores)
            parts.append(_from_paths(gains.sum(axis=1), outcome, moments, plan.levels))
        return _stacked(parts), "\n".join(notes)
    days = _book_one_step(fitted, first, outcomes, plan, stream(seed, 2), cores)
    terms = copula.run(scores, target, joint.some_draws(theta))[0][first:]
    density = (
        logsumexp(terms, axis=1) - np.log(terms.shape[1]) + _log_scores(fitted, first, cores).sum(0)
    )
    days["joint_log_score"] = np.where(np.isnan(scores[first:]).all(axis=1), np.nan, density)
    return days, "\n".join(notes)
