"""The predictive distribution from many origins: each day's forecast, beside what happened.

A backtest and the daily report's count of breaches both come from here.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from .._seeds import stream
from .._threads import ordered_map, single_blas_thread, with_progress
from .._types import Array
from ..filtering.pointwise import step_terms
from ..kernels.chunk import Chunk
from ..kernels.exact.forward import GRID_FAILURE
from ..records.builtin import BuiltinFit
from ..records.chunks import each_chunk, map_chunks
from ..records.fitted import Fitted
from ..records.portfolio import require_portfolio
from ..records.scales import copula_log_scores
from ..updating.scores import pooled_residuals
from .distribution import Predictive
from .figures import Question
from .joint import JointPaths
from .limits import fewest_simulations, require_room
from .one_step import daily_mixtures, mirrored
from .position import Position, summed
from .tails import Tail

Days = dict[str, Array]  # Forecasts by name, over (day) or (day, level).
_CHUNK = 40
_ONE_LONG = Position(np.ones((1, 1)), None)
_PIT_DRAWS = 50
_PIT_PATHS = 2000


def _log_scores(fitted: Fitted, first: int, cores: int | None) -> Array:
    """Return each return's log predictive density over (series, day); 0 at a gap."""
    terms = np.moveaxis(step_terms(fitted, cores, first), 0, -1).copy()
    return np.where(
        np.isnan(fitted.parts.rows[:, first:]), 0, logsumexp(terms, -1) - np.log(fitted.count)
    )


def stacked(parts: list[Days]) -> Days:
    """Join the forecasts of consecutive runs of days."""
    if not parts:
        raise ValueError(GRID_FAILURE)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _sums_ahead(fitted: BuiltinFit, first: int, horizon: int, raw: Array) -> tuple[Array, Array]:
    """Return the sums to be scored over (series, day), and whether the market opens in them.

    A day on which it is shut adds nothing. Nor does a later step of a sum whose `raw` return is
    stale, if the forecasts allow for such steps. Any other gap leaves no sum.
    """
    y = fitted.rows[:, first:]
    closed = fitted.timeline.shut[:, first : fitted.steps]
    idle = np.zeros(y.shape, bool)
    for row, spec, values in zip(idle, fitted.specs, raw, strict=True):
        if spec.decisions.idle_share:
            row[:] = values == spec.decisions.stale
    sums = summed(np.where(closed | idle, 0.0, y), horizon)
    sums[(idle & ~closed)[:, : sums.shape[1]]] = np.nan  # A forecast's first step has a move.
    return sums, summed(~closed, horizon) > 0


def _pit(simulated: Array, outcome: Array | float) -> Array:
    """Return the probability of a lower value than the outcome, from paths on the first axis."""
    return (np.sum(simulated < outcome, axis=0) + 0.5) / (len(simulated) + 1) + 0 * outcome


def _from_tail(tail: Tail, outcome: float, has_variance: bool) -> Days:
    """Summarise one day's simulated losses."""
    bound, shortfall = tail.figures().T
    gains = -tail.losses
    figures = {
        "returns": outcome,
        "mean": gains.mean(),
        "variance": gains.var() if has_variance else np.inf,
        "pit": _pit(gains, outcome),
        "value_at_risk": bound,
        "expected_shortfall": shortfall,
    }
    return {name: np.array([value]) for name, value in figures.items()}


def _one_step(fitted: Fitted, first: int, question: Question) -> Days:
    weight = (question.position or _ONE_LONG).weights.item()
    size = abs(weight)
    y = np.sign(weight) * fitted.rows[0, first:]
    scores = _log_scores(fitted, first, question.cores)[0] - np.log(size)
    parts = []
    for days, predictive in daily_mixtures(fitted, first, question.cores)[0]:
        predictive = mirrored(predictive) if weight < 0 else predictive
        mean, variance = predictive.moments()
        risk = size * np.array([predictive.risk(x) for x in question.levels]).T
        parts.append(
            {
                "log_score": scores[days] + 0 * y[days],
                "mean": size * mean,
                "variance": size**2 * variance,
                "pit": predictive.tails(y[days])[0],
                "value_at_risk": risk[:, 0],
                "expected_shortfall": risk[:, 1],
            }
        )
    return stacked(parts)


