"""Simulated returns: after the data, or in place of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import positive_integer, require_memory, seed_sequence, stream
from ..data.containers import as_index
from ..kernels.common import A0, Array, R
from .fitted import Case, Fitted, checked, deliver
from .inputs import load


def continuations(
    fitted: Fitted, case: Case, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return `count` paths of returns and of volatility over the horizon."""
    e, log_h = checked(fitted.kernels.future(*case.inputs, case.ahead, count, rng))
    mu, scale = case.mu[-fitted.horizon :], case.scale[-fitted.horizon :]
    returns = mu + scale * e
    # Beyond the first step `mu` is the constant, and the lagged return is a simulated one.
    for step in range(1, fitted.horizon if case.ar else 0):
        returns[:, step] += case.ar * (returns[:, step - 1] - mu[step])
    return returns, scale * case.error_sd * np.exp(log_h / case.theta[R])


def _future_dates(fitted: Fitted, dates: Any, covariates: Any) -> pd.Index | None:
    index = fitted.y.get_index(fitted.time)
    if dates is not None:
        if len(dates := as_index(dates)) != fitted.horizon:
            raise ValueError(f"dates has {len(dates)} entries, and horizon is {fitted.horizon}.")
        return dates
    if not isinstance(index, pd.DatetimeIndex):
        return None
    if isinstance(covariates, pd.Series | pd.DataFrame) and isinstance(
        known := as_index(covariates.index), pd.DatetimeIndex
    ):
        return known[known > index[-1]].sort_values()[: fitted.horizon]
    # A calendar with holidays has no frequency, and its next dates are not ours to guess.
    frequency = pd.infer_freq(index) if len(index) > 2 else None
    return (
        pd.date_range(index[-1], periods=fitted.horizon + 1, freq=frequency)[1:]
        if frequency
        else None
    )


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
        Labels for the steps. By default those of `covariates`, or of a regular calendar.
    extend_inferencedata : bool, default False
        Also add the result as the group ``predictions``.
    **inputs
        Future values: ``covariates`` if `fit` had any; in a model block, whichever of ``mu``,
        ``scale`` and ``drift`` change over time, as arrays over (..., horizon) or
        (chain, draw, ..., horizon). With `returns`, they cover those first.

    Returns
    -------
    xarray.Dataset
        ``returns`` and ``volatility`` over (chain, draw, ..., horizon), with the coordinate
        ``date`` where dates are known.
    """
    fitted = load(idata, model, var_name, returns, positive_integer("horizon", horizon), **inputs)
    dates, root = _future_dates(fitted, dates, inputs.get("covariates")), seed_sequence(random_seed)
    shape = (2, fitted.count, len(fitted.rows), horizon)
    require_memory(
        np.prod(shape, dtype=float), "The paths", "Shorten the horizon, or thin the draws."
    )
    out = np.empty(shape)

    def fill(number: int, cases: Iterator[Case]) -> None:
        rng = stream(root, number)
        for case in cases:
            out[:, case.draw, case.series] = np.concatenate(continuations(fitted, case, 1, rng))

    fitted.each(fill, cores)
    steps = pd.Index(np.arange(1, horizon + 1), name="horizon")
    result = fitted.dataset({"returns": out[0], "volatility": out[1]}, per_draw=True, last=steps)
    if dates is not None:
        result = result.assign_coords(date=("horizon", dates.to_numpy()))
    return deliver(result, idata, "predictions", extend_inferencedata)


def sample_posterior_predictive(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Draw a replica of the whole series for each posterior draw, for ArviZ's checks.

    Unlike ``pm.sample_posterior_predictive`` it needs no model for a result of `fit`.

    Parameters
    ----------
    idata, model, var_name, random_seed, cores
        As in `smooth`.
    extend_inferencedata : bool, default False
        Also set the group ``posterior_predictive``, where ArviZ looks.

    Returns
    -------
    xarray.Dataset
        Replicas over (chain, draw, ..., time). A start too diffuse to draw from, such as the
        paper's, gives way to the stationary one.
    """
    from scipy.signal import lfilter

    fitted, root = load(idata, model, var_name), seed_sequence(random_seed)
    shape = (fitted.count, *fitted.rows.shape)
    require_memory(np.prod(shape, dtype=float), "The replicas", "Thin the draws first.")
    out = np.empty(shape)

    def fill(number: int, cases: Iterator[Case]) -> None:
        rng = stream(root, number)
        for case in cases:
            theta = case.theta.copy()
            theta[A0] *= theta[A0] >= 0.1
            noise = case.scale * fitted.kernels.simulate(case.inputs[1], theta, rng)[0]
            # An autoregression follows the replica's own lags, around the first step's constant.
            replica = (
                case.mu[0] + lfilter([1], [1, -case.ar], noise) if case.ar else case.mu + noise
            )
            out[case.draw, case.series] = replica

    fitted.each(fill, cores)
    result = fitted.dataset({fitted.name: out}, per_draw=True)
    return deliver(result, idata, "posterior_predictive", extend_inferencedata)
