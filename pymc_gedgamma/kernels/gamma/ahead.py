"""What follows an origin under the gamma filter's own distribution.

A step's shocks do not depend on the state's mean. So a residual is ``exp(k m)``, with m the path
that the mean would take without shocks, times a factor that depends on the origin only through
the filter's variances. Once those have settled, one sample of the factors serves every origin.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..chunk import Chunk
from ..common import plain
from . import draws, states
from .step import GAP, RETURN
from .sweep import V

_ALIKE = 0.02  # Origins share their factors if their log variances round alike at this width.
_RENEWAL = 50  # Origins after which paths are drawn afresh, so that their noise averages out.


class Origin(NamedTuple):
    """The filter before a step, and over (horizon, draws) what follows without shocks."""

    last: Array  # The tape's column, over (draws, rows).
    before: int  # What the last step observed.
    drift: Array
    closed: Array
    mean: Array
    vp: Array
    g: Array
    v: Array

    @property
    def pattern(self) -> Hashable:
        """What origins have in common if they have the same factors."""
        variance = round(float(np.log(self.last[:, V]).mean()) / _ALIKE)
        return variance, self.before, self.closed.tobytes()


def origins_of(chunk: Chunk, steps: range, horizon: int) -> Iterator[Origin]:
    """Yield an origin for each of some consecutive steps, from one pass of the filter."""
    tape = states.run_filter(chunk.until(steps[-1]), steps[0] - 1, np.zeros)[1][..., : len(chunk)]
    theta = plain(chunk.theta)
    for step in steps:
        last = plain(tape[:, step - steps[0]].T)
        before = GAP if np.isnan(chunk.y[step - 1]) else RETURN
        drift = plain(chunk.ahead("drift", step, horizon))
        closed = chunk.closed_from(step, horizon).copy()
        yield Origin(
            last, before, drift, closed, *draws.outlook(last, before, drift, theta, closed)
        )


def continuations(
    chunk: Chunk, steps: range, horizon: int, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield paths from each step on: residuals and ``ln h`` over (draws, count, horizon)."""
    drawn: dict[Hashable, tuple[Origin, Array]] = {}
    for number, origin in enumerate(origins_of(chunk, steps, horizon)):
        if number % _RENEWAL == 0:
            drawn.clear()
        if origin.pattern not in drawn:
            inputs = origin.last, origin.before, origin.drift, plain(chunk.theta), origin.closed
            drawn[origin.pattern] = (origin, draws.future(*inputs, count, rng))
        source, paths = drawn[origin.pattern]
        e = paths[:, :, draws.RESIDUAL]
        log_h = paths[:, :, draws.LOG_H]
        if source is not origin:
            shift = (origin.mean - source.mean).T[:, None]
            e = e * np.exp(chunk.error.k[:, None, None] * shift)
            log_h = log_h + shift
        yield e, log_h
