"""New returns against the fit's own forecast of their size, which shows a change of unit."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..data.containers import label
from ..data.returns import is_a_level
from ..kernels.chunk import Chunk
from ..records.chunks import map_chunks
from ..records.fitted import Fitted
from ..records.labels import about

_DRAWS = 4
_TINY = 0.08  # Of the predicted volatility: the most that the largest of some tiny returns is,
_BY_CHANCE = 2e-5  # and the probability of so many below which they are no chance.
_RECENT = 20
# In predicted volatilities, the size beyond which no crash explains one return, two, or more.
_HUGE = (150.0, 30.0, 20.0)
_PRICE = (40.0, 8.0, 8.0)  # The same for values that are positive and nearly equal.
_OF_FRACTIONS = 0.05  # A volatility below it, beside a scenario of 1 or more, suggests fractions.
_OTHER_UNIT = "Pass returns in the unit that was fitted, such as percent and not fractions."


def rough_forecasts(fitted: Fitted, first: int) -> list[tuple[float, float]]:
    """Return each series' rough location and volatility at one step, from the steps before it."""

    def forecast(chunk: Chunk) -> tuple[float, float]:
        location = chunk.ahead("mu", first, 1).mean()
        past = chunk.until(first + 1)
        past.y[first] = np.nan
        log_h = fitted.method.filtered(past, first)["predicted_mean"][0]
        sizes = np.exp(chunk.error.k * log_h) * chunk.ahead("scale", first, 1)[:, 0]
        return float(location), float(np.median(sizes))

    quiet = replace(fitted, progress=None, horizon=0).thinned(_DRAWS)
    return list(map_chunks(quiet, forecast, 1, _DRAWS))


def _tiny_from(new: Array, volatility: float, before: Array) -> int | None:
    """Return the first of some last returns that are all far too small, if there are such."""
    sizes = np.abs(new)
    largest = np.maximum.accumulate(sizes[::-1])[::-1]
    for first in np.flatnonzero(largest < _TINY * volatility):
        # Volatility may have fallen since the fit.
        lately = np.r_[np.abs(before), sizes[:first]][-_RECENT:]
        share = largest[first] / (min(volatility, lately.mean()) if first else volatility)
        if share < _TINY and share ** (len(new) - first) < _BY_CHANCE:
            return int(first)
    return None


def _doubt(fitted: Fitted, series: int, first: int, location: float, volatility: float) -> str:
    y = fitted.rows[series]
    moved = np.flatnonzero(np.abs(y) > 0)
    steps = moved[moved >= first]
    if not len(steps):
        return ""
    new = y[steps]
    size = np.median(np.abs(new - location)) / volatility
    count = min(len(new), len(_HUGE)) - 1
    if is_a_level(y[:first]):
        too_far = size > _HUGE[count] and abs(np.log(abs(np.median(new) / location))) > np.log(5)
        return f"The new values are far from the fitted ones. {_OTHER_UNIT}" if too_far else ""
    if (new > 0).all() and np.ptp(new) < 0.3 * new.mean() and size > _PRICE[count]:
        return (
            f"The new returns are all positive, and {size:,.0f} times the predicted volatility, as "
            "prices would be. Unless they are real, pass log_returns(prices)."
        )
    if size > _HUGE[count]:
        return (
            f"The new returns are {size:,.0f} times the predicted volatility, as if in another "
            f"unit. They are kept, since a crash may be real. {_OTHER_UNIT}"
        )
    tiny = _tiny_from(new, volatility, y[moved[moved < first]])
    if tiny is None:
        return ""
    return (
        f"From {label(fitted.index[steps[tiny]])} on, the returns are all far smaller than the fit "
        f"predicts, as if in another unit, and they lower the risk. {_OTHER_UNIT}"
    )


def _whole_forecasts(fitted: Fitted, step: int) -> tuple[Array, Array]:
    locations, volatilities = np.transpose(rough_forecasts(fitted, step))
    return locations, fitted.factors.whole_deviations(volatilities[:, None])[:, 0]


def doubts_about_units(fitted: Fitted, first: int) -> list[str]:
    """Return a warning for each series whose returns from step `first` on are out of proportion."""
    if not 0 < first < fitted.steps:
        return []
    warnings = []
    for series, forecast in enumerate(zip(*_whole_forecasts(fitted, first), strict=True)):
        if doubt := _doubt(fitted, series, first, *forecast):
            warnings.append(about(fitted, series, doubt))
    return warnings


def doubts_about_scenario(fitted: Fitted, returns: dict[int, float]) -> list[str]:
    """Do the same for the returns that a scenario gives to some series."""
    volatilities = _whole_forecasts(fitted, fitted.steps - 1)[1]
    sizes = {series: abs(x) / volatilities[series] for series, x in returns.items()}
    series = max(sizes, key=lambda number: sizes[number])
    is_in_percent = abs(returns[series]) >= 1 and volatilities[series] < _OF_FRACTIONS
    if sizes[series] == 0 or (_TINY < sizes[series] < _HUGE[0] and not is_in_percent):
        return []
    found = (
        f"The scenario's return of {returns[series]:g} is {sizes[series]:,.3g} times the predicted "
        f"volatility, as if in another unit. {_OTHER_UNIT}"
    )
    return [about(fitted, series, found)]
