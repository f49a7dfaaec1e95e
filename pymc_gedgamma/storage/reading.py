"""The record of a fit, from the result that stores it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .. import _compat
from .._types import Posterior
from ..inference.target import Values
from ..model.spec import MEASURE, SPEC_KEY, TIME, VARIABLE, VERSION_KEY, Spec, read_specs
from ..records.builtin import BuiltinFit
from ..records.draws import Draws
from ..records.names import (
    DATA_GROUPS,
    OTHER,
    QBAR,
    SERIES,
    WHOLE_SERIES,
)
from .data_copy import read_copy
from .migration import as_debiased, fitted_names, with_measure_left_out
from .portfolios import by_label, read_portfolio


def _stored_values(draws: Draws, spec: Spec, y: xr.DataArray) -> list[Values]:
    """Return each series' draws of all that the kernels and the priors read."""
    names = {*spec.priors, *spec.options.lags, "alpha", "sigma2"}
    if spec.features.fast:
        names.add("sigma2_fast")
    if spec.features.in_mean:
        names.add("in_mean")
    if y.ndim == 1:
        return [{name: draws[name] for name in names}]
    present = [name for name in names if name in draws]
    ordered = Draws(by_label(draws.dataset[present], SERIES, y[SERIES]))
    whole = {name: ordered[name] for name in names}
    return [{name: x[:, i] for name, x in whole.items()} for i in range(len(y))]


def _with_numpy_dates(group: xr.Dataset) -> xr.Dataset:
    """Undo what xarray does when it reads dates before 1678."""
    index = group.indexes.get(TIME)
    if not isinstance(index, xr.CFTimeIndex):
        return group
    return group.assign_coords({TIME: np.array([x.isoformat() for x in index], "datetime64[us]")})


def _stored_parts(idata: Posterior, draws: Draws) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return a result's attributes and groups of data, from their copy if it has lost them."""
    attrs = draws.dataset.attrs
    groups = {}
    for name in (WHOLE_SERIES, *DATA_GROUPS):
        if (group := _compat.get_group(idata, name)) is not None:
            groups[name] = _with_numpy_dates(group)
    if SPEC_KEY not in attrs or "observed_data" not in groups:
        copied, data = read_copy(draws.dataset)
        attrs = copied | attrs
        groups |= data
    if WHOLE_SERIES in groups:
        groups["observed_data"] = groups.pop(WHOLE_SERIES)
    return attrs, groups


def read_stored(idata: Posterior, draws: Draws) -> BuiltinFit | None:
    """Return what a result carries, or None if it does not come from `fit`."""
    attrs, groups = _stored_parts(idata, draws)
    if SPEC_KEY not in attrs:
        return None
    specs = all_specs = read_specs(attrs)
    observed = groups.get("observed_data")
    constant = groups.get("constant_data", xr.Dataset())
    measured = specs[0].features.measured
    if observed is None or ((specs[0].centres or measured) and not constant):
        raise ValueError(
            "idata lacks its data groups. Pass the whole result of fit, thinned if you like by "
            "idata.sel(draw=slice(0, None, 10))."
        )
    y = observed[VARIABLE]
    portfolio = QBAR in constant
    if portfolio:
        if SERIES not in draws.dataset.coords:
            raise ValueError("idata has lost the name of its series; select without drop=True.")
        names = fitted_names(attrs, draws.dataset, constant)
        if len(names) != len(specs):
            raise ValueError(f"idata was cut along {OTHER!r}; select by series= alone.")
        chosen = draws.dataset[SERIES]
        if y.ndim > 1:
            y, constant = (by_label(x, SERIES, chosen) for x in (y, constant))
        specs = [specs[names.index(str(name))] for name in np.atleast_1d(chosen)]
    if attrs[VERSION_KEY] < 4:
        specs = with_measure_left_out(specs, str(attrs.get("warnings", "")), y)
    fitted = BuiltinFit.from_draws(
        specs,
        _stored_values(draws, specs[0], y),
        y,
        {role: constant[role].to_numpy() for role in specs[0].centres},
        constant[MEASURE].to_numpy() if measured else None,
        draws.coords,
    )
    labels: dict[str, Any] = {key: attrs[key] for key in ("series", "time_zone") if key in attrs}
    if portfolio and y.ndim == 1:
        labels["series"] = str(y[SERIES].item())
    fitted = replace(fitted, own_spans=portfolio, zone=attrs.get("time_zone"), attrs=labels)
    if draws.are_debiased and attrs[VERSION_KEY] < 6:  # Such a portfolio has no copula.
        return as_debiased(fitted)
    return read_portfolio(fitted, all_specs, draws, constant, attrs) if portfolio else fitted
