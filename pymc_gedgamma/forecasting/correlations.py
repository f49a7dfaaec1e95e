"""A portfolio's predicted correlations and covariances."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import require_memory, warn
from .._types import Data, Posterior, PyMCModel
from ..data.calendar import has_started
from ..kernels import copula
from ..kernels.chunk import Chunk
from ..kernels.common import Array
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.mixture import Mixtures
from ..portfolio.dependence import all_scores
from ..results.fitted import Fitted
from ..results.layout import OTHER, SERIES
from ..results.loading import load_extended

_DRAWS = 400


def _filter(fitted: Fitted, kept: int, cores: int | None) -> tuple[Array, Array]:
    """Return the correlations on the last steps and on the next, at the copula's posterior mean."""
    own = fitted.require_copula()
    theta = own.theta.mean(axis=0, keepdims=True)
    _, last, history = copula.run(all_scores(fitted, own.scores, cores), own.qbar, theta, kept)
    return copula.to_correlations(history), copula.to_correlations(last[0])


def _pairs(fitted: Fitted) -> dict[str, Any]:
    return dict.fromkeys((SERIES, OTHER), fitted.y[SERIES].to_numpy())


def _median_variances(fitted: Fitted, cores: int | None) -> Array:
    """Return each series' variance at the next step, as a median over the draws."""
    out = np.empty((len(fitted.rows), fitted.count))

    def fill(chunk: Chunk) -> None:
        variances = []
        for points in fitted.method.predictions(chunk, fitted.steps):
            if not len(points.day):
                raise ValueError(GRID_FAILURE)
            law = Mixtures.build(chunk, points, fitted.steps)
            variances.append(replace(law, day=points.draw - points.draw[0]).moments()[1])
        out[chunk.series, chunk.draws] = np.concatenate(variances)

    fitted.each(fill, cores)
    return np.median(out, axis=1)


@documented
def correlations(
    idata: Posterior,
    returns: Data | None = None,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Return each day's correlations as predicted the day before.

    They are the copula's, at the posterior mean of its parameters.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit_portfolio`.

    Returns
    -------
    xarray.Dataset
        ``correlation`` over (time, series, other_series), and over (time, series) whether each
        has ``started``. Before that, its correlations are only what the others imply.

    References
    ----------
    Engle, R. (2002). Dynamic conditional correlation. Journal of Business & Economic
    Statistics 20.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> idata = gg.fit_portfolio(returns, random_seed=1, cores=1)
    >>> gg.correlations(idata)["correlation"].shape
    (500, 2, 2)
    """
    fitted = load_extended(locals())
    size, days = fitted.shape
    require_memory(3.0 * days * size**2, "The correlations", "Pass the last days as returns=.")
    history, dates = _filter(fitted, days, cores)[0], fitted.y[fitted.time][fitted.start :]
    variable = ((fitted.time, SERIES, OTHER), history)
    coords = {fitted.time: dates.to_numpy(), **_pairs(fitted)}
    started = has_started(fitted.rows)[:, fitted.start :]
    variables = {"correlation": variable, "started": ((fitted.time, SERIES), started.T)}
    return xr.Dataset(variables, coords, fitted.attrs)


@documented
def covariance(
    idata: Posterior,
    returns: Data | None = None,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    dates: ArrayLike | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    cores: int | None = None,
) -> xr.DataArray:
    """Predict the covariance matrix of the next step's returns, as an optimiser needs it.

    It joins each series' variance, as in `forecast_volatility`, with the copula's correlations,
    which are a little further from zero than those of the returns themselves.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit_portfolio`.

    Returns
    -------
    xarray.DataArray
        Over (series, other_series), in the squared units of the returns.

    References
    ----------
    Engle, R. (2002). Dynamic conditional correlation. Journal of Business & Economic
    Statistics 20.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()[["DEM", "JPY"]])[-500:]
    >>> idata = gg.fit_portfolio(returns, random_seed=1, cores=1)
    >>> gg.covariance(idata).to_pandas().columns.tolist()
    ['DEM', 'JPY']
    """
    fitted = load_extended(locals(), 1)
    correlation = _filter(fitted, 0, cores)[1]
    deviations = np.sqrt(_median_variances(fitted.thinned(_DRAWS), cores))
    if len(names := fitted.y[SERIES].to_numpy()[np.isinf(deviations)]):
        warn(f"The variance of {names.tolist()} does not exist, and is reported as inf.")
    matrix = correlation * np.outer(deviations, deviations)
    return xr.DataArray(matrix, _pairs(fitted), (SERIES, OTHER), "covariance")
