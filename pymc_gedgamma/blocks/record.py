"""The record of a model block, whose inputs come from the PyMC graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Array, PyMCModel
from ..data.containers import as_index, as_numbers, is_dated
from ..kernels.methods import METHODS
from ..ops.observed import observed_array
from ..parameters import PATHS
from ..records.draws import Draws
from ..records.fitted import Builder, Fitted, MissingFuture
from ..records.names import SAMPLE_DIMS
from ..records.new_data import NewData
from . import graphs
from .graphs import Inputs, block_chunk

_DRAWS_AT_ONCE = 100
_OWN_LAGS = (
    " If mu holds the series' own lags, as in an autoregression or a VAR, do not pass its expected "
    "values: the bands would leave out the shocks that feed through the lags, and be far too "
    'narrow. Follow "Recursive forecasts" in the manual\'s page on macroeconomic models.'
)


def _as_labelled(value: Any, y: xr.DataArray) -> Any:
    """Name the axes of a pandas object that hold the model's series or dates."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    dims = []
    for axis in value.axes:
        named = not isinstance(axis, pd.RangeIndex) and not is_dated(axis)
        matching = [dim for dim in y.dims[:-1] if named and axis.isin(y.get_index(dim)).any()]
        dims.append(matching[0] if matching else "step")
    if len(set(dims)) < len(dims):
        return value
    return xr.DataArray(as_numbers(value, "A path"), list(zip(dims, value.axes, strict=True)))


def _in_model_order(name: str, value: xr.DataArray, y: xr.DataArray, new: pd.Index) -> xr.DataArray:
    """Order a path's series as the model's and its dates forwards; `new` are those of new data."""
    for dim, labels in value.indexes.items():
        if dim in y.dims[:-1] and not y.get_index(dim).equals(pd.RangeIndex(y.sizes[dim])):
            if absent := y.get_index(dim).difference(labels).tolist():
                raise ValueError(f"{name} lacks {absent[0]!r} along {dim!r}; give every series.")
            value = value.sel({dim: y.get_index(dim)})
        elif is_dated(labels):
            value = value.sortby(dim)
            dates = value.get_index(dim)[: len(new)]
            comparable = len(new) and is_dated(new) and getattr(dates, "tz", None) is None
            if comparable and not as_index(dates).equals(new):
                raise ValueError(f"{name} must start with the dates of the new returns.")
    return value


def _given_path(
    name: str, value: Any, draws: Draws, y: xr.DataArray, new: pd.Index, length: int
) -> Array:
    """Return a path that the user passed, over (draws or 1, ..., length)."""
    value = _as_labelled(value, y)
    per_draw = isinstance(value, xr.DataArray) and bool(set(SAMPLE_DIMS) & set(value.dims))
    if isinstance(value, xr.DataArray):
        value = _in_model_order(name, value, y, new)
        known = [*SAMPLE_DIMS * per_draw, *y.dims[:-1]]
        value = value.expand_dims([dim for dim in known if dim not in value.dims])
        value = value.transpose(*known, ...)
        value = value if value.ndim > len(known) else value.expand_dims("step", axis=-1)
    array = as_numbers(value, name)
    per_draw = per_draw or array.ndim == y.ndim + 2
    shape = (*(draws.shape if per_draw else ()), *y.shape[:-1], length)
    try:
        return np.broadcast_to(array, shape).reshape(-1, *y.shape[:-1], length)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None


