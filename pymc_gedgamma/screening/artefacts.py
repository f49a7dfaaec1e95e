"""Suspect returns from a faulty feed: halts, frozen quotes, bad ticks, an unfinished bar."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.calendar import typical_step
from ..data.containers import label, name_steps
from ..data.returns import is_a_level
from ..data.timetable import is_intraday, waits
from .zeros import halts, runs_of, tied_value

_USUAL_WINDOW = 250  # The fewest steps from which the usual size is taken.
_FROZEN = 20.0  # How many times smaller than usual frozen moves are,
_FROZEN_STEPS = 21  # and for how many steps at least.
_TICK = 20.0  # How many times larger than the median move around it a bad tick is,
_CALM = 6.0  # and than the largest of its neighbours.
_NEIGHBOURS = 5
_LEFT_OVER = 0.15  # Of the tick, once the next step has reversed it.
_SHORT = 0.8  # Of the usual step, for steps of a day or more, which holidays and months vary.
_RECENT = 20  # Steps, or days of an intraday series, that show what is usual.
BAD_TICKS = ("keep", "gap")


class Artefacts(NamedTuple):
    """Which steps belong to each kind of suspect return."""

    halted: np.ndarray
    frozen: np.ndarray
    ticks: np.ndarray
    short: np.ndarray  # A last step that is short, with a small move,
    short_and_large: np.ndarray  # or with a large one.

    def reaching(self, wanted: np.ndarray, seen: np.ndarray) -> "Artefacts":
        """Keep the runs that hold a `wanted` step. A step that is not `seen` breaks no run."""
        places = np.flatnonzero(seen)
        kinds = []
        for marked in self:
            kinds.append(kept := np.zeros(len(marked), bool))
            for start, stop in runs_of(marked[places]):
                kept[places[start:stop]] = wanted[places[start:stop]].any()
        return Artefacts(*kinds)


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
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < _RECENT:
        return False
    before = waits(dates)[1:]
    usual = typical_step(dates).total_seconds()
    if is_intraday(dates):
        regular = np.mean(before == usual) > 0.5
    else:
        regular = np.mean(np.abs(before / usual - 1) < 1 - _SHORT) > 0.5
        regular &= before[-1] < _SHORT * usual
    return bool(regular and before[-1] < before[:-1].min())


def _steps_a_day(dates: pd.Index) -> float:
    """Count them over the first days, so that no later day changes how an earlier one is judged."""
    if not is_intraday(dates):
        return 1.0
    return float(np.median(np.unique(dates.normalize(), return_counts=True)[1][:_RECENT]))


def find_artefacts(
    y: np.ndarray, dates: pd.Index, known: int | None = None, look_ahead: bool = True
) -> Artefacts:
    """Find the suspect steps among returns that have NaN at gaps.

    What holds for the whole series is judged by its first `known` steps. Without `look_ahead`,
    nothing about a step after those is judged by a later one.
    """
    seen = np.flatnonzero(~np.isnan(y))
    found = Artefacts(*np.zeros((len(Artefacts._fields), len(y)), bool))
    if not len(seen):
        return found
    tied = tied_value(y if look_ahead else y[:known])
    found.halted[seen] = halts(y[seen], tied, look_ahead)
    if is_a_level(y[:known]):  # Its small values are no small moves.
        return found
    moving = seen[y[seen] != tied]
    found.frozen[moving] = _frozen(np.abs(y[moving]), _steps_a_day(dates[:known]), look_ahead)
    if look_ahead:
        found.ticks[seen] = _bad_ticks(y[seen])
    if look_ahead and seen[-1] == len(y) - 1 and _ends_off_the_grid(dates):
        # A move that is large for a whole step is large for part of one, and must raise the risk.
        is_large = abs(y[-1]) > np.abs(y[seen[-_RECENT - 1 :]]).mean()
        (found.short_and_large if is_large else found.short)[-1] = True
    return found


def _halt_message(halted: np.ndarray, seen: np.ndarray, dates: pd.Index) -> str:
    runs = runs_of(halted[seen])
    spans = []
    for start, stop in runs[-3:]:
        first, last = dates[seen][[start, stop - 1]]
        spans.append(f"for {stop - start} steps from {label(first)} to {label(last)}")
    earlier = f", and in {len(runs) - 3} earlier runs" if len(runs) > 3 else ""
    return (
        f"The price does not move {', '.join(spans)}{earlier}. Such exact zeros are too many for "
        "chance, as in a halt or with a stalled feed, and are no sign of calm."
    )


def _frozen_message(frozen: np.ndarray, dates: pd.Index) -> str:
    days = dates[frozen]
    if is_intraday(dates):  # Not the days that a stretch only touches.
        counts = days.normalize().value_counts().sort_index()
        days = counts.index[counts > counts.max() / 10]
    listed = ", ".join(label(day) for day in days[-5:])
    lately = "lately " if len(days) > 5 else ""
    return (
        f"The price is all but frozen for {frozen.sum()} steps, {lately}on {listed}, as quotes "
        "are on a holiday."
    )


def treat_artefacts(
    found: Artefacts, seen: np.ndarray, dates: pd.Index, zeros: str, bad_ticks: str
) -> tuple[np.ndarray, list[str]]:
    """Return the steps that are to be gaps, and a warning for each kind that was found.

    Returns that would lower the risk become gaps. Those that raise it stay, unless the user asks.
    """
    too_calm = []
    if found.halted.any():
        too_calm.append(_halt_message(found.halted, seen, dates))
    if found.frozen.any():
        too_calm.append(_frozen_message(found.frozen, dates))
    last_is_short = f"The last step, {label(dates[-1])}, is short, like an unfinished bar."
    if found.short.any():
        too_calm.append(last_is_short)
    gaps = (found.halted | found.frozen | found.short) & (zeros != "keep")
    treatment = 'Such returns are treated as gaps; zeros="keep" fits them as they are.'
    if zeros == "keep":
        treatment = 'It is kept, as zeros="keep" asks.'
    warnings = [f"{text} {treatment}" for text in too_calm]
    if found.short_and_large.any():
        warnings.append(f"{last_is_short} Its move is large, so it counts as a whole step.")
    if found.ticks.any():
        firsts = dates[seen][[first for first, _ in runs_of(found.ticks[seen])]]
        treatment = (
            'The move is kept, and raises the risk. If it is not real, pass bad_ticks="gap" to '
            "the fit, or --bad-ticks gap."
        )
        if bad_ticks == "gap":
            gaps |= found.ticks
            treatment = 'Both returns are treated as gaps, as bad_ticks="gap" asks.'
        warnings.append(
            f"The price jumps and comes straight back {name_steps(firsts)}, like a bad tick or a "
            f"flash crash. {treatment}"
        )
    return gaps, warnings
