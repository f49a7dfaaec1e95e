"""The one record of a fit, from which all later results are computed.

`stored.BuiltinFit` is that of `fit`'s model, from a result or from plain draws, and
`blocks.BlockFit` that of a model block. Either hands its series to the kernels a `Chunk` at a time.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._threads import core_count, ordered_map, with_progress
from .._types import Array
from ..data.alignment import dates_on_clock
from ..data.calendar import has_ended, span_of
from ..data.containers import label, to_utc
from ..data.measures import refuse_other_unit, screened, without_other_unit, without_unfinished
from ..data.timetable import closed_on, likely_dates
from ..kernels.chunk import NO_MEASURE, Chunk
from ..kernels.common import require_domain
from ..kernels.methods import Features, Method
from ..kernels.vectors.lanes import WIDTH
from ..model.spec import SEASON
from .copula import Copula
from .names import SAMPLE_DIMS, SERIES
from .new_data import NewData, Overlap, continued_measure

Result = TypeVar("Result")
Builder = Callable[[Array, Array], Chunk]  # From returns and log measures.
_CHUNK_STEPS = 300_000
_CHUNK_DRAWS = 100
_FEWEST_DRAWS = 64
_STEPS_IN_HAND = 25_000_000  # Over all threads and draws; their tapes take about a gigabyte.


class MissingFuture(ValueError):
    """The model needs inputs for steps that the fit did not cover."""


@dataclass(frozen=True, kw_only=True)
class Fitted(ABC):
    """Observed series, and draws of what the distribution needs for each."""

    name: str
    method: Method
    features: Features
    y: xr.DataArray  # Over (..., time), with NaN at gaps.
    measure: Array | None  # Of the same shape.
    sample_coords: dict[str, Array]
    has_lags: bool = False  # Whether earlier returns enter the mean.
    zone: str | None = None
    horizon: int = 0
    dates: pd.Index | None = None  # Of the horizon.
    start: int = 0  # Results over time begin here; earlier steps only lead the filter in.
    chosen: Array | None = None  # The draws in use, after thinning.
    copula: Copula | None = None
    own_spans: bool = False  # Whether each series was fitted from its first value to its last.
    closed: Array | None = None  # Over (series, steps and horizon): where a market is shut.
    progress: str | None = None  # What a progress bar says, should the work take long.
    attrs: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def _builders(self, numbers: Array) -> Iterable[Builder]:
        """Return, for some draws, a function for each series from its data to its chunk."""

    @abstractmethod
    def _with_inputs(self, given: NewData, kept: int) -> Self:
        """Add the inputs for all that follows the first `kept` steps."""

    def continued(
        self,
        new: xr.DataArray | None,
        given: NewData,
        kept: int | None = None,
        horizon: int = 0,
    ) -> Self:
        """Follow `kept` steps, by default all, with any new returns and then a horizon."""
        kept = self.steps if kept is None else kept
        y = self.y
        if new is not None:
            y = xr.concat([y[..., :kept], new], self.time) if kept else new
        dates = None
        if given.dates is not None:
            dates = dates_on_clock(given.dates, self.zone, y.get_index(self.time))
            if len(dates) != horizon:
                raise ValueError(f"dates has {len(dates)} entries, and horizon is {horizon}.")
        later = replace(self, y=y, horizon=horizon, dates=dates, start=0 if new is None else kept)
        later = later._with_inputs(given, kept)
        measure = continued_measure(self.measure, given.realized, later.y, kept, self.zone)
        copula = self.copula and self.copula.until(kept)
        return replace(later, measure=measure, copula=copula, closed=self._closed_in(later))

    @property
    def timeline(self) -> pd.Index:
        """The dates of the data and then of the horizon, the likeliest where they are unknown."""
        if not self.horizon:
            return self.index
        if self.dates is None:
            ahead = likely_dates(self.index, self.horizon)
        else:
            ahead = self.dates[: self.horizon]
        dated = isinstance(ahead, pd.DatetimeIndex) and isinstance(self.index, pd.DatetimeIndex)
        return self.index.append(ahead) if dated else pd.RangeIndex(self.steps + self.horizon)

    def _closed_in(self, later: "Fitted") -> Array | None:
        """Tell where on a later timeline each market is shut, going by the fitted steps alone."""
        if not np.isnan(self.rows).any():
            return None
        timeline = later.timeline
        closed = np.array([closed_on(timeline, row, self.index) for row in self.rows])
        closed[:, : later.steps] &= np.isnan(later.rows)
        return closed if closed.any() else None

    def in_utc(self) -> Self:
        """Label the steps in UTC, so that later ones may cross the hour when clocks go back."""
        y = self.y.assign_coords({self.time: to_utc(self.index, self.zone)})
        return replace(self, y=y, zone="UTC", attrs=self.attrs | {"time_zone": "UTC"})

    def reopened(self, together: bool = False) -> Self:
        """Let a series that is shut for the whole horizon have its next step in the first.

        With `together`, that happens only if all are shut.
        """
        if self.closed is None:
            return self
        closed = self.closed.copy()
        idle = closed[:, self.steps :].all(axis=1)
        closed[:, self.steps] &= ~(idle.all() if together else idle)
        return replace(self, closed=closed)

    @cached_property
    def spans(self) -> list[slice]:
        """The steps that belong to each series: in a portfolio, none before it or after it ends."""
        if not self.own_spans:
            return [slice(0, self.steps)] * len(self.rows)
        spans = []
        for row in self.rows:
            span = span_of(row)
            spans.append(span if has_ended(row) else slice(span.start, self.steps))
        return spans

    @property
    def ended(self) -> str:
        """Name the series that stop before the others, if any, with their last dates."""
        names = np.atleast_1d(self.y.coords.get(SERIES, ""))
        return ", ".join(
            f"{name} ends on {label(self.index[span.stop - 1])}"
            for name, span in zip(names, self.spans, strict=False)
            if span.stop < self.steps
        )

    @property
    def seasonal_factors(self) -> Array | None:
        """The pattern that volatility holds, over (series, steps and horizon), if there is one."""
        return None

    def with_season(self, result: xr.Dataset) -> xr.Dataset:
        """Add any seasonal pattern to a result over time, or over the horizon."""
        if (factors := self.seasonal_factors) is None:
            return result
        if "horizon" in result.dims:
            pattern = self.dataset(
                {SEASON: factors[:, self.steps :]}, last=result.get_index("horizon")
            )
        else:
            pattern = self.dataset({SEASON: factors[:, self.start : self.steps]})
        return result.assign(pattern.data_vars)

    def about(self, series: int, text: str) -> str:
        """Put a series' name before a message, if there are several."""
        if self.y.ndim == 1 or len(self.y) == 1:
            return text
        return f"{self.y[self.y.dims[0]].to_numpy()[series]}: {text}"

    def screened(self, before: "Fitted", look_ahead: bool) -> tuple[Self, list[str]]:
        """Treat new data as the fit `before` them treated its own; also say what was left out.

        Without `look_ahead`, nothing about a step is judged by a later one.
        """
        overlap = Overlap.of(before.y, self.y, self.start)
        cleaned, notes = self._without_artefacts(before, overlap, look_ahead)
        cleaned, on_measures = cleaned._with_screened_measures(before, overlap, look_ahead)
        return cleaned, notes + on_measures

    def in_trading_hours(self, new: xr.DataArray) -> xr.DataArray:
        """Drop the rows of new returns that only pad closed hours, where the fit did so."""
        return new

    def _without_artefacts(
        self, before: "Fitted", overlap: Overlap, look_ahead: bool
    ) -> tuple[Self, list[str]]:
        """Make gaps of frozen quotes and bad ticks, where the fit did so."""
        return self, []

    def _with_screened_measures(
        self, before: "Fitted", overlap: Overlap, look_ahead: bool
    ) -> tuple[Self, list[str]]:
        if self.measure is None:
            return self, []
        measures = self.measure.reshape(-1, self.steps).copy()
        notes = []
        for number, y in enumerate(self.rows):
            measure, found = self._as_fitted_measure(number, measures[number], before, overlap)
            if look_ahead:
                refuse_other_unit(y, measure, overlap.stop)
            measure, other_unit = without_other_unit(y, measure, self.index, overlap.stop)
            measure, wild = screened(y, measure, self.index, self.start)
            if look_ahead:
                measure, unfinished = without_unfinished(measure, self.index)
                wild += unfinished
            measures[number] = measure
            notes += [self.about(number, text) for text in found + other_unit + wild]
        return replace(self, measure=measures.reshape(self.measure.shape)), notes

    def _as_fitted_measure(
        self, series: int, measure: Array, before: "Fitted", overlap: Overlap
    ) -> tuple[Array, list[str]]:
        """Apply to one series' new measures what the fit decided about its own."""
        return measure, []

    def added_steps(self, kept: int) -> str:
        """Describe the steps after the first `kept`, for a message; it is empty without any."""
        parts = ["the new returns"] if self.steps > kept else []
        if self.horizon:
            parts.append(f"{self.horizon} future steps")
        return " and ".join(parts)

    @property
    def index(self) -> pd.Index:
        """The labels of the steps with data."""
        return self.y.get_index(self.time)

    def require_copula(self) -> Copula:
        """Return the copula of a portfolio, or refuse any other fit."""
        if self.copula is None:
            raise ValueError("Weights and correlations need the result of fit_portfolio as idata.")
        return self.copula

    @property
    def steps(self) -> int:
        """The number of steps with data."""
        return self.y.shape[-1]

    @property
    def rows(self) -> Array:
        """The observations, a row per series."""
        return self.y.to_numpy().reshape(-1, self.steps)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of series, and of steps from `start` on."""
        return len(self.rows), self.steps - self.start

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return str(self.y.dims[-1])

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of chains and of draws in each."""
        return tuple(map(len, self.sample_coords.values()))

    @property
    def numbers(self) -> Array:
        """The draws in use."""
        return np.arange(math.prod(self.sample_shape)) if self.chosen is None else self.chosen

    @property
    def count(self) -> int:
        """The number of draws in use."""
        return len(self.numbers)

    def thinned(self, most: int) -> Self:
        """Keep evenly spaced draws, for results that are pooled over them."""
        places = np.linspace(0, self.count - 1, min(most, self.count)).astype(int)
        return replace(self, chosen=self.numbers[places])

    def affordable_draws(self, most: int, budget: float) -> int:
        """Return how many draws of a series can be filtered in a `budget` of steps.

        A long series has a narrow posterior, so that few draws pin an average down.
        """
        return int(np.clip(budget // self.steps, min(_FEWEST_DRAWS, most), most))

    def _chunk(self, draws: slice, series: int, build: Builder) -> Chunk:
        future = np.full(self.horizon, np.nan)
        y = np.concatenate([self.rows[series], future])
        measure = NO_MEASURE
        if self.measure is not None:
            measure = np.concatenate([np.log(self.measure.reshape(-1, self.steps)[series]), future])
        chunk = replace(build(y, measure), horizon=self.horizon, draws=draws, series=series)
        require_domain(chunk.theta, "Check idata.")
        for name, valid in chunk.valid_paths().items():
            if not valid.all():
                sign = " and positive" if name == "scale" else ""
                raise ValueError(f"{name} must be finite{sign}. Check idata.")
        if self.closed is not None:
            chunk = replace(chunk, closed=self.closed[series, : len(y)])
        span = self.spans[series]
        if span.start:  # Nothing moves the state before the series begins.
            begun = np.arange(len(y)) >= span.start
            drift = chunk.drift * begun if chunk.drift.any() else chunk.drift
            chunk = replace(chunk, first=span.start, drift=drift)
        if self.horizon and span.stop < self.steps:  # It is forecast from its own last step.
            chunk = chunk.without(slice(span.stop, self.steps))
        return chunk

    @property
    def _steps_per_draw(self) -> int:
        return self.steps + self.horizon

    def map(
        self, function: Callable[[Chunk], Result], cores: int | None, size: int | None = None
    ) -> Iterator[Result]:
        """Call a function on each chunk, in order; their `size` does not depend on `cores`."""
        numbers = self.numbers
        size = size or int(np.clip(_CHUNK_STEPS // self._steps_per_draw, WIDTH, _CHUNK_DRAWS))
        cores = min(core_count(cores), max(_STEPS_IN_HAND // (size * self.steps), 2))

        # Model graphs are evaluated here, in the calling thread, and the kernels in the others.
        def parts() -> Iterator[tuple[slice, int, Builder]]:
            for first in range(0, len(numbers), size):
                draws = slice(first, min(first + size, len(numbers)))
                for series, build in enumerate(self._builders(numbers[draws])):
                    yield draws, series, build

        results = ordered_map(lambda part: function(self._chunk(*part)), parts(), cores)
        return with_progress(results, -(-len(numbers) // size) * len(self.rows), self.progress)

    def each(
        self, function: Callable[[Chunk], None], cores: int | None, size: int | None = None
    ) -> None:
        """Do as `map`, for a function that writes its results in place."""
        for _ in self.map(function, cores, size):
            pass

    def average(
        self, add: Callable[[Chunk], dict[str, Array]], cores: int | None, size: int | None = None
    ) -> dict[str, Array]:
        """Average over the draws, where `add` returns a chunk's sums; the series come first."""
        totals: dict[str, Array] = {}
        for series, sums in self.map(lambda chunk: (chunk.series, add(chunk)), cores, size):
            for name, value in sums.items():
                if name not in totals:
                    totals[name] = np.zeros((len(self.rows), *value.shape))
                totals[name][series] += value
        return {name: total / self.count for name, total in totals.items()}

    def dataset(
        self, variables: dict[str, Array], per_draw: bool = False, last: pd.Index | None = None
    ) -> xr.Dataset:
        """Label arrays over (draws, series, time); a named index `last` stands in for time."""
        template = self.y[..., self.start :]
        if last is not None:
            template = self.y.isel({self.time: 0}, drop=True).expand_dims({last.name: last}, -1)
        dims = [*template.dims]
        shape = [*template.shape]
        coords = dict(template.coords)
        if per_draw:
            dims = [*SAMPLE_DIMS, *dims]
            shape = [*self.sample_shape, *shape]
            coords.update(self.sample_coords)
        arrays = {name: (dims, values.reshape(shape)) for name, values in variables.items()}
        return xr.Dataset(arrays, coords, dict(self.attrs))


def deliver(result: xr.Dataset, idata: Any, group: str, extend: bool) -> xr.Dataset:
    """Return a result, after adding it to a group of `idata` if asked."""
    if extend:
        if _compat.get_group(idata, "posterior") is None:
            raise ValueError("extend_inferencedata needs a sampler's whole result as idata.")
        merged = _compat.get_group(idata, group) if group == "posterior" else None
        _compat.set_group(
            idata, group, result if merged is None else merged.assign(result.data_vars)
        )
    return result
