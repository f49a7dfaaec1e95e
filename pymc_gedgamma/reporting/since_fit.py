"""How a stored fit's forecasts have done on the days since it was made."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtrc, chdtr, chdtrc, ndtri

from .._seeds import stream
from .._threads import ordered_map, single_blas_thread, with_progress
from .._types import Array
from ..data.containers import label
from ..predictive.joint import JointPaths
from ..predictive.position import Position, held_part
from ..predictive.tails import fewest_simulations
from ..records.fitted import Fitted
from ..records.labels import about, as_dataset
from ..records.portfolio import PortfolioFit
from ..updating.matching import first_new_step
from ..updating.scores import pooled_residuals

_DRAWS = 50
_PATHS = 2000
_SIGNIFICANT = 0.01  # For all the checks together.
_FEWEST_DAYS = 5  # That can show returns to be too small.
_LARGEST_SCORE = 3.0  # One wild day counts as a breach, and does not decide the other check.


@single_blas_thread()
def _simulated_pits(
    fitted: PortfolioFit, first: int, position: Position | None, count: int, cores: int | None
) -> Array:
    """Return the probability of a lower return than each day's, over (series or 1, day)."""
    if position is not None:
        fitted, position = held_part(fitted, position)
    paths = JointPaths(fitted, cores, range(first, fitted.steps), 1)
    seed_sequence = np.random.SeedSequence(0)  # The count belongs to the data, and not to a seed.

    def of_day(day: int) -> Array:
        simulated = paths.draw(day, count, stream(seed_sequence, day))[0, :, 0].T
        actual = fitted.rows[None, :, first + day]
        if position is not None:  # A holding with a gap is left out on both sides.
            seen = ~np.isnan(actual[0]) & (position.weights[0] != 0)
            simulated, actual = (
                position.gains(x)[:, seen].sum(axis=1, keepdims=True) for x in (simulated, actual)
            )
            actual = actual if seen.any() else np.nan * actual
        return (np.sum(simulated < actual, axis=0) + 0.5) / (count + 1) + 0 * actual[0]

    days = range(fitted.steps - first)
    pits = with_progress(ordered_map(of_day, days, cores), len(days), fitted.progress)
    return np.transpose(list(pits))


def _pits(
    fitted: Fitted, first: int, position: Position | None, level: float, cores: int | None
) -> Array:
    is_joint = isinstance(fitted, PortfolioFit) and position is not None
    if first == fitted.steps:
        return np.empty((1 if is_joint else len(fitted.rows), 0))
    if isinstance(fitted, PortfolioFit) and (is_joint or fitted.factors):
        count = max(_PATHS, fewest_simulations(np.array([level])))
        return _simulated_pits(fitted.thinned(_DRAWS), first, position, count, cores)
    pits = pooled_residuals(replace(fitted, start=first).thinned(2 * _DRAWS), cores)["pit"]
    return 1 - pits if position is not None and position.weights[0, 0] < 0 else pits


def _failure(pits: Array, level: float, significance: float) -> str:
    """Say what is wrong with one series' days, if anything."""
    days, breaches = len(pits), int(np.sum(pits < level))
    if not days:
        return ""
    if breaches > 1 and bdtrc(breaches - 1, days, level) < significance / 2:
        return "the value at risk was breached too often"
    squares = np.sum(np.clip(ndtri(pits), -_LARGEST_SCORE, _LARGEST_SCORE) ** 2)
    if chdtrc(days, squares) < significance / 4:
        return "the returns were larger than predicted"
    if days >= _FEWEST_DAYS and chdtr(days, squares) < significance / 4:
        return "the returns were smaller than predicted"
    return ""


def check_new_days(
    fitted: Fitted, later: Fitted, position: Position | None, level: float, cores: int | None
) -> xr.Dataset:
    """Count the days since a fit and their breaches, and tell whether they call for a new fit."""
    first = first_new_step(fitted, later)
    pits = _pits(later, first, position, level, cores)
    failures = [_failure(x[~np.isnan(x)], level, _SIGNIFICANT / len(pits)) for x in pits]
    counts = {
        "breaches_since_fit": np.sum(pits < level, axis=1),
        "expected_breaches": level * np.sum(~np.isnan(pits), axis=1),
    }
    if len(pits) == 1:
        result = xr.Dataset({name: x[0] for name, x in counts.items()})
    else:
        result = as_dataset(later, counts, last=pd.Index([0], name="one")).squeeze("one", drop=True)
    found = [about(later, i, x) if len(pits) > 1 else x for i, x in enumerate(failures) if x]
    result = result.assign(days_since_fit=later.steps - first, refit_advised=bool(found))
    checked = int(np.sum(~np.isnan(pits), axis=1).max())
    return result.assign_attrs(
        days_checked=checked,
        fitted_until=label(fitted.index[-1]),
        ends_before_fit=int(later.index[-1] < fitted.index[-1]),
        refit_reasons="; ".join(found),
    )
