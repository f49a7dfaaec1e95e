"""Predictions for many days, pooled over draws a few days at a time."""

from collections.abc import Iterator

import numpy as np

from .chunk import Chunk, Points
from .mixture import Mixtures

_SLAB = 40_000  # Components handled at a time, so that the arrays stay in the processor's cache.


def _between(points: Points, first: int, stop: int) -> Points:
    ends = np.searchsorted(points.day, np.array([first, stop], points.day.dtype))
    return Points(*(x[slice(*ends)] for x in points))


def slabs(parts: list[tuple[Chunk, Points]], start: int) -> Iterator[tuple[slice, Mixtures]]:
    """Yield consecutive runs of days, counted from `start`, with their pooled distributions.

    The days end early if the exact grid failed for some draw.
    """
    days = min(points.days for _, points in parts)
    size = max(_SLAB, 2000 * len(parts))
    width = max(size * days // max(sum(len(points.day) for _, points in parts), 1), 1)
    for first in range(0, days, width):
        stop = min(first + width, days)
        mixtures_of_slab = [
            Mixtures.build(chunk, _between(x, first, stop), start) for chunk, x in parts
        ]
        yield slice(first, stop), Mixtures.join(mixtures_of_slab)
