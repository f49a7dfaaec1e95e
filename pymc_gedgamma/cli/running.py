"""The command's work: fit, report, and write the files."""

import argparse
import math
import re
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

import pymc_gedgamma as gg

from .._checks import positive_integer, probabilities
from .._compat import Results, results_writer
from .._compiling import announced, compiled_alongside
from .._files import Writer, refuse_existing, require_writable, write_together
from .._threads import core_count
from ..data.calendar import periods_by_series
from ..data.regrouping import weekend_days
from ..kernels.methods import GAMMA
from ..model.options import Options
from ..predictive.position import share_lost
from ..records.chunks import affordable_draws
from ..records.names import SERIES
from ..reporting import findings
from ..reporting.outlook import HORIZONS
from ..storage.loading import load
from .outputs import as_json, write_plot, write_table
from .question import Asked, asked, take_holdings
from .reading import FileData, read
from .stored import check_same_data, open_fit, remember
from .terminal import say, show

_STATE_DRAWS = 400
_STEP_BUDGET = 2_000_000  # Of one series, over all those draws.
_LARGE_LOG_LOSS = 10  # In percent. From here on it is over 5% above the share that is lost.
_FLAGS = {  # For the summary's advice.
    findings.LAGS: "--arma 1,1",
    findings.SEASONAL: "--seasonal",
    findings.SKEW: "--skew",
    findings.LEVERAGE: "--leverage",
    findings.FAST: "--components 2",
    "common_volatility=True": "--common-volatility",
    'method="exact"': "--exact",
    'method="lognormal"': "--method lognormal",
    'priors="wide"': "--priors wide",
    "factors=": "--factors",
    'calendar="weekdays"': "--calendar weekdays",
}


class _Files(NamedTuple):
    result: Path
    table: Path
    picture: Path


def _check_flags(arguments: argparse.Namespace) -> None:
    probabilities("--level", arguments.level, below=0.5)
    if arguments.horizon is not None:
        positive_integer("--horizon", arguments.horizon)
    is_portfolio = arguments.weights or arguments.holdings or arguments.from_fit
    for name in ("common_volatility", "factors", "given", "calendar"):
        if getattr(arguments, name) and not is_portfolio:
            raise ValueError(f"--{name.replace('_', '-')} is for a portfolio; pass --weights too.")
    if arguments.draws < 10:
        raise ValueError("--draws must be at least 10; the default is 1000.")
    if not (arguments.periods_per_year is None or 0 < arguments.periods_per_year < math.inf):
        raise ValueError("--periods-per-year must be positive, such as 252.")


def _model(arguments: argparse.Namespace) -> Options:
    """Return the options of the flags, which have the names of `fit`'s arguments."""
    flags = {x.name: vars(arguments).get(x.name, x.default) for x in fields(Options)}
    # The flag --kind says what the file holds, and so whether the series may look like prices.
    flags["kind"] = "returns" if arguments.kind in ("returns", "differences") else None
    return Options(**flags)


def _free_files(stem: str, arguments: argparse.Namespace) -> _Files:
    endings = (".nc", "-volatility.csv", "-volatility.png")
    files = _Files(*(arguments.output / f"{stem}{ending}" for ending in endings))
    for path in files:
        if path.exists() and not arguments.overwrite:
            refuse_existing(path)
    require_writable(arguments.output)
    return files


def _settle_calendar(
    data: FileData, arguments: argparse.Namespace, tell: Callable[[str], None]
) -> None:
    if arguments.calendar is not None or not arguments.weights:
        return
    days = weekend_days(data.returns)
    is_mixed = days.any() and not days.all()
    arguments.calendar = "weekdays" if is_mixed else "all"
    if is_mixed:
        tell(
            f"Only some series, such as {days.idxmax()}, trade at weekends, so their weekend "
            "returns are added into Monday. --calendar all keeps them as steps."
        )


def _fit(data: FileData, options: Options, arguments: argparse.Namespace) -> Results:
    fit: Callable[..., Results] = gg.fit
    if arguments.weights:
        fit = partial(
            gg.fit_portfolio,
            common_volatility=arguments.common_volatility,
            factors=arguments.factors,
            calendar=arguments.calendar,
        )
    return fit(
        data.returns,
        realized=data.realized,
        draws=arguments.draws,
        random_seed=arguments.seed,
        progressbar=not arguments.json,
        **options.arguments(),
    )


