"""A fitted series as plain arrays, handed to the kernels a few draws at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._threads import ordered_map
from ..kernels import errors
from ..kernels.common import Array, plain, valid_rows
from ..kernels.methods import GRID_LIMITS, STATES
from ..parameters import PATHS, domain
from .draws import SAMPLE_DIMS

Result = TypeVar("Result")
GRID_FAILURE = f"For at least one draw, {GRID_LIMITS}."
_CHUNK_STEPS, _CHUNK_DRAWS = 300_000, 100


class Case(NamedTuple):
    """One draw for one series. `mu` and `scale` cover the data and then the horizon."""

    draw: int
    series: int
    inputs: tuple[Array, Array, Array]  # Residuals, drift and parameters, as kernels take them.
    ahead: Array  # The drift over the horizon.
    mu: Array
    scale: Array
    ar: float
    error_mean: float
    error_sd: float

    @property
    def theta(self) -> Array:
        """The parameter vector."""
        return self.inputs[2]


def checked(result: Array) -> Array:
    """Pass a kernel's result on, unless the exact grid failed."""
    if not result.size:
        raise ValueError(GRID_FAILURE)
    return result


@dataclass(frozen=True)
class Fitted:
    """Observed series, and a function from the numbers of draws to the distribution's inputs.

    Every input has the draws on its first axis, or an axis of length 1 there if it is constant.
    """

    name: str
    method: str
    y: xr.DataArray  # Over (..., time), with NaN at gaps.
    sample_coords: dict[str, Array]
    evaluate: Callable[[Array], dict[str, Array]]
    horizon: int = 0
    chosen: Array | None = None  # The draws in use, after thinning.
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def kernels(self) -> ModuleType:
        """The method's kernels for states."""
        return STATES[self.method]

    @property
    def rows(self) -> Array:
        """The observations, a row per series."""
        return self.y.to_numpy().reshape(-1, self.y.shape[-1])

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return str(self.y.dims[-1])

    @property
    def sample_shape(self) -> tuple[int, ...]:
        """The number of chains and of draws in each."""
        return tuple(map(len, self.sample_coords.values()))

    @property
    def count(self) -> int:
        """The number of draws in use."""
        return math.prod(self.sample_shape) if self.chosen is None else len(self.chosen)

    def thinned(self, most: int) -> "Fitted":
        """Keep evenly spaced draws, for results that are pooled over them."""
        return replace(
            self, chosen=np.linspace(0, self.count - 1, min(most, self.count)).astype(int)
        )

    def _by_case(self, name: str, value: Array, count: int) -> Array:
        """Give an input a row for each draw and series."""
        batch, length = self.y.shape[:-1], self.y.shape[-1] + self.horizon
        tail = value.shape[-1:] if name in (*PATHS, "theta") else ()
        if name in PATHS and tail not in ((), (1,), (length,)):
            raise ValueError(f"{name} has {tail[0]} steps where {length} are needed.")
        missing = [1] * (1 + len(batch) + len(tail) - value.ndim)
        value = value.reshape(len(value), *missing, *value.shape[1:])
        return np.broadcast_to(value, (count, *batch, *tail)).reshape(-1, *tail)

    def _cases(self, first: int, count: int, inputs: dict[str, Array]) -> Iterator[Case]:
        rows, steps = self.rows, self.y.shape[-1]
        values = {k: self._by_case(k, x, count) for k, x in {"ar": np.zeros(1), **inputs}.items()}
        theta, (mu, scale, drift) = plain(values["theta"]), (values[name] for name in PATHS)
        sound = np.isfinite(mu) & (scale > 0) & (scale < np.inf)
        if not sound.all():  # Nothing reads them at a gap.
            sound = sound | np.pad(np.tile(np.isnan(rows), (count, 1)), [(0, 0), (0, self.horizon)])
        if not (sound.all() and np.isfinite(drift).all() and valid_rows(theta).all()):
            raise ValueError(f"The parameters must be finite, with {domain()}; check idata.")
        laws, scaled = errors.describe(theta)[:, 1:].tolist(), (scale != 1).any()
        shape = (len(theta), steps + self.horizon)
        mu, scale, drift = (np.broadcast_to(x, shape) for x in (mu, scale, drift))
        for i, (draw, series) in enumerate(np.ndindex(count, len(rows))):
            e = rows[series] - mu[i, :steps]
            if scaled:
                e /= scale[i, :steps]
            own, ahead = (e, drift[i, :steps].copy(), theta[i]), drift[i, steps:].copy()
            yield Case(first + draw, series, own, ahead, mu[i], scale[i], values["ar"][i], *laws[i])

    def map(
        self, function: Callable[[int, Iterator[Case]], Result], cores: int | None
    ) -> Iterator[Result]:
        """Call ``function(number, cases)`` for each chunk; chunks do not depend on `cores`."""
        numbers = np.arange(self.count) if self.chosen is None else self.chosen
        steps = len(self.rows) * (self.y.shape[-1] + self.horizon)
        size = int(np.clip(_CHUNK_STEPS // steps, 1, _CHUNK_DRAWS))

        # Model graphs are evaluated here, in the calling thread, and the kernels in the others.
        def chunks() -> Iterator[tuple[int, Iterator[Case]]]:
            for first in range(0, self.count, size):
                own = numbers[first : first + size]
                yield first, self._cases(first, len(own), self.evaluate(own))

        return ordered_map(lambda chunk: function(*chunk), chunks(), cores)

    def each(self, function: Callable[[int, Iterator[Case]], None], cores: int | None) -> None:
        """Do as `map`, for a function that fills arrays."""
        for _ in self.map(function, cores):
            pass

    def dataset(
        self, variables: dict[str, Array], per_draw: bool = False, last: pd.Index | None = None
    ) -> xr.Dataset:
        """Label arrays over (draws, series, time); a named index `last` stands in for time."""
        template = self.y if last is None else self.y.isel({self.time: 0}, drop=True)
        dims, shape, coords = [*template.dims], [*template.shape], dict(template.coords)
        if last is not None:
            dims, shape, coords = (
                [*dims, last.name],
                [*shape, len(last)],
                {**coords, last.name: last},
            )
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
