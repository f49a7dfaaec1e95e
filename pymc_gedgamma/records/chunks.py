"""Handing a fit to the kernels, one series under some draws at a time."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._threads import core_count, ordered_map, with_progress
from .._types import Array
from ..kernels.chunk import NO_MEASURE, Chunk
from ..kernels.common import require_domain
from ..kernels.vectors.lanes import WIDTH
from .fitted import Builder, Fitted

Result = TypeVar("Result")
_CHUNK_STEPS = 300_000
_CHUNK_DRAWS = 100
_FEWEST_DRAWS = 64
_STEPS_IN_HAND = 25_000_000  # Over all threads and draws; their tapes take about a gigabyte.


def affordable_draws(fitted: Fitted, most: int, budget: float) -> int:
    """Return how many draws of a series can be filtered in a `budget` of steps.

    A long series has a narrow posterior, so that few draws pin an average down.
    """
    return int(np.clip(budget // fitted.steps, min(_FEWEST_DRAWS, most), most))


def _chunk(fitted: Fitted, draws: slice, series: int, build: Builder) -> Chunk:
    future = np.full(fitted.horizon, np.nan)
    y = np.concatenate([fitted.parts.rows[series], future])
    measure = NO_MEASURE
    if (given := fitted.measure_of(series)) is not None:
        measure = np.concatenate([np.log(given), future])
    chunk = replace(build(y, measure), horizon=fitted.horizon, draws=draws, series=series)
    require_domain(chunk.theta, "Check idata.")
    for name, valid in chunk.valid_paths().items():
        if not valid.all():
            sign = " and positive" if name == "scale" else ""
            raise ValueError(f"{name} must be finite{sign}. Check idata.")
    if fitted.shut_times[series]:
        shut = fitted.timeline.shut[series]
        chunk = replace(chunk, closed=shut, stands_still=fitted.timeline.stands_still[series])
    span = fitted.spans[series]
    if span.start:  # Nothing moves the state before the series begins.
        begun = np.arange(len(y)) >= span.start
        drift = chunk.drift * begun if chunk.drift.any() else chunk.drift
        chunk = replace(chunk, first=span.start, drift=drift)
    if fitted.horizon and span.stop < fitted.steps:  # It is forecast from its own last step.
        chunk = chunk.without(slice(span.stop, fitted.steps))
    return chunk


def map_chunks(
    fitted: Fitted, function: Callable[[Chunk], Result], cores: int | None, size: int | None = None
) -> Iterator[Result]:
    """Call a function on each chunk, in order; their `size` does not depend on `cores`."""
    numbers = fitted.numbers
    size = size or int(np.clip(_CHUNK_STEPS // fitted.steps_per_draw, WIDTH, _CHUNK_DRAWS))
    cores = min(core_count(cores), max(_STEPS_IN_HAND // (size * fitted.steps), 2))

    # Model graphs are evaluated here, in the calling thread, and the kernels in the others.
    def parts() -> Iterator[tuple[slice, int, Builder]]:
        for first in range(0, len(numbers), size):
            draws = slice(first, min(first + size, len(numbers)))
            for series, build in enumerate(fitted.builders(numbers[draws])):
                yield draws, series, build

    results = ordered_map(lambda part: function(_chunk(fitted, *part)), parts(), cores)
    return with_progress(results, -(-len(numbers) // size) * len(fitted.rows), fitted.progress)


def each_chunk(
    fitted: Fitted, function: Callable[[Chunk], None], cores: int | None, size: int | None = None
) -> None:
    """Do as `map_chunks`, for a function that writes its results in place."""
    for _ in map_chunks(fitted, function, cores, size):
        pass


def average_chunks(
    fitted: Fitted,
    add: Callable[[Chunk], dict[str, Array]],
    cores: int | None,
    size: int | None = None,
) -> dict[str, Array]:
    """Average over the draws, where `add` returns a chunk's sums; the series come first."""
    totals: dict[str, Array] = {}
    for series, sums in map_chunks(fitted, lambda chunk: (chunk.series, add(chunk)), cores, size):
        for name, value in sums.items():
            if name not in totals:
                totals[name] = np.zeros((len(fitted.rows), *value.shape))
            totals[name][series] += value
    return {name: total / fitted.count for name, total in totals.items()}
