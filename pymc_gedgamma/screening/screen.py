"""The screen: it decides what is doubtful, records its decisions, and applies them.

A fit, a window of a backtest and each series of a portfolio call `screen_fit`. All days that come
later go through `screen_later`. Some decisions concern the whole series, such as whether its zeros
are gaps. A fit makes those once. The other rules judge single steps, and both functions apply the
same ones to the same raw values, so a day is treated alike whichever way it arrives.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from ..data.calendar import has_ended, recurring_wait, span_of
from ..data.containers import label
from ..data.returns import check_returns, spanning_returns
from ..data.timetable import shut_rows
from . import measures
from .artefacts import find_artefacts, treat_artefacts
from .zeros import find_stale, idle_share, runs_of

_FEWEST_EMPTY = 5  # Last steps without a return, before they are worth a word.
_STILL_LEFT_OUT = (
    "The fit left out the last part of its realised measure, whose unit had changed, so the new "
    "values are left out too. To use them, put the whole measure in one unit and fit again."
)


class Rules(NamedTuple):
    """The user's choices, as the arguments of `fit` spell them."""

    zeros: str
    bad_ticks: str

    def empty_rows(self, values: Array) -> Array:
        """Tell which rows, over (time, series), have no move, like those of closed hours."""
        unchanged = (values == 0) & (self.zeros != "keep")
        return (np.isnan(values) | unchanged).all(axis=1)


@dataclass(frozen=True)
class Decisions:
    """What a fit decided about its data. A result stores these fields under the same names."""

    stale: float | None = None  # The tied value that counts as a gap.
    measure_power: float = 1.0  # What makes a volatility of the user's realised measure.
    # "before" or "from", if the measure changed its unit and was left out on that side, or "all".
    measure_left_out: str | None = None
    idle_share: float = 0.0  # Of the steps, at which a stale price is expected.
    # The runs of returns that became gaps, each as a start and a stop from the first return,
    discarded: list[list[int]] = field(default_factory=list)
    discarded_values: list[float] = field(default_factory=list)  # and their values, from format 5.
    # In a table, the `shut_times` on whose empty rows the series takes no step.
    shut_times: list[int] = field(default_factory=list)
    trading_days: str = ""  # The weekdays on which a missed day is a holiday, if holidays count.
    weekend_days: int | None = None  # That it trades on, if weekends were added into weekdays.
    # In a regression on factors: whether its returns span its own gaps, and the factors' theirs.
    spans_gaps: list[bool] = field(default_factory=lambda: [False, False])
    keeps_stale: bool = False  # A factor's record does, since the others' regressions need them.

    def without_stale(self, y: Array) -> Array:
        """Make gaps of the stale values."""
        return y if self.stale is None else np.where(y == self.stale, np.nan, y)

    def restored(self, fitted: Array) -> tuple[Array, Array]:
        """Return the fitted returns with the discarded ones put back, and where those lie."""
        first = span_of(fitted).start
        steps = np.array(
            [first + i for start, stop in self.discarded for i in range(start, stop)], int
        )
        values = np.array(self.discarded_values or np.full(len(steps), np.nan))
        inside = (steps >= 0) & (steps < len(fitted))
        raw = fitted.copy()
        raw[steps[inside]] = values[inside]
        return raw, np.isin(np.arange(len(fitted)), steps) & np.isnan(fitted)


class Screened(NamedTuple):
    """Returns and any measure as the filter takes them, and what to tell the user."""

    y: Array
    measure: Array | None
    warnings: list[str]


class Earlier(NamedTuple):
    """A fit's own data, and their place in a longer series."""

    y: Array
    measure: Array | None
    decisions: Decisions
    fitted_step: Array  # For each step of the longer series, its number in the fit, or -1.
    given_from: int  # The steps before this one are the fit's own, as it stored them.

    @property
    def stop(self) -> int:
        """The step after the last that was fitted."""
        return int(np.flatnonzero(self.fitted_step >= 0).max(initial=-1)) + 1

    def placed(self, values: Array, elsewhere: float) -> Array:
        """Put values over the fitted steps onto the steps of the longer series."""
        return np.where(self.fitted_step >= 0, values[self.fitted_step], elsewhere)


def _empty_end(y: Array, raw: Array, dates: pd.Index) -> list[str]:
    """Say so if a series ends in more rows without a value than any holiday explains."""
    last = span_of(raw).stop - 1
    if len(y) - last <= _FEWEST_EMPTY and not has_ended(y):
        return []
    is_open = ~shut_rows(y, dates)
    seen = np.flatnonzero(~np.isnan(y[is_open]))
    if len(seen) < 2:
        return []
    empty = is_open.sum() - 1 - seen[-1]
    found = f"The last {empty} steps have no return, and the last that has one is at "
    found += label(dates[is_open][seen[-1]])
    if has_ended(y):
        return [f"{found}. The series is taken to have ended, so its forecasts start from then."]
    if empty < max(_FEWEST_EMPTY, 2 * recurring_wait(seen)):
        return []
    return [
        f"{found}. Forecasts are for the steps after the last row; drop those rows if it ended."
    ]


