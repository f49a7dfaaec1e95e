"""Dates and numbers from text cells, however a locale or a spreadsheet wrote them."""

import pandas as pd

MISSING = ("", ".", "-", "--", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "nd", "nat")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[ t,]+\d{1,2}:\d\d.*)?"
_NUMERIC_DATE = rf"(\d{{1,4}}) ?[-/.] ?(\d{{1,2}}) ?[-/.] ?(\d{{1,4}})({_CLOCK})"
_NAMED_DATE = rf"(?:[a-z]+,? )?(?:\d{{1,2}}[a-z.]*[- ])?{_MONTH}[- ]\d[\d,a-z ]*{_CLOCK}"
_COMPACT_DATE = r"(?:1[89]|20)\d\d(?:0[1-9]|1[0-2])(?:[0-3]\d)?"
_STYLES = {
    ".": r"[-+]?(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d+|(?=\.\d))(?:\.\d*)?(?:e[-+]?\d+)?",
    ",": r"[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d+|(?=,\d))(?:,\d*)?(?:e[-+]?\d+)?",
}


def _plain(cells: pd.Series) -> pd.Series:
    """Strip currency, percent and grouping marks, and write negatives with a plain minus."""
    marks = "(?:us|r|c|a)?[$€£¥%'\u2019\\s\u00a0\u202f]|usd|eur|gbp|chf"
    text = cells.str.lower().str.replace(marks, "", regex=True)
    text = text.str.replace("[\u2212\u2013]", "-", regex=True)
    return text.str.replace(r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2", regex=True)


def is_missing(cells: pd.Series) -> pd.Series:
    """Tell which cells stand for no value."""
    return cells.str.lower().isin(MISSING)


def is_number(cells: pd.Series) -> pd.Series:
    """Tell which cells are numbers in some locale."""
    return _plain(cells).str.fullmatch("|".join(f"(?:{style})" for style in _STYLES.values()))


def is_date(cells: pd.Series) -> pd.Series:
    """Tell which cells look like dates."""
    return cells.str.lower().str.fullmatch(
        rf"(?:{_NUMERIC_DATE}|{_NAMED_DATE}|{_COMPACT_DATE}|\d{{4}}-\d\d)"
    )


def decimal_marks(cells: pd.Series) -> list[str]:
    """Return the decimal marks under which all the numbers among the cells can be read."""
    text = _plain(cells[is_number(cells)])
    return [mark for mark, style in _STYLES.items() if text.str.fullmatch(style).all()]


def parse_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """Read a column whose index holds the row numbers."""
    text = _plain(cells[~is_missing(cells)])
    for row in text.index[~text.str.fullmatch(_STYLES[decimal])][:1]:
        raise ValueError(
            f"Row {row} has {cells[row]!r}, which is not a number with {decimal!r} as its decimal "
            "mark. Mend or empty the cell, or set --decimal (decimal=)."
        )
    text = text.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    return text.astype(float).reindex(cells.index)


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


def parse_dates(cells: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read a column whose index holds the row numbers; times stay as the clock showed them."""
    zone = r"(:\d\d(?:\.\d+)?(?: ?[ap]m)?) ?(?:z|utc|gmt|[-+]\d\d:?\d\d)$"
    text = cells.str.lower().str.replace(zone, r"\1", regex=True)
    text = text.str.replace(r"^(\d{4})-?(\d\d)$", r"\1-\2-01", regex=True)
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    parts = text.str.extract(f"^{_NUMERIC_DATE}$").dropna(subset=0)
    named = text.drop(parts.index)
    dates = pd.to_datetime(named.where(is_date(named)), format="mixed", errors="coerce")
    if len(parts):
        clock = parts[3].fillna("").str.lstrip(" t,")
        times = pd.to_datetime("2000-01-01 " + clock, format="mixed", errors="coerce")
        numeric = _numeric_dates(parts, dayfirst) + (times - pd.Timestamp("2000-01-01"))
        dates = pd.concat([numeric, dates]).sort_index() if len(named) else numeric
    for row in dates.index[dates.isna()][:1]:
        raise ValueError(f"Row {row} has {cells[row]!r} where a date should be. Mend or remove it.")
    return pd.DatetimeIndex(dates, name="date").as_unit("us")
