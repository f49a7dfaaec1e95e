"""Factors that are missing on the last days, inferred from the series that have a return."""

from dataclasses import replace

import numpy as np

from .._types import Array
from .._warnings import warn
from ..data.calendar import span_of
from ..data.containers import label
from ..records.fitted import Fitted
from ..records.names import SERIES
from ..records.portfolio import require_portfolio
from ..records.scales import predicted_scales
from .scores import with_all_scores
from .yardstick import rough_forecasts

_QUIET_STEPS = 1  # A single holiday is no cause for a warning.


def _late_cells(fitted: Fitted) -> Array:
    """Mark over (series, time) where a factor is still to come, and some series has a return."""
    late = np.zeros(fitted.rows.shape, bool)
    for number in fitted.factors.numbers:
        late[number, span_of(fitted.rows[number]).stop :] = True
    others = np.delete(fitted.rows, fitted.factors.numbers, axis=0)
    return late & ~fitted.timeline.shut[:, : fitted.steps] & ~np.isnan(others).all(axis=0)


def with_late_factors(fitted: Fitted, cores: int | None) -> Fitted:
    """Fill in each late return of a factor by its mean, given that day's other returns.

    The mean is that of a normal distribution with the last covariance that was known.
    """
    if not fitted.factors or not (late := _late_cells(fitted)).any():
        return fitted
    portfolio = require_portfolio(fitted)
    days = np.flatnonzero(late.any(axis=0))
    known = portfolio.copula.until(int(days[0]))
    deviations = np.array([volatility for _, volatility in rough_forecasts(fitted, int(days[0]))])
    of_parts = predicted_scales(known, 0)[0] * np.outer(deviations, deviations)
    covariance = fitted.factors.whole_covariances(of_parts)
    rows = fitted.rows.copy()
    for day in days:
        seen, wanted = ~np.isnan(rows[:, day]), late[:, day]
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], rows[seen, day])
        rows[wanted, day] = covariance[np.ix_(wanted, seen)] @ weights
    if len(days) > _QUIET_STEPS:
        name = fitted.y[SERIES].to_numpy()[late[:, days[0]]][0]
        warn(
            f"The factor {name} has no return on the {len(days)} steps from "
            f"{label(fitted.index[days[0]])} on. Its returns are inferred from the other series', "
            "which is less reliable the longer it is missing. Pass them when they are known."
        )
    filled = replace(portfolio, y=fitted.y.copy(data=rows), copula=known, unselected=None)
    return with_all_scores(filled, cores)
