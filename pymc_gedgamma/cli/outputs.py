"""What the command writes: JSON, a table and a plot."""

import csv
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import pymc_gedgamma as gg

from ..data.containers import label
from ..filtering.pointwise import sizes_to_show
from ..model.spec import SEASON
from ..storage.loading import load


def _plain(array: xr.DataArray) -> Any:
    """Nest values by their labels. JSON has no infinity, so what does not exist is null."""
    if array.ndim:
        labels = array[array.dims[0]].to_numpy()
        return {label(key): _plain(array[i]) for i, key in enumerate(labels)}
    value = array.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(summary: xr.Dataset, files: list[Path]) -> str:
    """Write the summary for a script."""
    columns = [name for name, x in summary.data_vars.items() if "parameter" in x.dims]
    figures = {name: _plain(x) for name, x in summary.drop_vars(columns).data_vars.items()}
    parameters = {
        str(name): {column: _plain(summary[column][i]) for column in columns}
        for i, name in enumerate(summary["parameter"].to_numpy())
    }
    whole = summary.attrs | {"level": float(summary["level"])} | figures
    return json.dumps(whole | {"parameters": parameters, "files": list(map(str, files))}, indent=2)


def _as_text(name: object) -> str:
    """Put an apostrophe wherever a spreadsheet could begin a cell with a formula."""
    return re.sub(r'(^|[,;|\t\r\n])(?=[\s"]*[=+@-])| (?=[=@])', r"\g<0>'", str(name))


def write_table(idata: Any, states: xr.Dataset, periods: xr.DataArray, name: str) -> None:
    """Write each step's return and volatility."""
    columns = {
        "return": idata["observed_data"]["y"],
        **{key: states[key] for key in ("volatility", "volatility_lower", "volatility_upper")},
        "volatility_annualised": states["volatility"] / states.get(SEASON, 1.0) * np.sqrt(periods),
        "predicted_volatility": gg.filter_states(idata)["predicted_volatility"],
    }
    if SEASON in states:
        columns[SEASON] = states[SEASON]
    frame = xr.Dataset(columns).to_dataframe(states["volatility"].dims[::-1])
    dated = states["time"].dtype.kind == "M"
    frame = frame.rename_axis(index={"time": "date" if dated else "step"})
    frame = frame.replace(np.inf, np.nan)
    if "series" not in frame.index.names:
        frame.to_csv(name, float_format="%.6g")
        return
    frame = frame.rename(_as_text, level="series").map(lambda x: float(f"{x:.6g}"))
    frame.to_csv(name, quoting=csv.QUOTE_NONNUMERIC)


def write_plot(
    idata: Any, states: xr.Dataset, title: str, units: str, periods: xr.DataArray | None, name: str
) -> None:
    """Plot the volatility of the first series, and any correlations."""
    from matplotlib.figure import Figure

    series = states["series"].to_numpy()[:8].tolist() if "series" in states.dims else [None]
    has_common = "market_persistence" in idata["posterior"]
    panels = len(series) + (len(series) > 1 or SEASON in states) + has_common
    figure = Figure(figsize=(9, 3.6 if panels == 1 else 2.6 * panels), layout="constrained")
    axes = np.ravel(figure.subplots(panels))
    y = sizes_to_show(load(idata))
    if "series" not in states.dims:
        states = states.assign_attrs(series=title)
    for ax, key in zip(axes, series, strict=False):
        returns = y if key is None else y.sel(series=key)
        steps = (
            None if periods is None else float(periods if key is None else periods.sel(series=key))
        )
        gg.plot_volatility(
            states, returns=returns, series=key, units=units, periods_per_year=steps, ax=ax
        )
    if len(series) > 1:
        gg.plot_correlations(idata, ax=axes[len(series)])
        if has_common:
            gg.plot_common_volatility(idata, ax=axes[-1])
    elif SEASON in states:
        gg.plot_seasonality(idata, ax=axes[-1])
    figure.savefig(name, format="png", dpi=150)