@dataclass(frozen=True, kw_only=True)
class BlockFit(Fitted):
    """One variable of a PyMC model, with draws of that model."""

    model: PyMCModel
    draws: Draws
    evaluate: Callable[[Array], Inputs]  # From the numbers of draws.
    start_steps: int  # Those of the fit, so that new days and a horizon do not move the start.
    sampled: Array | None = None  # The draws of an unobserved variable, whose mean is then y.

    @classmethod
    def from_model(
        cls, model: PyMCModel, var_name: str | None, draws: Draws, unobserved: bool = False
    ) -> BlockFit:
        """Build the record."""
        rv = graphs.find_variable(model, var_name, unobserved)
        draws = graphs.matched_draws(model, draws)
        sampled = draws[rv.name] if rv in model.free_RVs else None
        values = observed_array(model, rv) if sampled is None else sampled.mean(axis=0)
        y, measure, zone = graphs.labelled_values(model, rv, values)
        return cls(
            name=rv.name,
            method=METHODS[rv.owner.op.method],
            features=rv.owner.op.form.features,
            y=y,
            measure=measure,
            sample_coords=draws.coords,
            has_lags=rv.owner.op.form.lagged,
            is_one_of_several=len(graphs.series_variables(model)) > 1,
            zone=zone,
            attrs={k: x for k, x in draws.dataset.attrs.items() if k in ("series", "time_zone")},
            model=model,
            draws=draws,
            evaluate=graphs.input_evaluator(model, rv, draws, y.shape[-1]),
            start_steps=graphs.start_steps(rv, y.shape[-1]),
            sampled=sampled,
        )

    @property
    def steps_per_draw(self) -> int:  # noqa: D102
        # The graph gives the inputs of all series at once.
        return (self.steps + self.horizon) * -(-len(self.rows) // 16)

    def builders(self, numbers: Array) -> Iterator[Builder]:  # noqa: D102
        for series, inputs in enumerate(
            graphs.per_series(self.evaluate(numbers), self.y.shape[:-1])
        ):
            if self.sampled is not None:
                # All draws share y, so each one's distance from it goes into the location.
                paths = self.sampled[numbers].reshape(len(numbers), -1, self.steps)[:, series]
                offsets = np.pad(self.rows[series] - paths, ((0, 0), (0, self.horizon)))
                inputs["mu"] = inputs["mu"] + offsets
            yield partial(block_chunk, inputs, len(numbers), min(self.start_steps, self.steps))

    def _changes_over_time(self, name: str) -> bool:
        """Tell whether a path does so under any draw; an indicator may switch it off in some."""
        everything = np.arange(math.prod(self.sample_shape))
        for numbers in np.split(everything, range(1, len(everything), _DRAWS_AT_ONCE)):
            path = self.evaluate(numbers)[name]
            if np.any(np.ptp(path, axis=-1) != 0):
                return True
            if path.shape[-1] == 1:
                break
        return False

    def with_inputs(self, given: NewData, kept: int, spare: int = 0) -> Self:  # noqa: D102
        if misplaced := sorted(given.by_role):
            raise ValueError(
                f"{misplaced[0]} is for results of fit; with a model, pass drift=, scale= or mu=."
            )
        if self.sampled is not None and (self.start or kept != self.steps):
            raise ValueError(f"{self.name!r} is unobserved, so it cannot take new returns.")
        named = list(given.paths)
        added = self.steps - kept + self.horizon
        if not added:
            if named:
                raise ValueError(f"{named[0]} is for new returns; the model gives the fitted one.")
            return self
        for name in PATHS:
            if name not in named and self._changes_over_time(name):
                advice = _OWN_LAGS if name == "mu" and self.horizon else ""
                raise MissingFuture(
                    f"{name} changes over time in this model, so pass {name}= for "
                    f"{self.added_steps(kept)}.{advice}"
                )
        paths = {}
        for name, value in given.paths.items():
            if self.horizon and np.shape(value)[-1:] == (added - self.horizon,) != (1,):
                raise MissingFuture(f"{name} covers the new returns, and not the future steps.")
            length = added if np.shape(value)[-1:] == (added,) else added + spare
            path = _given_path(name, value, self.draws, self.y, self.index[kept:], length)
            paths[name] = path[..., :added]

        def evaluate(numbers: Array) -> Inputs:
            values = self.evaluate(numbers)
            shape = (len(numbers), *self.y.shape[:-1])
            for name in PATHS:
                if name not in paths:
                    values[name] = values[name][..., :1]
                    continue
                later = paths[name] if len(paths[name]) == 1 else paths[name][numbers]
                past = np.broadcast_to(values[name][..., :kept], (*shape, kept))
                values[name] = np.concatenate([past, np.broadcast_to(later, (*shape, added))], -1)
            return values

        return replace(self, evaluate=evaluate)
