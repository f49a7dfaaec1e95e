"""The command's flags."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import pymc_gedgamma as gg

_SHORTEST = {
    "--a": "--annualise",
    "--b": "--bars",
    "--com": "--components",
    "--h": "--help",
    "--ho": "--hours",
    "--me": "--mean",
    "--n": "--na-values",
    "--no": "--no-common-volatility",
    "--ov": "--overwrite",
    "--p": "--periods-per-year",
    "--pr": "--preset",
    "--re": "--realized",
    "--se": "--seed",
    "--w": "--weights",
}


def _by_name(text: str) -> dict[str, float]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        weights = {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        weights = {}
    if len(weights) < len(pairs) or "" in weights:
        raise argparse.ArgumentTypeError("name each holding once, as in AAA=0.6,BBB=0.4")
    return weights


class PriceChange(float):
    """A scenario's number that was written with a percent sign."""


def _scenario(text: str) -> dict[str, float]:
    numbers = _by_name(re.sub(r"\s*%\s*(?=,|$)", "", text))
    for (name, value), part in zip(list(numbers.items()), text.split(","), strict=True):
        if part.rstrip().endswith("%"):
            if value <= -100:
                raise argparse.ArgumentTypeError("a price cannot fall by 100% or more")
            numbers[name] = PriceChange(value)
    return numbers


