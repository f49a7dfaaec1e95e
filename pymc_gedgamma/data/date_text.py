"""Dates from text, however a locale or a spreadsheet wrote them."""

import re
from typing import Any

import pandas as pd

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[ t,]+\d{1,2}:\d\d.*)?"
_NUMERIC_DATE = rf"(\d{{1,4}}) ?[-/.] ?(\d{{1,2}}) ?[-/.] ?(\d{{1,4}})({_CLOCK})"
_NAMED_DATE = rf"(?:[a-z]+,? )?(?:\d{{1,2}}[a-z.]*[- /])?{_MONTH}[- /]\d[\d,a-z /-]*{_CLOCK}"
_JOINED_DATE = rf"(\d\d?)({_MONTH})(\d\d|\d{{4}})(?::(?=\d))?( ?\d\d:\d\d.*)?"
_COMPACT_CLOCK = r"[ t]?[0-2]\d[0-5]\d(?:[0-5]\d(?:\d{3})?)?|[ t]\d?\d:\d\d.*"
_COMPACT_DATE = rf"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d(?:{_COMPACT_CLOCK})?)?"
_EASTERN_DATE = r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]"
_ZONE = r"(?<=:\d\d)((?:\.\d+)?(?: ?[ap]m)?) ?(?:z|(?:utc|gmt)?(?:[-+]\d\d?(?::?\d\d)?)?)$"
_REWRITES = (
    (_ZONE, r"\1"),
    (f"^{_EASTERN_DATE}", r"\1-\2-\3"),
    (f"^{_JOINED_DATE}$", r"\1 \2 \3 \4"),
    (r"^(\d{4})-?(\d\d)$", r"\1-\2-01"),
    (r"^(\d{8})[ t]?(\d\d)(\d\d)(\d\d)(\d*)$", r"\1 \2:\3:\4.\g<5>0"),
    (r"^(\d{8})[ t]?(\d\d)(\d\d)$", r"\1 \2:\3"),
    (r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3"),
)
DATE = re.compile(
    "|".join(
        (_NUMERIC_DATE, _NAMED_DATE, _JOINED_DATE, _COMPACT_DATE, _EASTERN_DATE, r"\d{4}-\d\d")
    )
)


def _from_parts(parts: pd.DataFrame, order: tuple[int, int, int]) -> pd.Series:
    year, month, day = (parts[i].astype(float) for i in order)
    century = (year + 2000 > pd.Timestamp.now().year + 1).map({True: 1900, False: 2000})
    year = year.where(year >= 100, year + century)
    return pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")


def _in_order(dates: pd.Series) -> bool:
    return bool(dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _numeric_dates(parts: pd.DataFrame, dayfirst: bool | None) -> pd.Series:
    iso = parts[0].str.len() == 4
    orders = {True: (2, 1, 0), False: (2, 0, 1)}
    known = _from_parts(parts, (0, 1, 2))
    readings = [
        known.where(iso, _from_parts(parts, order))
        for first, order in orders.items()
        if dayfirst in (None, first)
    ]
    readings.sort(key=lambda dates: dates.isna().sum())
    # 21-03-01 may start with its year; the rows' order tells.
    if dayfirst is None and _in_order(known) and not any(map(_in_order, readings)):
        return known
    if len(readings) == 2 and readings[1].notna().all() and not readings[0].equals(readings[1]):
        raise ValueError(
            f"Dates such as {'/'.join(parts[~iso].iloc[0, :3])} may have the day or the month "
            "first. Pass --dayfirst or --monthfirst (dayfirst=True or False)."
        )
    return readings[0]


def date_index(dates: Any) -> pd.DatetimeIndex:
    """Return dates in this pandas' usual resolution, so that they equal those a user makes."""
    index = pd.DatetimeIndex(dates, name="date")
    try:
        return index.as_unit(pd.date_range("2000-01-01", periods=1).unit)
    except pd.errors.OutOfBoundsDatetime:  # Nanoseconds reach back only to 1677.
        return index.as_unit("us")


def parse_dates(cells: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read a column whose index holds the row numbers; times stay as the clock showed them."""
    text = cells.str.lower()
    for pattern, plain in _REWRITES:
        text = text.str.replace(pattern, plain, regex=True)
    parts = text.str.extract(f"^{_NUMERIC_DATE}$").dropna(subset=0)
    named = text.drop(parts.index)
    dates = pd.to_datetime(
        named.where(named.map(DATE.fullmatch).notna()), format="mixed", errors="coerce"
    )
    if len(parts):
        clock = parts[3].fillna("").str.lstrip(" t,")
        times = pd.to_datetime("2000-01-01 " + clock, format="mixed", errors="coerce")
        numeric = _numeric_dates(parts, dayfirst) + (times - pd.Timestamp("2000-01-01"))
        dates = pd.concat([numeric, dates]).loc[cells.index] if len(named) else numeric
    for row in dates.index[dates.isna()][:1]:
        raise ValueError(f"Row {row} has {cells[row]!r} where a date should be. Mend or remove it.")
    if not dates.is_unique and cells.is_unique:  # The hour in which clocks go back repeats.
        zones = cells.str.extract(r":\d\d.*([-+])(\d\d):?(\d\d)$").fillna({0: "+", 1: "0", 2: "0"})
        minutes = (zones[0] + zones[1]).astype(int) * 60 + (zones[0] + zones[2]).astype(int)
        dates = dates - pd.to_timedelta(minutes, unit="min")
    return date_index(dates)
