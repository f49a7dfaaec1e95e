"""Value at risk and expected shortfall."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer, probabilities, within_limit
from .._memory import require_memory
from .._seeds import as_seed_sequence
from .._types import Array, Data, Levels, LogUnits, Posterior, PyMCModel, Seed, Weights
from .._warnings import warn
from ..filtering.paths import continuations
from ..filtering.predictive import next_mixtures
from ..kernels.chunk import Chunk
from ..portfolio.calibration import check_position, is_close_hedge
from ..portfolio.joint import JointPaths
from ..portfolio.position import Position, held_part, refuse_ended
from ..records.chunks import each_chunk, map_chunks
from ..records.fitted import Fitted
from ..records.labels import as_dataset
from ..records.names import SERIES
from ..records.new_data import NewData
from ..records.portfolio import require_portfolio
from ..records.timeline import reopened
from ..results.loading import extend, load
from .last_days import doubts_about_gaps, warn_of_last_days

_PATHS = 200_000
_PORTFOLIO_STEPS = 12_000_000  # Over all holdings and paths, by default.
_PORTFOLIO_DRAWS = 200  # Under which a portfolio's moments must exist.


def fewest_simulations(levels: Array) -> int:
    """Return the number of paths that puts twenty beyond every level."""
    return math.ceil(20 / levels.min())


def check_simulations(simulations: int, levels: Array, horizon: int) -> int:
    """Refuse too few paths to reach a level, and too many to finish."""
    needed = fewest_simulations(levels)
    if positive_integer("simulations", simulations) < needed:
        raise ValueError(f"level={levels.min():g} needs simulations={needed} or more.")
    within_limit("horizon times simulations", horizon * int(simulations))
    return int(simulations)


def tail_figures(totals: Array, levels: Array, has_mean: Any) -> Array:
    """Return value at risk and expected shortfall of simulated returns, a row per level."""
    losses = -totals.ravel()
    bounds = np.quantile(losses, 1 - levels)
    return np.array([(x, losses[losses >= x].mean() if has_mean else np.inf) for x in bounds])


def _fewest_moments(fitted: Fitted, cores: int | None) -> Array:
    """Count how many moments exist under all draws, over (series, horizon)."""
    moments = np.full((len(fitted.rows), fitted.horizon), 2)
    counts = map_chunks(
        fitted, lambda x: (x.series, fitted.method.finite_moments(x).min(axis=0)), cores
    )
    for series, count in counts:
        moments[series] = np.minimum(moments[series], count)
    return moments


def _summed_paths(
    fitted: Fitted,
    horizons: Sequence[int],
    count: int,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
) -> Array:
    """Return summed returns over (horizon, series, draws, paths)."""
    paths = -(-count // fitted.count)
    shape = (len(horizons), len(fitted.rows), fitted.count, paths)
    require_memory(np.prod(shape, dtype=float), "The simulations", "Lower simulations.")
    totals = np.empty(shape)

    def fill(chunk: Chunk) -> None:
        rng = chunk.stream(seed_sequence)
        width = max(2_000_000 // (len(chunk) * fitted.horizon), 1)
        for first in range(0, paths, width):
            returns = continuations(fitted, chunk, min(width, paths - first), rng)[0]
            sums = [returns[..., :steps].sum(axis=2) for steps in horizons]
            totals[:, chunk.series, chunk.draws, first : first + width] = sums

    each_chunk(fitted, fill, cores)
    return totals


def _labelled(fitted: Fitted, figures: Array, levels: Array) -> xr.Dataset:
    variables = {"value_at_risk": figures[..., 0], "expected_shortfall": figures[..., 1]}
    return as_dataset(fitted, variables, last=pd.Index(levels, name="level"))


def next_step_risk(fitted: Fitted, levels: Array, cores: int | None) -> xr.Dataset:
    """Return each series' risk at one step, in closed form."""
    predictives = next_mixtures(replace(fitted, horizon=1), cores)
    figures = np.array(
        [[predictive.risk(level) for level in levels] for predictive in predictives]
    )[..., 0]
    return _labelled(fitted, figures, levels).assign_coords(horizon=1)


def simulated_risks(
    fitted: Fitted,
    levels: Array,
    horizons: Sequence[int],
    simulations: int | None,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
    path_draws: int | None = None,
) -> list[xr.Dataset]:
    """Return each series' risk over some horizons, from one set of paths.

    The paths may come from only `path_draws` draws. All decide whether the shortfall exists.
    """
    count = check_simulations(
        _PATHS if simulations is None else simulations, levels, fitted.horizon
    )
    fitted = reopened(fitted)
    moments = _fewest_moments(fitted, cores)
    fitted = fitted.thinned(path_draws or fitted.count)
    results = []
    for steps, totals in zip(
        horizons, _summed_paths(fitted, horizons, count, seed_sequence, cores), strict=True
    ):
        has_mean = moments[:, steps - 1] > 0
        figures = [tail_figures(x, levels, y) for x, y in zip(totals, has_mean, strict=True)]
        results.append(_labelled(fitted, np.array(figures), levels).assign_coords(horizon=steps))
    return results


