"""The command's input: the returns and any measure, with a word on what was read."""

import argparse
from collections.abc import Callable
from functools import cache
from importlib.resources import as_file
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._files import joined_name
from ..data.calendar import has_started
from ..data.containers import label
from ..data.example import EXCHANGE_RATES
from ..data.ranges import bar_columns, is_adjusted, own_words, range_volatility
from ..data.readers.bars import MAX_COLUMNS, bars_around, is_a_range
from ..data.readers.cells import mostly
from ..data.readers.columns import Table
from ..data.readers.files import open_table, table_returns
from ..data.readers.rows import choices
from ..data.timetable import closed_rows, shut_rows
from ..model.options import Options
from ..predictive.position import CASH
from ..records.builtin import BuiltinFit
from ..records.names import SERIES

_RESCALED = "rescaled"
_HELD = {
    "prices": "prices, turned into percent log returns",
    "returns": "returns, in the file's units",
    "differences": "levels, turned into differences in the file's units",
}


class FileData(NamedTuple):
    """A series, or a frame for a portfolio; and a stem for the names of files."""

    returns: Any
    realized: Any
    stem: str
    choices: dict[str, Any]  # What was worked out from the file, by the flag that would state it.
    prices: dict[str, pd.Series]  # Or levels, by series; a file of returns has none.
    title: str  # Of a single series' plot.

    @property
    def in_percent(self) -> bool:
        """Whether the returns were made from prices, so that their unit is known."""
        return bool(self.returns.attrs["kind"] == "prices")

    @property
    def needs_history(self) -> bool:
        """Whether the measure is scaled by earlier days, as a range with the overnight move is."""
        return self.realized is not None and bool(self.realized.attrs.get(_RESCALED))


def _headed_bar(table: Table, close: int, symbol: Any) -> dict[str, int]:
    """Return the positions of the bar that the headings give to a column, if they give it one."""
    places = {table.body.columns[i]: i for i in table.numeric_of(symbol)}
    name = table.body.columns[close]
    try:
        headed = bar_columns(list(places), like=name)
    except ValueError:  # The headings leave a choice.
        return {}
    if not {"high", "low"} <= set(headed):
        return {}
    found = {field: places[heading] for field, heading in headed.items()}
    # Where the headings offer two closes, as Last and Settle, the one fitted is the bar's.
    is_a_close = "close" in bar_columns([name])
    if "close" not in found or (is_a_close and not is_adjusted(name)):
        found["close"] = close
    return found


def _own_bar(table: Table, close: int, symbol: Any, kind: str) -> dict[str, int]:
    """Do as `_headed_bar`, if the bar is surely that column's: names decide, and values confirm."""
    found = _headed_bar(table, close, symbol)
    if not found or close in (found["high"], found["low"], found.get("open")):
        return {}
    names = table.body.columns
    owner = own_words(names[found["high"]])
    closes = [names[i] for i in table.numeric_of(symbol) if "close" in bar_columns([names[i]])]
    if kind == "returns":  # They belong to the file's only bar.
        is_own = not owner and found["close"] != close
    elif names[close] in closes:
        is_own = owner <= own_words(names[close]) or not any(owner <= own_words(x) for x in closes)
    else:
        is_own = not closes and owner <= own_words(names[close])
    bar = [found[field] for field in ("high", "low", "close")]
    values = table.readable(bar, symbol)
    confirmed = is_own and values.shape[1] == len(bar) and is_a_range(*(values[i] for i in bar))
    return found if confirmed else {}


def _has_no_range(table: Table, close: int, symbol: Any) -> bool:
    """Tell whether a bar's high is mostly its low, as for a fund with one price a day."""
    found = _headed_bar(table, close, symbol)
    values = table.readable([found[field] for field in ("high", "low") if found], symbol).dropna()
    return values.shape[1] == 2 and mostly(values.iloc[:, 0] == values.iloc[:, 1])


def _bars(table: Table, column: Any, symbol: Any, named: list[str] | None) -> dict[str, Any]:
    """Return the positions of a bar that the user asked for: as `named`, by heading or by value."""
    close = table.choose(column, symbol)
    if named:
        fields = ("open", "high", "low")[-len(named) :]
        pairs = zip(fields, named, strict=True)
        return {field: table.choose(name, symbol) for field, name in pairs} | {"close": close}
    if found := _headed_bar(table, close, symbol):
        return found
    numeric = table.numeric_of(symbol)
    values = table.readable(numeric if len(numeric) <= 4 * MAX_COLUMNS else [], symbol)
    return bars_around(values, close) if close in values else {}


def _name_bar(table: Table, places: dict[str, int]) -> str:
    fields = [field for field in ("open", "high", "low") if field in places]
    named = [f"{table.body.columns[places[field]]!r} as the {field}" for field in fields]
    return f"The range takes {', '.join(named[:-1])} and {named[-1]}."


