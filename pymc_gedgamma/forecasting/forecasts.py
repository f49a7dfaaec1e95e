"""Forecasts: simulated paths after the data, and the volatility that they imply."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer, within_limit
from .._memory import require_memory
from .._seeds import stream
from .._types import Array, ByName, Data, Posterior, PyMCModel, Seed
from .._warnings import warn
from ..data.timetable import regular_dates
from ..kernels.chunk import Chunk
from ..predictive.joint import JointPaths
from ..predictive.scenario import Scenario
from ..predictive.separate import continuations
from ..records.chunks import each_chunk
from ..records.fitted import Fitted
from ..records.labels import as_dataset, deliver, with_season
from ..records.new_data import NewData
from ..records.portfolio import PortfolioFit
from ..records.timeline import reopened, timeline_of
from ..records.whole import as_whole
from ..storage.loading import load
from ..updating.days import with_horizon, with_new_days
from .last_days import warn_of_last_days

_TERM_DRAWS = 600
_BATCH = 20_000  # Of a portfolio's paths.
LAGS_NOTE = (
    "The mean has lags, so volatility is that of the shocks alone. The series itself is more "
    "uncertain, and forecast_sd is its standard deviation."
)


def over_horizon(fitted: Fitted, variables: dict[str, Array], per_draw: bool = False) -> xr.Dataset:
    """Label results over the steps ahead, with their dates where those are known."""
    steps = pd.Index(np.arange(1, fitted.horizon + 1), name="horizon")
    result = as_dataset(fitted, variables, per_draw, steps)
    dates = fitted.dates
    result = with_season(fitted, result)
    if dates is None and fitted.seasonal_factors is not None:  # The pattern was read at these.
        dates = timeline_of(fitted)[fitted.steps :]
    if dates is None:
        dates = regular_dates(fitted.y.get_index(fitted.time), fitted.horizon)
    return result if dates is None else result.assign_coords(date=("horizon", dates.to_numpy()))


def _own_paths(
    fitted: Fitted, per_chain: int, seed_sequence: np.random.SeedSequence, cores: int | None
) -> Array:
    """Return returns and volatility over (2, path, series, horizon), chain by chain."""
    chains, draws = fitted.sample_shape
    rounds = -(-per_chain // draws)
    out = np.empty((2, fitted.count, rounds, len(fitted.rows), fitted.horizon))

    def fill(chunk: Chunk) -> None:
        paths = continuations(fitted, chunk, rounds, chunk.stream(seed_sequence))
        out[:, chunk.draws, :, chunk.series] = paths

    each_chunk(fitted, fill, cores)
    in_turn = out.reshape(2, chains, draws, *out.shape[2:]).swapaxes(2, 3)
    by_chain = in_turn.reshape(2, chains, -1, *out.shape[3:])[:, :, :per_chain]
    return by_chain.reshape(2, -1, *out.shape[3:])


def _joint_paths(paths: JointPaths, count: int, seed_sequence: np.random.SeedSequence) -> Array:
    """Do the same for a portfolio, in batches."""
    out = np.empty((2, count, len(paths.margins), paths.horizon))
    for number, first in enumerate(range(0, count, _BATCH)):
        batch = paths.draw(0, min(_BATCH, count - first), stream(seed_sequence, number), True)
        out[:, first : first + _BATCH] = batch.transpose(0, 3, 1, 2)
    return out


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
    fitted = with_horizon(with_new_days(fitted, new_data, cores, horizon), new_data, horizon)
    seed_sequence = fitted.seeds(random_seed)
    warn_of_last_days(fitted)
    scenario = Scenario.read(given, fitted)
    repeated = fitted
    if simulations is not None:
        each = -(-positive_integer("simulations", simulations) // fitted.sample_shape[0])
        within_limit("horizon times simulations", horizon * simulations)
        repeated = replace(fitted, sample_coords=fitted.sample_coords | {"draw": np.arange(each)})
    shape = (2, repeated.count, len(fitted.rows), horizon)
    require_memory(
        np.prod(shape, dtype=float),
        "The paths",
        "Shorten the horizon, or ask for fewer simulations.",
    )
    if isinstance(fitted, PortfolioFit):
        out = _joint_paths(JointPaths(fitted, cores).given(scenario), repeated.count, seed_sequence)
    else:
        out = _own_paths(fitted, repeated.sample_shape[1], seed_sequence, cores)
    result = over_horizon(repeated, {"returns": out[0], "volatility": out[1]}, per_draw=True)
    result = fitted.shown(as_whole(fitted, result, ["volatility"]))
    return deliver(fitted, result, idata, "predictions", extend_inferencedata)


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
    fitted = fitted.thinned(_TERM_DRAWS)
    horizon = fitted.horizon
    count = max(math.ceil(positive_integer("simulations", simulations) / fitted.count), 50)
    size = None
    if fitted.method.residual_moments is None:
        within_limit("horizon times simulations", horizon * simulations)
        require_memory(8.0 * count * fitted.count * horizon, "The paths", "Lower simulations.")
    elif horizon > 100:  # Each draw has a matrix over the steps.
        size = max(2_000_000 // horizon**2, 1)
        require_memory(20.0 * size * horizon**2, "The covariances", "Shorten the horizon.")
    out = np.empty((len(Variances._fields), fitted.count, len(fitted.rows), horizon))

    def fill(chunk: Chunk) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            out[:, chunk.draws, chunk.series] = _variances(fitted, chunk, count, seed_sequence)

    each_chunk(fitted, fill, cores, size)
    shock, value, total = np.sqrt(np.median(np.where(np.isnan(out), np.inf, out), axis=1))
    if np.isinf(total).any():
        warn(
            "The variance does not exist and is reported as inf. That happens when the gamma "
            "filter's distribution is very diffuse, and beyond one step when leverage meets "
            "Student-t errors or r < 1. Use value_at_risk, or quantiles of forecast."
        )
    share = np.isinf(out[0]).mean(axis=0)
    deviations = {"volatility": shock, "forecast_sd": value, "total_volatility": total}
    result = over_horizon(fitted, deviations | {"infinite_share": share})
    result = as_whole(fitted, result, list(deviations))
    return result.assign_attrs(note=LAGS_NOTE) if fitted.has_lags else result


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
    ruled by the odd draw with `phi` near 1, and need not exist.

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
    fitted = with_horizon(with_new_days(fitted, given, cores, horizon), given, horizon)
    seed_sequence = fitted.seeds(random_seed)
    warn_of_last_days(fitted)
    return fitted.shown(term_structure(reopened(fitted), simulations, seed_sequence, cores))
