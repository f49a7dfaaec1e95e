"""Dates from text, however a locale or a spreadsheet wrote them."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._warnings import warn

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:[ t,]+\d{1,2}:\d\d.*)?"
_NUMERIC_DATE = rf"(\d{{1,4}}) ?[-/.] ?(\d{{1,2}}) ?[-/.] ?(\d{{1,4}})\.?({_CLOCK})"
_NAMED_DATE = rf"(?:[a-z]+,? )?(?:\d{{1,4}}[a-z.]*[- /])?{_MONTH}[- /]\d[\d,a-z /-]*{_CLOCK}"
_JOINED_DATE = rf"(\d\d?)({_MONTH})(\d\d|\d{{4}})(?::(?=\d))?( ?\d\d:\d\d.*)?"
_COMPACT_CLOCK = r"[ t]?[0-2]\d[0-5]\d(?:[0-5]\d(?:\d{3})?)?|[ t]\d?\d:\d\d.*"
_COMPACT_DATE = rf"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d(?:{_COMPACT_CLOCK})?)?"
_EASTERN_DATE = r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]"
_NAMED_MONTH = rf"{_MONTH}[- /']*(?:\d\d){{1,2}}|(?:\d\d){{1,2}}[- /]?{_MONTH}"
_YEAR = r"((?:1[5-9]|20)\d\d)"
_YEAR_MONTH = rf"{_YEAR} ?[-/m年] ?(\d\d?)月?"
_MONTH_YEAR = rf"(\d\d?)[-/]{_YEAR}"
_YEAR_QUARTER = rf"{_YEAR}[- ]?q([1-4])"
_QUARTER_YEAR = rf"q([1-4])[- ]{_YEAR}"
_ZONE = r"(?<=:\d\d)((?:\.\d+)?(?: ?[ap]m)?) ?(?:z|(?:utc|gmt)?(?:[-+]\d\d?(?::?\d\d)?)?)$"
_UNTIL = r" (?:[-\u2013/]|to) \d.{4,}"
_REWRITES: tuple[tuple[str, Any], ...] = (
    (f"^(.{{6,}}?){_UNTIL}$", r"\1"),  # An interval stands for its start.
    (_ZONE, r"\1"),
    (f"^{_EASTERN_DATE}", r"\1-\2-\3"),
    (f"^{_JOINED_DATE}$", r"\1 \2 \3 \4"),
    (f"^{_MONTH_YEAR}$", r"\2-\1"),
    (f"^{_YEAR_MONTH}$", r"\1-\2-01"),
    (f"^{_QUARTER_YEAR}$", r"\2q\1"),
    (f"^{_YEAR_QUARTER}$", lambda found: f"{found[1]}-{3 * int(found[2]) - 2}-01"),
    (r"^(\d{4})(\d\d)$", r"\1-\2-01"),
    (r"^(\d{8})[ t]?(\d\d)(\d\d)(\d\d)(\d*)$", r"\1 \2:\3:\4.\g<5>0"),
    (r"^(\d{8})[ t]?(\d\d)(\d\d)$", r"\1 \2:\3"),
    (r"^(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3"),
)
_DAYS = (_NUMERIC_DATE, _NAMED_DATE, _JOINED_DATE, _COMPACT_DATE, _EASTERN_DATE)
_PERIODS = (_NAMED_MONTH, _YEAR_MONTH, _MONTH_YEAR, _YEAR_QUARTER, _QUARTER_YEAR, r"\d{4}-\d\d")
DATE = re.compile(f"(?:{'|'.join(_DAYS + _PERIODS)})(?:{_UNTIL})?")
FREQUENCIES = {
    "years": _YEAR,
    "quarters": f"{_YEAR_QUARTER}|{_QUARTER_YEAR}",
    "months": f"{_NAMED_MONTH}|{_YEAR_MONTH}|{_MONTH_YEAR}",
}
_OFFSET = r"(?i):\d\d(?:\.\d+)?(?: ?[ap]m)? ?(?:utc|gmt)?([-+])(\d\d?)(?::?(\d\d))?$"
# Which clock stamps that state their offset are read on. "unique" is their own, unless an hour
# repeats on it.
Clock = Literal["own", "unique", "utc"]


def _with_century(year: pd.Series) -> pd.Series:
    """Complete years of two digits: the latest that is not in the future, unless the rows differ.

    In a series that starts a hundred years ago, that rule jumps by 99 from one row to the next.
    """
    full = year + np.where(year + 2000 > pd.Timestamp.now().year + 1, 1900, 2000)
    steps = full.diff()
    shift = (-100 * np.sign(steps)).where(steps.abs() == 99, 0).cumsum()
    return year.where(year >= 100, full + shift - shift.max())


def _from_parts(parts: pd.DataFrame, order: tuple[int, int, int]) -> pd.Series:
    year, month, day = (parts[i].astype(float) for i in order)
    fields = pd.DataFrame({"year": _with_century(year), "month": month, "day": day})
    return pd.to_datetime(fields, errors="coerce")


def _in_order(dates: pd.Series) -> bool:
    return bool(dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _is_regular(dates: pd.Series) -> bool:
    """Tell whether all dates exist and are evenly spaced, but for weekends and the like."""
    steps = dates.drop_duplicates().sort_values().diff().iloc[1:]
    return bool(dates.notna().all() and len(steps) > 2 and steps.max() <= 5 * steps.min())


def _numeric_dates(parts: pd.DataFrame, dayfirst: bool | None) -> pd.Series:
    iso = parts[0].str.len() == 4
    orders = {True: (2, 1, 0), False: (2, 0, 1)}
    known = _from_parts(parts, (0, 1, 2))
    both = {first: known.where(iso, _from_parts(parts, order)) for first, order in orders.items()}
    regular = [first for first, dates in both.items() if _is_regular(dates)]
    if dayfirst is not None and regular == [not dayfirst] and both[dayfirst].notna().all():
        warn(
            f"With the {'day' if dayfirst else 'month'} first, the dates fall in bunches within "
            "the first twelve days of a month. The other order gives a regular calendar; leave out "
            "--dayfirst and --monthfirst (dayfirst=) to take it."
        )
    if dayfirst is None and len(regular) == 1 and all(x.notna().all() for x in both.values()):
        return both[regular[0]]
    readings = [dates for first, dates in both.items() if dayfirst in (None, first)]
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


def _named_parts(cell: str) -> tuple[str, str, str, str, bool] | None:
    """Split a date that names its month into day, month, year and clock, or year first.

    The last entry tells whether it has only two digits beside the month, taken for the year.
    """
    date, clock = re.fullmatch(f"(.*?)({_CLOCK})", cell, re.DOTALL).groups()  # type: ignore[union-attr]
    name = re.search(_MONTH, date)
    numbers = re.findall(r"\d+", date)
    if not name or not DATE.fullmatch(cell):
        return None
    month = str(_MONTHS.index(name[0][:3]) + 1)
    if len(numbers) == 1 and not clock:
        return "1", month, numbers[0], "", len(numbers[0]) < 4
    if len(numbers) == 2 and len(numbers[1]) <= 2:
        return numbers[0], month, numbers[1], clock, False
    return None


def _named_dates(text: pd.Series) -> pd.Series:
    """Read dates that name their month. Left to pandas, a short or absent year would be guessed."""
    split = text.map(_named_parts).dropna()
    rest = text.drop(split.index)
    whole = rest.map(lambda cell: bool(DATE.fullmatch(cell) and re.search(r"\d{4}", cell)))
    dates = pd.to_datetime(rest.where(whole.astype(bool)), format="mixed", errors="coerce")
    if split.empty:
        return dates
    parts = pd.DataFrame(split.tolist(), split.index)
    day_first = _from_parts(parts, (2, 1, 0))
    year_first = _from_parts(parts, (0, 1, 2))
    candidates = year_first.where(parts[0].str.len() == 4, day_first)
    if parts[4].any() and not _in_order(candidates):  # So May-12 is a day, in an unknown year.
        candidates = candidates.mask(parts[4])
    elif not _in_order(candidates) and _in_order(year_first):
        candidates = year_first
    return _joined(text, candidates + _time_of_day(parts[3]), dates)


def _time_of_day(clock: pd.Series) -> pd.Series:
    text = "2000-01-01 " + clock.fillna("").str.lstrip(" t,")
    return pd.to_datetime(text, format="mixed", errors="coerce") - pd.Timestamp("2000-01-01")


def _joined(cells: pd.Series, some: pd.Series, others: pd.Series) -> pd.Series:
    return pd.concat([some, others]).loc[cells.index] if len(others) else some


def date_index(dates: Any) -> pd.DatetimeIndex:
    """Return dates in this pandas' usual resolution, so that they equal those a user makes."""
    index = pd.DatetimeIndex(dates, name="date")
    try:
        return index.as_unit(pd.date_range("2000-01-01", periods=1).unit)
    except pd.errors.OutOfBoundsDatetime:  # Nanoseconds reach back only to 1677.
        return index.as_unit("us")