def _measure(
    table: Table,
    column: Any,
    symbol: Any,
    returns: pd.Series,
    arguments: argparse.Namespace,
    tell: Callable[[str], None],
) -> pd.Series:
    if arguments.range:
        places = _bars(table, column, symbol, arguments.bars)
        if not places:
            raise ValueError(
                "--range found no high and low around the column to fit. Name them, as in "
                "--bars OPEN,HIGH,LOW or --bars HIGH,LOW."
            )
        tell(_name_bar(table, places))
        bars = pd.DataFrame({field: table.values(i, symbol) for field, i in places.items()})
        overnight = arguments.overnight or (arguments.preset and "open" in places)
        close = table.choose(column, symbol)
        if overnight and is_adjusted(table.body.columns[close]):
            bars["adjusted close"] = table.values(close, symbol)
        bars = bars if bars.index.dtype.kind == "M" else bars.reset_index(drop=True)
        kind: Any = "differences" if arguments.kind == "differences" else "prices"
        measure = range_volatility(bars, overnight=bool(overnight), kind=kind)
        measure.attrs[_RESCALED] = bool(overnight)
    else:
        name = arguments.realized or arguments.realized_variance
        measure = table.values(table.choose(name, symbol), symbol)
        if arguments.realized_variance:  # A negative one keeps its sign, and is refused.
            measure = np.sign(measure) * np.sqrt(measure.abs())
    if measure.index.dtype.kind == "M":
        return measure
    # Without dates, the returns are numbered from the second price.
    return measure.iloc[-len(returns) :].reset_index(drop=True)


def _wants_measure(arguments: argparse.Namespace) -> bool:
    chosen = [arguments.range, arguments.realized, arguments.realized_variance]
    if sum(map(bool, chosen)) > 1:
        raise ValueError(
            "--range, --realized and --realized-variance each give the measure; pass one."
        )
    return any(chosen)


def _realized(
    table: Table,
    column: Any,
    symbol: Any,
    returns: Any,
    arguments: argparse.Namespace,
    tell: Callable[[str], None],
) -> pd.Series | pd.DataFrame:
    if returns.ndim == 1:
        return _measure(table, column, symbol, returns, arguments, tell)
    once = cache(tell)  # The series of a long file share their headings.
    measures = {x: _measure(table, column, x, returns[x], arguments, once) for x in returns}
    frame = pd.DataFrame(measures)
    frame.attrs[_RESCALED] = any(x.attrs.get(_RESCALED) for x in measures.values())
    return frame


def _offer_bars(
    table: Table,
    column: Any,
    symbol: Any,
    kind: str,
    arguments: argparse.Namespace,
    tell: Callable[[str], None],
) -> bool:
    """Point to any highs and lows that were not asked for; return whether the preset takes them."""
    symbols = symbol if isinstance(symbol, list) else [symbol]
    if isinstance(column, list) or arguments.no_range:
        return False
    for each in symbols:
        close = table.choose(column, each)
        if _has_no_range(table, close, each):
            if arguments.preset:
                whose = "The file's" if each is None else f"{each}'s"
                tell(f"{whose} highs equal the lows, so there is no range for the preset to use.")
            return False
        if not _own_bar(table, close, each, kind):
            return False
    if arguments.preset:
        tell("The preset also uses the file's highs and lows.")
        arguments.range = True
    elif not arguments.weights:
        tell("The file has highs and lows: --range uses them, for a better forecast.")
    return bool(arguments.preset)


def _source(path: Path | None) -> str:
    if path is None:
        return "the dollar exchange rates"
    return "standard input" if str(path) == "-" else path.name


def _describe(returns: Any, source: str) -> list[str]:
    frame = pd.DataFrame(returns)
    held = _HELD[returns.attrs["kind"]]
    what = ", ".join(f"'{name}'" for name in frame)
    if "column" in returns.attrs:
        what = f"'{returns.attrs['column']}' for {what}"
    frame = frame[~closed_rows(frame.index, frame.isna().all(axis=1).to_numpy())]
    is_shut = np.array([shut_rows(y, frame.index) for y in frame.to_numpy().T]).T
    missing = frame.isna() & ~is_shut
    if frame.shape[1] > 1:  # A late start is no gap.
        missing &= has_started(frame.to_numpy().T).T
    gaps = int(missing.sum().sum())
    ends = map(label, frame.index[[0, -1]])
    span = "from {} to {}".format(*ends) if frame.index.dtype.kind == "M" else "without dates"
    return [
        f"Read column{'s' * (frame.shape[1] > 1)} {what} of {source} as {held}.",
        f"{frame.count().sum():,} returns {span}, with {gaps} gap{'s' * (gaps != 1)}.",
    ]


def _portfolio_names(arguments: argparse.Namespace) -> list[str]:
    """Return the holdings, and then any other series that are factors or in the scenario."""
    named = (arguments.weights, arguments.factors, arguments.given)
    return list(dict.fromkeys(name for names in named for name in names or ()))


