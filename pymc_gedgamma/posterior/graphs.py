"""Evaluating parts of a PyMC model's graph at posterior draws, without compiling."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from ..data.containers import as_index
from ..kernels.common import Array
from ..ops.random import GEDGammaSVRV
from ..parameters import PATHS
from .draws import Draws

UNCOMPILED = Mode("py", None)


def find_variable(model: Any, var_name: str | None) -> Any:
    """Return the observed GEDGammaSV variable."""
    found = {x.name: x for x in model.observed_RVs if isinstance(x.owner.op, GEDGammaSVRV)}
    if var_name in found or (var_name is None and len(found) == 1):
        return found[var_name or next(iter(found))]
    if not found:
        raise ValueError("The model has no observed GEDGammaSV variable; give it observed=.")
    raise ValueError(f"Set var_name to one of the observed GEDGammaSV variables, {list(found)}.")


def observed_values(model: Any, rv: Any) -> xr.DataArray:
    """Return the variable's present data, with the model's dims and coords."""
    values = np.asarray(model.rvs_to_values[rv].eval(mode=UNCOMPILED), float)
    given = model.named_vars_to_dims.get(rv.name) or [None] * values.ndim
    defaults = [*(f"{rv.name}_dim_{axis}" for axis in range(values.ndim - 1)), "time"]
    dims, coords = [dim or other for dim, other in zip(given, defaults, strict=True)], {}
    for dim, length in zip(dims, values.shape, strict=True):
        labels = list(model.coords.get(dim) or []) if dim in given else []
        coords[dim] = as_index(labels) if len(labels) == length else pd.RangeIndex(length)
    return xr.DataArray(values, coords, dims)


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
    inputs = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in sampled]
    data = {x: pt.as_tensor(model.rvs_to_values[x]) for x in used if x in model.observed_RVs}
    batched = vectorize_graph(
        list(outputs.values()), dict(zip(sampled, inputs, strict=True)) | data
    )
    batched = [
        x if x.ndim > y.ndim else x[None] for x, y in zip(batched, outputs.values(), strict=True)
    ]
    function = pytensor.function(inputs, batched, mode=UNCOMPILED, on_unused_input="ignore")
    return lambda numbers: dict(zip(outputs, function(*(x[numbers] for x in arrays)), strict=True))


def distribution_inputs(rv: Any) -> dict[str, Any]:
    """Return the variable's inputs by name."""
    return dict(zip(("theta", *PATHS), rv.owner.op.dist_params(rv.owner), strict=False))