def screen_fit(
    y: Array, measure: Array | None, dates: pd.Index, rules: Rules
) -> tuple[Screened, Decisions]:
    """Screen the returns and any measure of a fit, and return its decisions too."""
    stale, warnings = find_stale(y, rules.zeros)
    warnings += spanning_returns(y)
    raw = Decisions(stale).without_stale(y)
    check_returns(raw)
    idle = 0.0 if stale is None else idle_share(raw, y == stale, dates)
    found = find_artefacts(raw, dates)
    gaps, notes = treat_artefacts(found, ~np.isnan(raw), dates, *rules)
    kept = np.where(gaps, np.nan, raw)
    check_returns(kept)
    warnings += notes + _empty_end(kept, raw, dates)
    power = 1.0
    left_out = None
    if measure is not None:
        measure, power, left_out, notes = measures.check_measure(kept, measure, dates)
        measure, on_steps = _screen_measures(kept, measure, dates, 0, look_ahead=True)
        warnings += notes + on_steps
    first = span_of(kept).start
    decisions = Decisions(
        stale=stale,
        measure_power=power,
        measure_left_out=left_out,
        idle_share=idle,
        discarded=[[start - first, stop - first] for start, stop in runs_of(gaps)],
        discarded_values=raw[gaps].tolist(),
    )
    return Screened(kept, measure, warnings), decisions


def screen_later(
    y: Array,
    measure: Array | None,
    dates: pd.Index,
    rules: Rules | None,
    earlier: Earlier,
    look_ahead: bool,
) -> Screened:
    """Screen a series that continues a fit, or repeats or replaces its days.

    A model block has no `rules` for its returns. Without `look_ahead`, nothing about a step is
    judged by a later one.
    """
    warnings: list[str] = []
    if rules is not None:
        y, warnings = _later_returns(y, dates, rules, earlier, look_ahead)
    if measure is not None:
        measure, notes = _later_measures(y, measure, dates, earlier, look_ahead)
        warnings += notes
    return Screened(y, measure, warnings)


def _newly_frozen(frozen: Array, raw: Array, dates: pd.Index, stop: int) -> Array:
    """Mark the fitted steps that only the new days show to be frozen, since that takes a while."""
    newly = np.zeros(len(frozen), bool)
    if frozen[:stop].any():
        newly[:stop] = frozen[:stop] & ~find_artefacts(raw[:stop], dates[:stop]).frozen
    return newly


def _later_returns(
    y: Array, dates: pd.Index, rules: Rules, earlier: Earlier, look_ahead: bool
) -> tuple[Array, list[str]]:
    old, discarded = earlier.decisions.restored(earlier.y)
    old = earlier.placed(old, np.nan)
    discarded = earlier.placed(discarded, False)
    raw = np.where(np.arange(len(y)) < earlier.given_from, old, y)
    raw = earlier.decisions.without_stale(raw)
    seen = ~np.isnan(raw)
    found = find_artefacts(raw, dates, earlier.stop or None, look_ahead)
    as_fitted = np.isclose(raw, old, rtol=1e-4, atol=0)
    # Formats before 5 did not keep what they discarded. It stays out while it is still suspect.
    as_fitted |= discarded & np.isnan(old) & np.any(found, axis=0)
    # A run that began in the fit and goes on in the new days is judged as a whole.
    is_new = seen & ~as_fitted
    wanted = is_new
    if look_ahead:
        wanted = is_new | _newly_frozen(found.frozen, raw, dates, earlier.stop)
    gaps, warnings = treat_artefacts(found.reaching(wanted, seen), seen, dates, *rules)
    if not look_ahead:
        gaps &= is_new
    kept = np.where(gaps | (discarded & as_fitted), np.nan, raw)
    if look_ahead and len(y) > earlier.stop and not has_ended(earlier.y):
        warnings += _empty_end(kept, raw, dates)
    return kept, warnings


def _later_measures(
    y: Array, measure: Array, dates: pd.Index, earlier: Earlier, look_ahead: bool
) -> tuple[Array, list[str]]:
    assert earlier.measure is not None
    decisions = earlier.decisions
    if decisions.measure_left_out == "all":
        return np.full(len(measure), np.nan), []
    measure = measure.copy()
    measure[earlier.given_from :] **= decisions.measure_power
    had_measure = ~np.isnan(earlier.measure)
    warnings = []
    if decisions.measure_left_out == "before":
        measure[earlier.placed(np.cumsum(had_measure) == 0, False)] = np.nan
    if decisions.measure_left_out == "from":
        if not np.isnan(measure[earlier.stop :]).all():
            warnings.append(_STILL_LEFT_OUT)
        measure[~earlier.placed(had_measure, False)] = np.nan
    if look_ahead:
        measures.refuse_other_unit(y, measure, earlier.stop)
    measure, other_unit = measures.without_other_unit(y, measure, dates, earlier.stop)
    measure, on_steps = _screen_measures(y, measure, dates, earlier.given_from, look_ahead)
    return measure, warnings + other_unit + on_steps


def _screen_measures(
    y: Array, measure: Array, dates: pd.Index, start: int, look_ahead: bool
) -> tuple[Array, list[str]]:
    """Make gaps of the single measures that cannot be right, from a step on."""
    measure, warnings = measures.without_impossible(y, measure, dates, start)
    if look_ahead:
        measure, unfinished = measures.without_unfinished(measure, dates)
        warnings += unfinished
    return measure, warnings
