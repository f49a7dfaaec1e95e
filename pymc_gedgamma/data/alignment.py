"""Matching covariates and realised measures to the returns' dates, past and future."""

from typing import Any

import numpy as np
import pandas as pd

from .containers import as_frame, as_index, as_series, label, on_clock


def _by_label(table_index: pd.Index, index: pd.Index) -> bool:
    """Tell whether to match by label; without labels on both sides, rows match in order."""
    positional = [x.equals(pd.RangeIndex(len(x))) for x in (table_index, index)]
    longer = index.dtype.kind in "iu" and len(table_index) > len(index) and not positional[1]
    return not any(positional) or (positional[0] and longer)


def _require_length(name: str, rows: int, needed: int) -> None:
    if rows != needed:
        raise ValueError(
            f"{name} has {rows} rows where {needed} are needed. Give a row per step, or index "
            "both it and the returns by date."
        )


def covariate_table(
    given: Any, name: str, index: pd.Index, zone: str | None, columns: list[str] | None = None
) -> pd.DataFrame:
    """Return covariates as a frame on the returns' clock, with the fit's `columns` if given."""
    frame = as_frame(on_clock(given, name, zone, index), name)
    numbered = list(frame.columns) in ([None], list(range(frame.shape[1])))
    if numbered and not isinstance(given, pd.DataFrame):
        fitting = columns is not None and len(columns) == frame.shape[1]
        frame.columns = columns if fitting else [f"x{i}" for i in range(frame.shape[1])]
    frame.columns = [str(column) for column in frame.columns]
    if not frame.columns.is_unique or frame.shape[1] == 0:
        raise ValueError(f"{name} needs distinct column names, not {list(frame.columns)}.")
    if absent := [column for column in columns or [] if column not in frame]:
        raise ValueError(f"{name} lacks the column {absent[0]!r}, which the fit used.")
    return frame[columns or frame.columns]


def rows_on(
    frame: pd.DataFrame, name: str, index: pd.Index, needed: np.ndarray | None = None
) -> pd.DataFrame:
    """Return a complete row of a `covariate_table` for each date, or each that is `needed`."""
    if needed is not None and not needed.all():
        if not _by_label(frame.index, index) and len(frame) == len(index):
            frame = frame.set_axis(index)
        index = index[needed]
    spare = index.dtype.kind in "iu" and len(frame) > len(index)
    if _by_label(frame.index, index) or (spare and frame.index.equals(pd.RangeIndex(len(frame)))):
        if len(lacking := index.difference(frame.index)):
            raise ValueError(
                f"{name} lacks {len(lacking)} of the dates needed, first {label(lacking[0])}. "
                "Give a row for every date."
            )
        frame = frame.loc[index]
    _require_length(name, len(frame), len(index))
    frame = frame.set_axis(index)
    holes = np.argwhere(frame.isna().to_numpy())
    if len(holes):
        row, column = holes[0]
        raise ValueError(
            f"The covariate {frame.columns[column]!r} is NaN at {label(index[row])}. Fill it in, "
            "or leave that date out of the returns."
        )
    return frame


def align_measure(given: Any, index: pd.Index, zone: str | None) -> pd.Series:
    """Return a realised measure on the given dates, with NaN where it is absent or zero."""
    measure = as_series(on_clock(given, "realized", zone, index), "realized")
    negative = measure[measure < 0]
    if len(negative):
        date = negative.index[0]
        value = negative.iloc[0]
        raise ValueError(
            f"realized is {value:g} at {label(date)}, but a volatility is positive. Pass it "
            "without a logarithm, and write NaN for a gap."
        )
    if _by_label(measure.index, index):
        if not len(index.intersection(measure.index)):
            raise ValueError(
                f"realized shares no date with the returns: it starts at {label(measure.index[0])} "
                f"and they at {label(index[0])}. Give both the same kind of labels."
            )
        measure = measure.reindex(index)
    _require_length("realized", len(measure), len(index))
    return measure.where(measure > 0).set_axis(index)


def dates_on_clock(dates: Any, zone: str | None, index: pd.Index) -> pd.Index:
    """Return a user's dates as the returns' own would be written."""
    holder = pd.Series(0.0, dates if isinstance(dates, pd.Index) else pd.Index(dates))
    return as_index(on_clock(holder, "dates", zone, index).index)
