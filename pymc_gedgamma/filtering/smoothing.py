"""Smoothed volatility."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from .._arguments import documented
from .._checks import probabilities
from .._memory import require_memory
from .._types import Array, Posterior, PyMCModel, Seed
from ..kernels.chunk import Chunk, side_by_side
from ..kernels.gamma.smoother import PooledMoments, pool
from ..model.spec import SEASON
from ..records.chunks import average_chunks, each_chunk
from ..records.fitted import Fitted
from ..records.labels import as_dataset, deliver, with_season
from ..records.whole import as_whole
from ..storage.loading import load


def _parts(fitted: Fitted) -> tuple[str, ...]:
    """Return the prefix of each result: the total, and then any slow component by itself."""
    return ("", "slow_") if fitted.features.fast else ("",)


def _paths(fitted: Fitted, random_seed: Any, cores: int | None) -> xr.Dataset:
    parts = _parts(fitted)
    seed_sequence = fitted.seeds(random_seed)
    shape = (len(parts), fitted.count, *fitted.shape)
    cure = (
        "Use paths=False for means and intervals, or thinning: idata.sel(draw=slice(0, None, 10))."
    )
    require_memory(2 * np.prod(shape, dtype=float), "The paths", cure)
    log_precision = np.empty(shape)
    volatility = np.empty(shape)

    def fill(chunk: Chunk) -> None:
        log_h = fitted.method.paths(chunk, chunk.stream(seed_sequence))[: len(parts)]
        negative, sizes = (x[:, chunk.draws, chunk.series] for x in (log_precision, volatility))
        np.negative(log_h, out=negative)
        np.multiply(negative, -chunk.error.k[:, None], out=sizes)
        np.exp(sizes, out=sizes)
        sizes *= chunk.error.sd[:, None] * chunk.scale

    each_chunk(fitted, fill, cores)
    variables: dict[str, Array] = {}
    for i, part in enumerate(parts):
        variables |= {f"{part}log_precision": log_precision[i], f"{part}volatility": volatility[i]}
    return as_dataset(fitted, variables, per_draw=True)


def _sums(chunk: Chunk, moments: dict[str, Array], part: str) -> Array:
    part = part if f"{part}mean" in moments else ""
    count = len(chunk)
    names = (f"{part}mean", f"{part}variance", "third", "log_power")
    arrays = tuple(moments.get(name, np.empty((0, 0))) for name in names)
    log_unit = side_by_side(np.log(chunk.scale * chunk.error.sd[:, None]), count)
    return pool(arrays, side_by_side(chunk.error.k[:, None], count)[0], log_unit, count)


def _interval(raw: Array, z: float) -> tuple[Array, Array, Array]:
    """Return the mean and Cornish-Fisher bounds from three raw moments."""
    mean = raw[0]
    variance = np.maximum(raw[1] - raw[0] ** 2, 1e-300)
    sd = np.sqrt(variance)
    third = raw[2] - mean * (3 * variance + mean**2)
    shift = np.clip(third / variance, -sd, sd) * (z * z - 1) / 6
    return mean, mean - z * sd + shift, mean + z * sd + shift


def _summary(fitted: Fitted, prob: float, cores: int | None) -> xr.Dataset:
    """Pool each draw's smoothed moments, so that nothing is simulated or kept."""
    parts = _parts(fitted)
    z = float(ndtri(0.5 + prob / 2))
    variables: dict[str, Array] = {}

    def add(chunk: Chunk) -> dict[str, Array]:
        moments = fitted.method.smoothed(chunk)
        return {part: _sums(chunk, moments, part) for part in parts}

    for part, means in average_chunks(fitted, add, cores).items():
        pooled = PooledMoments.from_rows(means.swapaxes(0, 1))
        log_h, low, high = _interval(pooled.log_h, z)
        _, lower, upper = _interval(pooled.log_volatility, z)
        variables |= {
            f"{part}log_precision": -log_h,
            f"{part}log_precision_lower": -high,
            f"{part}log_precision_upper": -low,
            f"{part}volatility": pooled.volatility,
            f"{part}volatility_lower": np.exp(lower),
            f"{part}volatility_upper": np.exp(upper),
        }
    return as_dataset(fitted, variables).assign_attrs(prob=prob)


@documented
def smooth(
    idata: Posterior,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    paths: bool = True,
    prob: float = 0.95,
    random_seed: Seed = None,
    cores: int | None = None,
    extend_inferencedata: bool = False,
) -> xr.Dataset:
    """Estimate the volatility at every step from all the data.

    The log-normal method's bands keep their coverage when volatility is rough, where the gamma
    filter's are too narrow.

    In a model block, `var_name` may also name an unobserved `GEDGammaSV`, such as a trend's shocks.

    Parameters
    ----------
    paths : bool, default True
        Draw one joint path per posterior draw. If False, return means and intervals, in memory
        that does not grow with the draws.
    extend_inferencedata : bool, default False
        Also add paths to the posterior group, or a summary as the group ``smoothed``.

    Returns
    -------
    xarray.Dataset
        ``log_precision`` and ``volatility``, the conditional standard deviation in the units of
        the returns, over (chain, draw, ..., time). With ``paths=False`` their means over
        (..., time), and bounds whose names end in ``_lower`` and ``_upper``. With two
        components, names that start with ``slow_`` give the same without the fast one. Volatility
        holds any ``seasonal_factor``, which is given too. With factors, ``volatility`` is that of
        the whole return, and the names of all else start with ``specific_``.

    See Also
    --------
    filter_states : Estimate volatility from earlier data alone.
    plot_volatility : Draw the result.

    References
    ----------
    Santos, T. R. A Bayesian GED-Gamma stochastic volatility model for return data: a marginal
    likelihood approach.

    Carter, C. and Kohn, R. (1994). On Gibbs sampling for state space models. Biometrika 81.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> gg.smooth(idata, paths=False)["volatility"].shape
    (500,)
    """
    (prob,) = probabilities("prob", prob)
    fitted = load(idata, model, var_name, unobserved=True)
    result = _paths(fitted, random_seed, cores) if paths else _summary(fitted, float(prob), cores)
    result = result if paths and extend_inferencedata else with_season(fitted, result)
    deviations = [str(name) for name in result if str(name).startswith("volatility")]
    specific = [str(name) for name in result if name not in (*deviations, SEASON)]
    result = fitted.shown(as_whole(fitted, result, deviations, specific=specific))
    return deliver(
        fitted, result, idata, "posterior" if paths else "smoothed", extend_inferencedata
    )
