"""A volatility per bar from open, high, low and close."""

from __future__ import annotations

import math
import re
from collections import Counter
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._checks import one_of
from .._types import Data
from .._warnings import warn
from .containers import as_frame, as_series, as_table, label, with_zone
from .returns import changes

ESTIMATORS = ("auto", "garman-klass", "parkinson")
FIELDS = ("open", "high", "low", "close")
_NOT_OF_THE_BAR = {"time", "date", "interest", "prev", "previous", "week", "w"}
_ROUNDING = 1e-3  # How far, in logs, a vendor's open or close may lie outside the range.
_HALF_LIFE = 100
_MAX_RATIO = 4.0
_UNADJUSTED_RUN = 20  # Closes inside their bars, after which a close is taken to be unadjusted.


def _words(name: Any) -> list[str]:
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def _field_words(names: list[Any]) -> dict[Any, list[str]]:
    """Split names into words, without those that every bar column has, such as a ticker."""
    words = {name: _words(name) for name in names}
    counts = [Counter(x) for x in words.values() if len(x) > 1 and set(x) & set(FIELDS)]
    common = reduce(Counter.__and__, counts) if len(counts) > 1 else Counter()
    return {name: list((Counter(x) - common).elements()) or x for name, x in words.items()}


def bar_columns(names: list[Any], like: Any = "") -> dict[str, Any]:
    """Find a bar's columns by name: those most `like` another, and then those not adjusted."""
    found: dict[str, Any] = {}
    prefix = own_words(like)
    for field in FIELDS:
        spellings = {field, f"adj{field}"} | ({"last", "settle"} if field == "close" else set())
        ranks = {}
        for name, words in _field_words(names).items():
            is_the_price = field == "close" and words == ["price"]  # Only for want of a close.
            if (spellings.intersection(words) or is_the_price) and _NOT_OF_THE_BAR.isdisjoint(
                words
            ):
                apart = len(prefix - set(_words(name)))
                ranks[name] = (
                    apart,
                    is_the_price,
                    is_adjusted(name),
                    field not in words,
                    "last" not in words,
                    len(words),
                )
        best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise ValueError(f"bars has several columns for the {field}, {best}; pass one asset's.")
        if best:
            found[field] = best[0]
    return found


def own_words(name: Any) -> set[str]:
    """Return the words of a heading that tell one asset's bar from another's."""
    return set(_words(name)) - {*FIELDS, "adj", "adjusted", "adjclose", "last", "settle", "price"}


def is_adjusted(name: Any) -> bool:
    """Tell whether a heading says that its prices are adjusted."""
    return any(word.startswith("adj") for word in _words(name))


def _logs(prices: Any, unit: float | None) -> Any:
    """Return log prices or, for differences, the levels in a `unit` that makes them look alike."""
    if unit is not None:
        return prices / unit
    return np.log(prices.where(prices > 0))  # Vendors write 0 for a price that they lack.


def _possible_logs(prices: pd.DataFrame, unit: float | None) -> pd.DataFrame:
    """Return `_logs`, where a bar that cannot be is a gap."""
    faults = {
        "a negative price": (prices < 0).any(axis=1) & (unit is None),
        "a high below its low": prices["high"] < prices["low"],
    }
    for fault, bad in faults.items():
        if not bad.any():
            continue
        found = f"The bar at {label(bad.idxmax())} has {fault}"
        if bad.mean() > 0.5:
            raise ValueError(f"{found}, as most do. Check which column is which.")
        others = f", and so have {bad.sum() - 1} more" if bad.sum() > 1 else ""
        warn(f"{found}{others}. Such a bar is a gap in the measure.")
        prices = prices.mask(bad, axis=0)
    return _logs(prices, unit)


def _body(logs: pd.DataFrame) -> pd.Series:
    """Return ``ln(close / open)``, or NaN where the open or close does not belong to the bar."""
    top = logs["high"]
    bottom = logs["low"]
    ends = logs[[x for x in ("open", "close") if x in logs]]
    excess = np.maximum(ends.sub(top, axis=0), -ends.sub(bottom, axis=0))
    outside = excess.gt(np.maximum(_ROUNDING, 0.25 * (top - bottom)), axis=0)
    for field, beyond in outside.items():
        if beyond.any():
            warn(
                f"The {field} lies well outside the high and low in {beyond.sum()} bars, first at "
                f"{label(beyond.idxmax())}; it may be adjusted for splits or dividends when they "
                "are not. Those bars use the high and low alone."
            )
    if len(ends.columns) < 2:
        return top * np.nan
    ends = ends.clip(bottom, top, axis=0).mask(outside)
    return ends["close"] - ends["open"]