def _portfolio_figures(
    fitted: Fitted, position: Position, gains: Array, levels: Array, has_mean: bool
) -> xr.Dataset:
    """Return the portfolio's risk, its Monte Carlo errors, and each holding's contribution."""
    losses = -gains.sum(axis=1)
    bounds, shortfalls = tail_figures(-losses, levels, has_mean).T
    # The count of paths beyond the true quantile is binomial.
    wobble = np.sqrt(levels * (1 - levels) / len(losses))
    low, high = np.quantile(losses, [1 - levels - wobble, 1 - levels + wobble])
    excess = np.array([np.maximum(losses - bound, 0).std() for bound in bounds])
    contributions = np.zeros((len(fitted.rows), len(levels)))
    if has_mean:
        contributions[position.held] = np.transpose(
            [-gains[losses >= x].mean(axis=0) for x in bounds]
        )
    else:
        contributions[position.held] = excess[:] = np.inf
    figures = {
        "value_at_risk": bounds,
        "expected_shortfall": shortfalls,
        "value_at_risk_error": (high - low) / 2,
        "expected_shortfall_error": excess / (levels * math.sqrt(len(losses))),
    }
    result = as_dataset(
        fitted, {"contribution": contributions}, last=pd.Index(levels, name="level")
    )
    return result.assign({name: ("level", x) for name, x in figures.items()})


def portfolio_risks(
    fitted: Fitted,
    position: Position,
    levels: Array,
    horizons: Sequence[int],
    simulations: int | None,
    seed_sequence: np.random.SeedSequence,
    cores: int | None,
) -> list[xr.Dataset]:
    """Return a portfolio's risk over some horizons, from one set of paths of its holdings."""
    held, holdings = held_part(fitted, position, cores)
    refuse_ended(held)
    size = len(held.rows)
    if simulations is None:
        affordable = min(_PORTFOLIO_STEPS // (size * fitted.horizon), _PATHS)
        simulations = max(affordable, _PATHS // 10, fewest_simulations(levels))
    count = check_simulations(simulations, levels, fitted.horizon)
    require_memory((2.0 + len(horizons)) * count * size, "The simulations", "Lower simulations.")
    for message in doubts_about_gaps(held):
        warn(message)
    held = reopened(held, together=True)
    sums = JointPaths(held, cores).sums(0, count, horizons, seed_sequence, cores)
    moments = _fewest_moments(held.thinned(_PORTFOLIO_DRAWS), cores)
    results = []
    for steps, returns in zip(horizons, sums, strict=True):
        has_mean = holdings.loss_has_mean(moments[:, steps - 1])
        result = _portfolio_figures(fitted, position, holdings.gains(returns), levels, has_mean)
        results.append(result.assign_coords(horizon=steps))
    return results


def position_of(fitted: Fitted, weights: Weights | None, log_units: str | None) -> Position | None:
    """Check a user's weights, if any, against a fit."""
    if weights is not None:
        require_portfolio(fitted)
    return Position.read(weights, fitted.y.coords.get(SERIES), log_units)


def _warn_of_close_hedge(fitted: Fitted, position: Position, cores: int | None) -> None:
    if is_close_hedge(require_portfolio(fitted), position.weights[0]):
        held, holdings = held_part(fitted, position, cores)
        for message in check_position(held, holdings.weights[0], cores)[1]:
            warn(message)


def why_no_mean(risk: xr.Dataset) -> list[str]:
    """Explain an infinite shortfall, if there is one."""
    if not np.isinf(risk["expected_shortfall"]).any():
        return []
    return [
        "Expected shortfall does not exist and is reported as inf: under some posterior draws the "
        "loss has no mean. Value at risk is unaffected. On a short series the gamma filter allows "
        'such draws, and method="exact" or a narrower prior on sigma is the cure. Beyond one step '
        "it also happens when leverage meets Student-t errors or r < 1; then leave one of them out."
    ]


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
    progressbar: bool = True,
) -> xr.Dataset:
    """Compute value at risk and expected shortfall of the return summed over the horizon.

    Both belong to the predictive mixture over all posterior draws, so they include parameter
    uncertainty. One step ahead they are in closed form; beyond, they are simulated.

    Parameters
    ----------
    simulations : int, optional
        Number of paths. By default 200,000, or down to 20,000 for a large portfolio.

    Returns
    -------
    xarray.Dataset
        ``value_at_risk`` and ``expected_shortfall`` as positive losses in the units of the
        returns, over the series and, for several levels, ``level``. Where the loss has no mean,
        the shortfall is inf and a warning says so. With `weights` they are the portfolio's, with
        the Monte Carlo errors ``value_at_risk_error`` and ``expected_shortfall_error``, and each
        series' ``contribution``; these sum to the shortfall. A warning says when the risk of a
        close hedge is misjudged.

    See Also
    --------
    backtest : See how often it was breached.
    forecast : Draw whole paths.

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
    if simulations is not None:
        positive_integer("simulations", simulations)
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
    fitted = extend(load(idata, model, var_name), given, horizon)
    fitted = replace(fitted, progress="Simulating" if progressbar else None)
    seed_sequence = as_seed_sequence(random_seed)
    position = position_of(fitted, weights, log_units)
    if position is not None:
        (result,) = portfolio_risks(
            fitted, position, levels, [horizon], simulations, seed_sequence, cores
        )
        _warn_of_close_hedge(fitted, position, cores)
    else:
        warn_of_last_days(fitted)
        if horizon == 1:
            result = next_step_risk(fitted, levels, cores)
        else:
            (result,) = simulated_risks(
                fitted, levels, [horizon], simulations, seed_sequence, cores
            )
    for message in why_no_mean(result):
        warn(message)
    return result if np.ndim(level) else result.squeeze("level")