def _holdings(table: Table, names: list[str], arguments: argparse.Namespace) -> tuple[Any, Any]:
    """Tell whether the names of a portfolio's series are columns or symbols."""
    names = [name for name in names if name.lower() != CASH or table.holds(name)]
    if arguments.symbol or len(names) < 2:
        flag = "--holdings" if arguments.holdings else "--weights"
        raise ValueError(f"{flag} takes two holdings or more; for one, use --column or --symbol.")
    if arguments.column or _wants_measure(arguments) or table.has_symbol(names[0]):
        return arguments.column, names
    heads_several_columns = len(table.numeric_of(names[0])) not in (1, len(table.numeric))
    if heads_several_columns:
        return None, names
    return names, None


def _refuse_absent(table: Table, names: list[str]) -> None:
    if absent := [name for name in names if not table.holds(name)]:
        raise ValueError(
            f"The stored fit needs {absent[0]!r}, which the file lacks. Pass a file that has it, "
            "or fit again without --from-fit."
        )


def _refuse_unknown(table: Table, arguments: argparse.Namespace) -> None:
    """Blame the flag that names a series which the file lacks."""
    flags = {"--holdings" if arguments.holdings else "--weights": arguments.weights}
    flags |= {"--factors": arguments.factors, "--given": arguments.given}
    for flag, names in flags.items():
        for name in names or ():
            if name.lower() != CASH and not table.holds(name):
                raise ValueError(
                    f"{flag} names {name!r}, which is no column or symbol of the file. Write the "
                    f"whole name, from {choices(table.series_names, name)}"
                )


def read(
    arguments: argparse.Namespace,
    model: Options,
    tell: Callable[[str], None],
    fitted: BuiltinFit | None = None,
    earlier: dict[str, tuple[str, float]] | None = None,
) -> FileData:
    """Read the file, or the example.

    For a stored fit, read the series that were `fitted`, after any `earlier` price of each.
    """
    portfolio = _portfolio_names(arguments)
    known_as = None if fitted is None else fitted.attrs.get("series")
    if fitted is not None and fitted.y.ndim > 1:
        portfolio = [str(name) for name in fitted.y[SERIES].to_numpy()]
    arguments.range |= bool(arguments.bars) or arguments.overnight
    if arguments.range and arguments.no_range:
        raise ValueError("--no-range contradicts the range that a flag or the stored fit asks for.")
    measured = _wants_measure(arguments)
    column = arguments.column
    symbol = arguments.symbol
    if arguments.file is None:
        tell("Fitting the bundled example. For your own data give a file, or - for standard input.")
        column = column or (None if portfolio else known_as or "GBP")
    names = ("dayfirst", "decimal", "sheet", "date_column", "encoding", "timezone", "hours")
    options = {name: getattr(arguments, name) for name in names}
    options["where"] = dict(arguments.where or ())
    options["na_values"] = [code for x in arguments.na_values or () for code in x.split(",")]
    wanted = [column, symbol, arguments.realized, arguments.realized_variance]
    wanted += [portfolio, arguments.bars, known_as]
    with (
        as_file(EXCHANGE_RATES) as bundled,
        open_table(path := arguments.file or bundled, wanted, **options) as table,
    ):
        table.earlier = earlier or {}
        if portfolio:
            column, symbol = _holdings(table, portfolio, arguments)
        elif known_as and not (column or symbol) and table.holds(known_as):
            column, symbol = (None, known_as) if table.has_symbol(known_as) else (known_as, None)
        try:
            returns = table_returns(table, column, symbol, arguments.kind, arguments.spans)
        except ValueError:
            if fitted is not None:  # The usual cure, to choose another column, is no cure here.
                _refuse_absent(table, portfolio or [x for x in (column, symbol) if x])
            _refuse_unknown(table, arguments)
            raise
        for line in _describe(returns, _source(arguments.file)):
            tell(line)
        if table.layout.last_row:
            tell(f"The table ends at row {table.layout.last_row}; what follows it was left out.")
        if not (measured or fitted) and model.method_for(measured=True).measure_scores:
            measured = _offer_bars(table, column, symbol, returns.attrs["kind"], arguments, tell)
        realized = _realized(table, column, symbol, returns, arguments, tell) if measured else None
    part = "portfolio" if portfolio else returns.name if column or symbol else ""
    part = " ".join([*options["where"].values(), str(part)]).strip()
    stem = joined_name("stdin" if str(path) == "-" else path.stem, part)
    is_named = arguments.file is None or str(path) == "-" or portfolio or symbol
    title = str(getattr(returns, "name", ""))
    title = title if is_named else f"{path.stem}: {title}"
    guessed = {"kind": returns.attrs["kind"], "column": returns.attrs.get("column")}
    if not (portfolio or symbol):
        guessed["column"] = str(returns.name)
    return FileData(returns, realized, stem, guessed, table.prices, title)
