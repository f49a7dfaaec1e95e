"""Returns that come from a faulty feed: frozen quotes, bad ticks and an unfinished last bar."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.calendar import typical_step
from ..data.containers import label, name_steps
from ..data.timetable import is_intraday, waits

_USUAL_WINDOW = 250  # The fewest steps from which the usual size is taken.
_FROZEN = 20.0  # How many times smaller than usual frozen moves are,
_FROZEN_STEPS = 21  # and for how many steps at least.
_TICK = 20.0  # How many times larger than the median move around it a bad tick is,
_CALM = 6.0  # and than the largest of its neighbours.
_NEIGHBOURS = 5
_LEFT_OVER = 0.15  # Of the tick, once the next step has reversed it.


class Artefacts(NamedTuple):
    """Which returns are artefacts, and a sentence on each kind that was found."""

    steps: np.ndarray
    findings: list[str]


def runs_of(marked: np.ndarray) -> list[list[int]]:
    """Return the start and stop of each run of marked steps."""
    return np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2).tolist()


def _frozen(sizes: np.ndarray, steps_a_day: float, look_ahead: bool) -> np.ndarray:
    """Mark stretches that suddenly have next to no movement, as a holiday's quotes do.

    Without `look_ahead`, a stretch is marked only from the step at which it shows.
    """
    series = pd.Series(sizes)
    window = max(_USUAL_WINDOW, round(7 * steps_a_day))
    usual = series.rolling(window, _FROZEN_STEPS).quantile(0.75).to_numpy()
    lately = series.rolling(_FROZEN_STEPS).quantile(0.6).to_numpy()
    small = sizes < 2 * usual / _FROZEN
    showing = lately < usual / _FROZEN
    marked = np.zeros(len(sizes), bool)
    for start, stop in runs_of(showing):
        earliest = max(start - _FROZEN_STEPS, 0)
        before = sizes[max(earliest - _FROZEN_STEPS, 0) : earliest]
        # Volatility that has merely died down was already low before.
        sudden = len(before) and np.median(before) > 4 * usual[start] / _FROZEN
        if sudden and (not look_ahead or stop - start >= _FROZEN_STEPS // 2):
            stretch = slice(earliest if look_ahead else start, stop)
            marked[stretch] = small[stretch]
    if look_ahead:  # An ordinary small move beside a stretch is no part of it.
        for start, stop in runs_of(marked):
            marked[start:stop] = stop - start > 2
    return marked


def _bad_ticks(y: np.ndarray) -> np.ndarray:
    """Mark both returns of each wild price that is undone at once, among calm ones.

    A crash is not undone at once, or has other large moves around it.
    """
    sizes = np.abs(y)
    usual = pd.Series(sizes).where(sizes > 0).rolling(101, 10, center=True).median().to_numpy()
    undone = np.abs(y[:-1] + y[1:]) < _LEFT_OVER * sizes[:-1]
    marked = np.zeros(len(y), bool)
    for step in np.flatnonzero(undone & (sizes[:-1] > _TICK * usual[:-1])):
        before = sizes[max(step - _NEIGHBOURS, 0) : step]
        after = sizes[step + 2 : step + 2 + _NEIGHBOURS]
        marked[step : step + 2] |= sizes[step] > _CALM * np.r_[before, after].max(initial=0.0)
    return marked


def _ends_off_the_grid(dates: pd.Index) -> bool:
    """Tell whether the last step is shorter than all the others, as a live quote's is."""
    if not is_intraday(dates):
        return False
    before = waits(dates)[1:]
    regular = np.mean(before == typical_step(dates).total_seconds()) > 0.5
    return bool(regular and before[-1] < before[:-1].min(initial=np.inf))


def find_artefacts(
    y: np.ndarray, dates: pd.Index, start: int = 0, look_ahead: bool = True
) -> Artefacts:
    """Find the artefacts from step `start` on, among returns that have NaN at gaps."""
    seen = np.flatnonzero(~np.isnan(y))
    steps_a_day = len(seen) / dates.normalize().nunique() if is_intraday(dates) else 1.0
    frozen, ticks, unfinished = np.zeros((3, len(y)), bool)
    moving = seen[y[seen] != 0]  # Exact zeros have rules of their own.
    frozen[moving] = _frozen(np.abs(y[moving]), steps_a_day, look_ahead)
    if look_ahead:
        ticks[seen] = _bad_ticks(y[seen])
        unfinished[-1] = _ends_off_the_grid(dates) and not np.isnan(y[-1])
    for marked in (frozen, ticks, unfinished):
        marked[:start] = False
    findings = []
    if frozen.any():
        days = dates[frozen]
        if steps_a_day > 1:  # Not the days that a stretch only touches.
            counts = days.normalize().value_counts().sort_index()
            days = counts.index[counts > counts.max() / 10]
        listed = ", ".join(label(day) for day in days[-5:])
        lately = "lately " if len(days) > 5 else ""
        findings.append(
            f"The price is all but frozen for {frozen.sum()} steps, {lately}on {listed}, as quotes "
            "are on a holiday."
        )
    if ticks.any():
        firsts = dates[seen[[first for first, _ in runs_of(ticks[seen])]]]
        findings.append(
            f"The price jumps and comes straight back {name_steps(firsts)}, like a bad tick."
        )
    if unfinished.any():
        findings.append(f"The last step, {label(dates[-1])}, is short, like an unfinished bar.")
    return Artefacts(frozen | ticks | unfinished, findings)


def without_artefacts(y: np.ndarray, found: Artefacts, keep: bool) -> tuple[np.ndarray, list[str]]:
    """Make gaps of artefacts, unless the user chose to `keep` all returns, and say so."""
    if keep:
        return y, [f'{text} It is kept, as zeros="keep" asks.' for text in found.findings]
    cure = 'Such returns are treated as gaps; zeros="keep" fits them as they are.'
    return np.where(found.steps, np.nan, y), [f"{text} {cure}" for text in found.findings]
