"""Reading returns from a file of prices or returns."""

import re
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from .._checks import one_of
from .cells import decimal_marks, is_date, is_missing, is_number, parse_dates, parse_numbers
from .containers import as_series
from .returns import MIN_OBSERVATIONS, is_persistent, log_returns
from .tables import read_cells, split_header

KINDS = ("prices", "returns")
_PREFERRED = (
    "adj(usted)?close",
    "close(last)?|closingprice",
    "(last)?price|last",
    "(log)?ret(urns?)?",
)
_DATE_NAME = "(observation|trade)?(date|datum|fecha|time|day|period)+(stamp)?"
# Excel's day numbers, and Unix times in seconds and milliseconds.
_SERIAL_DATES = ((1e4, 8e4, "D", "1899-12-30"), (1e8, 5e9, "s", "unix"), (1e11, 5e12, "ms", "unix"))


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _mostly(test: pd.Series) -> bool:
    return bool(len(test) and test.mean() > 0.5)


def _date_column(table: pd.DataFrame) -> int | None:
    """Return the position of the column that looks most like dates, readable or not."""
    ranks = []
    for i, (name, cells) in enumerate(table.iloc[:200].items()):
        named, numeric = bool(re.fullmatch(_DATE_NAME, _key(str(name)))), _mostly(is_number(cells))
        dated = _mostly(is_date(cells)) and (i == 0 or named or not numeric)
        # Dates in a form that we cannot read must not pass for labels: they may be newest first.
        coded = not numeric and cells.is_unique and _mostly(cells.str.contains(r"\d\D+\d"))
        ranks.append((dated, named and not _counts_rows(cells), coded, -i))
    best = max(ranks)
    return -best[3] if any(best[:3]) and len(ranks) > 1 else None


def _dates(table: pd.DataFrame, position: int, dayfirst: bool | None) -> pd.DatetimeIndex:
    cells = table.iloc[:, position]
    numbers = pd.to_numeric(cells, errors="coerce")
    for low, high, unit, origin in _SERIAL_DATES:
        if numbers.between(low, high).all():
            dates = pd.to_datetime(numbers, unit=unit, origin=origin)
            return pd.DatetimeIndex(dates, name="date").as_unit("us")
    for _, clock in table.items():
        if clock.iloc[:200].str.fullmatch(r"\d?\d:\d\d(:\d\d)?").all():
            return parse_dates(cells + " " + clock, dayfirst)
    return parse_dates(cells, dayfirst)


def _counts_rows(cells: pd.Series) -> bool:
    return bool((pd.to_numeric(cells.iloc[:200], errors="coerce").diff().iloc[1:] == 1).all())


def _choose(table: pd.DataFrame, column: str | None) -> pd.Series:
    columns = [cells for _, cells in table.items()]
    numeric = [x for x in columns if _mostly(is_number(x[~is_missing(x)].iloc[:200]))]
    numeric = [x for x in numeric if not _counts_rows(x)] or numeric
    if not numeric:
        raise ValueError("The file has no column of numbers beside its dates.")
    if column is not None:
        found = [x for x in columns if x.name == column]
        found = found or [x for x in columns if _key(x.name) == _key(str(column))]
    else:
        ranked = ([x for x in numeric if re.fullmatch(name, _key(x.name))] for name in _PREFERRED)
        found = next(filter(None, ranked), numeric)
    if len(found) != 1:
        problem = (
            "Several columns hold numbers" if column is None else f"No single column is {column!r}"
        )
        names = ", ".join(repr(x.name) for x in numeric[:50])
        raise ValueError(f"{problem}. Choose with --column (column=), from {names}.")
    return found[0]


def _decimal(table: pd.DataFrame, cells: pd.Series, delimiter: str) -> str:
    marks = decimal_marks(cells)
    if len(marks) == 2 and cells.str.contains("[.,]").any():
        # Only three digits ever follow the mark, as in 1.234. Other columns may settle it.
        others = decimal_marks(table.iloc[:200].stack())
        if len(others) == 1:
            return others[0]
        if delimiter == ";" or cells.str.contains(",").any():
            raise ValueError(
                f"In numbers such as {cells[cells.str.contains('[.,]')].iloc[0]!r} the mark may be "
                "decimal or separate thousands. Pass --decimal . or --decimal , (decimal=)."
            )
    return marks[0] if marks else (decimal_marks(cells.iloc[:5]) or ["."])[0]


def _kind(series: pd.Series, percent_signs: bool) -> str:
    values, name = series.dropna().to_numpy(), _key(str(series.name))
    if not len(values):
        raise ValueError(f"The column {series.name!r} has no values; choose another with --column.")
    positive = np.mean(values > 0)
    says_returns = percent_signs or re.search("ret(urn|$)|change|chg", name)
    says_prices = re.search("price|close|last", name) and not says_returns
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
        "--kind returns (kind=)."
    )


def read_returns(
    path: str | PathLike[str],
    column: str | None = None,
    *,
    kind: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    """Read one series of returns from a text or .xlsx file of prices or returns.

    The encoding, delimiter, header and formats are detected. Where a file can be read in two
    ways, the error names the argument that settles it. The limit is 200 MB.

    Parameters
    ----------
    path : path
        The file.
    column : str, optional
        Its name, in any letter case. By default the adjusted close, the close, or the only one.
    kind : {"prices", "returns"}, optional
        Prices become percent log returns by `log_returns`. Returns keep their units.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The sheet of a workbook.

    Returns
    -------
    pandas.Series
        Oldest first, with NaN at gaps. Its name is the column's, and ``attrs["kind"]`` says what
        the file held.
    """
    for name, value, choices in (("kind", kind, KINDS), ("decimal", decimal, (".", ","))):
        if value is not None:
            one_of(name, value, choices)
    cells, delimiter = read_cells(Path(path), sheet, decimal)
    if cells.empty:
        raise ValueError("The file is empty; it needs a column of prices or returns.")
    table, dates = split_header(cells), None
    if (position := _date_column(table)) is not None:
        dates = _dates(table, position, dayfirst)
        table = table.iloc[:, np.arange(table.shape[1]) != position]
    chosen = _choose(table, column)
    values = parse_numbers(chosen, decimal or _decimal(table, chosen, delimiter))
    # Without dates the index holds row numbers, so that an error can point to one.
    series = as_series(values if dates is None else values.set_axis(dates), "The file")
    kind = kind or _kind(series, bool(chosen.str.contains("%").any()))
    series = log_returns(series) if kind == "prices" else series
    series = series.reset_index(drop=True) if dates is None else series
    series.attrs["kind"] = kind
    return series
