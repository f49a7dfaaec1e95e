"""Labelling results with a fit's series, dates and draws."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _compat
from .._types import Array
from ..data.containers import label
from ..model.spec import SEASON
from .fitted import Fitted, Labelled
from .names import NEXT_STEP, SAMPLE_DIMS, SERIES


def as_dataset(
    fitted: Fitted,
    variables: dict[str, Array],
    per_draw: bool = False,
    last: pd.Index | None = None,
) -> xr.Dataset:
    """Label arrays over (draws, series, time); a named index `last` stands in for time."""
    template = fitted.y[..., fitted.start :]
    if last is not None:
        template = fitted.y.isel({fitted.time: 0}, drop=True).expand_dims({last.name: last}, -1)
    dims = [*template.dims]
    shape = [*template.shape]
    coords = dict(template.coords)
    if per_draw:
        dims = [*SAMPLE_DIMS, *dims]
        shape = [*fitted.sample_shape, *shape]
        coords.update(fitted.sample_coords)
    arrays = {name: (dims, values.reshape(shape)) for name, values in variables.items()}
    return xr.Dataset(arrays, coords, dict(fitted.attrs))


def with_season(fitted: Fitted, result: xr.Dataset) -> xr.Dataset:
    """Add any seasonal pattern to a result over time, or over the horizon."""
    if (factors := fitted.seasonal_factors) is None:
        return result
    if "horizon" in result.dims:
        pattern = as_dataset(
            fitted, {SEASON: factors[:, fitted.steps :]}, last=result.get_index("horizon")
        )
    else:
        pattern = as_dataset(fitted, {SEASON: factors[:, fitted.start : fitted.steps]})
    return result.assign(pattern.data_vars)


def over_horizon(fitted: Fitted, variables: dict[str, Array], per_draw: bool = False) -> xr.Dataset:
    """Label results over the steps ahead, with their dates where those are known."""
    steps = pd.Index(np.arange(1, fitted.horizon + 1), name="horizon")
    result = as_dataset(fitted, variables, per_draw, steps)
    result = with_season(fitted, result)
    dates = fitted.timeline.shown_dates(matter=fitted.seasonal_factors is not None)
    return result if dates is None else result.assign_coords(date=("horizon", dates.to_numpy()))


def with_next_step(fitted: Fitted, result: Labelled) -> Labelled:
    """Name the date at which a forecast begins, if there are dates."""
    date = fitted.timeline.next_date
    return result if date is None else result.assign_attrs({NEXT_STEP: label(date)})


def labelled_as_specific(fitted: Fitted, result: xr.Dataset) -> xr.Dataset:
    """Say in each variable's ``long_name`` that it is about specific returns, if it is."""
    if fitted.factors:
        for name, variable in result.data_vars.items():
            variable.attrs["long_name"] = f"{name} of the specific return, given the factors"
    return result


def about(fitted: Fitted, series: int, text: str) -> str:
    """Put a series' name before a message, if there are several."""
    if fitted.y.ndim == 1 or len(fitted.y) == 1:
        return text
    return f"{fitted.y[fitted.y.dims[0]].to_numpy()[series]}: {text}"


def named_series(fitted: Fitted, marked: Array) -> str:
    """Name the first few marked series for a message, as in " of A, B"; a single one needs none."""
    if fitted.y.ndim != 2:
        return ""
    names = [str(x) for x in fitted.y[fitted.y.dims[0]].to_numpy()[marked]]
    return f" of {', '.join(names[:5])}" + f" and {len(names) - 5} more" * (len(names) > 5)


def added_to(group: xr.Dataset | None, result: xr.Dataset, owner: str) -> xr.Dataset:
    """Return a group with a result's variables in place of any of the same names.

    Where the others have other labels along a dimension, the result's gets its `owner` as a prefix.
    """
    if group is None:
        return result
    kept = group[[name for name in group.data_vars if name not in result]]
    if not kept.data_vars:
        return result
    clashing = set()
    for name in {*result.dims, *result.coords} & {*kept.dims, *kept.coords}:
        if not kept[name].variable.equals(result[name].variable):
            clashing |= {name, *result[name].dims}
    clashing |= {
        name for name, x in result.coords.items() if name in kept and clashing & set(x.dims)
    }
    result = result.rename({name: f"{owner}_{name}" for name in clashing})
    return kept.assign(result.data_vars)


def deliver(fitted: Fitted, result: xr.Dataset, idata: Any, group: str, extend: bool) -> xr.Dataset:
    """Return a result, after adding it to a group of `idata` if asked.

    With several equations, the group also gets it under names that begin with the variable's own,
    so that the next equation's result does not replace it.
    """
    if not extend:
        return result
    if _compat.get_group(idata, "posterior") is None:
        raise ValueError("extend_inferencedata needs a sampler's whole result as idata.")
    stored = result.copy()
    for name, variable in result.data_vars.items():
        if fitted.is_one_of_several and name != fitted.name:
            stored[f"{fitted.name}_{name}"] = variable
    _compat.set_group(idata, group, added_to(_compat.get_group(idata, group), stored, fitted.name))
    return result


def describe_ended(fitted: Fitted) -> str:
    """Name the series that stop before the others, if any, with their last dates."""
    names = np.atleast_1d(fitted.y.coords.get(SERIES, "The series"))
    return ", ".join(
        f"{name} ends on {label(fitted.index[span.stop - 1])}"
        for name, span in zip(names, fitted.spans, strict=False)
        if span.stop < fitted.steps
    )
