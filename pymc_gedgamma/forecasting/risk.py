"""Value at risk and expected shortfall."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import positive_integer, probabilities, require_memory, seed_sequence, warn
from ..filtering.paths import continuations, finite_moments
from ..filtering.predictive import next_mixtures
from ..kernels.common import Array
from ..portfolio.book import Book, book_risk, simulated_gains
from ..results.fitted import Chunk, Fitted
from ..results.layout import SERIES
from ..results.loading import load

_PATHS, _BOOK_STEPS = 200_000, 12_000_000


def check_simulations(simulations: Any, levels: Array) -> int:
    """Refuse too few paths to reach a level."""
    if positive_integer("simulations", simulations) * levels.min() < 20:
        needed = math.ceil(20 / levels.min())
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
        orders[chunk.series, chunk.draws] = finite_moments(fitted, chunk)[:, -1]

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
    weights: Any,
    log_units: str | None,
    levels: Array,
    simulations: int | None,
    random_seed: Any,
    cores: int | None,
) -> xr.Dataset:
    fitted.require_copula()
    book, size = Book.read(weights, fitted.y[SERIES].to_numpy(), log_units), len(fitted.rows)
    if simulations is None:
        affordable = min(_BOOK_STEPS // (size * fitted.horizon), _PATHS)
        simulations = max(affordable, _PATHS // 10, math.ceil(20 / levels.min()))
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
        result = _of_book(fitted, weights, log_units, levels, simulations, random_seed, cores)
    elif log_units is not None:
        raise ValueError("log_units goes with weights; pass both, or neither.")
    else:
        result = _of_each(fitted, levels, simulations, random_seed, cores)
    if np.isinf(result["expected_shortfall"]).any():
        warn(
            "Expected shortfall does not exist and is reported as inf: under some draws the loss "
            "has no mean. That happens when the gamma filter's law is very diffuse, and beyond one "
            "step when leverage meets Student-t errors or r < 1. Value at risk is unaffected."
        )
    return result.assign_coords(horizon=fitted.horizon)


def value_at_risk(
    idata: Any,
    level: Any = 0.01,
    horizon: int = 1,
    *,
    model: Any = None,
    var_name: str | None = None,
    weights: Any = None,
    log_units: str | None = None,
    returns: Any = None,
    dates: Any = None,
    simulations: int | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    **inputs: Any,
) -> xr.Dataset:
    """Compute value at risk and expected shortfall of the return summed over the horizon.

    Both belong to the predictive mixture over all posterior draws, so they include parameter
    uncertainty. One step ahead they are in closed form; beyond, they are simulated.

    Parameters
    ----------
    idata, model, var_name, returns, dates, random_seed, cores, **inputs
        As in `forecast`.
    level : float or sequence of float, default 0.01
        Probability of a worse loss, below 0.5.
    horizon : int, default 1
        Number of steps.
    weights : dict or Series, optional
        For a result of `fit_portfolio`: holdings by name, as shares or money, short if negative.
        The book's return is the weighted sum of its series' returns, and is always simulated.
    log_units : {"percent", "fraction"}, optional
        With `weights`, say that the series are log returns in these units. Each holding is then
        revalued exactly, and the figures are in the units of the weights.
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
    """
    levels = probabilities("level", level, below=0.5)
    horizon = positive_integer("horizon", horizon)
    fitted = load(idata, model, var_name, returns, horizon, dates, **inputs)
    result = risk_of(fitted, levels, simulations, random_seed, cores, weights, log_units)
    return result if np.ndim(level) else result.squeeze("level")
