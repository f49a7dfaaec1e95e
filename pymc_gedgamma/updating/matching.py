"""Returns that a user passes after a fit: their labels, and how they join the fitted ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Array
from .._warnings import warn
from ..data.alignment import align_measure
from ..data.containers import as_frame, as_numbers, as_series, as_table, is_dated, label, on_clock
from ..data.returns import MIN_OBSERVATIONS, looks_like_prices, refuse_prices
from ..model.spec import MEASURE
from ..records.fitted import Fitted
from ..records.labels import about

_ALIKE = 0.98  # The correlation on shared days below which two series are not the same.
_FEWEST_SHARED = 5
_OTHER_UNIT = 8.0  # A smaller multiple of the fitted returns may be meant as a stress test.


def by_series(frame: pd.DataFrame, old: xr.DataArray, name: str) -> pd.DataFrame:
    """Return a table's columns in the order of the fitted series."""
    labels = old[old.dims[0]].to_numpy().tolist()
    columns = {str(column): column for column in frame.columns}
    absent = [x for x in labels if str(x) not in columns]
    if old.ndim > 2 or absent:
        lacking = f", but lacks {absent[0]!r}" if absent else ""
        raise ValueError(f"{name} needs a column for each label of {list(old.dims[:-1])}{lacking}.")
    return frame[[columns[str(x)] for x in labels]]


def labelled(returns: Any, old: xr.DataArray, zone: str | None) -> xr.DataArray:
    """Label new returns like the fitted ones; a table has a column per series."""
    *batch, time = map(str, old.dims)
    coords: dict[str, Any] = {dim: old[dim].to_numpy() for dim in batch}
    if batch and isinstance(returns, xr.DataArray) and set(returns.dims) == set(old.dims):
        returns = returns.sel({dim: coords[dim] for dim in batch if dim in returns.coords})
        returns = returns.sortby(time) if time in returns.coords else returns
        values = as_numbers(returns.transpose(*old.dims), "returns")
        index = returns[time].to_numpy()
    elif batch and not (hasattr(returns, "columns") or isinstance(returns, dict)):
        values = as_numbers(returns, "returns")
        index = np.arange(values.shape[-1])
    else:
        returns = on_clock(returns, "returns", zone, old.get_index(time))
        if batch:
            table = by_series(as_frame(returns, "returns"), old, "returns")
        else:
            table = as_series(returns)
        values = table.to_numpy().T
        index = table.index.to_numpy()
    if values.shape[:-1] != old.shape[:-1] or np.isinf(values).any():
        raise ValueError(f"returns must be finite, with shape {old.shape[:-1]} before time.")
    rows = zip(
        values.reshape(-1, len(index)), old.to_numpy().reshape(-1, old.shape[-1]), strict=True
    )
    for new, fitted in rows:
        if not looks_like_prices(fitted[~np.isnan(fitted)]):
            refuse_prices(new[~np.isnan(new)], "Pass log_returns(prices).")
    return xr.DataArray(values, coords | {time: index}, old.dims)


def _shared_values(old: xr.DataArray, new: xr.DataArray) -> Iterator[tuple[Array, Array]]:
    """Yield for each series its old and new values, on the dates on which both have one."""
    one, other = (x.to_numpy() for x in xr.align(old, new))
    for place in np.ndindex(one.shape[:-1]):
        both = ~np.isnan(one[place] + other[place])
        yield one[place][both], other[place][both]


def _agree(old: xr.DataArray, new: xr.DataArray) -> bool:
    """Tell whether new returns are the fitted ones on their shared dates, but for corrections."""
    same = np.concatenate([np.isclose(*pair, 1e-4, 0) for pair in _shared_values(old, new)])
    return bool(2 * same.sum() > len(same))


def _refuse_rescaled(old: xr.DataArray, new: xr.DataArray) -> None:
    """Refuse returns that are the fitted ones in another unit."""
    for fitted, given in _shared_values(old, new):
        ratios = given[fitted != 0] / fitted[fitted != 0]
        if len(ratios) < 2:
            continue
        factor = np.median(ratios)
        constant = np.mean(np.isclose(ratios, factor, 0.05, 0)) > 0.8
        if constant and factor > 0 and not 1 / _OTHER_UNIT < factor < _OTHER_UNIT:
            raise ValueError(
                f"returns is {factor:.3g} times the fitted returns on the dates that they share, "
                f"so it is in another unit. Divide it by {factor:.3g}."
            )