def _turns(dates: pd.Series) -> int:
    """Count the steps that go against the rows' main direction."""
    steps = np.sign(np.diff(dates.to_numpy()).astype(float))
    return int(min(np.sum(steps > 0), np.sum(steps < 0)))


def _unswapped(dates: pd.Series) -> pd.Series:
    """Undo what a spreadsheet of the other convention does to dates.

    It swaps the day and the month wherever it can, which is up to the twelfth. The rows' order
    shows that: they jump about as they are, and run one way once those dates are swapped back.
    """
    turns = _turns(dates)
    early = dates[dates.dt.day <= 12]
    if turns < 2 or early.empty:
        return dates
    fields = {"year": early.dt.year, "month": early.dt.day, "day": early.dt.month}
    swapped = pd.to_datetime(pd.DataFrame(fields)) + (early - early.dt.normalize())
    mended = dates.mask(dates.dt.day <= 12, swapped)
    if 4 * _turns(mended) > turns:
        return dates
    row = (mended != dates).idxmax()
    warn(
        f"{(mended != dates).sum()} dates had their day and month swapped, as a spreadsheet does "
        f"up to the twelfth. They were swapped back, which puts the rows in order: row {row} is "
        f"read as {mended[row]:%Y-%m-%d}."
    )
    return mended


