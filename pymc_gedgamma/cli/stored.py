"""The command with --from-fit: how a fit's file was read, and reading a newer one alike."""

import argparse
import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._compat import Results, read_results
from .._files import DamagedFile
from .._warnings import warn
from ..data.containers import is_dated, label, on_clock
from ..data.regrouping import is_weekday
from ..model.spec import MEASURE
from ..records.builtin import BuiltinFit
from ..storage.loading import load_stored
from .reading import FileData

KEY = "gedgamma_command"  # An attribute of the posterior, as JSON.
_PRICES_KEY = "gedgamma_last_prices"  # And another.
# These flags say which series is read, so they may not change,
_MEASURES = ("range", "overnight", "bars", "realized", "realized_variance")
_SERIES = ("column", "symbol", "where", "kind", "timezone", "hours", "spans", *_MEASURES)
# while a newer file may be written in another way, and a desk may ask another question.
_FORMAT = ("date_column", "dayfirst", "decimal", "encoding", "na_values", "sheet")
_DEFAULTS = (*_FORMAT, "weights", "level", "periods_per_year")
_SAME_MEASURE = 0.02  # The typical relative difference,
_LAST_SHARED = 20  # on so many days that the file and the fit share.


class StoredFit(NamedTuple):
    """A result that the command opened, and its record."""

    idata: Results
    fitted: BuiltinFit

    @property
    def last_prices(self) -> dict[str, tuple[str, float]]:
        """The date and value of each series' last price, if the command stored them."""
        return dict(json.loads(self.idata["posterior"].attrs.get(_PRICES_KEY, "{}")))


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value))


def remember(idata: Results, data: FileData, arguments: argparse.Namespace) -> None:
    """Store with a fit how its file was read, with what was guessed as if it had been given."""
    flags = {name: getattr(arguments, name) for name in (*_SERIES, *_DEFAULTS)}
    flags |= {name: value for name, value in data.choices.items() if flags[name] is None}
    if arguments.holdings:  # Positions change, so each report reads its own.
        flags["weights"] = None
    last = {}
    for name, prices in data.prices.items():
        prices = prices.dropna()
        if isinstance(prices.index, pd.DatetimeIndex):
            if arguments.calendar == "weekdays":  # The fit leaves out a last weekend.
                prices = prices[is_weekday(prices.index)]
            last[name] = (prices.index[-1].isoformat(), float(prices.iloc[-1]))
    idata["posterior"].attrs.update({KEY: json.dumps(flags), _PRICES_KEY: json.dumps(last)})


def _model_flags(fitted: BuiltinFit) -> dict[str, Any]:
    options = fitted.specs[0].options
    flags = {name: x for name, x in vars(options).items() if name != "kind"}
    flags["priors"] = None if options.prior_table else "wide"
    flags["common_volatility"] = bool(fitted.copula and fitted.copula.common)
    flags["calendar"] = "all" if fitted.decisions[0].weekend_days is None else "weekdays"
    flags["factors"] = [str(name) for name in fitted.factor_names] or None
    return flags


def _refuse_contradictions(stated: dict[str, Any], fixed: dict[str, Any]) -> None:
    for name, value in fixed.items():
        if name in stated and str(_plain(stated[name])).lower() != str(_plain(value)).lower():
            had = "without it" if value in (None, False) else f"with {value}"
            raise ValueError(
                f"--{name.replace('_', '-')} contradicts the stored fit, which was made {had}. "
                "Leave it out, or fit again without --from-fit."
            )


def open_fit(arguments: argparse.Namespace) -> StoredFit:
    """Open the stored fit, and set the flags that its file was read with."""
    path = arguments.from_fit
    if not path.is_file():
        raise ValueError(f"--from-fit takes the .nc file of an earlier run, and {path} is no file.")
    try:
        idata = read_results(path)
        attrs = idata["posterior"].attrs
    except DamagedFile:
        raise
    except (OSError, ValueError, LookupError, RuntimeError):
        raise ValueError(
            f"{path} is no stored fit, or is damaged. Pass the .nc file of an earlier run."
        ) from None
    fitted = load_stored(idata)
    if fitted.covariates:
        raise ValueError("The stored fit has covariates; pass those to gg.summary, in Python.")
    flags = json.loads(attrs.get(KEY, "{}"))
    fixed = _model_flags(fitted) | {name: flags[name] for name in _SERIES if name in flags}
    _refuse_contradictions(arguments.stated, fixed)
    for name, value in flags.items():
        if name not in arguments.stated:
            setattr(arguments, name, tuple(value) if name == "hours" and value else value)
    arguments.preset = fitted.specs[0].options.preset
    if not flags:
        _infer_flags(arguments, fitted)
    if fitted.y.ndim == 1 and (arguments.weights or arguments.given or arguments.holdings):
        raise ValueError(
            "--weights, --holdings and --given need a stored portfolio, and this is one series."
        )
    return StoredFit(idata, fitted)


def _infer_flags(arguments: argparse.Namespace, fitted: BuiltinFit) -> None:
    """Do what can be done for a fit from Python, or from a release that stored no flags."""
    asks_measure = any(arguments.stated.get(name) for name in _MEASURES)
    if fitted.measure is None and asks_measure:
        raise ValueError("The stored fit has no range or realised measure; leave that flag out.")
    if fitted.measure is not None and not asks_measure:
        arguments.range = True


def check_same_data(stored: StoredFit, data: FileData) -> None:
    """Refuse a file of another name where no shared day can confirm it, or with another measure."""
    fitted = stored.fitted
    returns = on_clock(data.returns, "returns", fitted.zone, fitted.index)
    name = fitted.attrs.get("series")
    shares_days = len(fitted.index.intersection(returns.index)) > 0
    if fitted.y.ndim == 1 and not shares_days and name not in (None, str(data.returns.name)):
        raise ValueError(
            f"The stored fit is of {name!r}, and the file holds {data.returns.name!r}. Pass a file "
            "of the fitted series."
        )
    for series, prices in data.prices.items():
        dates = on_clock(prices.dropna(), "prices", fitted.zone, fitted.index).index
        if (
            series not in stored.last_prices
            and is_dated(dates)
            and is_dated(fitted.index)
            and dates[0] > fitted.index[-1]
        ):
            warn(
                f"The file's first price of {series}, at {label(dates[0])}, has no return, "
                "because the fit did not store the price before it. Begin the file on the fit's "
                f"last day, {label(fitted.index[-1])}, so that no move is lost."
            )
    if fitted.measure is not None and data.realized is not None:
        _check_same_measure(fitted, data)


def _check_same_measure(fitted: BuiltinFit, data: FileData) -> None:
    """Compare the last shared days, by which a file that starts later has found the same scale."""
    measure = pd.DataFrame(on_clock(data.realized, MEASURE, fitted.zone, fitted.index))
    given = measure.reindex(fitted.index).to_numpy().T ** fitted.specs[0].decisions.measure_power
    with np.errstate(all="ignore"):
        misses = np.abs(np.log(given / fitted.measure))
    last = np.concatenate([row[np.isfinite(row)][-_LAST_SHARED:] for row in misses])
    cure = "Pass a file of the fitted series that goes back 500 steps or more"
    if not len(last) and data.needs_history:
        raise ValueError(
            "The fit's range includes the overnight return, and is scaled by earlier days, which "
            f"the file lacks. {cure}."
        )
    if len(last) and np.median(last) > _SAME_MEASURE:
        raise ValueError(
            "The file's range or realised measure differs from the fit's on the days that they "
            f"share. {cure}, and any flags that the fit had, such as --overnight."
        )
