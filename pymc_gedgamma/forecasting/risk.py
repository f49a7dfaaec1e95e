"""Value at risk and expected shortfall."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer, probabilities
from .._memory import require_memory
from .._types import Array, ByName, Data, Levels, LogUnits, Posterior, PyMCModel, Seed, Weights
from .._warnings import warn
from ..kernels.chunk import Chunk
from ..predictive.one_step import next_mixtures
from ..predictive.position import Position, held_part
from ..predictive.scenario import Scenario
from ..predictive.separate import continuations
from ..predictive.tails import CAP_NOTE, Tail, check_simulations, doubts_about_risk
from ..records.chunks import each_chunk
from ..records.fitted import Fitted
from ..records.labels import as_dataset
from ..records.names import SERIES
from ..records.new_data import NewData
from ..records.portfolio import PortfolioFit, require_portfolio
from ..records.timeline import reopened
from ..storage.loading import load
from ..updating.days import with_horizon, with_new_days
from .calibration import check_position, is_close_hedge
from .last_days import warn_of_last_days
from .portfolio_risk import Question, by_series, fewest_moments, position_risks, series_risks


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


def next_step_risk(
    fitted: Fitted, levels: Array, cores: int | None, weight: float = 1.0
) -> xr.Dataset:
    """Return in closed form the risk at one step of holding a `weight` of each series."""
    figures = []
    for predictive in next_mixtures(replace(fitted, horizon=1), cores):
        if weight < 0:
            predictive = replace(predictive, centre=-predictive.centre, kappa=-predictive.kappa)
        figures.append([predictive.risk(level) for level in levels])
    bounds, shortfalls = abs(weight) * np.moveaxis(np.array(figures)[..., 0], -1, 0)
    variables = {"value_at_risk": bounds, "expected_shortfall": shortfalls}
    result = as_dataset(fitted, variables, last=pd.Index(levels, name="level"))
    return result.assign_coords(horizon=1)


def _simulated_risks(
    fitted: Fitted, question: Question, path_draws: int | None
) -> list[xr.Dataset]:
    """Return each series' risk over some horizons, from one set of its own paths."""
    levels, position = question.levels, question.position
    count = check_simulations(question.own_paths(fitted.horizon), levels, fitted.horizon)
    fitted = reopened(fitted)
    moments = fewest_moments(fitted, question.cores)
    fitted = fitted.thinned(path_draws or fitted.count)
    sums = _summed_paths(fitted, question.horizons, count, question.seed_sequence, question.cores)
    results = []
    for steps, totals in zip(question.horizons, sums, strict=True):
        counts = moments[:, steps - 1]
        if position is None:
            tails = [Tail(-x.ravel(), levels, n > 0) for x, n in zip(totals, counts, strict=True)]
        else:
            losses = -position.gains(totals.reshape(-1, 1))[:, 0]
            tails = [Tail(losses, levels, position.loss_has_mean(counts), position.is_capped)]
        result = by_series(fitted, tails).assign_coords(horizon=steps)
        results.append(result.assign_attrs(note=CAP_NOTE) if tails[0].is_capped else result)
    return results


def risks(fitted: Fitted, question: Question, path_draws: int | None = None) -> list[xr.Dataset]:
    """Answer a question for each of its horizons, in closed form where there is one.

    A series' own paths may come from only `path_draws` draws. All decide whether the shortfall
    exists.
    """
    position = question.position
    if isinstance(fitted, PortfolioFit):
        if position is not None:
            return position_risks(fitted, question)
        if question.scenario is not None or fitted.factors:
            return series_risks(fitted, question)
    results = []
    if question.horizons[0] == 1 and (position is None or position.unit is None):
        weight = 1.0 if position is None else position.weights.item()
        results.append(next_step_risk(fitted, question.levels, question.cores, weight))
        question = replace(question, horizons=question.horizons[1:])
    return results + (_simulated_risks(fitted, question, path_draws) if question.horizons else [])


def position_of(
    fitted: Fitted, weights: Weights | float | None, log_units: str | None
) -> Position | None:
    """Check a user's weights, if any, against a fit."""
    is_number = isinstance(weights, numbers.Real) and not isinstance(weights, bool)
    if is_number and fitted.shown(fitted.y).ndim == 1:
        names = fitted.y[SERIES].to_numpy().tolist() if fitted.y.ndim > 1 else ["series"]
        return Position.of_one(weights, names, log_units)
    if weights is not None and fitted.y.ndim == 1:
        raise ValueError(
            "Weights by name need the result of fit_portfolio as idata. For a single series, "
            "weights is a number, such as -1."
        )
    if weights is not None:
        require_portfolio(fitted)
    return Position.read(weights, fitted.y.coords.get(SERIES), log_units)


def _warn_of_close_hedge(fitted: PortfolioFit, position: Position, cores: int | None) -> None:
    if is_close_hedge(fitted, position.weights[0]):
        held, holdings = held_part(fitted, position)
        for message in check_position(held, holdings.weights[0], cores)[1]:
            warn(message)


@documented
def value_at_risk(
    idata: Posterior,
    level: Levels = 0.01,
    horizon: int = 1,
    *,
    model: PyMCModel | None = None,
    var_name: str | None = None,
    weights: Weights | float | None = None,
    log_units: LogUnits | None = None,
    given: ByName | None = None,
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
        Number of paths. By default 200,000, or down to 20,000 for a large portfolio. A short
        position with `log_units` gets up to a million.

    Returns
    -------
    xarray.Dataset
        ``value_at_risk`` and ``expected_shortfall`` as positive losses in the units of the
        returns, over the series and, for several levels, ``level``. Where the loss has no mean,
        the shortfall is inf and a warning says so. Simulated figures come with the Monte Carlo
        errors ``value_at_risk_error`` and ``expected_shortfall_error``, and with a warning if those
        are over a tenth. With `weights` the figures are the position's. For a portfolio, each
        series' ``contribution`` to the shortfall and its ``value_at_risk_contribution`` add up to
        them. With factors, ``factor_contribution`` and ``specific_contribution`` split the
        shortfall too, and ``exposure`` is the position in each factor. A scenario adds
        ``expected_loss``. A warning says when the risk of a close hedge is misjudged.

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
    fitted = with_new_days(load(idata, model, var_name), new_data, cores, horizon)
    fitted = with_horizon(fitted, new_data, horizon)
    fitted = replace(fitted, progress="Simulating" if progressbar else None)
    question = Question(
        levels=levels,
        horizons=[horizon],
        simulations=simulations,
        seed_sequence=fitted.seeds(random_seed),
        cores=cores,
        position=position_of(fitted, weights, log_units),
        scenario=Scenario.read(given, fitted),
    )
    (result,) = risks(fitted, question)
    result = fitted.shown(result)
    if isinstance(fitted, PortfolioFit) and question.position is not None:
        _warn_of_close_hedge(fitted, question.position, cores)
    else:
        warn_of_last_days(fitted)
    for message in doubts_about_risk(result, question.is_capped):
        warn(message)
    return result if np.ndim(level) else result.squeeze("level")
