"""The ``gedgamma`` command. Imports wait until the arguments are read, so that help is quick."""

import argparse
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pymc_gedgamma as gg

from ._files import safe_name, write_atomically

_MEANINGS = {
    "phi": "persistence of log volatility",
    "sigma": "size of its shocks",
    "level": "long-run mean of ln h",
    "r": "tails: 2 is normal, 1 Laplace",
    "nu": "degrees of freedom",
    "mu": "location of the returns",
    "kappa": "skew",
    "rho": "leverage",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gedgamma",
        description="Fit stochastic volatility to prices or returns. Prints a summary and the next "
        "step's risk, and writes a plot and a netCDF file.",
    )
    parser.add_argument(
        "file", nargs="?", type=Path, help="a text or .xlsx file; by default a bundled example"
    )
    add = parser.add_argument_group("reading the file").add_argument
    add("--column", help="the column to fit")
    add("--kind", choices=["prices", "returns"], help="what the column holds")
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is 1 February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is 2 January")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="the sheet of a workbook")
    add = parser.add_argument_group("the model").add_argument
    add("--errors", choices=["ged", "normal", "laplace", "t"], default="ged", help="default: ged")
    add("--leverage", action="store_true", help="let returns move the next volatility")
    add("--skew", action="store_true", help="allow skewed errors")
    add("--exact", action="store_true", help="use the exact likelihood, not the gamma filter")
    add("--zeros", choices=["auto", "keep", "gap"], default="auto", help="treatment of exact zeros")
    add("--draws", type=int, default=1000, help="for each of four chains (default: 1000)")
    add("--seed", type=int, help="for repeatable results")
    add = parser.add_argument_group("the results").add_argument
    add("--level", type=float, default=0.01, help="of value at risk (default: 0.01)")
    add("--output", type=Path, default=Path(), metavar="FOLDER", help="default: the current one")
    add("--overwrite", action="store_true", help="replace earlier results")
    return parser


def _say(text: str, file: Any = None) -> None:
    # Control characters in a column's name would act on the terminal.
    text = "".join(x if x.isprintable() else " " for x in text)
    print(
        textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False),
        file=file,
        flush=True,
    )


def _read(arguments: argparse.Namespace) -> tuple[Any, str]:
    """Return the returns and a stem for file names, and say what was read."""
    from importlib.resources import as_file

    from .data.containers import label
    from .data.example import EXCHANGE_RATES

    with as_file(EXCHANGE_RATES) as example:
        path, column = (
            arguments.file or example,
            arguments.column or (None if arguments.file else "GBP"),
        )
        options = {
            name: getattr(arguments, name) for name in ("kind", "dayfirst", "decimal", "sheet")
        }
        returns = gg.read_returns(path, column, **options)
    source = path.name if arguments.file else "the bundled dollar exchange rates"
    prices, gaps = returns.attrs["kind"] == "prices", int(returns.isna().sum())
    held = "prices, turned into percent log returns" if prices else "returns, in the file's units"
    dated = returns.index.dtype.kind == "M"
    span = (
        f"from {label(returns.index[0])} to {label(returns.index[-1])}"
        if dated
        else "without dates"
    )
    bridged = "; the return after a missing price spans it" if gaps and prices else ""
    _say(f"Read column '{returns.name}' of {source} as {held}.")
    _say(f"{returns.count():,} returns {span}, with {gaps} gap{'s' * (gaps != 1)}{bridged}.")
    return returns, safe_name(f"{path.stem} {returns.name}" if column else path.stem)


def _print_summary(posterior: Any) -> None:
    print(f"\n{'':8}{'mean':>10}{'sd':>10}{'95% interval':>24}")
    for name, meaning in _MEANINGS.items():
        if name in posterior and (x := posterior[name].to_series()).nunique() > 1:
            interval = f"{x.quantile(0.025):.4g} to {x.quantile(0.975):.4g}"
            print(f"{name:8}{x.mean():10.4g}{x.std():10.2g}{interval:>24}   {meaning}")
    print()


def _print_risk(idata: Any, arguments: argparse.Namespace, unit: str) -> None:
    volatility = gg.forecast(idata, random_seed=arguments.seed)["volatility"].median()
    risk = gg.value_at_risk(idata, arguments.level)
    _say(
        f"Next step: volatility {float(volatility):.3g}{unit}. At the {100 * arguments.level:g}% "
        f"level, value at risk {float(risk['value_at_risk']):.3g}{unit} and expected shortfall "
        f"{float(risk['expected_shortfall']):.3g}{unit}."
    )


def _run(arguments: argparse.Namespace) -> None:
    from ._checks import probabilities

    probabilities("--level", arguments.level, below=0.5)
    if arguments.draws < 10:
        raise ValueError("--draws must be at least 10; the default is 1000.")
    returns, stem = _read(arguments)
    result, picture = arguments.output / f"{stem}.nc", arguments.output / f"{stem}-volatility.png"
    for path in (result, picture):
        if path.exists() and not arguments.overwrite:
            raise ValueError(f"{path} exists. Pass --overwrite, or another folder with --output.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    exact = arguments.exact or arguments.errors == "t"
    options = {
        name: getattr(arguments, name) for name in ("errors", "leverage", "skew", "zeros", "draws")
    }
    idata = gg.fit(
        returns, method="exact" if exact else "gamma", random_seed=arguments.seed, **options
    )
    write_atomically(result, idata.to_netcdf)
    _print_summary(idata["posterior"])
    percent = returns.attrs["kind"] == "prices"
    _print_risk(idata, arguments, "%" if percent else "")
    if not exact:
        verdict = gg.check_approximation(idata, random_seed=arguments.seed).attrs["verdict"]
        _say(verdict.replace('method="exact"', "--exact"))

    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    thinned = idata.sel(draw=slice(0, None, max(arguments.draws // 100, 1)))
    gg.plot_volatility(thinned, ax=figure.subplots(), units="%" if percent else "the file's units")
    write_atomically(picture, lambda name: figure.savefig(name, format="png", dpi=150))
    print(f"Wrote {picture} and {result}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version.
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}", sys.stderr)
        try:
            _run(arguments)
        except (ValueError, OSError, MemoryError) as error:
            _say(f"gedgamma: {error}", sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
