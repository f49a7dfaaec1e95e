"""A method's functions for a series that stands still on some rows of its table.

Each runs on the series' own steps, and lays the result out on the rows again. A row that is no step
shows the last step's state and the next step's prediction, and has no return.
"""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.random import Generator

from .._types import Array
from .chunk import Chunk, Points

Rest = ParamSpec("Rest")
Result = TypeVar("Result")
Moments = dict[str, Array]
# From an origin's number and normal scores to residuals and, if asked, ln h.
PathsFromScores = Callable[[int, Array, Generator, bool], tuple[Array, Array | None]]
Pairs = Iterator[tuple[Array, Array]]


def adapter(
    on_own_steps: Callable[Concatenate[Callable[..., Result], Chunk, Rest], Result],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Chunk, Rest], Result]]:
    """Make a wrapper of functions that takes that detour only for the chunks that need it."""

    def wrap(function: Callable[..., Result]) -> Callable[Concatenate[Chunk, Rest], Result]:
        @wraps(function)
        def wrapped(chunk: Chunk, /, *rest: Rest.args, **named: Rest.kwargs) -> Result:
            if chunk.stands_still:
                return on_own_steps(function, chunk, *rest, **named)
            return function(chunk, *rest, **named)

        return wrapped

    return wrap


def _next_steps(chunk: Chunk, start: int) -> Array:
    """Return for each row from `start` on the own step that is at it or follows it."""
    return chunk.own_steps[start:-1]


def last_steps(chunk: Chunk, start: int = 0) -> Array:
    """Return for each row from `start` on the own step that is at it or precedes it."""
    return np.maximum(chunk.own_steps[start + 1 :] - 1, 0)


def _by_row(function: Callable[..., Array], chunk: Chunk, start: int) -> Array:
    first = int(chunk.own_steps[start])
    return function(chunk.own.padded(1), first)[_next_steps(chunk, start) - first]


finite_moments_from = adapter(_by_row)


@adapter
def terms(function: Callable[..., Array], chunk: Chunk, start: int) -> Array:
    """Give the other rows a log density of 0."""
    return np.where(chunk.closed[start:, None], 0.0, _by_row(function, chunk, start))


@adapter
def measure_scores(function: Callable[..., Array], chunk: Chunk, start: int) -> Array:
    """Give the other rows no score."""
    return np.where(chunk.closed[start:, None], np.nan, _by_row(function, chunk, start))


@adapter
def filtered(function: Callable[..., Moments], chunk: Chunk, start: int) -> Moments:
    """Hold the filtered moments, and look ahead for the predicted ones."""
    first = max(int(chunk.own_steps[start]) - 1, 0)
    moments = {}
    for name, values in function(chunk.own.padded(1), first).items():
        is_predicted = name.startswith("predicted")
        steps = _next_steps(chunk, start) if is_predicted else last_steps(chunk, start)
        moments[name] = values[steps - first]
    moments["logp"][chunk.closed[start:]] = 0.0
    return moments


@adapter
def smoothed(function: Callable[..., Moments], chunk: Chunk) -> Moments:
    """Hold the smoothed moments."""
    return {name: values[last_steps(chunk)] for name, values in function(chunk.own).items()}


@adapter
def paths(function: Callable[..., Array], chunk: Chunk, rng: Generator) -> Array:
    """Hold each smoothed path."""
    return function(chunk.own, rng)[..., last_steps(chunk)]


@adapter
def predictions(
    function: Callable[..., Iterator[Points]], chunk: Chunk, start: int
) -> Iterator[Points]:
    """Repeat the points of each step for the rows that lead up to it."""
    first = int(chunk.own_steps[start])
    for points in function(chunk.own.padded(1), first):
        steps = _next_steps(chunk, start) - first
        steps = steps[steps < points.days]
        begins, ends = np.searchsorted(points.day, [steps, steps + 1])
        counts = ends - begins
        chosen = np.arange(counts.sum()) + np.repeat(ends - counts.cumsum(), counts)
        rows = np.repeat(np.arange(len(steps), dtype=points.day.dtype), counts)
        yield Points(rows, *(values[chosen] for values in points[1:]))


def _ahead(chunk: Chunk, origin: int, horizon: int) -> tuple[Array, Array]:
    """Return which rows of a horizon are steps, and the number of the last step at each."""
    is_step = ~chunk.closed_from(origin, horizon)
    return is_step, np.maximum(np.cumsum(is_step) - 1, 0)


def _own_origins(chunk: Chunk, origins: range) -> range:
    return range(chunk.own_steps[origins[0]], chunk.own_steps[origins[-1]] + 1)


def _from_each(chunk: Chunk, origins: range, results: Pairs) -> Pairs:
    """Yield for each row the result from its own origin, which several rows may share."""
    at = chunk.own_steps[origins[0]] - 1
    for origin in origins:
        while at < chunk.own_steps[origin]:
            result = next(results)
            at += 1
        yield result


@adapter
def continuations(
    function: Callable[..., Pairs],
    chunk: Chunk,
    origins: range,
    horizon: int,
    count: int,
    rng: Generator,
) -> Pairs:
    """Spread the simulated steps over the rows."""
    own = function(chunk.own.padded(horizon), _own_origins(chunk, origins), horizon, count, rng)
    for origin, (e, log_h) in zip(origins, _from_each(chunk, origins, own), strict=True):
        is_step, steps = _ahead(chunk, origin, horizon)
        yield np.where(is_step, e[..., steps], 0.0), log_h[..., steps]


@adapter
def residual_moments(
    function: Callable[..., Pairs], chunk: Chunk, origins: range, horizon: int
) -> Pairs:
    """Spread the means and the covariances over the rows."""
    own = function(chunk.own.padded(horizon), _own_origins(chunk, origins), horizon)
    for origin, (means, covariance) in zip(origins, _from_each(chunk, origins, own), strict=True):
        is_step, steps = _ahead(chunk, origin, horizon)
        spread = np.where(np.outer(is_step, is_step), covariance[:, steps[:, None], steps], 0.0)
        yield np.where(is_step, means[:, steps], 0.0), spread


@adapter
def finite_moments(function: Callable[..., Array], chunk: Chunk) -> Array:
    """Spread the counts of moments over the rows."""
    return function(chunk.own.padded(1))[:, _ahead(chunk, chunk.steps, chunk.horizon)[1]]


@adapter
def paths_from_scores(
    function: Callable[..., PathsFromScores], chunk: Chunk, origins: range, horizon: int
) -> PathsFromScores:
    """Use only the scores of the rows that are steps."""
    own_origins = _own_origins(chunk, origins)
    own = function(chunk.own.padded(horizon), own_origins, horizon)

    def follow(
        number: int, scores: Array, rng: Generator, with_states: bool
    ) -> tuple[Array, Array | None]:
        origin = origins[number]
        is_step, steps = _ahead(chunk, origin, len(scores))
        used = scores[is_step] if is_step.any() else scores[:1]
        e, log_h = own(chunk.own_steps[origin] - own_origins[0], used, rng, with_states)
        return np.where(is_step[:, None], e[steps], 0.0), None if log_h is None else log_h[steps]

    return follow
