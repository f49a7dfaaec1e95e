"""Value at risk and expected shortfall."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._arguments import documented
from .._checks import positive_integer, probabilities
from .._types import ByName, Data, Levels, LogUnits, Posterior, PyMCModel, Seed, Weights
from .._warnings import warn
from ..predictive.figures import Question, risks
from ..predictive.position import Position
from ..predictive.scenario import Scenario
from ..predictive.tails import doubts_about_risk
from ..records.new_data import NewData
from ..storage.loading import load
from ..updating.future import Future
from .calibration import doubts_about_hedge
from .last_days import doubts_about_shut, warn_of_last_days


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
    stored = replace(load(idata, model, var_name), progress="Simulating" if progressbar else None)
    future = Future.after(stored, new_data, horizon, cores)
    fitted = future.today
    position = Position.in_fit(fitted, weights, log_units)
    position = position and position.latest
    question = Question(
        levels=levels,
        horizons=[horizon],
        simulations=simulations,
        seed_sequence=fitted.seeds(random_seed),
        cores=cores,
        position=position,
        scenario=Scenario.read(given, fitted),
    )
    result = future.answer(lambda x: risks(x, question)[0], question.holdings)
    result = (position.showing(fitted) if position else fitted).shown(result)
    ahead = future.of(question.holdings)
    warn_of_last_days(ahead, question.position)
    doubts = doubts_about_shut(ahead, question.position, each_alone=dates is None)
    doubts += doubts_about_hedge(fitted, question.position, cores)
    for message in doubts + doubts_about_risk(result, question.is_capped):
        warn(message)
    return result if np.ndim(level) else result.squeeze("level")
