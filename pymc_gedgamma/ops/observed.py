"""Checks on the data of a `GEDGammaSV`, whichever way they reach a model."""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc.data import MinibatchOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from .._warnings import warn
from ..data.containers import is_dated, is_out_of_order, names_time
from ..data.returns import MIN_OBSERVATIONS
from .batched import batched_function
from .scans import Tensor

NO_MINIBATCH = (
    "GEDGammaSV cannot take pm.Minibatch or total_size: a minibatch draws steps at random, and the "
    "likelihood needs all of them in order. Observe the whole series, whose cost is linear in its "
    "length."
)


def refuse_minibatch(tensors: Sequence[Tensor]) -> None:
    """Refuse data or inputs that come from ``pm.Minibatch``."""
    for tensor in ancestors(tensors):
        if tensor.owner is not None and isinstance(tensor.owner.op, MinibatchOp):
            raise ValueError(NO_MINIBATCH)


def check_values(values: np.ndarray, measured: bool) -> None:
    """Refuse observations that no series can have."""
    if values.ndim == 0 or values.size == 0 or np.isinf(values).any():
        raise ValueError(
            "observed must hold finite returns with time on the last axis; write NaN for a gap."
        )
    if measured and (values.shape[-2:-1] != (2,) or (values[..., 1, :] <= 0).any()):
        raise ValueError(
            "observed must have the shape (..., 2, time): the returns, then a positive realised "
            "volatility. Pass np.stack([returns, measure]), with NaN where either is missing."
        )


def check_axes(axes: Sequence[pd.Index]) -> None:
    """Refuse labelled axes unless time is the last of them, and runs forwards."""
    *leading, last = axes
    if isinstance(last, pd.MultiIndex):
        raise ValueError(
            "observed has a MultiIndex along time. Index one series by date alone, as with "
            "droplevel(), or put several in rows, as with unstack()."
        )

    def is_time(axis: pd.Index) -> bool:
        return is_dated(axis) or names_time(axis.name)

    if not is_time(last) and any(map(is_time, leading)):
        raise ValueError(
            "observed has its dates in rows, but time is the last axis. Pass one column, or "
            "frame.T for several series, and put the dimension of time last in dims."
        )
    if is_out_of_order(last):
        raise ValueError("observed is not in date order; sort it, and its coords, oldest first.")


def check_container(observed: object) -> None:
    """Check the labels of a pandas or xarray object."""
    if isinstance(observed, pd.Series | pd.DataFrame):
        check_axes(observed.axes)
    elif isinstance(observed, xr.DataArray) and observed.ndim:
        check_axes([observed.get_index(dim) for dim in observed.dims])


def _labelled_axes(model: Any, name: str | None) -> list[pd.Index]:
    axes = []
    for dim in model.named_vars_to_dims.get(name) or ():
        labels = pd.Index(list(model.coords.get(dim) or []))
        axes.append(labels if isinstance(labels, pd.MultiIndex) else labels.rename(dim))
    return axes


def observed_array(model: Any, rv: Tensor) -> np.ndarray:
    """Return an observed variable's present data."""
    return np.asarray(batched_function([], [model.rvs_to_values[rv]])()[0][0], float)


def check_in_model(model: Any, rv: Tensor) -> None:
    """Check a variable against its model's present data, dims and coords.

    ``pm.set_data`` and ``pm.observe`` can change those after the variable was made.
    """
    names = [rv.name]
    if rv in model.observed_RVs:
        data = model.rvs_to_values[rv]
        refuse_minibatch([data, *rv.owner.inputs])
        while data.name is None and data.owner and _keeps_axes(data):
            data = data.owner.inputs[0]
        names.append(data.name)
        check_values(observed_array(model, rv), rv.owner.op.form.measured)
    for name in names:
        if axes := _labelled_axes(model, name):
            check_axes(axes)


def _digest(tensors: Sequence[Tensor]) -> str:
    """Hash the present values of the ``pm.Data`` behind some tensors."""
    shared = [x for x in ancestors(tensors) if isinstance(x, TensorSharedVariable)]
    return sha256(b"".join(sorted(x.get_value(borrow=True).tobytes() for x in shared))).hexdigest()


def remember_data(model: Any, rv: Tensor) -> None:
    """Note on a new variable what its data are, so that a later ``pm.set_data`` can be noticed."""
    rv.tag.gedgamma_data = _digest([rv, model.rvs_to_values[rv]])


def data_were_changed(model: Any, rv: Tensor) -> bool:
    """Tell whether a variable's ``pm.Data`` differ from those with which it was made."""
    now = _digest([rv, model.rvs_to_values[rv]])
    return getattr(rv.tag, "gedgamma_data", now) != now


def _keeps_axes(tensor: Tensor) -> bool:
    """Tell whether a tensor is its one input in another type, as after a cast."""
    return type(tensor.owner.op).__name__ in ("Elemwise", "SpecifyShape", "ViewOp")


def warn_if_transposed(shape: tuple[int, ...]) -> None:
    """Warn of many very short series, which is how a table without labels looks in rows."""
    if len(shape) == 2 and shape[1] < MIN_OBSERVATIONS and shape[0] >= 5 * MIN_OBSERVATIONS:
        warn(
            f"observed is taken as {shape[0]} series of {shape[1]} steps, since time is the last "
            "axis. If its rows are dates, pass its transpose."
        )
