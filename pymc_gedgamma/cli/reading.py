"""The command's input: the returns and any measure, with a word on what was read."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import as_file
from typing import Any, NamedTuple

import pandas as pd

from .._files import safe_name
from ..data.calendar import has_started
from ..data.containers import label
from ..data.example import EXCHANGE_RATES
from ..data.ranges import bar_columns, range_volatility
from ..data.readers.columns import Table
from ..data.readers.files import open_table, table_returns
from ..kernels.methods import METHODS, Features
from ..model.options import Options
from ..portfolio.book import CASH


class FileData(NamedTuple):
    """A series, or a frame for a portfolio; and a stem for the names of files."""

    returns: Any
    realized: Any
    stem: str

    @property
    def in_percent(self) -> bool:
        """Whether the returns were made from prices, so that their unit is known."""
        return bool(self.returns.attrs["kind"] == "prices")


def _bars(table: Table, symbol: Any) -> dict[str, int]:
    """Return the positions of a bar's columns."""
    places = {table.body.columns[i]: i for i in table.numeric_of(symbol)}
    return {field: places[name] for field, name in bar_columns(list(places)).items()}


def _measure(
    table: Table, symbol: Any, returns: pd.Series, arguments: argparse.Namespace
) -> pd.Series:
    if arguments.range:
        if not {"high", "low"} <= set(places := _bars(table, symbol)):
            raise ValueError("--range needs columns named high and low for each asset.")
        bars = pd.DataFrame({field: table.values(i, symbol) for field, i in places.items()})
        measure = range_volatility(
            bars if bars.index.dtype.kind == "M" else bars.reset_index(drop=True)
        )
    else:
        measure = table.values(table.choose(arguments.realized, symbol), symbol)
    # Without dates, the returns are numbered from the second price.
    return (
        measure
        if measure.index.dtype.kind == "M"
        else measure.iloc[-len(returns) :].reset_index(drop=True)
    )


def _describe(returns: Any, source: str) -> list[str]:
    prices, frame = returns.attrs["kind"] == "prices", pd.DataFrame(returns)
    held = "prices, turned into percent log returns" if prices else "returns, in the file's units"
    what = ", ".join(f"'{name}'" for name in frame)
    if "column" in returns.attrs:
        what = f"'{returns.attrs['column']}' for {what}"
    missing = frame.isna()
    if frame.shape[1] > 1:  # A late start is no gap.
        missing &= has_started(frame.to_numpy().T).T
    gaps, ends = int(missing.sum().sum()), map(label, frame.index[[0, -1]])
    span = "from {} to {}".format(*ends) if frame.index.dtype.kind == "M" else "without dates"
    return [
        f"Read column{'s' * (frame.shape[1] > 1)} {what} of {source} as {held}.",
        f"{frame.count().sum():,} returns {span}, with {gaps} gap{'s' * (gaps != 1)}.",
    ]


def _holdings(table: Table, arguments: argparse.Namespace) -> tuple[Any, Any]:
    """Tell whether the names in --weights are columns or symbols."""
    names = [name for name in arguments.weights if name.lower() != CASH or table.holds(name)]
    if arguments.symbol or len(names) < 2:
        raise ValueError("--weights takes two holdings or more; for one, use --column or --symbol.")
    if arguments.column or arguments.range or arguments.realized or table.has_symbol(names[0]):
        return arguments.column, names
    return (
        (None, names)
        if len(table.numeric_of(names[0])) not in (1, len(table.numeric))
        else (names, None)
    )


def read(arguments: argparse.Namespace, model: Options, tell: Callable[[str], None]) -> FileData:
    """Read the file, or the example."""
    if arguments.range and arguments.realized:
        raise ValueError("--range and --realized each give the measure; pass one.")
    example, column, symbol = arguments.file is None, arguments.column, arguments.symbol
    if example:
        tell("Fitting the bundled example. For your own data give a file, or - for standard input.")
        column = column or (None if arguments.weights else "GBP")
    names = ("dayfirst", "decimal", "sheet", "date_column", "encoding")
    options = {name: getattr(arguments, name) for name in names}
    options["na_values"] = [code for x in arguments.na_values or () for code in x.split(",")]
    wanted = [column, symbol, arguments.realized, list(arguments.weights or ())]
    with (
        as_file(EXCHANGE_RATES) as bundled,
        open_table(path := arguments.file or bundled, wanted, **options) as table,
    ):
        if arguments.weights:
            column, symbol = _holdings(table, arguments)
        returns, realized = (
            table_returns(table, column, symbol, arguments.kind, arguments.spans),
            None,
        )
        source = (
            "the dollar exchange rates"
            if example
            else "standard input"
            if str(path) == "-"
            else path.name
        )
        for line in _describe(returns, source):
            tell(line)
        if table.layout.last_row:
            tell(f"The table ends at row {table.layout.last_row}; what follows it was left out.")
        if (arguments.range or arguments.realized) and arguments.weights:
            realized = pd.DataFrame({x: _measure(table, x, returns[x], arguments) for x in returns})
        elif arguments.range or arguments.realized:
            realized = _measure(table, symbol, returns, arguments)
        elif not (arguments.weights or METHODS[model.method].refusal(Features(measured=True))):
            with suppress(ValueError):  # Raised for the bars of several assets.
                if {"high", "low"} <= set(_bars(table, symbol)):
                    tell("The file has highs and lows: --range uses them, for a better forecast.")
    part = "portfolio" if arguments.weights else returns.name if column or symbol else ""
    return FileData(
        returns, realized, safe_name(f"{'stdin' if str(path) == '-' else path.stem} {part}")
    )
