"""The one way from ``(idata, model)``, and any new or future data, to a `Fitted`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.containers import as_frame, as_numbers, as_series, as_table
from ..data.returns import align_covariates, refuse_prices
from ..inference.spec import Spec, drift_path, mean_path
from ..kernels.common import Array, pack
from ..parameters import PATHS
from .draws import SAMPLE_DIMS, Draws, find_model, stored_data
from .fitted import Fitted

Evaluate = Callable[[Array], dict[str, Array]]


def _new_returns(returns: Any, old: xr.DataArray) -> xr.DataArray:
    """Label new returns like the fitted ones; a table has a column per series."""
    *batch, time = map(str, old.dims)
    coords: dict[str, Any] = {dim: old[dim].to_numpy() for dim in batch}
    if batch and isinstance(returns, xr.DataArray) and set(returns.dims) == set(old.dims):
        returns = returns.sel({dim: coords[dim] for dim in batch if dim in returns.coords})
        returns = returns.sortby(time) if time in returns.coords else returns
        values, index = (
            as_numbers(returns.transpose(*old.dims), "returns"),
            returns[time].to_numpy(),
        )
    elif batch and hasattr(returns, "columns"):
        frame = as_frame(returns, "returns")
        if len(batch) > 1 or not set(labels := coords[batch[0]].tolist()) <= set(frame.columns):
            raise ValueError(f"returns needs a column for each label of {batch}, or use an array.")
        values, index = frame[labels].to_numpy().T, frame.index.to_numpy()
    elif batch:
        values = as_numbers(returns, "returns")
        index = np.arange(values.shape[-1])
    else:
        series = as_series(returns)
        values, index = series.to_numpy(), series.index.to_numpy()
    if values.shape[:-1] != old.shape[:-1] or np.isinf(values).any():
        raise ValueError(f"returns must be finite, with shape {old.shape[:-1]} before time.")
    for row in values.reshape(-1, len(index)):
        refuse_prices(row[~np.isnan(row)])
    return xr.DataArray(values, coords | {time: index}, old.dims)


def _steps_needed(new: bool, horizon: int) -> str:
    return " and ".join(["the new returns"] * new + [f"{horizon} future steps"] * (horizon > 0))


def _covariates(
    spec: Spec, given: Any, stored: Array | None, index: pd.Index, horizon: int
) -> Array:
    """Return covariates for the data, which are `stored` unless new, and then the horizon."""
    names = list(spec.centres)
    if given is not None and (not names or (stored is not None and not horizon)):
        raise ValueError("covariates has no use here: the fit has none, or it holds them already.")
    if not names:
        return np.empty((len(index) + horizon, 0))
    if stored is not None and not horizon:
        return stored
    if given is None:
        what = _steps_needed(stored is None, horizon)
        raise ValueError(f"Pass covariates with the columns {names} for {what}.")
    table = as_table(given, "covariates")
    labelled = hasattr(given, "columns") or getattr(given, "name", None) is not None
    dated = isinstance(table.index, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex)
    cut = len(index) if stored is None else 0
    past, future = table.iloc[:cut], table.iloc[cut:]
    if dated:
        past, future = table[table.index <= index[-1]], table[table.index > index[-1]][:horizon]
    if len(future) != horizon:
        raise ValueError(
            f"covariates has {len(future)} rows after the last return, where {horizon} are needed."
        )

    def aligned(part: pd.DataFrame, dates: pd.Index) -> Array:
        if not labelled and part.shape[1] == len(names):
            part = part.set_axis(names, axis=1)
        return align_covariates(part, dates, names).to_numpy()

    history = aligned(past, index) if stored is None else stored
    return np.r_[history, aligned(future, future.index)] if horizon else history


def from_spec(spec: Spec, values: dict[str, Array], y: Array, covariates: Array) -> Evaluate:
    """Evaluate the inputs of `fit`'s model; `covariates` has a row for each step needed."""
    y, centred = np.r_[y, np.full(len(covariates) - len(y), np.nan)], spec.centred(covariates)

    def evaluate(numbers: Array) -> dict[str, Array]:
        own = {name: value[numbers] for name, value in values.items()}
        paths = mean_path(own, y), np.ones(1), drift_path(own, centred)
        return {
            "theta": pack(own | spec.start),
            "ar": own.get("ar", np.zeros(1)),
            **dict(zip(PATHS, map(np.atleast_2d, paths), strict=True)),
        }

    return evaluate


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


def _with_paths(
    base: Evaluate, given: dict[str, Any], draws: Draws, y: xr.DataArray, new: bool, horizon: int
) -> Evaluate:
    """Carry a model's mu, scale and drift over to new returns or into the future."""
    length, sample = horizon + (y.shape[-1] if new else 0), base(np.zeros(1, int))
    what = _steps_needed(new, horizon)
    if given and not length:
        raise ValueError(f"{next(iter(given))} is for new returns; the model gives the fitted one.")
    for name in PATHS:
        if length and name not in given and np.any(np.ptp(sample[name], axis=-1) != 0):
            raise ValueError(f"{name} changes over time in this model, so pass {name}= for {what}.")
    paths = {name: _given_path(name, value, draws, y, length) for name, value in given.items()}

    def evaluate(numbers: Array) -> dict[str, Array]:
        values = base(numbers)
        for name in PATHS if length else ():
            if name not in paths:
                values[name] = values[name][..., :1]
                continue
            path = paths[name] if len(paths[name]) == 1 else paths[name][numbers]
            if not new:
                shape = (len(numbers), *y.shape[:-1])
                parts = (values[name], y.shape[-1]), (path, horizon)
                path = np.concatenate([np.broadcast_to(x, (*shape, n)) for x, n in parts], axis=-1)
            values[name] = path
        return values

    return evaluate


def load(
    idata: Any,
    model: Any = None,
    var_name: str | None = None,
    returns: Any = None,
    horizon: int = 0,
    covariates: Any = None,
    **paths: Any,
) -> Fitted:
    """Return the fitted series, or new `returns` under its draws, with `horizon` more steps."""
    for name in set(paths) - set(PATHS):
        raise TypeError(f"Unknown argument {name!r}.")
    draws = Draws.read(idata)
    model, paths = find_model(draws, model), {k: x for k, x in paths.items() if x is not None}
    if isinstance(model, Spec):
        y, stored = stored_data(idata, model)
        if paths or var_name not in (None, y.name):
            name = next(iter(paths), "var_name")
            raise ValueError(
                f"{name} is for model blocks; a result of fit takes covariates= alone."
            )
        name, method = str(y.name), model.method
        if returns is not None:
            y = _new_returns(returns, y)
            y = y.copy(data=model.observed(y.to_numpy()))
        kept = stored if returns is None else None
        x = _covariates(model, covariates, kept, y.get_index(y.dims[0]), horizon)
        values = {key: draws[key] for key in {"alpha", "sigma2", *model.priors}}
        evaluate = from_spec(model, values, y.to_numpy(), x)
    else:
        from . import graphs

        if covariates is not None:
            raise ValueError("covariates is for results of fit; with a model, pass drift= instead.")
        rv = graphs.find_variable(model, var_name)
        name, method, y = rv.name, rv.owner.op.method, graphs.observed_values(model, rv)
        y = y if returns is None else _new_returns(returns, y)
        evaluate = graphs.evaluator(model, graphs.distribution_inputs(rv), draws)
        evaluate = _with_paths(evaluate, paths, draws, y, returns is not None, horizon)
    attrs = {key: x for key, x in draws.dataset.attrs.items() if key in ("series", "time_zone")}
    return Fitted(name, method, y, draws.coords, evaluate, horizon, attrs=attrs)
