"""Confirming a bar's columns by their values, and finding them so where the user asks."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

_NEARLY_ALWAYS = 0.95
_WIDEST = 5.0  # In typical moves, the mean distance from a close to its high or low.
MAX_COLUMNS = 12  # In which to look for a close.


def _share(test: pd.Series, *columns: pd.Series) -> float:
    """Return how often a test holds, on the rows where some columns all have a value."""
    known = pd.concat(columns, axis=1).notna().all(axis=1)
    return float(test[known].mean()) if known.sum() >= 10 else 0.0


def _bounds(column: pd.Series, close: pd.Series, side: int) -> bool:
    """Tell whether a column lies just above the close, or for a `side` of -1 just below."""
    gap = side * (column - close)
    near = 0 < gap.abs().mean() < _WIDEST * close.diff().abs().mean()
    return near and _share(gap >= 0, column, close) > _NEARLY_ALWAYS


def _tightest_bound(values: pd.DataFrame, close: pd.Series, side: int) -> Hashable | None:
    """Return the nearest column that `_bounds` the close."""
    distances = {}
    for name, column in values.items():
        # An ask lies above the bid too, but beyond the last close only half of the time.
        reaches_back = _share(side * (column - close.shift()) >= 0, column, close) > 0.65
        if reaches_back and _bounds(column, close, side):
            distances[name] = (column - close).abs().mean()
    return min(distances, key=distances.__getitem__, default=None)


def is_a_range(high: pd.Series, low: pd.Series, close: pd.Series) -> bool:
    """Tell whether the values confirm a high and a low, beside a close that may be adjusted."""
    if _bounds(high, close, 1) and _bounds(low, close, -1):
        return True
    middle = (high + low) / 2
    is_narrow = (high - low).mean() < 2 * _WIDEST * middle.diff().abs().mean()
    in_order = _share(high >= low, high, low) > _NEARLY_ALWAYS
    with np.errstate(all="ignore"):
        follows = close.diff().corr(middle.diff(), method="spearman") > 0.3
    return bool(is_narrow and in_order and follows)


def bars_around(values: pd.DataFrame, close: Hashable) -> dict[str, Hashable]:
    """Return the columns that bracket a close, with any open; the rows are oldest first."""
    last = values[close]
    others = values.drop(columns=[close])
    high, low = (_tightest_bound(others, last, side) for side in (1, -1))
    if high is None or low is None:
        return {}
    found = {"high": high, "low": low, "close": close}
    nights = {
        name: (column - last.shift()).abs().median()
        for name, column in others.drop(columns=[high, low]).items()
        if _share(column.between(values[low], values[high]), column, values[low]) > _NEARLY_ALWAYS
    }
    opening = min(nights, key=nights.__getitem__, default=None)
    if opening is not None and nights[opening] < 0.8 * last.diff().abs().median():
        found["open"] = opening
    return found


def close_among(values: pd.DataFrame) -> Hashable | None:
    """Return the column that has a high and a low around it and an open before it, if just one."""
    closes = [name for name in values if "open" in bars_around(values, name)]
    return closes[0] if len(closes) == 1 else None
