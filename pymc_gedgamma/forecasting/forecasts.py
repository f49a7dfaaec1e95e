"""Forecasts: simulated paths after the data, and the volatility that they imply."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import positive_integer, require_memory, seed_sequence, warn
from ..data.alignment import regular_dates
from ..filtering.paths import continuations, finite_moments
from ..kernels.common import Array
from ..portfolio.joint import JointPaths
from ..results.fitted import Chunk, Fitted, deliver
from ..results.loading import load

_TERM_DRAWS = 600


def over_horizon(fitted: Fitted, variables: dict[str, Array], per_draw: bool = False) -> xr.Dataset:
    """Label results over the steps ahead, with their dates where those are known."""
    steps = pd.Index(np.arange(1, fitted.horizon + 1), name="horizon")
    result, dates = fitted.dataset(variables, per_draw, steps), fitted.dates
    if dates is None:
        dates = regular_dates(fitted.y.get_index(fitted.time), fitted.horizon)
    return result if dates is None else result.assign_coords(date=("horizon", dates.to_numpy()))


def forecast(
    idata: Any,
    horizon: int = 1,
    *,
    model: Any = None,
    var_name: str | None = None,
    returns: Any = None,
    dates: Any = None,
    random_seed: Any = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
    **inputs: Any,
) -> xr.Dataset:
    """Simulate returns and volatility onwards from each draw's last state.

    Parameters
    ----------
    idata, model, var_name, random_seed, cores
        As in `smooth`.
    horizon : int, default 1
        Number of steps ahead.
    returns : array_like, optional
        Forecast from the end of these returns instead; see `filter_states`.
    dates : sequence, optional
        Dates of the steps, which pick the rows of dated covariates. By default the returns'
        calendar is continued, if it is regular or the covariates show how.
    extend_inferencedata : bool, default False
        Also add the result as the group ``predictions``.
    **inputs
        Future values: each kind of covariates that `fit` had; in a model block, whichever of
        ``mu``, ``scale`` and ``drift`` change over time, as arrays over (..., horizon) or
        (chain, draw, ..., horizon). With `returns`, they cover those first, and so does
        ``realized``.

    Returns
    -------
    xarray.Dataset
        ``returns`` and ``volatility`` over (chain, draw, ..., horizon), with the coordinate
        ``date`` where dates are known. A portfolio's paths are joint.
    """
    horizon, root = positive_integer("horizon", horizon), seed_sequence(random_seed)
    fitted = load(idata, model, var_name, returns, horizon, dates, **inputs)
    shape = (2, fitted.count, len(fitted.rows), horizon)
    require_memory(
        np.prod(shape, dtype=float), "The paths", "Shorten the horizon, or thin the draws."
    )
    out = np.empty(shape)

    def fill(chunk: Chunk) -> None:
        paths = continuations(fitted, chunk, 1, chunk.stream(root))
        out[:, chunk.draws, chunk.series] = np.array(paths)[:, :, 0]

    if fitted.copula is None:
        fitted.each(fill, cores)
    else:
        out = JointPaths(fitted, cores).draw(1, root)[:, :, 0]
    result = over_horizon(fitted, {"returns": out[0], "volatility": out[1]}, per_draw=True)
    return deliver(result, idata, "predictions", extend_inferencedata)


def path_variances(returns: Array, volatility: Array) -> tuple[Array, Array]:
    """Return each draw's variance of a step's return, and of the sum up to it, from its paths."""
    # The squared volatility averages out the step's own error, which is most of the noise.
    steps = np.mean(volatility**2, axis=1)
    covariances = returns.cumsum(axis=2).var(axis=1) - returns.var(axis=1).cumsum(axis=1)
    return steps, np.maximum(steps.cumsum(axis=1) + covariances, steps)


def term_structure(
    fitted: Fitted, simulations: int, root: np.random.SeedSequence, cores: int | None
) -> xr.Dataset:
    """Do the work of `forecast_volatility`."""
    horizon = fitted.horizon
    count = max(math.ceil(positive_integer("simulations", simulations) / fitted.count), 50)
    require_memory(8.0 * count * fitted.count * horizon, "The paths", "Lower simulations.")
    out = np.empty((2, fitted.count, len(fitted.rows), horizon))

    def fill(chunk: Chunk) -> None:
        variances = path_variances(*continuations(fitted, chunk, count, chunk.stream(root)))
        exists = finite_moments(fitted, chunk) == 2
        out[:, chunk.draws, chunk.series] = np.where(exists, variances, np.inf)

    with np.errstate(over="ignore", invalid="ignore"):
        fitted.each(fill, cores)
    step, total = np.sqrt(np.median(np.where(np.isnan(out), np.inf, out), axis=1))
    if np.isinf(total).any():
        warn(
            "The variance does not exist and is reported as inf. That happens when the gamma "
            "filter's law is very diffuse, and beyond one step when leverage meets Student-t "
            "errors or r < 1. Use value_at_risk, or quantiles of forecast."
        )
    share = np.isinf(out[0]).mean(axis=0)
    return over_horizon(
        fitted, {"volatility": step, "total_volatility": total, "infinite_share": share}
    )


def forecast_volatility(
    idata: Any,
    horizon: int = 22,
    *,
    model: Any = None,
    var_name: str | None = None,
    returns: Any = None,
    dates: Any = None,
    simulations: int = 300_000,
    random_seed: Any = None,
    cores: int | None = None,
    **inputs: Any,
) -> xr.Dataset:
    """Forecast the standard deviation of each future return, and of their sum.

    Each is worked out under 600 posterior draws, and the median is reported. The mean would be
    ruled by the odd draw with `phi` near 1, and need not exist.

    Parameters
    ----------
    idata, model, var_name, returns, dates, random_seed, cores, **inputs
        As in `forecast`.
    horizon : int, default 22
        Number of steps ahead.
    simulations : int, default 300000
        Number of paths, shared among the draws.

    Returns
    -------
    xarray.Dataset
        Over (..., horizon): ``volatility`` of that step, ``total_volatility`` of the return summed
        up to it, and ``infinite_share``, the share of draws under which there is no variance.
        Where that is half or more, both volatilities are inf and a warning says so.
    """
    horizon, root = positive_integer("horizon", horizon), seed_sequence(random_seed)
    fitted = load(idata, model, var_name, returns, horizon, dates, **inputs).thinned(_TERM_DRAWS)
    return term_structure(fitted, simulations, root, cores)
