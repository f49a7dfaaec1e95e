"""A portfolio's predicted correlations and covariances."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer
from .._memory import require_memory
from .._seeds import as_seed_sequence
from .._types import Array, Data, Posterior, PyMCModel, Seed
from .._warnings import warn
from ..data.calendar import has_started
from ..kernels import copula
from ..predictive.covariances import covariance_ahead, covariance_history
from ..records.copula import Copula
from ..records.fitted import Fitted, Labelled
from ..records.labels import named_series, with_next_step
from ..records.names import OTHER, SERIES
from ..records.new_data import NewData
from ..records.portfolio import PortfolioFit, require_portfolio
from ..records.scales import log_factors, predicted_scales
from ..storage.loading import load
from ..updating.days import with_new_days
from ..updating.future import Future
from .last_days import doubts_about_shut, warn_of_last_days


def _pairs(fitted: Fitted) -> dict[str, Any]:
    return dict.fromkeys((SERIES, OTHER), fitted.y[SERIES].to_numpy())


def scale_factors(joint: Copula, fitted: Fitted) -> dict[str, tuple[str, np.ndarray]]:
    """Return the factors of any common volatility, as variables over a fit's time."""
    if joint.common is None:
        return {}
    market, specific = np.exp(log_factors(joint)[fitted.start : -1].T / 2)
    return {"market_scale": (fitted.time, market), "specific_scale": (fitted.time, specific)}


def _shown(fitted: Fitted, result: Labelled) -> Labelled:
    """Keep the series that the user selected, along both dimensions."""
    selected = fitted.shown(fitted.y[SERIES]).to_numpy()
    return fitted.shown(result.sel({OTHER: selected}))


def _checked_history(fitted: PortfolioFit, cores: int | None, finite: bool = False) -> Array:
    size, days = fitted.shape
    require_memory(5.0 * days * size**2, "The covariances", "Pass the last days as returns=.")
    history = covariance_history(fitted, cores, finite)
    if np.isinf(history).any():
        whose = named_series(fitted, np.isinf(history.diagonal(0, 1, 2)).any(axis=0))
        warn(
            f"The predicted variance{whose} does not exist on some days, so those covariances are "
            "inf: the gamma filter is too diffuse there. It always exists with "
            'method="lognormal".'
        )
    return history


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

    They are the copula's, at the posterior mean of its parameters. With factors they are those of
    the whole returns, as in the history of `covariance`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit_portfolio`.

    Returns
    -------
    xarray.Dataset
        ``correlation`` over (time, series, other_series), and over (time, series) whether each
        has ``started``. Before that, its correlations are only what the others imply. With common
        volatility, ``market_scale`` and ``specific_scale`` over time multiply the size of the
        market's move and of all other moves, and the correlations include them.

    See Also
    --------
    covariance : Forecast the covariance matrix.
    plot_correlations : Draw the result.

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
    given = NewData(
        returns=returns,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    fitted = with_new_days(require_portfolio(load(idata, model, var_name)), given, cores)
    size, days = fitted.shape
    require_memory(3.0 * days * size**2, "The correlations", "Pass the last days as returns=.")
    joint = fitted.copula
    if fitted.factors:
        history = copula.to_correlations(_checked_history(fitted, cores, finite=True))
    else:
        history = copula.to_correlations(predicted_scales(joint, days)[:-1])
    dates = fitted.y[fitted.time][fitted.start :]
    variable = ((fitted.time, SERIES, OTHER), history)
    coords = {fitted.time: dates.to_numpy(), **_pairs(fitted)}
    started = has_started(fitted.rows)[:, fitted.start :]
    variables: dict[str, Any] = {
        "correlation": variable,
        "started": ((fitted.time, SERIES), started.T),
    }
    variables |= scale_factors(joint, fitted)
    return _shown(fitted, xr.Dataset(variables, coords, fitted.attrs))


@documented
def covariance(
    idata: Posterior,
    returns: Data | None = None,
    *,
    horizon: int = 1,
    history: bool = False,
    simulations: int = 40_000,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    dates: ArrayLike | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
) -> xr.DataArray:
    """Predict the covariance matrix of the returns summed over a horizon, for an optimiser.

    It joins each series' variance, as in `forecast_volatility`, with the copula's correlations,
    which are a little further from zero than those of the returns themselves. Beyond one step
    they are the correlations of the normal scores of simulated sums. Any common volatility scales
    both the variances and the correlations.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `fit_portfolio`.
    history : bool, default False
        Return the one-step matrix of every day, as predicted the day before.
    simulations : int, default 40000
        Number of paths, for a `horizon` above 1.

    Returns
    -------
    xarray.DataArray
        Over (series, other_series), in the squared units of the returns. A history has time
        first. Before a series starts, its entries are only what the model and the others imply.

    See Also
    --------
    correlations : The correlations over time.
    value_at_risk : The risk of a portfolio.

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
    horizon = positive_integer("horizon", horizon)
    count = positive_integer("simulations", simulations)
    given = NewData(
        returns=returns,
        dates=dates,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
    )
    fitted = require_portfolio(load(idata, model, var_name))
    if history:
        if horizon > 1 or dates is not None:
            raise ValueError("history=True is for one step; leave out horizon and dates.")
        fitted = with_new_days(fitted, given, cores)
        coords = {fitted.time: fitted.index[fitted.start :].to_numpy()} | _pairs(fitted)
        matrices = _checked_history(fitted, cores)
        return _shown(fitted, xr.DataArray(matrices, coords, list(coords), "covariance"))
    fitted = require_portfolio(Future.after(fitted, given, horizon, cores).of())
    for message in doubts_about_shut(fitted):
        warn(message)
    warn_of_last_days(fitted)
    matrix = covariance_ahead(fitted, count, as_seed_sequence(random_seed), cores)
    result = xr.DataArray(matrix, _pairs(fitted), (SERIES, OTHER), "covariance")
    return _shown(fitted, with_next_step(fitted, result))
