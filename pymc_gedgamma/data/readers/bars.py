"""Finding a bar's columns by their values, whatever language their headings are in."""

from collections.abc import Hashable

import pandas as pd

_NEARLY_ALWAYS = 0.95
MAX_COLUMNS = 12  # In which to look for a close.


def _share(test: pd.Series, *columns: pd.Series) -> float:
    """Return how often a test holds, on the rows where some columns all have a value."""
    known = pd.concat(columns, axis=1).notna().all(axis=1)
    return float(test[known].mean()) if known.sum() >= 10 else 0.0


def _tightest_bound(values: pd.DataFrame, close: pd.Series, side: int) -> Hashable | None:
    """Return the column that lies just above the close, or for a `side` of -1 just below."""
    distances = {}
    for name, column in values.items():
        gap = side * (column - close) / close
        # An ask lies above the bid too, but beyond the last close only half of the time.
        reaches_back = _share(side * (column - close.shift()) >= 0, column, close) > 0.65
        bounds = _share(gap >= 0, column, close) > _NEARLY_ALWAYS
        if bounds and reaches_back and 0 < gap.abs().mean() < 0.25:
            distances[name] = gap.abs().mean()
    return min(distances, key=distances.__getitem__, default=None)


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
