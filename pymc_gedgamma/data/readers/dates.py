"""Finding a table's dates by their values, and reading them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._warnings import warn
from ..containers import label, warn_of_repeats
from .cells import PREVIEW, first_filled, is_date, is_number, key, mostly
from .date_text import Clock, date_index, parse_dates

DATE_NAME = "(observation|trade|trading|local|gmt|utc)?(date|datum|fecha|time|day|period)+(stamp)?"
_CLOCK = r"(?i)\d?\d:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
_YEAR_FIRST = r"(?P<year>(?:1[89]|20)\d\d)\.(?P<month>\d\d|1)"
_YEAR_LAST = r"(?P<month>\d\d?)\.(?P<year>(?:1[89]|20)\d\d)"
_DAY_OF_YEAR = r"(?P<year>(?:19|20)\d\d)[-/: ]?(?P<day>[0-3]\d\d)"
_NO_YEAR = r"\d\d?[-/]\d\d?"
_NEARLY_ALL = 0.9  # A few bad cells must not hide a column of dates; reading it names them.
_YEARS = (1500, 2100)
_PERIOD_OF_YEAR = (
    r"(?i)q[1-4]|m(0[1-9]|1[0-2])|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
)
_EXCEL = (1e4, 8e4)  # Its day numbers from 1927 to 2119.
_DAY_DECIMALS = 8  # About a millisecond, which is the finest time in a spreadsheet.
_EPOCH_UNITS = {"s": 5e9, "ms": 5e12, "us": 5e15, "ns": 5e18}  # Each reaches the year 2128.


class Candidate(NamedTuple):
    """Columns that may make up a date. The signs are in order of their weight."""

    written: bool  # Its cells are dates as text,
    varied: bool  # and not all the same.
    numbered: bool  # Its numbers advance as times do.
    in_parts: bool
    named: bool
    coded: bool  # Its text may be dates in a form that we cannot read.
    leftmost: int
    places: tuple[int, ...]

    @property
    def by_values(self) -> bool:
        """Whether its values show it to be a date."""
        return self.written or self.numbered


def _numbers(cells: pd.Series) -> np.ndarray:
    """Return the first numbers, or none if the column is not nearly all plain numbers."""
    values = pd.to_numeric(first_filled(cells), errors="coerce").to_numpy(float)
    numbers = values[~np.isnan(values)]
    return numbers if len(numbers) >= _NEARLY_ALL * len(values) else values[:0]


def counts_rows(cells: pd.Series) -> bool:
    """Tell whether a column rises by one at each row."""
    return bool((pd.to_numeric(cells.iloc[:PREVIEW], errors="coerce").diff().iloc[1:] == 1).all())


def _is_short_date(cells: pd.Series) -> bool:
    """Tell whether numbers are dates of six digits, with the year at either end."""
    text = first_filled(cells).loc[lambda x: x.str.isdigit()]
    forms = (
        r"\d?\d(0[1-9]|1[0-2])[0-3]\d",
        r"[0-3]\d(0[1-9]|1[0-2])\d\d",
        r"(0[1-9]|1[0-2])[0-3]\d\d\d",
    )
    if len(text) < 20 and (text.str.len() != 6).any():
        return False
    return any(text.str.fullmatch(form).all() for form in forms) and text.nunique() > 4


def _dotted_months(cells: pd.Series) -> pd.Series | None:
    """Write 2014.12 or 12.2014 as 2014-12, if the whole column is so and has many months."""
    for form in (_YEAR_FIRST, _YEAR_LAST):
        if not re.fullmatch(form, next(iter(cells), "")):
            continue
        parts = cells.str.extract(f"^{form}$")
        # As a number, October loses its last zero.
        month = parts["month"].replace("1", "10") if form == _YEAR_FIRST else parts["month"]
        if month.astype(float).between(1, 12).all() and month.nunique() > 6:
            return parts["year"] + "-" + month.str.zfill(2)
    return None


def _days_of_years(cells: pd.Series) -> pd.Series | None:
    """Write 2021-045 or 2021045 as 2021-02-14, if the whole column is so."""
    if not re.fullmatch(_DAY_OF_YEAR, next(iter(cells), "")):
        return None
    parts = cells.str.extract(f"^{_DAY_OF_YEAR}$").astype(float)
    if not parts["day"].between(1, 366).all():
        return None
    starts = pd.to_datetime(parts["year"].astype(int).astype(str), format="%Y")
    return (starts + pd.to_timedelta(parts["day"] - 1, unit="D")).dt.strftime("%Y-%m-%d")


def _rewritten(cells: pd.Series) -> pd.Series | None:
    """Return in a plain form the dates that only their whole column shows to be such."""
    months = _dotted_months(cells)
    return _days_of_years(cells) if months is None else months


def _counts_days(cells: pd.Series) -> bool:
    """Tell whether numbers run through the days of a year, a few at a time."""
    steps = np.diff(days := _numbers(cells))
    steady = len(steps) > 4 and abs(np.mean(np.sign(steps) * (np.abs(steps) <= 7))) > 0.9
    return bool(steady and _within(cells, 1, 366) and days.max() > 31)


def _is_numbered_time(cells: pd.Series) -> bool:
    """Tell whether numbers advance as short dates, day numbers or Unix times do."""
    if _rewritten(cells) is not None:
        return True
    values = _numbers(cells)
    steps = np.diff(values)[np.diff(values) != 0]
    # A table with a row per date and ticker turns back now and then.
    if len(steps) < 4 or (steadiness := abs(np.sign(steps).mean())) < 0.8:
        return False
    step = np.median(np.abs(steps))
    whole = bool((values % 1 == 0).all())
    if _is_short_date(cells):
        return True
    if _EXCEL[0] <= values.min() <= values.max() <= _EXCEL[1]:
        return whole and step in (1, 7, 30, 30.5, 31)
    minutes = whole and np.mean(steps % 60 == 0) > 0.95
    ticks = steadiness == 1 and values.min() > max(1e8, 100 * step)
    return bool(minutes or ticks)


def _within(cells: pd.Series, low: int, high: int) -> bool:
    values = _numbers(cells)
    return bool(
        len(values) and (values % 1 == 0).all() and low <= values.min() <= values.max() <= high
    )


def _in_parts(table: pd.DataFrame) -> tuple[int, ...]:
    """Return the positions of a year and a month, with any day, hour and minute."""
    keys = [key(name) for name in table.columns]
    columns = [x for _, x in table.items()]
    named = []
    for pattern in ("y(ea)?r|y+", "mo(n(th)?)?|mm?", "day|dd?", "h(ou)?r|hh?", "min(ute)?"):
        found = [
            i
            for i, x in enumerate(keys)
            if re.fullmatch(pattern, x) and _within(columns[i], 0, 2100)
        ]
        if not found:
            break
        named.append(found[0])
    if len(named) > 1:
        return tuple(named)
    for year in (i for i, x in enumerate(columns) if _within(x, 1500, 2100)):
        beside = columns[min(year + 1, len(columns) - 1)]
        if first_filled(beside).str.fullmatch(_PERIOD_OF_YEAR).all() and len(first_filled(beside)):
            return year, year + 1
        small = [
            0 <= i < len(columns) and _within(columns[i], 1, 31) for i in range(year - 2, year + 3)
        ]
        if small[3] and _within(columns[year + 1], 1, 12):
            return (year, year + 1, year + 2)[: 2 + small[4]]
        if small[0] and small[1]:
            return year - 2, year - 1, year
        for day in (year + 1, year - 1):
            if 0 <= day < len(columns) and _counts_days(columns[day]):
                return year, day
    return ()


def _year_steps(cells: pd.Series) -> np.ndarray:
    """Return the steps of years that run one way, whole or as in 1991.25; otherwise none."""
    steps = np.diff(years := _numbers(cells))
    one_way = len(steps) > 1 and ((steps > 0).all() or (steps < 0).all())
    return steps if one_way and 1500 <= years.min() <= years.max() <= 2100 else steps[:0]


def _columns_of_years(table: pd.DataFrame) -> list[int]:
    """Return the positions of years that date the rows by themselves."""
    found = []
    for place, (_, cells) in enumerate(table.items()):
        steps = _year_steps(cells)
        past = steps.size and _numbers(cells).max() <= pd.Timestamp.now().year + 1
        counts_years = place == 0 and past and (np.abs(steps) == 1).all()
        # In a long table each series has all the years.
        repeated = (
            re.fullmatch(f"year|{DATE_NAME}", key(cells.name))
            and _within(cells, *_YEARS)
            and cells.nunique() > 4
            and any(_completes(cells, other) for _, other in table.items())
        )
        if names_years(cells) or counts_years or repeated:
            found.append(place)
    return found


def _completes(years: pd.Series, labels: pd.Series) -> bool:
    """Tell whether a column of labels has at most one row in each year for each label."""
    is_label = 4 * labels.nunique() < len(labels) and not mostly(is_number(first_filled(labels)))
    return is_label and not pd.MultiIndex.from_arrays([years, labels]).has_duplicates


def _candidate(place: int, column: pd.Series) -> Candidate:
    cells = first_filled(column)
    named = bool(re.fullmatch(DATE_NAME, key(column.name)))
    numeric = mostly(is_number(cells))
    looks = is_date(cells)
    counter = counts_rows(cells)
    written = mostly(looks) and (place == 0 or named or not numeric or looks.mean() >= _NEARLY_ALL)
    # Dates in a form that we cannot read must not pass for labels: they may be newest first.
    patterned = mostly(cells.str.contains(r"\d\D+\d|[^\W\d]{3}\W{0,2}\d\d"))
    return Candidate(
        written=bool(written),
        varied=bool(written) and cells.nunique() > 1,
        numbered=not written
        and not counter
        and (_is_numbered_time(cells) if numeric else _rewritten(cells) is not None),
        in_parts=False,
        named=named and not counter and not names_years(cells),
        coded=not numeric
        and patterned
        and (cells.is_unique or (mostly(cells.str.fullmatch(_NO_YEAR)) and cells.nunique() > 6)),
        leftmost=-place,
        places=(place,),
    )


def find_dates(table: pd.DataFrame) -> list[Candidate]:
    """Return all that look like dates, readable or not, the likeliest first."""
    if table.shape[1] < 2:
        return []
    found = [_candidate(i, column) for i, (_, column) in enumerate(table.items())]
    found = [x for x in found if x.by_values or x.named or x.coded]
    for place in _columns_of_years(table):
        found.append(Candidate(False, False, True, False, False, False, -place, (place,)))
    if parts := _in_parts(table):
        found.append(Candidate(False, False, True, True, False, False, 0, parts))
    # A constant date, as of an export or an expiry, yields to one that moves.
    return sorted(found, key=lambda x: (x.varied or x.numbered, x), reverse=True)


def _from_day_numbers(numbers: pd.Series) -> pd.Series:
    """Read a spreadsheet's day numbers, whose fractions are times of day.

    No decimal fraction is exactly 11:45, and a bar at 11:44:59.99 would fall off the timetable.
    So the times are the roundest ones that agree with all the decimals that were written.
    """
    dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30")
    decimals = 0
    while decimals < _DAY_DECIMALS and not np.allclose(numbers.round(decimals), numbers, 0, 1e-10):
        decimals += 1
    last_digit = pd.Timedelta(days=10.0**-decimals)
    for unit in ("h", "min", "s"):
        rounded = dates.dt.round(unit)
        if (rounded - dates).abs().max() < last_digit and rounded.nunique() == dates.nunique():
            return rounded
    return dates.dt.round("ms")


def _from_numbers(numbers: pd.Series) -> pd.DatetimeIndex | None:
    largest = numbers.abs().max()
    if numbers.between(*_YEARS).all():  # Whole, or as in 1991.25.
        months = (12 * numbers + 0.25).astype(int)  # A month's share of the year may be rounded.
        dates = pd.to_datetime({"year": months // 12, "month": months % 12 + 1, "day": 1})
        if months.nunique() < numbers.nunique():
            first = pd.to_datetime(numbers.astype(int).astype(str), format="%Y")
            dates = first + pd.to_timedelta((365.25 * (numbers % 1)).round(), unit="D")
    elif numbers.between(*_EXCEL).all():
        dates = _from_day_numbers(numbers)
    elif numbers.notna().all() and 1e6 < largest < max(_EPOCH_UNITS.values()):
        dates = pd.to_datetime(
            numbers, unit=next(x for x, top in _EPOCH_UNITS.items() if largest < top)
        )
    else:
        return None
    return date_index(dates)


def _with_clock(table: pd.DataFrame, text: pd.Series, last: int) -> pd.Series:
    """Add a time of day from another column, by preference the next."""
    for _, clock in [*table.iloc[:, last + 1 :].items(), *table.iloc[:, :last].items()]:
        if clock.iloc[:PREVIEW].str.fullmatch(_CLOCK).all():
            return text + " " + clock
    if text.is_unique or last + 1 == table.shape[1]:
        return text
    digits = table.iloc[:, last + 1]
    digits = digits.str.zfill(6 if digits.str.len().max() > 4 else 4)
    named = re.fullmatch("(trade)?time|hhmm(ss)?|column.*", key(digits.name))
    if named and digits.str.fullmatch(r"([01]\d|2[0-3])([0-5]\d){1,2}").all():
        return text + " " + digits.str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True)
    return text


def _from_parts(first: pd.Series, second: pd.Series, *rest: pd.Series) -> pd.Series:
    """Join the columns of a date, and then of any hour and minute."""
    if not rest and second.str.fullmatch(_PERIOD_OF_YEAR).all():
        return first + " " + second
    if not rest and re.fullmatch("q|qtr|quarter", key(second.name)):
        return first + " q" + second
    if not rest and _counts_days(second):
        return first + "-" + second.str.zfill(3)
    text = first + "-" + second + "-" + (rest[0] if rest else "1")
    if len(rest) > 1:
        text += " " + rest[1] + ":" + (rest[2].str.zfill(2) if len(rest) > 2 else "00")
    return text


def read_dates(
    table: pd.DataFrame, places: tuple[int, ...], dayfirst: bool | None, clock: Clock = "unique"
) -> pd.DatetimeIndex:
    """Read the dates in some columns, with any time of day beside them."""
    columns = [table.iloc[:, i] for i in places]
    text = _from_parts(*columns) if len(columns) > 1 else columns[0]
    if not (looks := is_date(text)).all():
        if (plain := _rewritten(text)) is not None:
            text = plain
        elif _is_short_date(text):
            text = text.str.zfill(6).str.replace(r"^(\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
        elif text.str.fullmatch(r"[0-3]?\d[0-3]\d(19|20)\d\d").all():
            text = text.str.zfill(8).str.replace(r"(\d\d)(\d\d)(\d{4})", r"\1-\2-\3", regex=True)
        elif not mostly(looks):
            dates = _from_numbers(pd.to_numeric(text, errors="coerce"))
            if dates is not None:
                return dates
    return parse_dates(_with_clock(table, text, max(places)), dayfirst, clock)


def names_years(cells: pd.Series) -> bool:
    """Tell whether a column is headed as a time, and holds years that run one way."""
    return bool(re.fullmatch(f"year|{DATE_NAME}", key(cells.name)) and _year_steps(cells).size)


def falling_years(table: pd.DataFrame) -> bool:
    """Tell whether a table without dates has a column of years that runs backwards."""
    if table.shape[1] < 2:
        return False
    for _, cells in table.items():
        steps = _year_steps(cells)
        if not steps.size or steps[0] > 0:
            continue
        # No price falls twenty times in a row by so little.
        if names_years(cells) or (steps == -1).all() or (len(steps) >= 20 and steps.min() >= -1):
            return True
    return False


def warn_of_disorder(dates: pd.Index) -> None:
    """Warn of dates that mostly run one way but often turn back.

    Joined files turn back seldom, and shuffled rows half the time. Misread dates lie between.
    """
    steps = np.sign(np.diff(dates.to_numpy()).astype(float))
    back = np.flatnonzero(steps == -np.sign(steps.sum()))
    if max(2, 0.03 * len(steps)) < len(back) < 0.25 * len(steps):
        warn(
            f"The dates turn back {len(back)} times, first from {label(dates[back[0]])} to "
            f"{label(dates[back[0] + 1])}, and the rows were sorted. Check them: a spreadsheet may "
            "have swapped days and months."
        )


def repeated_hour(dates: pd.DatetimeIndex, quiet: bool) -> np.ndarray:
    """Mark the second copy of the hour when clocks go back, in stamps that state no offset."""
    again = dates.duplicated()
    twice = dates[again]
    at_night = (twice.day_of_week == 6) & twice.hour.isin([1, 2, 3]) & twice.month.isin([4, 10, 11])
    if not again.any() or not at_night.all() or twice.floor("h").nunique() > twice.year.nunique():
        return np.zeros(len(dates), bool)
    if not quiet:
        warn(
            f"The hour from {label(twice[0].floor('h'))} comes twice, as when clocks go back, and "
            "its second rows were left out. To keep them, export the times in UTC."
        )
    return again


def repeated_rows(rows: pd.DataFrame, dates: pd.DatetimeIndex, quiet: bool) -> np.ndarray:
    """Mark the rows that repeat an earlier one in every cell, but for any row number."""
    if dates.is_unique:
        return np.zeros(len(dates), bool)
    compared = [not counts_rows(cells) for _, cells in rows.items()]
    again = rows.loc[:, compared].duplicated().to_numpy() & dates.duplicated()
    if again.any() and not quiet:
        warn_of_repeats("the file", dates[again])
    return np.asarray(again)
