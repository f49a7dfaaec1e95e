"""Reading returns from a file of prices or returns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._checks import one_of
from ..codes import without_signs
from ..returns import MIN_OBSERVATIONS, changes, is_persistent, log_returns_of
from ..zones import is_zone_name
from .cells import key
from .columns import Table
from .currencies import warn_of_currencies
from .rows import finest_periods, rows_where
from .sources import read_source
from .tables import find_layout

KINDS = ("prices", "returns", "differences")


def _listed(value: Any) -> list[Any]:
    return [value] if np.ndim(value) == 0 and not isinstance(value, set) else list(value)


def _kind(series: pd.Series, percent_signs: bool) -> str:
    values = series.dropna().to_numpy()
    name = key(series.name)
    if not len(values):
        raise ValueError(f"The column {series.name!r} has no values; choose another with --column.")
    positive = np.mean(values > 0)
    says_returns = percent_signs or re.search("ret(urn|$)|(?<!ex)change|chg", name)
    says_prices = re.search("price|close|last|^prc$", name) and not says_returns
    wanders = len(values) >= MIN_OBSERVATIONS and is_persistent(values)
    if not says_returns and ((positive > 0.9 and says_prices) or (positive > 0.5 and wanders)):
        return "prices"
    if not says_returns and positive == 1 and abs(np.median(values) - 1) > 0.05:
        return "prices"
    signed = np.mean(values < 0) > 0.1 or (says_returns and positive < 1)
    if signed and not wanders and not says_prices:
        return "returns"
    raise ValueError(
        f"The column {series.name!r} may hold prices or returns. Pass --kind prices or "
        "--kind returns, or --kind differences for a yield or a spread (kind=)."
    )


def _check_choices(where: object, timezone: str | None, hours: tuple[str, str] | None) -> None:
    if not (where is None or isinstance(where, Mapping)):
        raise ValueError('where takes a value for each key column, as in {"REF_AREA": "USA"}.')
    if timezone is not None and not is_zone_name(timezone):
        raise ValueError(
            f"timezone={timezone!r} is unknown; write a name such as 'America/New_York'."
        )
    if hours is not None:
        times = [re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d", str(time)) for time in hours]
        if len(times) != 2 or not all(times):
            raise ValueError(f'hours takes two times, as in ("09:30", "16:00"), not {hours!r}.')


@contextmanager
def open_table(
    path: str | PathLike[str],
    wanted: list[Any],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    date_column: str | None = None,
    encoding: str | None = None,
    na_values: Any = None,
    where: Mapping[str, object] | None = None,
    timezone: str | None = None,
    hours: tuple[str, str] | None = None,
) -> Iterator[Table]:
    """Read a file's table, in which some columns or symbols are `wanted`."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    _check_choices(where, timezone, hours)
    names = [
        str(name)
        for given in (*wanted, date_column, list(where or ()))
        for name in _listed(given)
        if name
    ]
    source, guessed = read_source(Path(path), sheet, encoding, names)
    codes = [] if na_values is None else [str(code) for code in _listed(na_values)]
    try:
        layout = find_layout(source, decimal, names)
        layout = layout._replace(body=finest_periods(rows_where(layout.body, where or {})))
        yield Table(layout, dayfirst, decimal, date_column, codes, timezone, hours)
    except ValueError as error:
        if not guessed:
            raise
        hint = (
            "The file is not UTF-8: if names look garbled, set --encoding (encoding=), as to gbk."
        )
        raise ValueError(f"{error} {hint}") from None


def _after(earlier: tuple[str, float] | None, prices: pd.Series) -> pd.Series:
    """Put an earlier price before a file's, if the file begins later."""
    if earlier is None or not isinstance(prices.index, pd.DatetimeIndex):
        return prices
    date = pd.Timestamp(earlier[0])
    if (date.tz is None) != (prices.index.tz is None) or not (prices.dropna().index > date).all():
        return prices
    first = pd.Series([earlier[1]], [date.tz_convert(prices.index.tz) if date.tz else date])
    return pd.concat([first, prices[prices.index > date]]).rename(prices.name)


