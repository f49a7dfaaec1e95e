"""A position's own past returns against their predicted distribution."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..filtering.ratios import PORTFOLIO, Outcome, of_scores
from ..filtering.states import pooled_filter
from ..predictive.position import Position
from ..records.fitted import Fitted
from ..records.portfolio import PortfolioFit, require_portfolio
from ..records.scales import predicted_scales

_DAYS = 500
_MAX_CELLS = 10_000_000  # Of the correlation matrices of those days.
_CLOSE = 0.5  # A hedge's standard deviation, over what its holdings would have if independent.


def _recent(held: PortfolioFit) -> int:
    """Return the first step of the days that are checked."""
    days = min(_DAYS, _MAX_CELLS // len(held.copula.qbar) ** 2)
    return max(held.steps - days, held.steps // 10)  # A filter's first steps are too diffuse.


def _is_close_hedge(held: PortfolioFit, weights: Array) -> bool:
    """Tell whether the holdings' recent moves mostly cancel."""
    gains = (weights[:, None] * held.rows[:, _recent(held) :])[weights != 0]
    gains = gains[:, ~np.isnan(gains).any(axis=0)]
    return gains.shape[1] > 1 and bool(
        gains.sum(axis=0).var() < _CLOSE**2 * gains.var(axis=1).sum()
    )


def forecast_errors(held: PortfolioFit, weights: Array, cores: int | None) -> tuple[Array, Array]:
    """Return the position's recent forecast errors, and their predicted standard deviations.

    `weights` has an entry for each series. Each day's prediction joins the series' own variances
    by that day's scale matrix. A holding with a gap is left out of that day on both sides.
    """
    held, weights = held.parts, weights @ held.factors.matrix(len(weights))
    first = _recent(held)
    states = pooled_filter(replace(held.averaged(), start=first, horizon=0), cores)
    errors = held.rows[:, first:] - states["predicted_mean"]
    exposures = np.where(
        np.isnan(errors), 0.0, weights[:, None] * states["predicted_variance"] ** 0.5
    )
    scales = predicted_scales(held.copula, held.steps - first)[:-1]
    with np.errstate(all="ignore"):
        variances = np.einsum("it,tij,jt->t", exposures, scales, exposures)
        return weights @ np.nan_to_num(errors), np.sqrt(variances)


def check_position(
    fitted: Fitted, position: Position | None, cores: int | None
) -> tuple[Outcome, list[str]]:
    """Compare a portfolio's recent returns with their predictions, and explain any failure.

    A hedge's predicted risk can be right on average and yet rise far too much with the market's
    volatility. So the days with the highest predictions are also checked alone.
    """
    if position is None or fitted.copula is None:
        return Outcome(), []
    holdings = position.within(fitted)
    held, weights = require_portfolio(holdings.fitted), holdings.position.weights[0]
    errors, deviations = forecast_errors(held, weights, cores)
    known = np.isfinite(deviations) & (deviations > 0)
    scores = (errors[known] / deviations[known])[np.argsort(deviations[known])]
    outcomes = {
        "Over recent days": of_scores(scores, kurtosis=5.0),
        "On the recent days with the highest predicted risk": of_scores(
            scores[3 * len(scores) // 4 :], kurtosis=5.0
        ),
    }
    days = next((name for name, x in outcomes.items() if x.fails(PORTFOLIO)), None)
    if days is None:
        return outcomes["Over recent days"], []
    outcome = outcomes[days]
    found = (
        f"{days}, the predicted standard deviation of this portfolio's return was "
        f"{outcome.ratio:.2g} times the realised one, so its risk is too "
        f"{'high' if outcome.ratio > 1 else 'low'}."
    )
    if _is_close_hedge(held, weights) and not held.factors:
        cure = (
            "It is a close hedge, and separate models of its series cancel less well than the "
            "series do. Fit again with factors= set to the hedging instrument, or fit the hedged "
            "return as one series."
        )
    elif held.copula.common is None:
        cure = "Try common_volatility=True, or fit the portfolio's return as one series."
    else:
        cure = "Fit the portfolio's return as one series."
    return outcome, [f"{found} {cure}"]


def doubts_about_hedge(fitted: Fitted, position: Position | None, cores: int | None) -> list[str]:
    """Do as `check_position` for a close hedge, whose risk is the most easily misjudged."""
    if position is None or fitted.copula is None:
        return []
    if not _is_close_hedge(require_portfolio(fitted), position.weights[0]):
        return []
    return check_position(fitted, position, cores)[1]
