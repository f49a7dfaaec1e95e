"""Evaluating parts of a PyMC model's graph at posterior draws, without compiling."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from .._types import Array
from ..data.containers import as_index, time_zone
from ..kernels.chunk import Chunk
from ..kernels.methods import METHODS
from ..kernels.start import centred_on_start
from ..ops.batched import batched_function
from ..ops.observed import check_in_model
from ..ops.random import GEDGammaSVRV
from ..parameters import PATHS
from ..records.draws import Draws

Inputs = dict[str, Array]  # theta and the paths, with the draws or 1 on the first axis.


def observed_variables(model: Any) -> list[Any]:
    """Return the observed GEDGammaSV variables."""
    return [x for x in model.observed_RVs if isinstance(x.owner.op, GEDGammaSVRV)]


def series_variables(model: Any) -> list[Any]:
    """Return the GEDGammaSV variables, observed or not."""
    return [x for x in model.basic_RVs if isinstance(x.owner.op, GEDGammaSVRV)]


def biased_variables(model: Any) -> list[str]:
    """Return the names of the observed ones that use the gamma filter."""
    variables = observed_variables(model)
    return [rv.name for rv in variables if not METHODS[rv.owner.op.method].is_latent]


def without_initial_values(model: Any) -> Any:
    """Return a stand-in that PyMC can copy: it has no initial values, and is not nested."""
    stand_in = object.__new__(type(model))
    vars(stand_in).update(vars(model), _parent=None)
    stand_in.rvs_to_initial_values = dict.fromkeys(model.rvs_to_initial_values)
    return stand_in


def find_variable(model: Any, var_name: str | None, unobserved: bool = False) -> Any:
    """Return an observed GEDGammaSV variable or, if `unobserved` allows it, a sampled one."""
    found = {x.name: x for x in observed_variables(model)}
    sampled = {x.name: x for x in model.free_RVs if isinstance(x.owner.op, GEDGammaSVRV)}
    if unobserved and (var_name in sampled or not found):
        found |= {name: x for name, x in sampled.items() if not x.owner.op.form.measured}
    if var_name in found or (var_name is None and len(found) == 1):
        return found[var_name or next(iter(found))]
    if not found or var_name in sampled:
        named = f" named {var_name!r}" if var_name else ""
        message = f"The model has no observed GEDGammaSV variable{named}; give it observed=."
        if sampled:
            message += " An unobserved one serves smooth, the forecasts and their plots."
        raise ValueError(message)
    raise ValueError(f"Set var_name to one of the observed GEDGammaSV variables, {list(found)}.")


def check_data(model: Any) -> None:
    """Check the data, dims and coords of each GEDGammaSV variable as they are now."""
    for rv in series_variables(model):
        check_in_model(model, rv)


def matched_draws(model: Any, draws: Draws) -> Draws:
    """Check a model's data, and put some draws in the order of its dims and coords."""
    check_data(model)
    dataset = draws.dataset
    free = {rv.name for rv in model.free_RVs}
    for dim, labels in model.coords.items():
        if labels is None or dim not in dataset.indexes:
            continue
        places = _places(dataset.indexes[dim], pd.Index(list(labels)))
        if places is not None:
            dataset = dataset.isel({dim: places})
            continue
        affected = [name for name, values in dataset.data_vars.items() if dim in values.dims]
        if free.intersection(affected):
            raise ValueError(
                f"idata has the labels {dataset.indexes[dim][:5].tolist()} along {dim!r}, and the "
                f"model has {list(labels[:5])}. Pass the whole result, and select afterwards."
            )
        dataset = dataset.drop_dims(dim)  # These follow from the free variables.
    ordered = {}
    for name, values in dataset.data_vars.items():
        dims = model.named_vars_to_dims.get(name, ())
        if len(dims) > 1 and set(dims) <= set(values.dims):
            ordered[name] = values.transpose(..., *dims)
    return Draws(dataset.assign(ordered))


def _places(present: pd.Index, wanted: pd.Index) -> Array | slice | None:
    """Return where each of a model's labels lies among a result's, or None if some is absent."""
    have, want = (as_index(labels).astype(str) for labels in (present, wanted))
    if have.equals(want):
        return slice(None)
    if have.is_unique and want.isin(have).all():
        return have.get_indexer(want)
    # ArviZ numbers a dimension whose labels it was not given, and may drop the dates' zone.
    numbered = present.equals(pd.RangeIndex(len(wanted)))
    zoned = getattr(wanted, "tz", None) is not None and present.is_monotonic_increasing
    return slice(None) if numbered or (zoned and len(present) == len(wanted)) else None