def _orders(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\s*\d+\s*,\s*\d+\s*", text):
        raise argparse.ArgumentTypeError("give the numbers of AR and MA lags, as in 2,1")
    return tuple(map(int, text.split(",")))


def _bars(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if len(names) not in (2, 3):
        raise argparse.ArgumentTypeError("name the high and low, or the open, high and low")
    return names


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError("name a column and its value, as in REF_AREA=USA")
    return name.strip(), value.strip()


def _in_full(word: str) -> str:
    """Complete a flag that was shortened in a way that newer flags have made ambiguous."""
    flag, equals, value = word.partition("=")
    for shortest, whole in _SHORTEST.items():
        if flag.startswith(shortest) and whole.startswith(flag):
            return whole + equals + value
    return word


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    words = [_in_full(x) for x in (sys.argv[1:] if argv is None else argv)]
    arguments = parser().parse_args(words)
    # A second reading, without the defaults, tells which flags the user stated.
    stated = parser().parse_args(words, argparse.Namespace(**dict.fromkeys(vars(arguments))))
    arguments.stated = {name: x for name, x in vars(stated).items() if x is not None}
    return arguments


def parser() -> argparse.ArgumentParser:
    """Return the parser."""
    parser = argparse.ArgumentParser(
        prog="gedgamma",
        description="Fit stochastic volatility to prices or returns. Prints volatility, its "
        "forecast and risk, and writes a plot, a CSV of daily volatility and a netCDF file.",
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        help="text, .xlsx or Parquet, or - for standard input; by default a bundled example",
    )
    add(
        "--from-fit",
        type=Path,
        metavar="STORED.nc",
        help="report on the file's last day from an earlier run's fit, and write no files",
    )
    add("--version", action="version", version=f"gedgamma {gg.__version__}")
    add = parser.add_argument_group("reading the file").add_argument
    add("--column", help="the column to fit")
    add("--symbol", help="the asset, in a file with a row for each date and ticker")
    add(
        "--where",
        action="append",
        type=_condition,
        metavar="COLUMN=VALUE",
        help="the series, in a file with several key columns; repeat it for each",
    )
    add("--timezone", metavar="ZONE", help="convert stamps in UTC, as to America/New_York")
    add(
        "--hours",
        type=lambda text: tuple(text.split("-")),
        metavar="09:30-16:00",
        help="keep only these hours of each day",
    )
    add(
        "--kind",
        choices=["prices", "returns", "differences"],
        help="what the column holds; differences are for yields and spreads",
    )
    add("--date-column", metavar="COLUMN", help="the column of dates")
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is 1 February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is 2 January")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="of a text file, such as gbk")
    add(
        "--na-values",
        action="append",
        metavar="A,B",
        help="more cells that stand for a gap, as in --na-values=-99,X",
    )
    add("--sheet", help="the sheet of a workbook")
    add("--spans", choices=["keep", "gap"], default="keep", help="returns that span missing prices")
    add = parser.add_argument_group("the model").add_argument
    add(
        "--preset",
        choices=["forecast"],
        help="the options that forecast best, with any highs and lows",
    )
    add("--priors", choices=["wide"], help="weak priors, in place of the preset's learned ones")
    add(
        "--components",
        type=int,
        choices=[1, 2],
        help="2 adds a fast one, and forecasts better",
    )
    add(
        "--leverage", action="store_true", default=None, help="let returns move the next volatility"
    )
    add("--skew", action="store_true", default=None, help="allow skewed errors")
    add("--in-mean", action="store_true", default=None, help="let volatility move the mean")
    add(
        "--seasonal",
        action="store_true",
        default=None,
        help="fit a pattern by hour, weekday or month",
    )
    add("--range", action="store_true", help="also use the file's highs and lows")
    add("--no-range", action="store_true", help="leave them out of the preset")
    add("--overnight", action="store_true", help="do as --range, with the move from close to open")
    add("--bars", type=_bars, metavar="[OPEN,]HIGH,LOW", help="the columns that --range is to use")
    add("--realized", metavar="COLUMN", help="also use a column of realised volatility")
    add("--realized-variance", metavar="COLUMN", help="the same for a variance")
    add(
        "--weights",
        type=_by_name,
        metavar="AAA=0.6,BBB=0.4",
        help="fit a portfolio of these columns or symbols",
    )
    add(
        "--holdings",
        type=Path,
        metavar="FILE",
        help="the same, from a file with a column of symbols and one of shares, amounts or weights",
    )
    add(
        "--factors",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="SPY",
        help="regress a portfolio's series on these columns or symbols",
    )
    add(
        "--common-volatility",
        action=argparse.BooleanOptionalAction,
        help="let a portfolio's series share their volatility, as the preset does",
    )
    add(
        "--calendar",
        choices=["weekdays", "all"],
        help="weekdays adds a portfolio's weekends into Monday; that is the default if only some "
        "of its series trade then",
    )
    add("--errors", choices=["ged", "normal", "laplace", "t"], default="ged", help="default: ged")
    add("--mean", choices=["constant", "zero", "ar1"], default="constant", help="default: constant")
    add("--arma", type=_orders, metavar="P,Q", help="lags of the return and of its innovation")
    add("--method", choices=["gamma", "lognormal", "exact"], default="gamma", help="default: gamma")
    add(
        "--exact",
        action="store_const",
        const="exact",
        dest="method",
        help="short for --method exact",
    )
    add("--zeros", choices=["auto", "keep", "gap"], default="auto", help="treatment of exact zeros")
    add(
        "--bad-ticks",
        choices=["keep", "gap"],
        default="keep",
        help="treatment of huge moves that are undone at once (default: keep)",
    )
    add("--draws", type=int, default=1000, help="for each of four chains (default: 1000)")
    add("--seed", type=int, help="for repeatable results")
    add = parser.add_argument_group("the results").add_argument
    add("--level", type=float, default=0.01, help="of value at risk (default: 0.01)")
    add("--horizon", type=int, metavar="STEPS", help="one more horizon, beside 1, 5 and 22")
    add(
        "--given",
        type=_scenario,
        metavar="SPY=-7%",
        help="a scenario for a portfolio's next step: a change of price, or without the percent "
        "sign a log return",
    )
    add("--periods-per-year", type=float, metavar="N", help="by default it follows from the dates")
    add("--annualise", "--annualize", action="store_true", help="plot annualised volatility")
    add("--json", action="store_true", help="print the summary as JSON, and nothing else")
    add("--output", type=Path, default=Path(), metavar="FOLDER", help="default: the current one")
    add("--overwrite", action="store_true", help="replace earlier results")
    return parser
