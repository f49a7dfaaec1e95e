"""Warnings about forecasts from a series whose last steps have no return."""

from dataclasses import replace

import numpy as np

from .._warnings import warn
from ..data.calendar import span_of
from ..data.containers import label
from ..kernels.chunk import Chunk
from ..kernels.common import R
from ..predictive.position import Position
from ..records.chunks import map_chunks
from ..records.fitted import Fitted
from ..records.labels import about, describe_ended
from ..records.names import SERIES
from .random_walks import doubts_about_walks

_WHEN_SHUT = (
    "What is shut has no risk. To reach its next trading day, pass that day as dates=. For "
    'weekends, fit again with calendar="weekdays".'
)
_LONG_GAP = 3  # In steps.
_DRAWS = 32
_HEAVY_TAILS = 6.0  # A tail index. Below it, the gamma filter's are far heavier than the process's.
_WIDENED = 1.5  # The factor by which the gap must have raised the state's variance.


def _tail_indices(fitted: Fitted, chunk: Chunk, first: int) -> tuple[float, float]:
    """Return the predictive tail index at the first step of a gap, and after the last."""
    (points,) = fitted.method.predictions(chunk, first)
    variances = points.variance.reshape(-1, len(chunk))
    before, after = np.median(chunk.theta[:, R] / variances[[0, chunk.steps - first]], axis=1)
    return before, after


def doubts_about_gaps(fitted: Fitted) -> list[str]:
    """Say where a last gap has left the gamma filter with tails that are far too heavy.

    Across a gap its gamma distribution only widens, and a wide one has a much longer tail than the
    log-normal one that it stands for.
    """
    firsts = [span_of(row).stop for row in fitted.parts.rows]
    is_step = ~fitted.timeline.skipped
    gaps = [
        int(x[i : span.stop].sum())
        for x, i, span in zip(is_step, firsts, fitted.spans, strict=True)
    ]
    if not fitted.method.has_gamma_tails or not fitted.horizon or max(gaps) < _LONG_GAP:
        return []

    def check(chunk: Chunk) -> str:
        gap = gaps[chunk.series]
        if gap < _LONG_GAP:
            return ""
        before, after = _tail_indices(fitted, chunk, firsts[chunk.series])
        if after > min(_HEAVY_TAILS, before / _WIDENED):
            return ""
        return about(
            fitted,
            chunk.series,
            f"After {gap} steps without a return, the gamma filter's tails are far too heavy "
            f"(their index is {after:.1f}), so the risk is overstated. Leave those steps out, and "
            "forecast across them with a longer horizon.",
        )

    few = replace(fitted, progress=None).thinned(_DRAWS)
    return [text for text in map_chunks(few, check, 1, _DRAWS) if text]


def doubts_about_shut(
    fitted: Fitted, position: Position | None = None, each_alone: bool = False
) -> list[str]:
    """Say so if most of a position is shut on its next step.

    Without a position, name any series that is shut throughout. That cannot be if `each_alone`
    takes its own steps.
    """
    shut = fitted.timeline.shut[:, fitted.steps :]
    date = fitted.timeline.next_date
    if date is None or not shut.any():
        return []
    found = f"The next step is {date:%A} {label(date)}"
    if position is not None:
        sizes = np.abs(position.weights[0])
        share = sizes @ shut[:, 0] / sizes.sum()
        is_most = share > 0.5
        return [f"{found}, when {share:.0%} of the position is shut. {_WHEN_SHUT}"] * int(is_most)
    idle = shut.all(axis=1)
    if each_alone or not idle.any():
        return []
    names = ", ".join(
        map(str, np.ravel(fitted.y.coords.get(SERIES, np.arange(len(idle))))[idle][:3])
    )
    return [f"{found}, and some series, such as {names}, are shut on every step. {_WHEN_SHUT}"]


def doubts_about_origin(fitted: Fitted, position: Position | None = None) -> list[str]:
    """Say so if some forecasts start from a long gap, or if a random walk explodes."""
    held = fitted if position is None else position.within(fitted).fitted
    return doubts_about_gaps(held) + doubts_about_walks(held)


def warn_of_last_days(fitted: Fitted, position: Position | None = None) -> None:
    """Give the `doubts_about_origin`, and name any series whose forecast starts early."""
    if (position is None or fitted.copula is None) and (ended := describe_ended(fitted)):
        warn(f"{ended}. The forecasts for such a series start from its own last day.")
    for message in doubts_about_origin(fitted, position):
        warn(message)
