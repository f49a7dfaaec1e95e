"""Filtered volatility."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._memory import require_memory
from .._types import Array, Data, Posterior, PyMCModel
from .._warnings import warn
from ..kernels.chunk import Chunk
from ..kernels.common import IN_MEAN
from ..records.builtin import BuiltinFit
from ..records.chunks import map_chunks
from ..records.fitted import Fitted
from ..records.labels import as_dataset, deliver, with_season
from ..records.names import SPECIFIC
from ..records.new_data import NewData
from ..records.whole import as_whole
from ..storage.loading import load
from ..updating.days import with_new_days


def _error_mean(fitted: Fitted, chunk: Chunk) -> Array:
    """Return the mean of what multiplies the step's own volatility.

    In the latent process that includes `in_mean`, which the gamma filter puts on the prediction.
    """
    return chunk.error.mean + fitted.method.is_latent * chunk.theta[:, IN_MEAN]


def _ingredients(fitted: Fitted, chunk: Chunk) -> tuple[dict[str, Array], Array, Array]:
    """Return the filter's moments with `scale` applied, each draw's mean, and its skew shift."""
    moments = fitted.method.filtered(chunk, fitted.start)
    mu = chunk.since("mu", fitted.start)
    scale = chunk.since("predictive_scale", fitted.start)
    if fitted.features.in_mean and not fitted.method.is_latent:
        expected_size = np.exp(chunk.error.k * moments["predicted_mean"])
        mu = mu + scale * chunk.theta[:, IN_MEAN] * expected_size
    if (scale != 1).any():
        moments["power"] = moments["power"] * chunk.since("scale", fitted.start)
        moments["predicted_power"] = moments["predicted_power"] * scale
        moments["predicted_square"] = moments["predicted_square"] * scale**2
    power = moments["predicted_power"]
    shift = np.zeros((1, 1))
    if (mean := _error_mean(fitted, chunk)).any():
        shift = mean * np.where(np.isinf(power), 0.0, power)
    return moments, mu + np.zeros((1, len(chunk))), shift


def _per_draw(fitted: Fitted, cores: int | None) -> dict[str, Array]:
    shape = (fitted.count, *fitted.shape)
    out = dict[str, Array]()
    require_memory(7 * np.prod(shape, dtype=float), "The states", "Use per_draw=False, or thin.")

    def states(chunk: Chunk) -> tuple[slice, int, dict[str, Array]]:
        moments, mu, shift = _ingredients(fitted, chunk)
        mean = _error_mean(fitted, chunk)
        sd = chunk.error.sd
        values = {
            "log_precision": -moments["mean"],
            "volatility": sd * moments["power"],
            "predicted_log_precision": -moments["predicted_mean"],
            "predicted_volatility": sd * moments["predicted_power"],
            "predicted_mean": mu + shift,
            "predicted_variance": (sd**2 + mean**2) * moments["predicted_square"] - shift**2,
            "log_predictive": moments["logp"],
        }
        return chunk.draws, chunk.series, values

    for draws, series, values in map_chunks(fitted, states, cores):
        out = out or {name: np.empty(shape) for name in values}
        for name, value in values.items():
            out[name][draws, series] = value.T
    return out


def pooled_filter(fitted: Fitted, cores: int | None) -> dict[str, Array]:
    """Average the filter over the draws; densities and variances are those of the mixture."""
    density = np.full(fitted.shape, -np.inf)

    def add(chunk: Chunk) -> tuple[int, dict[str, Array], Array]:
        moments, mu, shift = _ingredients(fitted, chunk)
        mean = _error_mean(fitted, chunk)
        sd = chunk.error.sd
        ones = np.ones(len(sd))
        top = moments["logp"].max(axis=1)

        def total(name: str, weights: Array) -> Array:
            return np.einsum("td,d->t", moments[name], weights)

        square = total("predicted_square", sd**2 + mean**2) + (mu * (mu + 2 * shift)).sum(axis=1)
        sums = {
            "log_precision": -total("mean", ones),
            "volatility": total("power", sd),
            "predicted_log_precision": -total("predicted_mean", ones),
            "predicted_volatility": total("predicted_power", sd),
            "predicted_mean": (mu + shift).sum(axis=1),
            "predicted_variance": square,
        }
        moments["logp"] -= top[:, None]
        np.exp(moments["logp"], out=moments["logp"])
        return chunk.series, sums, top + np.log(total("logp", ones))

    out: dict[str, Array] = {}
    for series, sums, of_chunk in map_chunks(fitted, add, cores):
        out = out or {name: np.zeros(fitted.shape) for name in sums}
        for name, value in sums.items():
            out[name][series] += value / fitted.count
        density[series] = np.logaddexp(density[series], of_chunk)
    out["predicted_variance"] -= out["predicted_mean"] ** 2
    gaps = np.isnan(fitted.parts.rows[:, fitted.start :])
    return out | {"log_predictive": np.where(gaps, 0.0, density - np.log(fitted.count))}


def median_variances(fitted: BuiltinFit, cores: int | None) -> Array:
    """Return each step's predicted variance over (series, time), as the median over the draws."""
    rows = []
    for series in range(len(fitted.rows)):
        rows.append(np.median(_per_draw(fitted.one(series), cores)["predicted_variance"], axis=0))
    return np.concatenate(rows)


