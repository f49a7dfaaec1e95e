"""Forecasts: simulated paths after the data, and the volatility that they imply."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer
from .._types import ByName, Data, Posterior, PyMCModel, Seed
from ..predictive.distribution import Predictive
from ..predictive.scenario import Scenario
from ..predictive.variances import term_structure
from ..records.labels import deliver, over_horizon
from ..records.new_data import NewData
from ..records.whole import as_whole
from ..storage.loading import load
from ..updating.future import Future
from .last_days import warn_of_last_days


@documented
def forecast(
    idata: Posterior,
    horizon: int = 1,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    simulations: int | None = None,
    given: ByName | None = None,
    returns: Data | None = None,
    dates: ArrayLike | None = None,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Simulate returns and volatility onwards from each draw's last state.

    Parameters
    ----------
    simulations : int, optional
        Number of paths, rounded up to the same for each chain. They go along ``draw``, and take
        the posterior draws in turn. By default there is one for each posterior draw.
    extend_inferencedata : bool, default False
        Also add the result as the group ``predictions``.

    Returns
    -------
    xarray.Dataset
        ``returns`` and ``volatility`` over (chain, draw, ..., horizon), with the coordinate
        ``date`` where dates are known. A portfolio's paths are joint, and each comes from the
        pooled posterior and not from the draw beside it. With factors, both are of the whole
        returns, and ``specific_volatility`` is added.

    See Also
    --------
    forecast_volatility : Forecast standard deviations.
    plot_forecast : Draw a fan chart.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.forecast(idata, horizon=10)["returns"].shape
    (4, 1000, 10)
    """
    horizon = positive_integer("horizon", horizon)
    new_data = NewData(
        returns=returns,
        dates=dates,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
        mu=mu,
        scale=scale,
        drift=drift,
    )
    fitted = load(idata, model, var_name, unobserved=True)
    fitted = Future.after(fitted, new_data, horizon, cores).of()
    seed_sequence = fitted.seeds(random_seed)
    warn_of_last_days(fitted)
    scenario = Scenario.read(given, fitted)
    repeated = fitted
    if simulations is not None:
        each = -(-positive_integer("simulations", simulations) // fitted.sample_shape[0])
        repeated = replace(fitted, sample_coords=fitted.sample_coords | {"draw": np.arange(each)})
    out = Predictive(fitted, cores, scenario).paths(repeated.sample_shape[1], seed_sequence)
    result = over_horizon(repeated, {"returns": out[0], "volatility": out[1]}, per_draw=True)
    result = fitted.shown(as_whole(fitted, result, ["volatility"]))
    return deliver(fitted, result, idata, "predictions", extend_inferencedata)


@documented
def forecast_volatility(
    idata: Posterior,
    horizon: int = 22,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    returns: Data | None = None,
    dates: ArrayLike | None = None,
    simulations: int = 300_000,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    random_seed: Seed = None,
    cores: int | None = None,
) -> xr.Dataset:
    """Forecast volatility, and the standard deviation of each future return and of their sum.

    Each is worked out under 600 posterior draws, and the median is reported. The mean would be
    dominated by rare draws with `phi` near 1, and need not exist.

    Parameters
    ----------
    simulations : int, default 300000
        Number of paths under the log-normal and the exact method, shared among the draws. The gamma
        filter has a closed form.

    Returns
    -------
    xarray.Dataset
        Over (..., horizon): ``volatility`` of that step's shock, ``forecast_sd`` of that step's
        return, which is larger if the mean has lags and otherwise the same, ``total_volatility``
        of the return summed up to it, and ``infinite_share``, the share of draws under which there
        is no variance. Where that is half or more, all three are inf and a warning says so. With
        factors they are of the whole returns, and names that start with ``specific_`` are added.

    See Also
    --------
    forecast : Draw whole paths.
    value_at_risk : Forecast losses.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> curve = gg.forecast_volatility(idata, horizon=5)
    >>> bool(curve["total_volatility"][4] > 2 * curve["volatility"][0])
    True
    """
    horizon = positive_integer("horizon", horizon)
    given = NewData(
        returns=returns,
        dates=dates,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
        mu=mu,
        scale=scale,
        drift=drift,
    )
    fitted = load(idata, model, var_name, unobserved=True)
    future = Future.after(fitted, given, horizon, cores)
    seed_sequence = fitted.seeds(random_seed)
    warn_of_last_days(future.of())
    terms = future.answer(lambda x: term_structure(x, simulations, seed_sequence, cores))
    return fitted.shown(terms)