def _one_series(
    table: Table, column: Any, symbol: Any, kind: str | None, spans: Any, label: object = None
) -> pd.Series:
    """Read a series. In a table of several it has a `label`, which the file may spell otherwise."""
    place = table.choose(column, symbol)
    series = table.values(place, symbol)
    dated = series.index.dtype.kind == "M"
    signs = table.body.iloc[:, place].str.contains("%").any()
    if kind in (None, "prices"):
        series = without_signs(series)
    kind = kind or _kind(series, bool(signs))
    column = series.name
    series = series if symbol is None else series.rename(symbol)
    own_rows = len(series)
    if kind != "returns":
        name = str(series.name if label is None else label)
        series = table.prices[name] = _after(table.earlier.get(name), series)
    if kind == "differences":
        series = changes(series, spans)
    elif kind == "prices":
        # Row numbers stay until here, so that a message can point to one; they must not reorder.
        prices = series if dated or series.index.is_monotonic_increasing else series.to_numpy()

        def beside() -> pd.DataFrame:
            return table.cells(place, symbol).drop(columns=[column])

        is_whole = len(series) == own_rows
        series = log_returns_of(prices, True, spans, beside if is_whole else None).rename(
            series.name
        )
    series = series if dated else series.reset_index(drop=True)
    series.attrs = {"kind": kind} | ({} if symbol is None else {"column": column})
    return series


def table_returns(
    table: Table, column: Any, symbol: Any, kind: str | None, spans: str
) -> pd.Series | pd.DataFrame:
    """Do the work of `read_returns`."""
    if kind is not None:
        one_of("kind", kind, KINDS)
    pairs = [(x, y) for x in _listed(column) for y in _listed(symbol)]
    if not (np.ndim(column) or np.ndim(symbol)):
        return _one_series(table, column, symbol, kind, spans)
    labels = _listed(symbol if np.ndim(symbol) else column)
    if not pairs or len(pairs) != len(set(labels)):
        raise ValueError(
            "Give a list of distinct columns, or one of distinct symbols, but not both."
        )
    parts = {
        name: _one_series(table, x, y, kind, spans, name)
        for name, (x, y) in zip(labels, pairs, strict=True)
    }
    kinds = {name: x.attrs["kind"] for name, x in parts.items()}
    if len(set(kinds.values())) > 1:
        raise ValueError(f"The series seem to be of different kinds, {kinds}. Pass --kind (kind=).")
    warn_of_currencies(table, dict(zip(labels, pairs, strict=True)))
    frame = pd.concat(parts, axis=1, sort=True)
    frame.attrs = {"kind": kinds[labels[0]]}
    return frame


def read_returns(
    path: str | PathLike[str],
    column: str | Sequence[str] | None = None,
    *,
    symbol: str | int | Sequence[str] | None = None,
    kind: Literal["prices", "returns", "differences"] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    date_column: str | None = None,
    encoding: str | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
    spans: Literal["keep", "gap"] = "keep",
    where: Mapping[str, str | int] | None = None,
    timezone: str | None = None,
    hours: tuple[str, str] | None = None,
) -> pd.Series | pd.DataFrame:
    """Read returns from a text, .xlsx or Parquet file of prices or returns, packed or not.

    The encoding, delimiter, header and formats are detected. Where a file can be read in two
    ways, the error names the argument that settles it. The limit is 200 MB, unpacked.

    Parameters
    ----------
    path : path
        The file, or ``"-"`` for standard input.
    column : str or list of str, optional
        Its name, in any letter case. By default the adjusted close, the close, or the only one.
    symbol : str or list of str, optional
        Which asset, in a file with a row for each date and ticker.
    kind : {"prices", "returns", "differences"}, optional
        Prices become percent log returns by `log_returns`. Returns keep their units.
        ``"differences"`` takes the changes of a level that may be negative, such as a yield.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The sheet of a workbook.
    date_column : str, optional
        The name of the column of dates.
    encoding : str, optional
        Of a text file, such as ``"gbk"``.
    na_values : str, number or list of them, optional
        More cells that stand for a gap.
    spans : {"keep", "gap"}, default "keep"
        As in `log_returns`.
    where : dict, optional
        Picks one series out of a long file with several key columns, as
        ``{"REF_AREA": "USA", "MEASURE": "SHARE"}`` does.
    timezone : str, optional
        The market's zone, such as ``"America/New_York"``. The stamps are converted to it, and are
        taken to be in UTC unless they state an offset.
    hours : (str, str), optional
        Keep only the rows within these times of day, such as ``("09:30", "16:00")``.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        Oldest first, with NaN at gaps; a frame for a list of columns or symbols. A series is named
        after its symbol or column, and ``attrs["kind"]`` says what the file held.

    See Also
    --------
    log_returns : The same for prices in memory.

    Examples
    --------
    >>> import pymc_gedgamma as gg
    >>> gg.load_exchange_rates().to_csv("rates.csv", sep=";", decimal=",")
    >>> len(gg.read_returns("rates.csv", column="chf"))
    1866
    """
    with open_table(
        path,
        [column, symbol],
        dayfirst=dayfirst,
        decimal=decimal,
        sheet=sheet,
        date_column=date_column,
        encoding=encoding,
        na_values=na_values,
        where=where,
        timezone=timezone,
        hours=hours,
    ) as table:
        return table_returns(table, column, symbol, kind, spans)