def _of_whole_returns(fitted: Fitted, states: xr.Dataset) -> xr.Dataset:
    """Turn the states of the parts of a portfolio with factors into those of its returns."""
    if not fitted.factors:
        return states
    means = states["predicted_mean"]
    states["predicted_mean"] = means + fitted.factors.explained(means.to_numpy())
    states["predicted_variance"] = np.sqrt(states["predicted_variance"])
    deviations = ("predicted_volatility", "volatility", "predicted_variance")
    specific = ("log_precision", "predicted_log_precision", "log_predictive")
    states = as_whole(fitted, states, deviations, specific=specific)
    for name in ("predicted_variance", f"{SPECIFIC}predicted_variance"):
        states[name] = states[name] ** 2
    return states


@documented
def filter_states(
    idata: Posterior,
    returns: Data | None = None,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    per_draw: bool = False,
    realized: Data | None = None,
    covariates: Data | None = None,
    scale_covariates: Data | None = None,
    mean_covariates: Data | None = None,
    mu: ArrayLike | None = None,
    scale: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Estimate the volatility at every step from the data up to it, and up to the step before.

    Parameters
    ----------
    per_draw : bool, default False
        Keep (chain, draw) instead of averaging over the posterior.
    extend_inferencedata : bool, default False
        Also add the result as the group ``filtered``.

    Returns
    -------
    xarray.Dataset
        The means ``log_precision`` and ``volatility`` after each observation, and
        ``predicted_log_precision`` and ``predicted_volatility`` before it. The return's own
        ``predicted_mean``, ``predicted_variance`` and ``log_predictive``, which is 0 at a gap.
        A moment that does not exist is inf. Under the gamma filter that is usual at the first
        step or two, when some draws have `phi` near 1; anywhere else it brings a warning.

    See Also
    --------
    smooth : Estimate volatility from all the data.
    forecast_volatility : Look several steps ahead.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns[:-20], random_seed=1)
    >>> gg.filter_states(idata, returns[-20:])["volatility"].shape
    (20,)
    """
    given = NewData(
        returns=returns,
        realized=realized,
        covariates=covariates,
        scale_covariates=scale_covariates,
        mean_covariates=mean_covariates,
        mu=mu,
        scale=scale,
        drift=drift,
    )
    fitted = with_new_days(load(idata, model, var_name), given, cores)
    out = _per_draw(fitted, cores) if per_draw else pooled_filter(fitted, cores)
    settled = np.cumsum(~np.isnan(fitted.rows), axis=1) > 10
    for row, span in zip(settled, fitted.spans, strict=True):
        row[span.stop :] = False
    settled = settled[:, fitted.start :]
    if np.isinf(out["predicted_variance"][..., settled]).any():
        warn(
            "The predicted variance does not exist at some steps and is reported as inf: the "
            "gamma filter's distribution is too diffuse there. It always exists with "
            'method="lognormal".'
        )
    result = _of_whole_returns(fitted, with_season(fitted, as_dataset(fitted, out, per_draw)))
    return deliver(fitted, fitted.shown(result), idata, "filtered", extend_inferencedata)