def parse_dates(
    cells: pd.Series, dayfirst: bool | None, clock: Clock = "unique"
) -> pd.DatetimeIndex:
    """Read a column whose index holds the row numbers."""
    text = cells.str.lower()
    for pattern, plain in _REWRITES:
        text = text.str.replace(pattern, plain, regex=True)
    parts = text.str.extract(f"^{_NUMERIC_DATE}$").dropna(subset=0)
    dates = _named_dates(text.drop(parts.index))
    if len(parts):
        dates = _joined(text, _numeric_dates(parts, dayfirst) + _time_of_day(parts[3]), dates)
    unreadable = dates.index[dates.isna()]
    if len(unreadable):
        row = unreadable[0]
        raise ValueError(
            f"Row {row} has {cells[row]!r} where a date should be. Mend it to a form such as "
            "2021-03-31, or remove it."
        )
    dates = _unswapped(dates)
    # The hour in which clocks go back repeats.
    if clock == "utc" or (clock == "unique" and dates.nunique() < cells.nunique()):
        zones = cells.str.extract(_OFFSET).fillna({0: "+", 1: "0", 2: "0"})
        minutes = (zones[0] + zones[1]).astype(int) * 60 + (zones[0] + zones[2]).astype(int)
        dates = dates - pd.to_timedelta(minutes, unit="min")
    return date_index(dates)
