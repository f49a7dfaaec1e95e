"""Fitted series as plain arrays, handed to the kernels a few draws at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._checks import stream
from .._threads import core_count, ordered_map
from ..kernels import errors
from ..kernels.chunk import NO_MEASURE, Block
from ..kernels.common import Array, R, valid_rows
from ..kernels.lanes import WIDTH
from ..kernels.methods import STATES
from ..model.spec import with_lag
from ..parameters import PATHS, domain
from .layout import SAMPLE_DIMS

Result = TypeVar("Result")
Inputs = dict[str, Array]  # theta, ar and the paths, with the draws or 1 on the first axis.
Evaluate = Callable[[Array], Iterable[Inputs]]  # From the numbers of draws, for each series.
_CHUNK_STEPS, _CHUNK_DRAWS, _CHUNK_SERIES = 300_000, 100, 16
_STEPS_IN_HAND = 25_000_000  # Over all threads and draws; their tapes take about a gigabyte.


@dataclass(frozen=True)
class Chunk:
    """Some draws for one series. The block covers the data, and then the horizon as gaps."""

    draws: slice
    series: int
    block: Block
    steps: int  # Of data.
    mu: Array  # Without the autoregression, which the block's has.
    ar: Array

    @cached_property
    def error(self) -> tuple[Array, Array, Array]:
        """Each draw's ``ln psi``, and the mean and deviation of its error."""
        return errors.describe(self.block.theta)

    @property
    def k(self) -> Array:
        """Each draw's ``1 / r``."""
        return 1 / self.block.theta[:, R]

    def stream(self, root: np.random.SeedSequence) -> np.random.Generator:
        """Return this chunk's own random numbers."""
        return stream(root, self.draws.start, *[self.series] * (self.series > 0))


class Copula(NamedTuple):
    """What joins the series of a portfolio."""

    theta: Array  # Draws of a, b and nu, one a row.
    target: Array  # Qbar.
    scores: Array  # Over (time, series), for as many first steps as they are known.


@dataclass
class Fitted:
    """Observed series, and a function from the numbers of draws to the distribution's inputs."""

    name: str
    method: str
    y: xr.DataArray  # Over (..., time), with NaN at gaps.
    measure: Array | None  # Of the same shape.
    sample_coords: dict[str, Array]
    evaluate: Evaluate
    horizon: int = 0
    dates: pd.Index | None = None  # Of the horizon.
    start: int = 0  # Results over time begin here; earlier steps only lead the filter in.
    chosen: Array | None = None  # The draws in use, after thinning.
    copula: Copula | None = None
    stored: bool = False  # Whether it comes from `fit`, and not from a model block.
    attrs: dict[str, Any] = field(default_factory=dict)

    def require_copula(self) -> Copula:
        """Return the copula of a portfolio, or refuse any other fit."""
        if self.copula is None:
            raise ValueError("Weights and correlations need the result of fit_portfolio as idata.")
        return self.copula

    @property
    def kernels(self) -> ModuleType:
        """The method's kernels for states."""
        return STATES[self.method]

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

    def thinned(self, most: int) -> "Fitted":
        """Keep evenly spaced draws, for results that are pooled over them."""
        places = np.linspace(0, self.count - 1, min(most, self.count)).astype(int)
        return replace(self, chosen=self.numbers[places])

    def before(self, origin: int, horizon: int) -> "Fitted":
        """Return the same fit as it stood before a step, with the steps from there as horizon."""
        measure = None if self.measure is None else self.measure[..., :origin]
        return replace(self, y=self.y[..., :origin], measure=measure, horizon=horizon, start=0)

    def _chunk(self, draws: slice, series: int, inputs: Inputs) -> Chunk:
        future, length = np.full(self.horizon, np.nan), self.steps + self.horizon
        y, measure = np.concatenate([self.rows[series], future]), NO_MEASURE
        if self.measure is not None:
            measure = np.concatenate([np.log(self.measure.reshape(-1, self.steps)[series]), future])
        count, (mu, scale, drift) = draws.stop - draws.start, (inputs[x][:, :length] for x in PATHS)
        theta = np.broadcast_to(inputs["theta"], (count, inputs["theta"].shape[1]))
        sound = np.isfinite(mu) & (scale > 0) & (scale < np.inf)
        if not sound.all():  # Nothing reads them at a gap.
            sound = sound | (np.isnan(y) & (np.arange(length) < self.steps))
        if not (sound.all() and np.isfinite(drift).all() and valid_rows(theta).all()):
            raise ValueError(f"The parameters must be finite, with {domain()}; check idata.")
        ar = np.broadcast_to(inputs.get("ar", 0.0), count)
        block = Block(y, measure, theta, with_lag(mu, ar, y) if ar.any() else mu, scale, drift)
        return Chunk(draws, series, block, self.steps, mu, ar)

    def map(
        self, function: Callable[[Chunk], Result], cores: int | None, size: int | None = None
    ) -> Iterator[Result]:
        """Call a function on each chunk, in order; their `size` does not depend on `cores`."""
        numbers = self.numbers
        steps = (self.steps + self.horizon) * -(-len(self.rows) // _CHUNK_SERIES)
        size = size or int(np.clip(_CHUNK_STEPS // steps, WIDTH, _CHUNK_DRAWS))
        cores = min(core_count(cores), max(_STEPS_IN_HAND // (size * self.steps), 2))

        # Model graphs are evaluated here, in the calling thread, and the kernels in the others.
        def parts() -> Iterator[tuple[slice, int, Inputs]]:
            for first in range(0, len(numbers), size):
                draws = slice(first, min(first + size, len(numbers)))
                for series, inputs in enumerate(self.evaluate(numbers[draws])):
                    yield draws, series, inputs

        return ordered_map(lambda part: function(self._chunk(*part)), parts(), cores)

    def each(
        self, function: Callable[[Chunk], None], cores: int | None, size: int | None = None
    ) -> None:
        """Do as `map`, for a function that writes its results in place."""
        for _ in self.map(function, cores, size):
            pass

    def average(
        self, add: Callable[[Chunk], Inputs], cores: int | None, size: int | None = None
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
        dims, shape, coords = [*template.dims], [*template.shape], dict(template.coords)
        if per_draw:
            dims, shape = [*SAMPLE_DIMS, *dims], [*self.sample_shape, *shape]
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