def fitted_steps(old: xr.DataArray, whole: xr.DataArray, start: int) -> Array:
    """Return for each step its number in the fit, or -1.

    `whole` keeps `start` of the `old` returns, and goes on with new ones.
    """
    fitted, later = (x.get_index(x.dims[-1]) for x in (old, whole))
    if _comparable(fitted, later) and (start or _agree(old, whole)):
        return fitted.get_indexer(later)
    return np.full(len(later), -1)


def _comparable(fitted: pd.Index, later: pd.Index) -> bool:
    kinds = {fitted.dtype.kind, later.dtype.kind}
    return kinds in ({"M"}, {"i"}) and fitted.is_monotonic_increasing


def history_kept(old: xr.DataArray, new: xr.DataArray) -> int:
    """Return how many fitted steps lead up to the new returns, and so must be filtered first."""
    fitted, later = (x.get_index(x.dims[-1]) for x in (old, new))
    comparable = _comparable(fitted, later)
    if comparable and later[0] > fitted[-1]:
        longest = (fitted[1:] - fitted[:-1]).max() if len(fitted) > 1 else later[0] - fitted[-1]
        if later[0] - fitted[-1] > 2 * longest:
            warn(
                f"The fit ends at {label(fitted[-1])} and returns starts at {label(later[0])}. The "
                "filter continues as if no step lay between; pass those too, with NaN if unknown."
            )
        return len(fitted)
    if comparable:
        _refuse_rescaled(old, new)
    if comparable and _agree(old, new):
        return int(fitted.searchsorted(later[0]))
    reaches_the_end = comparable and later[0] in fitted and later[-1] >= fitted[-1]
    if reaches_the_end and is_dated(later):
        overlap_from = int(fitted.searchsorted(later[0]))
        if not any(len(values) for values, _ in _shared_values(old, new)):
            return overlap_from  # The fit has only gaps there, so nothing can disagree.
        if len(fitted) - overlap_from < MIN_OBSERVATIONS <= len(fitted):
            warn(
                f"returns differs from the fitted returns from {label(later[0])} on, and replaces "
                "them. Check that it is the same series."
            )
            return overlap_from
    if len(later) < MIN_OBSERVATIONS <= len(fitted):
        warn(
            f"returns has {len(later)} steps whose labels do not follow the fit's, so the filter "
            "starts afresh. To continue from the fit, date them or append them to its returns."
        )
    return 0


def first_new_step(fitted: Fitted, later: Fitted) -> int:
    """Return the first step of `later` that follows the fit, and refuse another series."""
    old, new = fitted.index, later.index
    if old.dtype.kind != new.dtype.kind or (later.start == 0 and old.intersection(new).empty):
        raise ValueError(
            "returns does not continue the fit. Label its days as the fit's were, or append them "
            "to the fitted returns."
        )
    shared = old.get_indexer(new)
    given = (shared >= 0) & (np.arange(len(new)) >= later.start)
    for series, (before, after) in enumerate(zip(fitted.rows, later.rows, strict=True)):
        pairs = pd.DataFrame({"old": before[shared[given]], "new": after[given]}).dropna()
        if len(pairs) < _FEWEST_SHARED or np.isclose(pairs["old"], pairs["new"]).mean() > 0.5:
            continue
        if not pairs.corr("spearman").iloc[0, 1] > _ALIKE:
            found = (
                f"The new data are not the series that was fitted: they differ on the {len(pairs)} "
                "days that both have. Pass the same series, or fit this one."
            )
            raise ValueError(about(fitted, series, found))
    return int(new.searchsorted(old[-1], "right"))


def continued_measure(
    old: Array | None, given: Any, y: xr.DataArray, kept: int, zone: str | None
) -> Array | None:
    """Return the realised measure over the first `kept` steps of `y`, and the new ones."""
    dates = y.get_index(y.dims[-1])[kept:]
    if old is None or not len(dates):
        if given is not None:
            raise ValueError("realized has no use here: the fit has none, or it holds it already.")
        return old
    if given is None:
        raise ValueError("Pass realized= for the new returns, with NaN where there is none.")
    if y.ndim == 1:
        new = align_measure(given, dates, zone).to_numpy()
    else:
        table = as_table(on_clock(given, MEASURE, zone, dates), MEASURE)
        columns = by_series(table, y, MEASURE).items()
        new = np.stack([align_measure(x, dates, None) for _, x in columns])
    return np.concatenate([old[..., :kept], new], axis=-1)
