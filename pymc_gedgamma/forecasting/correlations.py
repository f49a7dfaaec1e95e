"""A portfolio's predicted correlations and covariances."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._checks import require_memory, warn
from ..filtering.predictive import Mixtures
from ..kernels import copula
from ..kernels.common import Array
from ..kernels.exact.forward import GRID_FAILURE
from ..portfolio.joint import all_scores
from ..results.fitted import Chunk, Fitted
from ..results.layout import OTHER, SERIES
from ..results.loading import load

_DRAWS = 400


def _filter(fitted: Fitted, kept: int, cores: int | None) -> tuple[Array, Array]:
    """Return the correlations on the last steps and on the next, at the copula's posterior mean."""
    own = fitted.require_copula()
    theta = own.theta.mean(axis=0, keepdims=True)
    _, last, history = copula.run(all_scores(fitted, own.scores, cores), own.target, theta, kept)
    return copula.to_correlations(history), copula.to_correlations(last[0])


def _pairs(fitted: Fitted) -> dict[str, Any]:
    return dict.fromkeys((SERIES, OTHER), fitted.y[SERIES].to_numpy())


def _median_variances(fitted: Fitted, cores: int | None) -> Array:
    """Return each series' variance at the next step, as a median over the draws."""
    out = np.empty((len(fitted.rows), fitted.count))

    def fill(chunk: Chunk) -> None:
        variances = []
        for points in fitted.kernels.predictions(chunk.block, fitted.steps):
            if not len(points.day):
                raise ValueError(GRID_FAILURE)
            law = Mixtures.build(chunk, points, fitted.steps)
            variances.append(replace(law, day=points.draw - points.draw[0]).moments()[1])
        out[chunk.series, chunk.draws] = np.concatenate(variances)

    fitted.each(fill, cores)
    return np.median(out, axis=1)


def correlations(
    idata: Any, returns: Any = None, *, cores: int | None = None, **inputs: Any
) -> xr.Dataset:
    """Return each day's correlations as predicted the day before.

    They are the copula's, at the posterior mean of its parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit_portfolio`.
    returns, cores, **inputs
        As in `filter_states`.

    Returns
    -------
    xarray.Dataset
        ``correlation`` over (time, series, other_series), and over (time, series) whether each
        has ``started``. Before that, its correlations are only what the others imply.
    """
    fitted = load(idata, returns=returns, **inputs)
    size, days = fitted.shape
    require_memory(3.0 * days * size**2, "The correlations", "Pass the last days as returns=.")
    history, dates = _filter(fitted, days, cores)[0], fitted.y[fitted.time][fitted.start :]
    variable = ((fitted.time, SERIES, OTHER), history)
    coords = {fitted.time: dates.to_numpy(), **_pairs(fitted)}
    started = np.logical_or.accumulate(~np.isnan(fitted.rows), axis=1)[:, fitted.start :]
    variables = {"correlation": variable, "started": ((fitted.time, SERIES), started.T)}
    return xr.Dataset(variables, coords, fitted.attrs)


def covariance(
    idata: Any, returns: Any = None, *, cores: int | None = None, **inputs: Any
) -> xr.DataArray:
    """Predict the covariance matrix of the next step's returns, as an optimiser needs it.

    It joins each series' variance, as in `forecast_volatility`, with the copula's correlations,
    which are a little further from zero than those of the returns themselves.

    Parameters
    ----------
    idata, returns, cores
        As in `correlations`.
    **inputs
        As in `forecast`.

    Returns
    -------
    xarray.DataArray
        Over (series, other_series), in the squared units of the returns.
    """
    fitted = load(idata, returns=returns, horizon=1, **inputs)
    correlation = _filter(fitted, 0, cores)[1]
    deviations = np.sqrt(_median_variances(fitted.thinned(_DRAWS), cores))
    if len(names := fitted.y[SERIES].to_numpy()[np.isinf(deviations)]):
        warn(f"The variance of {names.tolist()} does not exist, and is reported as inf.")
    matrix = correlation * np.outer(deviations, deviations)
    return xr.DataArray(matrix, _pairs(fitted), (SERIES, OTHER), "covariance")