def _several_steps(fitted: BuiltinFit, first: int, raw: Array, question: Question) -> Days:
    (horizon,) = question.horizons
    seed = question.seed_sequence
    sums, opens = _sums_ahead(fitted, first, horizon, raw)
    position = question.position or _ONE_LONG
    outcomes = np.where(opens[0], position.gains(sums.T)[:, 0], np.nan)
    origins = range(first, first + len(outcomes))
    shape = (len(origins), fitted.count, -(-_count(question) // fitted.count))
    require_room(0, np.prod(shape, dtype=float), "Lower refit_every.")
    totals = np.empty(shape)
    moments = np.empty(shape[:2], int)
    means, variances = np.empty((2, *shape[:2]))
    closed_form = fitted.method.residual_moments if position.unit is None else None

    def fill(chunk: Chunk) -> None:
        rng = stream(seed, 2, chunk.draws.start)
        paths = fitted.method.continuations(chunk, origins, horizon, shape[-1], rng)
        for day, (e, _) in enumerate(paths):
            trades = stream(seed, 3, chunk.draws.start, day)
            totals[day, chunk.draws] = chunk.simulated_returns(origins[day], e, trades).sum(axis=2)
        moments[:, chunk.draws] = fitted.method.finite_moments_from(chunk, first)[: len(origins)]
        if closed_form is None:
            return
        for day, (mean, covariance) in enumerate(closed_form(chunk, origins, horizon)):
            expected = chunk.to_returns(origins[day], mean[:, None])[:, 0]
            means[day, chunk.draws] = (expected * chunk.trade_chances(horizon)).sum(axis=1)
            of_returns = chunk.return_covariance(origins[day], covariance)
            variances[day, chunk.draws] = chunk.summed_variances(of_returns)[:, -1]

    # With chunks of a fixed size, a day's random numbers do not depend on how many days follow.
    each_chunk(fitted, fill, question.cores, _CHUNK)
    fewest = moments.min(axis=1)
    parts = []
    for paths, outcome, order in zip(totals, outcomes, fewest, strict=True):
        losses = -position.gains(paths.reshape(-1, 1))[:, 0]
        tail = position.tail(losses, question.levels, np.array([order]))
        parts.append(_from_tail(tail, outcome, order > 1))
    days = stacked(parts)
    if closed_form is not None:
        weight = position.weights.item()
        variance = weight**2 * (variances.mean(axis=1) + means.var(axis=1))
        days["mean"] = weight * means.mean(axis=1)
        days["variance"] = np.where(fewest > 1, variance, np.inf)
    return days


def _count(question: Question) -> int:
    assert question.simulations is not None
    return question.simulations


class _PositionDays:
    """A position's gains from each day on, simulated from that day's holdings alone."""

    def __init__(self, fitted: Fitted, first: int, days: int, question: Question) -> None:
        assert question.position is not None
        held = question.position.on(slice(days)).held
        needed = fitted.factors.needed_for(held if len(held) else [0])
        origins = range(first, first + days)
        self.question = question
        self.position = question.position.select(needed)
        self.paths = JointPaths(
            require_portfolio(fitted), question.cores, origins, question.horizons[0], needed
        )

    def on(self, day: int) -> Position:
        return self.position.on(slice(day, day + 1))

    def gains(self, day: int) -> Array:
        today = self.on(day)
        if not len(today.held):
            return np.zeros(1)
        held = self.paths.fitted.factors.needed_for(today.held)
        question = self.question
        (returns,) = self.paths.of_day(day, held).sums(
            day, _count(question), question.horizons, question.seed_sequence, 1
        )
        return today.select(held).gains(returns).sum(axis=1)


def _of_position(fitted: BuiltinFit, first: int, question: Question) -> Days:
    assert question.position is not None
    cores = question.cores
    outcomes = question.position.realised(fitted.rows[:, first:], question.horizons[0])
    days = _PositionDays(fitted, first, len(outcomes), question)
    held = days.paths.fitted
    moments = np.full((len(held.rows), fitted.steps - first), 2)
    counts = map_chunks(
        held, lambda x: (x.series, held.method.finite_moments_from(x, first)), cores
    )
    for series, count in counts:
        moments[series] = np.minimum(moments[series], count.min(axis=1))
    moments = held.factors.whole_moments(moments)

    def forecast_day(day: int) -> Days:
        today = days.on(day)
        tail = today.tail(-days.gains(day), question.levels, moments[:, day])
        return _from_tail(tail, outcomes[day], bool((moments[today.held, day] > 1).all()))

    forecasts = stacked(list(ordered_map(forecast_day, range(len(outcomes)), cores)))
    if question.horizons[0] == 1:
        joint = require_portfolio(fitted).copula
        density = copula_log_scores(joint)[first:] + _log_scores(fitted, first, cores).sum(axis=0)
        unseen = np.isnan(joint.scores[first:]).all(axis=1)
        forecasts["joint_log_score"] = np.where(unseen, np.nan, density)
    return forecasts


def daily_forecasts(fitted: BuiltinFit, first: int, raw: Array, question: Question) -> Days:
    """Forecast one horizon from each step from `first` on, for one series or for a position.

    `raw` holds those steps' returns before the screen, over (series, time).
    """
    position = question.position
    if position is not None and fitted.copula is not None:
        return _of_position(fitted, first, question)
    if question.horizons[0] == 1 and (position is None or position.unit is None):
        return _one_step(fitted, first, question)
    return _several_steps(fitted, first, raw, question)


@single_blas_thread()
def daily_pits(
    fitted: Fitted, first: int, position: Position | None, level: float, cores: int | None
) -> Array:
    """Return the probability of a lower gain than each day's, over (series or position, day)."""
    days = fitted.steps - first
    predictive = Predictive(fitted, cores, together=position is not None)
    if not days:
        return np.empty((len(fitted.rows) if position is None else 1, 0))
    if not predictive.is_joint:
        pits = pooled_residuals(replace(fitted, start=first).thinned(2 * _PIT_DRAWS), cores)["pit"]
        return 1 - pits if position is not None and position.weights[0, 0] < 0 else pits
    few = require_portfolio(fitted).thinned(_PIT_DRAWS)
    levels = np.array([level])
    count = max(_PIT_PATHS, fewest_simulations(levels))
    seed_sequence = np.random.SeedSequence(0)  # The count belongs to the data, and not to a seed.
    returns = fitted.rows[:, first:].T
    if position is None:
        paths = JointPaths(few, cores, range(first, fitted.steps), 1)

        def of_day(day: int) -> Array:
            return _pit(paths.draw(day, count, stream(seed_sequence, day))[0, :, 0].T, returns[day])

    else:
        # Nothing is held before the first row of a table of weights.
        position = replace(position, weights=np.nan_to_num(position.weights))
        question = Question(
            levels=levels,
            horizons=[1],
            simulations=count,
            seed_sequence=seed_sequence,
            cores=cores,
            position=position,
        )
        simulated = _PositionDays(few, first, days, question)
        outcomes = position.realised(returns.T)

        def of_day(day: int) -> Array:
            return _pit(simulated.gains(day)[:, None], outcomes[day])

    each = with_progress(ordered_map(of_day, range(days), cores), days, fitted.progress)
    return np.transpose(list(each))
