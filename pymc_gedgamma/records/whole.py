"""Naming the results of a portfolio with factors, as about whole or about specific returns."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .._types import Array
from ..kernels.copula import to_correlations
from ..model.spec import SEASON
from .fitted import Fitted
from .names import SERIES, SPECIFIC
from .scales import predicted_scales

_CELLS = 20_000_000  # Of the correlation matrices that are held at a time.


def _with_factors(fitted: Fitted, first: int) -> Array:
    """Return each part's correlation with each factor, over (series, factor, time).

    The steps run from `first` to the one after the data.
    """
    joint = fitted.copula
    assert joint is not None
    width = max(_CELLS // len(joint.qbar) ** 2, 1)
    blocks = []
    for start in range(first, fitted.steps + 1, width):
        last = min(start + width - 1, fitted.steps)
        scales = predicted_scales(joint.until(last), last - start)
        blocks.append(to_correlations(scales)[..., fitted.factors.numbers])
    return np.concatenate(blocks).transpose(1, 2, 0)


def as_whole(
    fitted: Fitted,
    result: xr.Dataset,
    deviations: Sequence[str],
    *,
    specific: Sequence[str] = (),
    season: str = SEASON,
) -> xr.Dataset:
    """Make some standard deviations those of the whole returns, if the fit has factors.

    Their earlier values, and the variables in `specific`, get names that start with ``specific_``.
    A result over time takes each day's correlations, and any other those of the next step. The
    variable `season` is the seasonal factor of the first of the `deviations`.
    """
    if not fitted.factors:
        return result
    if fitted.time in result.dims:
        correlations = _with_factors(fitted, fitted.start)[..., :-1]
    else:
        correlations = _with_factors(fitted, fitted.steps)

    def whole(parts: xr.DataArray) -> xr.DataArray:
        is_flat = parts.dims[-1] == SERIES
        values = parts.to_numpy()[..., None] if is_flat else parts.to_numpy()
        values = fitted.factors.whole_deviations(values, correlations)
        return parts.copy(data=values[..., 0] if is_flat else values)

    wholes = {name: whole(result[name]) for name in deviations if name in result}
    if season in result:
        first = deviations[0]
        ratio = wholes[first] / whole(result[first] / result[season])
        others = [dim for dim in ratio.dims if dim not in result[season].dims]
        wholes[season] = ratio.fillna(result[season]).mean(others)
    renamed = {name: SPECIFIC + name for name in (*wholes, *specific) if name in result}
    return result.rename(renamed).assign(wholes)