def _adjusted_logs(
    table: pd.DataFrame, columns: dict[str, Any], logs: pd.DataFrame, unit: float | None
) -> pd.Series:
    """Return the log closes that returns are made of: the adjusted ones, if there are any."""
    adjusted = bar_columns([x for x in table.columns if is_adjusted(x)], like=columns["close"])
    if "close" not in adjusted:
        return logs["close"]
    return _logs(as_series(table[adjusted["close"]], "bars"), unit)


def _unadjusted(logs: pd.DataFrame) -> pd.Series:
    """Return log closes on the basis of the other prices, from no later bar.

    An adjustment is constant between splits and dividends, and each bar bounds it, since the true
    close lies between its low and high. So the estimate moves only when a bar forces it to.
    """
    least = (logs["close"] - logs["high"]).to_numpy()
    most = (logs["close"] - logs["low"]).to_numpy()
    adjustments = np.zeros(len(logs))
    adjustment = 0.0
    inside = _UNADJUSTED_RUN
    for i in np.flatnonzero(most > least):
        inside = inside + 1 if least[i] - _ROUNDING <= 0 <= most[i] + _ROUNDING else 0
        adjustment = 0.0 if inside >= _UNADJUSTED_RUN else min(max(adjustment, least[i]), most[i])
        adjustments[i] = adjustment
    return logs["close"] - adjustments


def range_volatility(
    bars: Data,
    estimator: Literal["auto", "garman-klass", "parkinson"] = "auto",
    percent: bool = True,
    *,
    overnight: bool = False,
    kind: Literal["prices", "differences"] = "prices",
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
    overnight : bool, default False
        Add the squared move from the last close to the open, which a close-to-close return
        holds and a range does not. The night's share drifts over the years, so the result is
        multiplied by the mean ratio of earlier returns to it, with a half-life of 100 bars. No
        later bar is used, and the first ten are gaps. So for new days, pass the earlier bars too.
        The close may be adjusted for splits and dividends when the rest is not.
    kind : {"prices", "differences"}, default "prices"
        ``"differences"`` is for a level whose differences are fitted, such as a yield or a future
        that passes through zero. No logarithm is taken, and the result is in the level's own unit.

    Returns
    -------
    pandas.Series
        Oldest first. A bar with no range is a gap (NaN), and so, with a warning, is one with a
        negative price or a high below its low.

    See Also
    --------
    fit : Pass the result as `realized`.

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
    needed = FIELDS if chosen == "garman-klass" or overnight else ("high", "low")
    if absent := [field for field in needed if field not in columns]:
        raise ValueError(f"bars needs a column named {absent[0]!r}, and has {list(table.columns)}.")
    prices = as_frame(table[list(columns.values())].set_axis(list(columns), axis=1), "bars")
    one_of("kind", kind, ("prices", "differences"))
    unit = None
    if kind == "differences":  # A typical bar is then 1% high, as the tolerances here expect.
        unit = 100 * float((prices["high"] - prices["low"]).abs().mean()) or 1.0
    logs = _possible_logs(prices, unit)
    if overnight:
        moves = changes(_adjusted_logs(table, columns, logs, unit), "keep")
        logs["close"] = _unadjusted(logs)
    span = logs["high"] - logs["low"]
    variance = span**2 / (4 * math.log(2))
    if chosen != "parkinson":
        body = _body(logs[span > 0]).reindex(logs.index)
        variance = (span**2 / 2 - (2 * math.log(2) - 1) * body**2).fillna(variance)
    if overnight:
        night = moves - (logs["close"] - logs["open"].clip(logs["low"], logs["high"]))
        # Without an open, the night is at least as much of the return as the range cannot hold.
        variance += night.fillna((moves.abs() - span).clip(lower=0)) ** 2
    volatility = np.sqrt(variance.where(span > 0))
    if overnight:
        ratios = (moves.abs() / volatility).clip(upper=_MAX_RATIO)
        volatility *= ratios.ewm(halflife=_HALF_LIFE, min_periods=9, ignore_na=True).mean().shift()
    volatility *= unit or (100 if percent else 1)
    return with_zone(volatility.rename("range volatility"), bars)
