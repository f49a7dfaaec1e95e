"""A volatility per bar from open, high, low and close, and the checks on a realised measure."""

from __future__ import annotations

import math
import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._checks import one_of, warn
from .._types import Data
from .containers import as_frame, as_table, label, with_zone
from .returns import MIN_OBSERVATIONS

ESTIMATORS = ("auto", "garman-klass", "parkinson")
FIELDS = ("open", "high", "low", "close")
_NOT_OF_THE_BAR = {"time", "date", "interest", "prev", "previous", "week", "w"}
_ROUNDING = 1e-3  # How far, in logs, a vendor's open or close may lie outside the range.


def _words(name: Any) -> list[str]:
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def bar_columns(names: Any) -> dict[str, Any]:
    """Find the columns of a bar by name, preferring those that are not adjusted."""
    found: dict[str, Any] = {}
    for field in FIELDS:
        ranks, spellings = {}, {field, f"adj{field}", *["last"] * (field == "close")}
        for name in names:
            words = _words(name)
            if spellings.intersection(words) and _NOT_OF_THE_BAR.isdisjoint(words):
                adjusted = any(word.startswith("adj") for word in words)
                ranks[name] = (adjusted, field not in words, len(words))
        best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise ValueError(f"bars has several columns for the {field}, {best}; pass one asset's.")
        found |= {field: best[0]} if best else {}
    return found


def _body(logs: pd.DataFrame) -> pd.Series:
    """Return ``ln(close / open)``, or NaN where the open or close does not belong to the bar."""
    top, bottom = logs["high"], logs["low"]
    ends = logs[[x for x in ("open", "close") if x in logs]]
    excess = np.maximum(ends.sub(top, axis=0), -ends.sub(bottom, axis=0))
    outside = excess.gt(np.maximum(_ROUNDING, 0.25 * (top - bottom)), axis=0)
    for field, own in outside.items():
        if own.any():
            warn(
                f"The {field} lies well outside the high and low in {own.sum()} bars, first at "
                f"{label(own.idxmax())}; it may be adjusted for splits or dividends when they are "
                "not. Those bars use the high and low alone."
            )
    if len(ends.columns) < 2:
        return top * np.nan
    ends = ends.clip(bottom, top, axis=0).mask(outside)
    return ends["close"] - ends["open"]


def range_volatility(
    bars: Data,
    estimator: Literal["auto", "garman-klass", "parkinson"] = "auto",
    percent: bool = True,
) -> pd.Series:
    """Estimate each bar's volatility from its range, for ``fit(realized=)``.

    With ``H``, ``L``, ``C`` and ``O`` the log prices, Garman and Klass's variance is
    ``(H - L)^2 / 2 - (2 ln 2 - 1) (C - O)^2``, and Parkinson's is ``(H - L)^2 / (4 ln 2)``.

    Parameters
    ----------
    bars : DataFrame
        From pandas or Polars, with columns for the high and low and perhaps the open and close,
        in any letter case. An adjusted close is used only if there is no other.
    estimator : {"auto", "garman-klass", "parkinson"}, default "auto"
        ``"auto"`` is Garman-Klass if there are opens and closes. A bar whose open or close is
        missing gets Parkinson's, and so does one where it lies well outside the range, with a
        warning that gives the date.
    percent : bool, default True
        Multiply by 100.

    Returns
    -------
    pandas.Series
        Oldest first. A bar with no range is a gap (NaN).

    References
    ----------
    Garman, M. and Klass, M. (1980). On the estimation of security price volatilities from
    historical data. Journal of Business 53.

    Parkinson, M. (1980). The extreme value method for estimating the variance of the rate of
    return. Journal of Business 53.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> bars = {"high": [102, 103], "low": [100, 99]}
    >>> gg.range_volatility(bars).round(2).tolist()
    [1.19, 2.38]
    """
    chosen = estimator.lower().replace("_", "-") if isinstance(estimator, str) else estimator
    one_of("estimator", chosen, ESTIMATORS)
    table = as_table(bars, "bars")
    columns = bar_columns(list(table.columns))
    needed = FIELDS if chosen == "garman-klass" else ("high", "low")
    if absent := [field for field in needed if field not in columns]:
        raise ValueError(f"bars needs a column named {absent[0]!r}, and has {list(table.columns)}.")
    prices = as_frame(table[list(columns.values())].set_axis(list(columns), axis=1), "bars")
    for date, bar in prices[(prices["high"] < prices["low"]) | (prices < 0).any(axis=1)][
        :1
    ].iterrows():
        fault = "a negative price" if (bar < 0).any() else "a high below its low"
        raise ValueError(f"The bar at {label(date)} has {fault}. Mend it, or write NaN for a gap.")
    logs = np.log(prices.where(prices > 0))  # Vendors write 0 for a price that they lack.
    span = logs["high"] - logs["low"]
    variance = span**2 / (4 * math.log(2))
    if chosen != "parkinson":
        body = _body(logs[span > 0]).reindex(logs.index)
        variance = (span**2 / 2 - (2 * math.log(2) - 1) * body**2).fillna(variance)
    volatility = np.sqrt(variance.where(span > 0)) * (100 if percent else 1)
    return with_zone(volatility.rename("range volatility"), bars)


def check_measure(y: np.ndarray, measure: np.ndarray) -> list[str]:
    """Refuse a measure with too few values, and warn of one that seems to be a variance.

    Log absolute returns rise one for one with a log volatility, and half as fast with a log
    variance. The neighbouring days' measure is the instrument, since a day's own is noisy.
    """
    both = ~np.isnan(y + measure)
    if both.sum() < MIN_OBSERVATIONS or np.ptp(measure[both]) == 0:
        raise ValueError(
            f"realized needs at least {MIN_OBSERVATIONS} positive values that vary, on dates with "
            f"a return; it has {both.sum()}. Check its dates."
        )
    x, sizes = np.log(measure[both]), np.abs(y[both] - np.median(y[both]))
    window = np.r_[np.ones(5), 0, np.ones(5)]
    near = np.convolve(x - x.mean(), window, "same")
    # A floor in proportion to the local size tames the logarithm of small returns.
    local = np.convolve(sizes, window, "same") / np.convolve(np.ones(len(x)), window, "same")
    logs = np.log(sizes + 0.25 * local + 1e-300)
    near -= near.mean()
    strength = near @ x
    if not strength > 0:
        return []
    slope = near @ logs / strength
    error = np.std(logs - slope * x) * np.linalg.norm(near) / strength
    if slope < 0.72 and slope + 2 * error < 0.85 and slope > 0.3:
        return [
            f"realized looks like a variance: returns grow only as its power {slope:.2f}, where "
            "a volatility gives 1. Pass its square root."
        ]
    return []