def labelled_values(
    model: Any, rv: Any, values: Array
) -> tuple[xr.DataArray, Array | None, str | None]:
    """Return the returns with the model's dims and coords, any measure, and the dates' zone."""
    measure = zone = None
    given = list(model.named_vars_to_dims.get(rv.name) or [None] * values.ndim)
    if rv.owner.op.form.measured:
        values, measure = values[..., 0, :], values[..., 1, :]
        del given[-2]
    defaults = [*(f"{rv.name}_dim_{axis}" for axis in range(values.ndim - 1)), "time"]
    dims = [dim or other for dim, other in zip(given, defaults, strict=True)]
    coords = {}
    for dim, length in zip(dims, values.shape, strict=True):
        labels = pd.Index(list(model.coords.get(dim) or []) if dim in given else [])
        coords[dim] = as_index(labels) if len(labels) == length else pd.RangeIndex(length)
        zone = time_zone(pd.Series(0.0, labels)) if isinstance(labels, pd.DatetimeIndex) else None
    return xr.DataArray(values, coords, dims), measure, zone


def evaluator(
    model: Any, outputs: dict[str, Any], draws: Draws
) -> Callable[[Array], dict[str, Array]]:
    """Return a function from the numbers of draws to the outputs, each with a leading axis."""

    def lacks_input(tensor: Any) -> bool:
        above = ancestors([tensor], blockers=model.basic_RVs)
        return any(x in model.free_RVs and x.name not in draws for x in above)

    # A stored deterministic is stale after set_data, so it serves only if its inputs are absent.
    stored = [x for x in model.deterministics if x.name in draws and lacks_input(x)]
    leaves = [*model.basic_RVs, *stored]
    used = [x for x in ancestors(list(outputs.values()), blockers=leaves) if x in leaves]
    sampled = [x for x in used if x not in model.observed_RVs]
    arrays = [draws[x.name].astype(x.dtype, copy=False) for x in sampled]
    for tensor, array in zip(sampled, arrays, strict=True):
        if array.ndim != tensor.ndim + 1:
            raise ValueError(f"{tensor.name!r} has other dimensions in idata than in the model.")
    data = [x for x in used if x in model.observed_RVs]
    given = {x: pt.as_tensor(model.rvs_to_values[x]) for x in data}
    stand_ins = {x: x.type() for x in sampled}
    graph = list(outputs.values())
    if used:
        # PyTensor 2's graph_replace fails where one variable is an input of another.
        graph = clone_replace(graph, stand_ins | given)
    function = batched_function(list(stand_ins.values()), list(graph))
    return lambda numbers: dict(zip(outputs, function(*(x[numbers] for x in arrays)), strict=True))


def distribution_inputs(rv: Any) -> dict[str, Any]:
    """Return the variable's inputs by name."""
    names = ("theta", *PATHS, "lags") if rv.owner.op.form.lagged else ("theta", *PATHS)
    return dict(zip(names, rv.owner.op.dist_params(rv.owner), strict=False))


def check_lengths(rv: Any, inputs: dict[str, Array], steps: int) -> None:
    """Refuse paths that `set_data` has left out of step with the returns."""
    tensors = distribution_inputs(rv)
    for name in PATHS:
        length = inputs[name].shape[-1]
        # Only a length that is 1 by construction stands for every step.
        if length != steps and tensors[name].type.shape[-1] != 1:
            raise ValueError(
                f"{name} has {length} steps and the returns have {steps}. Keep the fitted history "
                f"in the model's data, and pass future values as {name}=, not through set_data."
            )


def input_evaluator(
    model: Any, rv: Any, draws: Draws, steps: int
) -> Callable[[Array], dict[str, Array]]:
    """Do as `evaluator` for the inputs of a `GEDGammaSV`, which are checked once."""
    evaluate = evaluator(model, distribution_inputs(rv), draws)
    check_lengths(rv, evaluate(np.zeros(1, int)), steps)
    return evaluate


def per_series(inputs: dict[str, Array], batch: tuple[int, ...]) -> Iterator[dict[str, Array]]:
    """Split inputs over (draws, ..., last axis) into those of each series."""
    full = {}
    for name, x in inputs.items():
        x = x.reshape(len(x), *[1] * (len(batch) + 2 - x.ndim), *x.shape[1:])
        full[name] = np.broadcast_to(x, (len(x), *batch, x.shape[-1]))
    for index in np.ndindex(*batch):
        yield {name: x[(slice(None), *index)] for name, x in full.items()}


def start_steps(rv: Any, steps: int) -> int:
    """Return how many of a series' steps may move its start through their drift."""
    return steps if rv.owner.op.form.follows_drift else 0


def block_chunk(
    inputs: Inputs, count: int, first_steps: int, y: Array, log_measure: Array
) -> Chunk:
    """Return one series of a block under `count` draws; `first_steps` are its `start_steps`."""
    theta = np.broadcast_to(inputs["theta"], (count, inputs["theta"].shape[1]))
    location, scale, drift = (inputs[name][:, : len(y)] for name in PATHS)
    if first_steps and drift.any():
        theta, drift = centred_on_start(theta, drift, first_steps)
    lags = inputs.get("lags")
    if lags is not None:
        lags = np.broadcast_to(lags, (count, lags.shape[1]))
    return Chunk(y, log_measure, theta, location, scale, drift, lags)
