"""Choosing a table's column and symbol, and reading its values on its own dates."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..._warnings import warn
from ..codes import without_codes
from ..containers import as_series, label
from .bars import MAX_COLUMNS, close_among
from .cells import PREVIEW, decimal_marks, is_gap, is_missing, is_number, key, mostly, parse_numbers
from .date_text import Clock
from .dates import (
    counts_rows,
    falling_years,
    find_dates,
    names_years,
    read_dates,
    repeated_hour,
    repeated_rows,
    warn_of_disorder,
)
from .rows import choices, key_columns
from .tables import Layout

_PREFERRED = (
    "adj(usted)?clos(e|ing)(price)?",
    "close(last|price)?|closingprice",
    "(last)?price|last",
    "settle(ment)?(price)?",
    "(log)?ret(urns?)?",
    ".+adjusted",
    "prc|pxlast|(?!.*prev).+close",
)
_NO_TIMES = "timezone and hours need times of day, and the file has none."
_SYMBOL_NAME = ".*(ticker|symbol|code|isin|cusip|permno|name|asset|stock)|id|ric|tic"


def _holds_symbols(cells: pd.Series) -> bool:
    return bool(re.fullmatch(_SYMBOL_NAME, key(cells.name)))


def _refuse_two_units(cells: pd.Series) -> None:
    """Refuse numbers of which only some have a percent sign, since the others may be fractions."""
    has_sign = cells.str.contains("%").astype(bool)
    bare = cells[~has_sign & cells.str.contains("[.,]")]
    if has_sign.any() and len(bare):
        raise ValueError(
            f"Row {bare.index[0]} has {bare.iloc[0]!r} and row {has_sign.idxmax()} has "
            f"{cells[has_sign].iloc[0]!r}, so the column {cells.name!r} may be in two units. Give "
            "all its numbers a percent sign, or none."
        )


def _refuse_splicing(others: list[pd.Series], dates: pd.Index) -> None:
    """Refuse to join the series of a table that has a row for each date and symbol."""
    repeating = [cells for cells in others if 2 * cells.nunique() <= len(cells)]
    named = list(filter(_holds_symbols, repeating))
    twice = dates.duplicated().sum()
    if not twice and named and min(cells.nunique() for cells in named) > 1:
        first, second = named[0].unique()[:2]
        warn(
            f"The column {named[0].name!r} changes from {first!r} to {second!r}. If those are "
            "different assets, choose one with --symbol (symbol=)."
        )
    if not twice:
        return
    if len(keys := key_columns(others, dates)) > 1:
        values = "; ".join(f"{x.name}: {choices(sorted(x.unique()))[:-1]}" for x in keys)
        flags = " ".join(f"--where {x.name}={min(x)}" for x in keys)
        raise ValueError(
            f"The file has a row for each date, {' and '.join(repr(x.name) for x in keys)}. Choose "
            f"one series, as in {flags} (where=). The values are {values}."
        )
    for cells in named + repeating + keys:
        left = pd.MultiIndex.from_arrays([dates, cells]).duplicated().sum()
        # Prices and sizes also tell most trades of one second apart.
        panel = 4 * twice > len(dates) and cells.value_counts().median() >= 10
        if left < twice / 2 and (_holds_symbols(cells) or panel):
            raise ValueError(
                f"The file has a row for each date and {cells.name!r}. Choose with --symbol "
                f"(symbol=) or --where {cells.name}=VALUE (where=), from {choices(cells.unique())}"
            )
    raise ValueError(
        f"The file has duplicate dates, first {label(dates[dates.duplicated()][0])}. Keep one row "
        "for each, or name the right column with --date-column (date_column=)."
    )


@dataclass
class Table:
    """A file's table, with the user's choices on how to read it."""

    layout: Layout
    dayfirst: bool | None = None
    decimal: str | None = None
    date_column: str | None = None
    na_values: Sequence[Any] = ()
    timezone: str | None = None  # The market's, to which stamps in UTC are converted.
    hours: tuple[str, str] | None = None  # The part of each day to keep.
    # By series: the date and value of a price before the file's, and the prices that were read.
    earlier: dict[str, tuple[str, float]] = field(default_factory=dict)
    prices: dict[str, pd.Series] = field(default_factory=dict)
    _parsed_dates: dict[Hashable, pd.DatetimeIndex] = field(default_factory=dict, repr=False)

    @property
    def body(self) -> pd.DataFrame:
        """The rows of data, as text."""
        return self.layout.body

    def _named(self, name: Any, among: Sequence[int]) -> list[int]:
        """Return the columns with a name, or else with it in any row of the header."""
        names = self.body.columns
        rows = self.layout.aliases
        return (
            [i for i in among if names[i] == name]
            or [i for i in among if name in rows[i]]
            or [i for i in among if key(names[i]) == key(name) != ""]
            or [i for i in among if key(name) and key(name) in map(key, rows[i])]
        )

    @cached_property
    def _date_groups(self) -> list[tuple[int, ...]]:
        """The columns of each date, the likeliest first."""
        if self.date_column is None:
            found = find_dates(self.body)
            others = [x for x in found[1:] if not set(x.places) < set(found[0].places)]
            alike = [x for x in others if x.by_values and x.written == found[0].written]
            return [x.places for x in found[:1] + alike]
        places = self._named(self.date_column, range(self.body.shape[1]))
        if not places:
            listed = choices(self.body, self.date_column)
            raise ValueError(f"date_column={self.date_column!r} is not among {listed}")
        return [(i,) for i in places]

    def _dates_of(self, place: int) -> tuple[int, ...] | None:
        """Return the date columns that belong to a column of values.

        Series side by side come in blocks: of one width, or under one heading, or set apart.
        """
        groups = [x for x in self._date_groups if place not in x]
        if len(groups) < 2:
            return groups[0] if groups else None
        starts = sorted(x[0] for x in groups)
        width, spare = divmod(self.body.shape[1], len(starts))
        stamps = [self.body.iloc[:PREVIEW, i].loc[lambda x: x != ""] for i in starts]
        running = all(2 * x.nunique() > len(x) for x in stamps)
        if running and width > 1 and not spare and (np.diff(starts) == width).all():
            return (starts[place // width],)
        headings = [re.sub(r"\d", "", key(name)) for name in self.body.columns]
        for i in starts[:0:-1]:
            repeated = headings[i] == headings[starts[0]] != "column"
            if i < place and (repeated or self.layout.set_apart[i]):
                return (i,)
        return groups[0]

    @cached_property
    def numeric(self) -> list[int]:
        """The positions of the columns that hold numbers, other than dates and row numbers."""
        dates = {i for group in self._date_groups for i in group}
        found = []
        for i, (_, cells) in enumerate(self.body.items()):
            cells = cells[~is_gap(cells) & ~cells.isin(self.na_values)]
            if i not in dates and mostly(is_number(cells.iloc[:PREVIEW])):
                found.append(i)
        columns = {i: self.body.iloc[:, i] for i in found}
        return [i for i, x in columns.items() if not (counts_rows(x) or names_years(x))] or found

    def numeric_of(self, symbol: Any) -> list[int]:
        """Do as `numeric`, but in a wide table keep to the columns headed by a symbol."""
        return (symbol is not None and self._named(symbol, self.numeric)) or self.numeric

    def holds(self, name: str) -> bool:
        """Tell whether a name is that of a column of numbers, or a symbol."""
        return bool(self._named(name, self.numeric)) or self.has_symbol(name)

    @property
    def series_names(self) -> list[str]:
        """The symbols of a table that has a column of them, or else its columns of numbers."""
        for _, cells in self.body.items():
            if _holds_symbols(cells) and 1 < cells.nunique() < len(cells) / 2:
                return cells.unique().tolist()
        return [*self.body.columns[self.numeric], *self.layout.left_out]

    def has_symbol(self, symbol: Any) -> bool:
        """Tell whether some cell of the data is the symbol."""
        return not self._named(symbol, self.numeric) and bool((self.body == symbol).any(axis=None))

    def _likeliest(self, among: list[int], symbol: Any) -> list[int]:
        """Return the columns that are first in line to be fitted."""
        rows = [[name, *self.layout.aliases[i]] for i, name in enumerate(self.body.columns)]
        ranked = [
            [i for i in among if any(re.fullmatch(pattern, key(x)) for x in rows[i][:depth])]
            for depth in (1, None)
            for pattern in _PREFERRED
        ]
        if any(ranked):
            # A heading counts for nothing over a column that is far emptier than another.
            filled = {i: (~is_gap(self.body.iloc[:, i])).sum() for i in set().union(*ranked)}
            enough = 0.8 * max(filled.values())
            return next(x for x in ranked if any(filled[i] >= enough for i in x))
        varying = [i for i in among if self.body.iloc[:, i].nunique() > 1] or among
        close = (
            close_among(self.readable(varying, symbol))
            if 4 <= len(varying) <= MAX_COLUMNS
            else None
        )
        return [i for i in varying if i == close] or varying

    def readable(self, places: list[int], symbol: Any) -> pd.DataFrame:
        """Return those of some columns that can be read, by position, for a look at the values."""
        columns = {}
        for place in places:
            with suppress(ValueError):
                columns[place] = self._numbers(place, symbol, quiet=True)
        return pd.DataFrame(columns)

    def choose(self, column: Any, symbol: Any = None) -> int:
        """Return the position of a named column, or else of the likeliest."""
        names = self.body.columns
        among = self.numeric_of(symbol)
        if not among:
            raise ValueError("The file has no column of numbers beside its dates.")
        if column is not None:
            found = self._named(column, among) or self._named(column, range(len(names)))
        else:
            found = self._likeliest(among, symbol)
        if len(found) != 1:
            problem = (
                "Several columns hold numbers"
                if column is None
                else f"No single column is {column!r}"
            )
            listed = choices([*names[self.numeric], *self.layout.left_out], column)
            raise ValueError(f"{problem}. Choose with --column (column=), from {listed}")
        return found[0]

    def _rows_of(self, symbol: Any, place: int) -> pd.DataFrame:
        if symbol is None or place in self._named(symbol, self.numeric):
            return self.body
        others = [x for i, (_, x) in enumerate(self.body.items()) if i != place]
        others.sort(key=lambda cells: (not _holds_symbols(cells), cells.nunique()))
        for fold, cells in product((str, str.casefold), others):
            if (matching := cells.map(fold) == fold(str(symbol))).any():
                return self.body[matching]
        labels = [cells for cells in others if 1 < cells.nunique() < len(cells)]
        listed = f" Choose from {choices(labels[0].unique(), symbol)}" if labels else ""
        raise ValueError(f"No row has the symbol {symbol!r}.{listed}")

    def _decimal(self, cells: pd.Series) -> str:
        marks = decimal_marks(cells)
        if len(marks) == 2 and cells.str.contains("[.,]").any():
            # Only three digits ever follow the mark, as in 1.234. Other columns may settle it.
            others = decimal_marks(self.body.iloc[:PREVIEW, self.numeric].stack())
            if len(others) == 1:
                return others[0]
            if self.layout.delimiter == ";" or cells.str.contains(",").any():
                example = cells[cells.str.contains("[.,]")].iloc[0]
                raise ValueError(
                    f"In numbers such as {example!r} the mark may be decimal or separate "
                    "thousands. Pass --decimal . or --decimal , (decimal=)."
                )
        return marks[0] if marks else (decimal_marks(cells.iloc[:5]) or ["."])[0]

    def values(self, place: int, symbol: Any = None) -> pd.Series:
        """Return a column's numbers, oldest first; without dates, by their row in the file."""
        return without_codes(self._numbers(place, symbol), self.layout.notes)

    def cells(self, place: int, symbol: Any = None) -> pd.DataFrame:
        """Return the whole rows that hold those `values`, in the same order, as text."""
        return self.body.loc[self._row_numbers(place, symbol, quiet=True)]

    def _numbers(self, place: int, symbol: Any, quiet: bool = False) -> pd.Series:
        rows = self._row_numbers(place, symbol, quiet)
        cells = self.body.iloc[:, place][np.sort(rows)].mask(lambda x: x.isin(self.na_values), "")
        values = parse_numbers(cells, self.decimal or self._decimal(cells))
        values = values.mask(values.isin(pd.to_numeric(pd.Series(self.na_values), errors="coerce")))
        _refuse_two_units(cells[values.fillna(0.0) != 0])
        values = values[rows.to_numpy()].set_axis(rows.index)
        if values.index.dtype.kind == "M":
            as_series(values, "The file")  # It refuses infinite values.
        return values

    def _dates(self, rows: pd.DataFrame, places: tuple[int, ...], clock: Clock) -> pd.DatetimeIndex:
        same_rows = (places, rows.index.to_numpy().tobytes(), clock)  # A bar's columns share them.
        if same_rows not in self._parsed_dates:
            self._parsed_dates[same_rows] = read_dates(rows, places, self.dayfirst, clock)
        return self._parsed_dates[same_rows]

    def _within_hours(self, rows: pd.DataFrame, places: tuple[int, ...]) -> pd.DataFrame:
        """Keep the rows in the chosen hours, on the market's clock or else on the stamps' own."""
        dates = self._dates(rows, places, "own" if self.timezone is None else "utc")
        if dates.is_normalized:
            raise ValueError(_NO_TIMES)
        if self.hours is None:
            return rows
        if self.timezone is not None:
            dates = dates.tz_localize("UTC").tz_convert(self.timezone)
        rows = rows.iloc[dates.indexer_between_time(*self.hours)]
        if rows.empty:
            raise ValueError(f"No row lies within hours={self.hours}; widen them.")
        return rows

    def _row_numbers(self, place: int, symbol: Any, quiet: bool) -> pd.Series:
        """Return the rows of a column's values, oldest first and labelled by any dates."""
        rows = self._rows_of(symbol, place)
        places = self._dates_of(place)
        on_a_clock = self.timezone is not None or self.hours is not None
        if places is None:
            if on_a_clock:
                raise ValueError(_NO_TIMES)
            return (rows[::-1] if falling_years(rows) else rows).index.to_series()
        # A series beside a longer one ends in empty cells.
        rows = rows[~(is_missing(rows.iloc[:, places[0]]) & is_missing(rows.iloc[:, place]))]
        if on_a_clock:
            rows = self._within_hours(rows, places)
        dates = self._dates(rows, places, "unique" if self.timezone is None else "utc")
        once = ~repeated_rows(rows, dates, quiet)
        rows, dates = rows[once], dates[once]
        once = ~repeated_hour(dates, quiet)
        rows, dates = rows[once], dates[once]
        if not quiet:
            others = [x for i, (_, x) in enumerate(rows.items()) if i not in (place, *places)]
            _refuse_splicing(others, dates)
            warn_of_disorder(dates)
        elif not dates.is_unique:
            raise ValueError("The file has duplicate dates.")
        if self.timezone is not None:
            dates = dates.tz_localize("UTC").tz_convert(self.timezone)
        return pd.Series(rows.index, dates).sort_index()
