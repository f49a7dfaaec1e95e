"""What all plots share: colours, the choice of a series, labels and the legend."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, TypeGuard

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text

from ..data.calendar import periods_in_a_year
from ..records.names import SAMPLE_DIMS

LINE = "#1f5fa8"
DATA = "0.65"
ALARM = "#c0392b"
SLOW = "#d9730d"
UNITS = "units of the returns"


def holds(data: object, name: str) -> TypeGuard[xr.Dataset]:
    """Tell whether a plot was given a finished result, and not a fit."""
    return isinstance(data, xr.Dataset) and name in data


def one_series(data: Any, series: Any, variable: str | None = None) -> Any:
    """Select by label along the dimensions before the last, which is time."""
    dims = [
        dim for dim in (data[variable] if variable else data).dims[:-1] if dim not in SAMPLE_DIMS
    ]
    if not dims:
        return data
    try:
        return data.sel(
            dict(zip(dims, series if isinstance(series, tuple) else (series,), strict=True))
        )
    except (KeyError, ValueError, TypeError):
        labels = data[dims[0]].to_numpy().tolist()
        raise ValueError(
            f"There are several series; choose one with series=, from {labels}."
        ) from None


def new_axes(ax: Any, columns: int = 1, size: tuple[float, float] = (9, 3.6)) -> Any:
    """Return the user's axes, or else those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Slow, and the command has no use for it.

    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


def annualising(annualize: Any, values: xr.DataArray, units: str) -> tuple[Any, str]:
    """Return the factor for volatility, and the units with the periods that it assumes."""
    if annualize is False or annualize is None:
        return 1.0, units
    periods, _ = periods_in_a_year(values, None if annualize is True else annualize)
    return periods**0.5, f"{units},\nannualised by {periods:,g} steps"


@cache
def _glyphs(font: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(font).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _make_legible(text: Text) -> None:
    """Give a name a font that has its characters, or else write their code points."""
    needed = {ord(x) for x in text.get_text() if not x.isascii()}
    lacking = (
        needed - _glyphs(font_manager.findfont(text.get_fontproperties())) if needed else needed
    )
    if not lacking:
        return
    for font in font_manager.fontManager.ttflist:
        # The "Last Resort" font claims every character, and draws a box for each.
        if "Last Resort" not in font.name and lacking <= _glyphs(font.fname):
            text.set_fontfamily([*text.get_fontfamily(), font.name])
            return
    text.set_text("".join(f"[U+{ord(x):04X}]" if ord(x) in lacking else x for x in text.get_text()))


def finish(ax: Axes, x: np.ndarray, quantity: str, units: str, title: Any) -> Axes:
    """Label the axes, and add a legend that covers no data."""
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator())
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    # A column named "$ per $" must not be read as mathematics.
    ax.set_ylabel(f"{quantity} ({units})", parse_math=False)
    heading = ax.set_title("" if title is None else str(title), loc="left", parse_math=False)
    ax.set_xlabel("Date" if x.dtype.kind == "M" else "Step")
    ax.margins(x=0.01)
    # As many columns as the longest entry lets fit, with room above the data for each row.
    labels = ax.get_legend_handles_labels()[1]
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    columns = int(np.clip(inches // (0.6 + 0.07 * max(map(len, labels), default=1)), 1, 5))
    legend = ax.legend(loc="upper left", ncols=columns, frameon=False, fontsize="small")
    for text in (heading, ax.yaxis.label, *legend.get_texts()):
        _make_legible(text)
    rows = math.ceil(len(labels) / columns)
    ax.set_ylim(top=ax.get_ylim()[1] + 0.09 * rows * np.ptp(ax.get_ylim()))
    return ax
