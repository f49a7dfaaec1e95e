"""The record of a model block, whose inputs come from the PyMC graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from .._types import PyMCModel
from ..data.containers import as_numbers
from ..kernels.common import Array
from ..kernels.methods import METHODS
from ..parameters import PATHS
from . import graphs
from .draws import Draws
from .fitted import Builder, Fitted, MissingFuture
from .graphs import Inputs, block_chunk
from .names import SAMPLE_DIMS
from .new_data import NewData


def _given_path(name: str, value: Any, draws: Draws, y: xr.DataArray, length: int) -> Array:
    """Return a path that the user passed, over (draws or 1, ..., length)."""
    per_draw = isinstance(value, xr.DataArray) and bool(set(SAMPLE_DIMS) & set(value.dims))
    if isinstance(value, xr.DataArray):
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
    sampled: Array | None = None  # The draws of an unobserved variable, whose mean is then y.

    @classmethod
    def from_model(
        cls, model: PyMCModel, var_name: str | None, draws: Draws, unobserved: bool = False
    ) -> BlockFit:
        """Build the record."""
        rv = graphs.find_variable(model, var_name, unobserved)
        sampled = draws[rv.name] if rv in model.free_RVs else None
        values = graphs.observed_array(model, rv) if sampled is None else sampled.mean(axis=0)
        y, measure, zone = graphs.labelled_values(model, rv, values)
        return cls(
            name=rv.name,
            method=METHODS[rv.owner.op.method],
            features=rv.owner.op.form.features,
            y=y,
            measure=measure,
            sample_coords=draws.coords,
            has_lags=rv.owner.op.form.lagged,
            zone=zone,
            attrs={k: x for k, x in draws.dataset.attrs.items() if k in ("series", "time_zone")},
            model=model,
            draws=draws,
            evaluate=graphs.input_evaluator(model, rv, draws, y.shape[-1]),
            sampled=sampled,
        )

    @property
    def _steps_per_draw(self) -> int:
        # The graph gives the inputs of all series at once.
        return (self.steps + self.horizon) * -(-len(self.rows) // 16)

    def _builders(self, numbers: Array) -> Iterator[Builder]:
        for series, inputs in enumerate(
            graphs.per_series(self.evaluate(numbers), self.y.shape[:-1])
        ):
            if self.sampled is not None:
                # All draws share y, so each one's distance from it goes into the location.
                paths = self.sampled[numbers].reshape(len(numbers), -1, self.steps)[:, series]
                offsets = np.pad(self.rows[series] - paths, ((0, 0), (0, self.horizon)))
                inputs["mu"] = inputs["mu"] + offsets
            yield partial(block_chunk, inputs, len(numbers))

    def _with_inputs(self, given: NewData, kept: int) -> Self:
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
        first_draw = self.evaluate(np.zeros(1, int))
        for name in PATHS:
            if name not in named and np.any(np.ptp(first_draw[name], axis=-1) != 0):
                raise MissingFuture(
                    f"{name} changes over time in this model, so pass {name}= for "
                    f"{self.added_steps(kept)}."
                )
        paths = {
            name: _given_path(name, given.paths[name], self.draws, self.y, added) for name in named
        }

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
