"""From the command's flags to the position and the scenario that the summary takes."""

import argparse
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._types import LogUnits
from ..data.readers.rows import choices
from ..predictive.position import CASH
from .holdings import LARGEST_SHARES, Positions, read_holdings
from .options import PriceChange
from .reading import FileData


class Asked(NamedTuple):
    """The arguments of `summary`, and the attributes with which its report words them."""

    weights: dict[str, float] | None
    log_units: LogUnits | None
    given: dict[str, float] | None
    attrs: dict[str, str]


def take_holdings(arguments: argparse.Namespace, known: Iterable[object] = ()) -> Positions | None:
    """Read any file of positions, whose names then stand in for those of --weights.

    For a stored fit they must be among its `known` series, in any letter case.
    """
    if arguments.holdings is None:
        return None
    if "weights" in arguments.stated:
        raise ValueError("--weights and --holdings each give the positions; pass one.")
    holdings = read_holdings(arguments.holdings, arguments.decimal, arguments.encoding)
    names = [str(name) for name in known]
    spelling = {name.casefold(): name for name in names} | {name: name for name in names}
    sizes: dict[str, float] = {}
    for written, size in holdings.sizes.items():
        name = spelling.get(written) or spelling.get(written.casefold(), written)
        if names and name not in names and name.lower() != CASH:
            raise ValueError(
                f"--holdings names {name!r}, which the stored fit lacks. Fit again with it, or "
                f"choose from {choices(names, name)}"
            )
        sizes[name] = sizes.get(name, 0.0) + size
    arguments.weights = sizes
    return holdings._replace(sizes=sizes)


def _valued(shares: dict[str, float], data: FileData) -> dict[str, float]:
    if not data.in_percent:
        raise ValueError(
            "--holdings has shares, and the file has no prices at which to value them. Give an "
            "Amount or a Weight for each holding, or a file of prices."
        )
    last = {name: 1.0 for name in shares if name.lower() == CASH}
    last |= {name: prices.dropna().iloc[-1] for name, prices in data.prices.items()}
    return {name: count * last[name] for name, count in shares.items()}


def _scenario(given: dict[str, float], data: FileData) -> tuple[dict[str, float], str]:
    """Return a scenario's log returns, and its description."""
    returns = {}
    described = []
    for name, value in given.items():
        if not isinstance(value, PriceChange):
            returns[name] = value
            unit = "% as a log return" if data.in_percent else " in the file's units"
        elif data.in_percent:
            returns[name] = 100 * math.log1p(value / 100)
            unit = "% as a change of price"
        else:
            raise ValueError(
                f"--given {name}={value:g}% is a change of price, and the file holds no prices. "
                "Leave out the percent sign, and write the return in the file's own units."
            )
        described.append(f"{name} = {value:g}{unit}")
    return returns, ", ".join(described)


def asked(
    data: FileData,
    holdings: Positions | None,
    arguments: argparse.Namespace,
    tell: Callable[[str], None],
) -> Asked:
    """Settle what the flags ask. Made from prices, a portfolio is revalued exactly."""
    weights = arguments.weights
    attrs = {}
    given = None
    if arguments.given:
        given, attrs["scenario"] = _scenario(arguments.given, data)
    if holdings is not None and holdings.kind == "shares":
        weights = _valued(holdings.sizes, data)
        tell(f"At the last prices, the holdings are worth {sum(weights.values()):,.0f}.")
    if not (weights and data.in_percent):
        return Asked(weights, None, given, attrs)
    if holdings is None:
        is_money = sum(map(abs, weights.values())) > LARGEST_SHARES
    else:
        is_money = holdings.kind != "weights"
    if is_money:
        tell("The weights are taken as amounts of money, and so are the portfolio's losses.")
        return Asked(weights, "percent", given, attrs)
    in_percent = {name: 100 * share for name, share in weights.items()}
    return Asked(in_percent, "percent", given, attrs | {"book_units": "%"})
