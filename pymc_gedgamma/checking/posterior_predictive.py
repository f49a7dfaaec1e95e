"""Simulated returns in place of the observed ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .. import _compat
from .._arguments import documented
from .._memory import require_memory
from .._types import Array, Posterior, PyMCModel, Seed
from ..filtering.pointwise import without_gaps
from ..kernels.chunk import Chunk, Points
from ..kernels.common import A0, plain
from ..kernels.exact.forward import GRID_FAILURE
from ..kernels.gamma.draws import LOG_MEASURE, MIN_START_SHAPE, RESIDUAL
from ..kernels.mixture import Mixtures
from ..kernels.own_steps import last_steps
from ..model.spec import MEASURE, VERSION_KEY
from ..records.chunks import each_chunk
from ..records.fitted import Fitted
from ..records.labels import as_dataset, deliver
from ..records.names import WHOLE_SERIES
from ..storage.loading import load


def _whole(fitted: Fitted, chunk: Chunk, rng: np.random.Generator) -> Array:
    """Return predictive draws over (the returns and any measure, draws, time)."""
    if chunk.stands_still:
        return np.where(
            chunk.closed, np.nan, _whole(fitted, chunk.own, rng)[..., last_steps(chunk)]
        )
    theta = chunk.theta.copy()
    theta[theta[:, A0] < MIN_START_SHAPE, A0] = 0.0
    drifts = chunk.ahead("drift", 0, chunk.steps)
    paths = np.array(
        [fitted.method.simulate(plain(x), row, rng) for x, row in zip(drifts, theta, strict=True)]
    )
    returns = chunk.to_returns(0, paths[:, None, RESIDUAL])[:, 0]
    if fitted.measure is None:
        return returns[None]
    return np.array([returns, chunk.scale * np.exp(paths[:, LOG_MEASURE])])


def _one_step(fitted: Fitted, chunk: Chunk, rng: np.random.Generator) -> Array:
    out = np.full((1, len(chunk), chunk.steps), np.nan)
    for points in fitted.method.predictions(chunk, 0):
        if points.days < chunk.steps:
            raise ValueError(GRID_FAILURE)
        # Each day's and draw's weights fill one unit of their running sum.
        running = np.cumsum(points.weight)
        cells = np.arange(round(running[-1]))
        picked = np.searchsorted(running, cells + rng.uniform(1e-6, 1 - 1e-6, len(cells)))
        points = Points(*(x[picked] for x in points))
        predictive = Mixtures.build(chunk, points, 0)
        u = rng.standard_gamma(predictive.k) / np.maximum(
            predictive.v * rng.standard_gamma(1 / predictive.v), 1e-100
        )
        side = predictive.kappa + np.where(2 * rng.random(len(u)) < 1 + predictive.kappa, 1.0, -1.0)
        out[0, points.draw, points.day] = (
            predictive.centre + side * predictive.unit * u**predictive.k
        )
    return out


def _drop_observed_gaps(idata: Any, fitted: Fitted) -> None:
    y = fitted.shown(fitted.y)
    whole = y.to_dataset(name=fitted.name)
    observed = _compat.get_group(idata, "observed_data") or xr.Dataset()
    others = observed.drop_vars([fitted.name, *whole.coords, "observation"], errors="ignore")
    if set(others.dims) & set(whole.dims):
        raise ValueError(
            "Other observed variables share these gaps; use extend_inferencedata=False."
        )
    _compat.set_group(idata, WHOLE_SERIES, whole)
    _compat.set_group(idata, "observed_data", others.merge(without_gaps(whole, y)))
    if VERSION_KEY in idata["posterior"].attrs:  # Version 1 would take the series to have no gaps.
        idata["posterior"].attrs[VERSION_KEY] = max(idata["posterior"].attrs[VERSION_KEY], 2)


@documented
def sample_posterior_predictive(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    one_step: bool = False,
    random_seed: Seed = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Draw a predictive draw of the whole series for each posterior draw, for ArviZ's checks.

    Unlike ``pm.sample_posterior_predictive`` it needs no model for a result of `fit`.

    Parameters
    ----------
    one_step : bool, default False
        Draw each return given the observed ones before it, as ``az.loo_pit`` needs. Gaps are then
        left out, as in `compute_log_likelihood`.
    extend_inferencedata : bool, default False
        Also set the group ``posterior_predictive``, where ArviZ looks. With `one_step` and gaps,
        ``observed_data`` loses its gaps to match, and the whole series moves to ``fitted_data``.

    Returns
    -------
    xarray.Dataset
        Predictive draws over (chain, draw, ..., time), and whole ones of any measure as
        ``realized``. A start too diffuse to draw from, such as the paper's, gives way to the
        stationary one.

    See Also
    --------
    forecast : Draw future returns.
    pymc.sample_posterior_predictive : The same for a model of your own.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.sample_posterior_predictive(idata.sel(draw=slice(9)))["y"].shape
    (4, 10, 500)
    """
    fitted = load(idata, model, var_name)
    seed_sequence = fitted.seeds(random_seed)
    names = [fitted.name] if one_step or fitted.measure is None else [fitted.name, MEASURE]
    shape = (len(names), fitted.count, *fitted.shape)
    draw = _one_step if one_step else _whole
    require_memory(np.prod(shape, dtype=float), "The predictive draws", "Thin the draws first.")
    out = np.empty(shape)

    def fill(chunk: Chunk) -> None:
        out[:, chunk.draws, chunk.series] = draw(fitted, chunk, chunk.stream(seed_sequence))

    each_chunk(fitted, fill, cores)
    if fitted.factors:  # As in any regression, the draws are given the regressors.
        explained = fitted.rows - fitted.parts.rows
        out[0] += np.where(np.isnan(explained), fitted.factors.explained(fitted.rows), explained)
    result = fitted.shown(as_dataset(fitted, dict(zip(names, out, strict=True)), per_draw=True))
    result = without_gaps(result, fitted.shown(fitted.y)) if one_step else result
    deliver(fitted, result, idata, "posterior_predictive", extend_inferencedata)
    if one_step and extend_inferencedata and fitted.y.isnull().any():
        _drop_observed_gaps(idata, fitted)
    return result
