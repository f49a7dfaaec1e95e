"""The variance of each future return and of their sums, for each series."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._checks import positive_integer
from .._types import Array
from .._warnings import warn
from ..kernels.chunk import Chunk
from ..records.chunks import each_chunk
from ..records.fitted import Fitted
from ..records.labels import named_series, over_horizon
from ..records.whole import as_whole
from .limits import require_room
from .separate import continuations

_DRAWS = 600
LAGS_NOTE = (
    "The mean has lags, so volatility is that of the shocks alone. The series itself is more "
    "uncertain, and forecast_sd is its standard deviation."
)


class Variances(NamedTuple):
    """Variances ahead, each over (draw, horizon)."""

    shock: Array
    value: Array  # Of the step's return, which with lags also holds earlier shocks.
    total: Array  # Of the returns summed up to the step.


def path_variances(
    returns: Array, volatility: Array, has_lags: bool = False, trade_chances: Array | float = 1.0
) -> Variances:
    """Estimate the variances from paths over (draw, path, horizon)."""
    # The squared volatility averages out the step's own error, which is most of the noise.
    shock = np.mean(volatility**2, axis=1)
    of_returns = returns.var(axis=1)
    value = of_returns / trade_chances if has_lags else shock
    covariances = returns.cumsum(axis=2).var(axis=1) - of_returns.cumsum(axis=1)
    total = (value * trade_chances).cumsum(axis=1) + covariances
    return Variances(shock, value, total if has_lags else np.maximum(total, shock))


def _variances(
    fitted: Fitted, chunk: Chunk, count: int, seed_sequence: np.random.SeedSequence
) -> Array:
    """Return each draw's `Variances`, stacked; they are infinite where they do not exist."""
    closed_form = fitted.method.residual_moments
    if closed_form is None:
        paths = continuations(fitted, chunk, count, chunk.stream(seed_sequence))
        variances = path_variances(
            *paths, chunk.lags is not None, chunk.trade_chances(fitted.horizon)
        )
    else:
        ((_, covariance),) = closed_form(chunk, range(chunk.steps, chunk.steps + 1), fitted.horizon)
        of_returns = chunk.return_covariance(chunk.steps, covariance)
        variances = Variances(
            shock=covariance.diagonal(0, 1, 2) * chunk.units(chunk.steps, fitted.horizon) ** 2,
            value=of_returns.diagonal(0, 1, 2),
            total=chunk.summed_variances(of_returns),
        )
    return np.where(fitted.method.finite_moments(chunk) == 2, variances, np.inf)


def term_structure(
    fitted: Fitted, simulations: int, seed_sequence: np.random.SeedSequence, cores: int | None
) -> xr.Dataset:
    """Do the work of `forecast_volatility`."""
    fitted = fitted.thinned(_DRAWS)
    horizon = fitted.horizon
    count = max(math.ceil(positive_integer("simulations", simulations) / fitted.count), 50)
    size = None
    if fitted.method.residual_moments is None:
        require_room(horizon * simulations, 8.0 * count * fitted.count * horizon)
    elif horizon > 100:  # Each draw has a matrix over the steps.
        size = max(2_000_000 // horizon**2, 1)
        require_room(0, 20.0 * size * horizon**2, "Shorten the horizon.")
    out = np.empty((len(Variances._fields), fitted.count, len(fitted.rows), horizon))

    def fill(chunk: Chunk) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            out[:, chunk.draws, chunk.series] = _variances(fitted, chunk, count, seed_sequence)

    each_chunk(fitted, fill, cores, size)
    shock, value, total = np.sqrt(np.median(np.where(np.isnan(out), np.inf, out), axis=1))
    if np.isinf(total).any():
        whose = named_series(fitted, np.isinf(total).any(axis=1))
        warn(
            f"The variance{whose} does not exist and is reported as inf. That happens when the "
            "gamma filter's distribution is very diffuse, and beyond one step when leverage meets "
            "Student-t errors or r < 1. Use value_at_risk, or quantiles of forecast."
        )
    share = np.isinf(out[0]).mean(axis=0)
    deviations = {"volatility": shock, "forecast_sd": value, "total_volatility": total}
    result = over_horizon(fitted, deviations | {"infinite_share": share})
    result = as_whole(fitted, result, list(deviations))
    return result.assign_attrs(note=LAGS_NOTE) if fitted.has_lags else result
