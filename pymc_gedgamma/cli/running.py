"""The command's work: fit, report, and write the files."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pymc_gedgamma as gg

from .._checks import probabilities
from .._compiling import announced, compiled_alongside
from .._files import write_atomically
from .._threads import core_count
from ..checking.approximation import exact_comparison
from ..data.containers import label, periods_in_a_year
from ..reporting.overview import with_exact
from .reading import Data, read
from .terminal import printable, say

_MONEY = 10  # Weights that add up to more are amounts, and not shares.


def _fit(data: Data, arguments: argparse.Namespace) -> Any:
    names = ("errors", "mean", "leverage", "skew", "components", "zeros", "draws")
    options = {name: getattr(arguments, name) for name in names}
    options |= {"method": "exact" if arguments.exact else "gamma", "realized": data.realized}
    options |= {"kind": "returns" if arguments.kind == "returns" else None}
    fit = gg.fit_portfolio if arguments.weights else gg.fit
    return fit(data.returns, random_seed=arguments.seed, progressbar=not arguments.json, **options)


def _comparison(idata: Any, seed: int | None, wait: Callable[[], None]) -> xr.Dataset:
    wait()
    return exact_comparison(idata, None, None, seed, None, settle=False)


def _plain(array: xr.DataArray) -> Any:
    """Nest values by their labels. JSON has no infinity, so what does not exist is null."""
    if array.ndim:
        labels = array[array.dims[0]].to_numpy()
        return {label(key): _plain(array[i]) for i, key in enumerate(labels)}
    value = array.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(summary: xr.Dataset, files: list[Path]) -> str:
    columns = [name for name, x in summary.data_vars.items() if "parameter" in x.dims]
    figures = {name: _plain(x) for name, x in summary.drop_vars(columns).data_vars.items()}
    parameters = {
        str(name): {column: _plain(summary[column][i]) for column in columns}
        for i, name in enumerate(summary["parameter"].to_numpy())
    }
    whole = summary.attrs | {"level": float(summary["level"])} | figures
    return json.dumps(whole | {"parameters": parameters, "files": list(map(str, files))}, indent=2)


def _write_table(idata: Any, states: xr.Dataset, periods: float, name: str) -> None:
    columns = {
        "return": idata["observed_data"]["y"],
        **{key: states[key] for key in ("volatility", "volatility_lower", "volatility_upper")},
        "volatility_annualised": states["volatility"] * math.sqrt(periods),
        "predicted_volatility": gg.filter_states(idata)["predicted_volatility"],
    }
    frame = xr.Dataset(columns).to_dataframe(states["volatility"].dims[::-1])
    dated = states["time"].dtype.kind == "M"
    frame = frame.rename_axis(index={"time": "date" if dated else "step"})
    if "series" in frame.index.names:  # A spreadsheet would run a name that reads as a formula.
        frame = frame.rename(lambda x: f"'{x}" if str(x)[:1] in "=+-@" else x, level="series")
    frame.replace(np.inf, np.nan).to_csv(name, float_format="%.6g")


def _write_plot(idata: Any, states: xr.Dataset, units: str, annualize: Any, name: str) -> None:
    from matplotlib.figure import Figure

    series = states["series"].to_numpy()[:8].tolist() if "series" in states.dims else [None]
    panels = len(series) + (len(series) > 1)
    figure = Figure(figsize=(9, 3.6 if panels == 1 else 2.6 * panels), layout="constrained")
    axes, y = np.ravel(figure.subplots(panels)), idata["observed_data"]["y"]
    for ax, key in zip(axes, series, strict=False):
        returns = y if key is None else y.sel(series=key)
        gg.plot_volatility(
            states, returns=returns, series=key, units=units, annualize=annualize, ax=ax
        )
    if panels > 1:
        gg.plot_correlations(idata, ax=axes[-1])
    figure.savefig(name, format="png", dpi=150)


def run(arguments: argparse.Namespace) -> None:
    """Do all that the arguments ask."""
    probabilities("--level", arguments.level, below=0.5)
    if arguments.draws < 10:
        raise ValueError("--draws must be at least 10; the default is 1000.")
    if not (arguments.periods_per_year is None or 0 < arguments.periods_per_year < math.inf):
        raise ValueError("--periods-per-year must be positive, such as 252.")
    tell = partial(say, file=sys.stderr if arguments.json else None)
    data = read(arguments, tell)
    endings = (".nc", "-volatility.csv", "-volatility.png")
    result, table, picture = files = [arguments.output / f"{data.stem}{x}" for x in endings]
    for path in files:
        if path.exists() and not arguments.overwrite:
            raise ValueError(f"{path} exists. Pass --overwrite, or another folder with --output.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    percent = data.returns.attrs["kind"] == "prices"
    money = percent and sum(map(abs, (arguments.weights or {}).values())) > _MONEY
    if money:
        tell("The weights are taken as amounts of money, and so are the book's losses.")
    checked = not (arguments.exact or arguments.errors == "t" or arguments.weights)
    checked &= arguments.components == 1 and data.realized is None
    options = {"level": arguments.level, "periods_per_year": arguments.periods_per_year}
    options |= {"weights": arguments.weights, "log_units": "percent" if money else None}
    options |= {"units": "%" if percent else "", "random_seed": arguments.seed}
    shared = core_count(None) > 1 and not arguments.exact and arguments.errors != "t"
    with announced(True), compiled_alongside(shared, checked) as wait:
        idata = _fit(data, arguments)
        write_atomically(result, idata.to_netcdf)
        # The kernels release the GIL, so the summary's work overlaps with drawing the plot.
        with ThreadPoolExecutor(2) as pool:
            exact = pool.submit(_comparison, idata, arguments.seed, wait) if checked else None
            pending = pool.submit(gg.summary, idata, check=False, **options)
            thinned = idata.sel(draw=slice(0, None, max(arguments.draws // 100, 1)))
            states = gg.smooth(thinned, paths=False)
            periods, _ = periods_in_a_year(idata["observed_data"]["y"], arguments.periods_per_year)
            write_atomically(table, partial(_write_table, thinned, states, periods))
            units, annualize = (
                "%" if percent else "the file's units",
                arguments.annualise and periods,
            )
            write_atomically(picture, partial(_write_plot, thinned, states, units, annualize))
            summary = with_exact(pending.result(), exact.result()) if exact else pending.result()
    if arguments.json:
        print(_as_json(summary, files))
    else:
        text = repr(summary).replace('mean="ar1"', "--mean ar1")
        print(f"\n{printable(text)}\n")
        print(f"Wrote {picture}, {table} and {result}")
