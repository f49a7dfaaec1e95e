"""Value at risk and expected shortfall."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer, probabilities, require_memory, seed_sequence, warn
from .._types import Data, Levels, LogUnits, Posterior, PyMCModel, Seed, Weights
from ..filtering.paths import continuations
from ..filtering.predictive import next_mixtures
from ..kernels.chunk import Chunk
from ..kernels.common import Array
from ..portfolio.book import Book, book_risk, simulated_gains
from ..results.fitted import Fitted
from ..results.layout import SERIES
from ..results.loading import load_extended

_PATHS, _BOOK_STEPS = 200_000, 12_000_000


def fewest_simulations(levels: Array) -> int:
    """Return the number of paths that puts twenty beyond every level."""
    return math.ceil(20 / levels.min())


def check_simulations(simulations: int, levels: Array) -> int:
    """Refuse too few paths to reach a level."""
    needed = fewest_simulations(levels)
    if positive_integer("simulations", simulations) < needed:
        raise ValueError(f"level={levels.min():g} needs simulations={needed} or more.")
    return int(simulations)


def tail_figures(totals: Array, levels: Array, has_mean: Any) -> Array:
    """Return value at risk and expected shortfall of simulated returns, a row per level."""
    losses = -totals.ravel()
    bounds = np.quantile(losses, 1 - levels)
    return np.array([(x, losses[losses >= x].mean() if has_mean else np.inf) for x in bounds])


def summed_paths(
    fitted: Fitted, simulations: int, root: np.random.SeedSequence, cores: int | None
) -> tuple[Array, Array]:
    """Return summed returns over (series, draws, paths), and how many moments each series has."""
    shape = (len(fitted.rows), fitted.count, -(-simulations // fitted.count))
    require_memory(np.prod(shape, dtype=float), "The simulations", "Lower simulations.")
    totals, orders = np.empty(shape), np.empty(shape[:2], int)

    def fill(chunk: Chunk) -> None:
        rng, own = chunk.stream(root), totals[chunk.series, chunk.draws]
        width = max(2_000_000 // (len(own) * fitted.horizon), 1)
        for first in range(0, shape[2], width):
            part = own[:, first : first + width]
            part[:] = continuations(fitted, chunk, part.shape[1], rng)[0].sum(axis=2)
        orders[chunk.series, chunk.draws] = fitted.method.finite_moments(chunk)[:, -1]

    fitted.each(fill, cores)
    return totals, orders.min(axis=1)


def _of_each(
    fitted: Fitted, levels: Array, simulations: int | None, random_seed: Any, cores: int | None
) -> xr.Dataset:
    if fitted.horizon > 1:
        count = check_simulations(_PATHS if simulations is None else simulations, levels)
        totals, orders = summed_paths(fitted, count, seed_sequence(random_seed), cores)
        out = np.array(
            [tail_figures(x, levels, n > 0) for x, n in zip(totals, orders, strict=True)]
        )
    else:
        out = np.array([[x.risk(level) for level in levels] for x in next_mixtures(fitted, cores)])[
            ..., 0
        ]
    variables = {"value_at_risk": out[..., 0], "expected_shortfall": out[..., 1]}
    return fitted.dataset(variables, last=pd.Index(levels, name="level"))


def _of_book(
    fitted: Fitted,
    book: Book,
    levels: Array,
    simulations: int | None,
    random_seed: Any,
    cores: int | None,
) -> xr.Dataset:
    size = len(fitted.rows)
    if simulations is None:
        affordable = min(_BOOK_STEPS // (size * fitted.horizon), _PATHS)
        simulations = max(affordable, _PATHS // 10, fewest_simulations(levels))
    count = check_simulations(simulations, levels)
    require_memory(2.0 * count * size, "The simulations", "Lower simulations.")
    gains, moments = simulated_gains(fitted, book, count, seed_sequence(random_seed), cores)
    return book_risk(fitted, gains, levels, moments > 0)


def risk_of(
    fitted: Fitted,
    levels: Array,
    simulations: int | None,
    random_seed: Any,
    cores: int | None,
    weights: Any,
    log_units: str | None,
) -> xr.Dataset:
    """Do the work of `value_at_risk`."""
    if weights is not None:
        fitted.require_copula()
    if book := Book.read(weights, fitted.y.coords.get(SERIES), log_units):
        result = _of_book(fitted, book, levels, simulations, random_seed, cores)
    else:
        result = _of_each(fitted, levels, simulations, random_seed, cores)
    if np.isinf(result["expected_shortfall"]).any():
        warn(
            "Expected shortfall does not exist and is reported as inf: under some draws the loss "
            "has no mean. That happens when the gamma filter's law is very diffuse, and beyond one "
            "step when leverage meets Student-t errors or r < 1. Value at risk is unaffected."
        )
    return result.assign_coords(horizon=fitted.horizon)


@documented
def value_at_risk(
    idata: Posterior,
    level: Levels = 0.01,
    horizon: int = 1,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    weights: Weights | None = None,
    log_units: LogUnits | None = None,
    returns: Data | None = None,
    dates: ArrayLike | None = None,
    simulations: int | None = None,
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
    """Compute value at risk and expected shortfall of the return summed over the horizon.

    Both belong to the predictive mixture over all posterior draws, so they include parameter
    uncertainty. One step ahead they are in closed form; beyond, they are simulated.

    Parameters
    ----------
    simulations : int, optional
        Number of paths. By default 200,000, or down to 20,000 for a large book.

    Returns
    -------
    xarray.Dataset
        ``value_at_risk`` and ``expected_shortfall`` as positive losses in the units of the
        returns, over the series and, for several levels, ``level``. Where the loss has no mean,
        the shortfall is inf and a warning says so. With `weights` they are the book's, with the
        Monte Carlo errors ``value_at_risk_error`` and ``expected_shortfall_error``, and each
        series' ``contribution``; these sum to the shortfall.

    References
    ----------
    Acerbi, C. and Tasche, D. (2002). On the coherence of expected shortfall. Journal of Banking &
    Finance 26.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> returns = gg.log_returns(gg.load_exchange_rates()["DEM"])[-500:]
    >>> idata = gg.fit(returns, random_seed=1)
    >>> risk = gg.value_at_risk(idata, level=0.025)
    >>> bool(0 < risk["value_at_risk"] < risk["expected_shortfall"])
    True
    """
    levels = probabilities("level", level, below=0.5)
    horizon = positive_integer("horizon", horizon)
    fitted = load_extended(locals(), horizon)
    result = risk_of(fitted, levels, simulations, random_seed, cores, weights, log_units)
    return result if np.ndim(level) else result.squeeze("level")