def _with_shares(summary: xr.Dataset) -> xr.Dataset:
    """Say that losses are log returns, and add the share of the position where that differs."""
    summary = summary.assign_attrs(losses_as=", as log returns")
    if "value_at_risk" not in summary or not (summary["value_at_risk"] > _LARGE_LOG_LOSS).any():
        return summary
    return summary.assign(value_at_risk_share=share_lost(summary["value_at_risk"]))


def _summary(
    idata: Results, data: FileData, question: Asked, arguments: argparse.Namespace
) -> xr.Dataset:
    is_update = arguments.from_fit is not None
    summary = gg.summary(
        idata,
        progressbar=not arguments.json,
        level=arguments.level,
        horizons=[*HORIZONS, arguments.horizon or 1],
        periods_per_year=arguments.periods_per_year,
        weights=question.weights,
        log_units=question.log_units,
        given=question.given,
        units="%" if data.in_percent else "",
        returns=data.returns if is_update else None,
        realized=data.realized if is_update else None,
        random_seed=arguments.seed,
    ).assign_attrs(question.attrs)
    return _with_shares(summary) if data.in_percent and not question.weights else summary


def _write_files(
    idata: Results, stored: Writer, data: FileData, files: _Files, arguments: argparse.Namespace
) -> None:
    fitted = load(idata)
    stride = fitted.count // affordable_draws(fitted, _STATE_DRAWS, _STEP_BUDGET)
    thinned = idata.sel(draw=slice(0, None, max(stride, 1)))
    states = gg.smooth(thinned, paths=False)
    periods = periods_by_series(fitted.y, arguments.periods_per_year)
    units = "%" if data.in_percent else "the file's units"
    annualize = periods if arguments.annualise else None
    writers: dict[Path, Writer] = {
        files.result: stored,
        files.table: partial(write_table, thinned, states, periods),
        files.picture: partial(write_plot, thinned, states, data.title, units, annualize),
    }
    write_together(writers, arguments.overwrite)


def _print(summary: xr.Dataset, files: _Files | None, arguments: argparse.Namespace) -> None:
    if arguments.json:
        print(as_json(summary, list(files or ())), flush=True)
        return
    text = repr(summary)
    for argument, flag in _FLAGS.items():  # A line may break at a space within one.
        text = re.sub(re.escape(argument).replace(r"\ ", r"\s"), flag, text)
    show(f"\n{text}\n")
    if files is None:
        return
    if not arguments.preset and summary.attrs["method"] == GAMMA.name:
        show("For the best forecasts, add --preset forecast.")
    show(f"Wrote {files.picture}, {files.table} and {files.result}")


def _report_from_fit(arguments: argparse.Namespace, tell: Callable[[str], None]) -> None:
    stored = open_fit(arguments)
    fitted = stored.fitted
    holdings = take_holdings(arguments, np.atleast_1d(fitted.y.coords.get(SERIES, [])))
    data = read(arguments, fitted.specs[0].options, tell, fitted, stored.last_prices)
    check_same_data(stored, data)
    question = asked(data, holdings, arguments, tell)
    with announced(True):
        summary = _summary(stored.idata, data, question, arguments)
    _print(summary, None, arguments)


def run(arguments: argparse.Namespace) -> None:
    """Do all that the arguments ask."""
    _check_flags(arguments)
    tell = partial(say, file=sys.stderr if arguments.json else None)
    if arguments.from_fit is not None:
        _report_from_fit(arguments, tell)
        return
    options = _model(arguments)
    holdings = take_holdings(arguments)
    data = read(arguments, options, tell)
    files = _free_files(data.stem, arguments)
    question = asked(data, holdings, arguments, tell)
    _settle_calendar(data, arguments, tell)
    shared = core_count(None) > 1 and options.method_for(measured=False) is GAMMA
    with announced(True), compiled_alongside(shared) as wait:
        idata = _fit(data, options, arguments)
        remember(idata, data, arguments)
        stored = results_writer(idata)  # Before other threads read it.
        # The kernels release the GIL, so the summary's work overlaps with drawing the plot.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(wait)
            pending = pool.submit(_summary, idata, data, question, arguments)
            _write_files(idata, stored, data, files, arguments)
            summary = pending.result()
    _print(summary, files, arguments)
