"""Many draws that share one series."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..parameters import PATHS
from .common import Array, plain
from .lanes import WIDTH

NO_MEASURE = np.empty(0)


def aligned(shape: tuple[int, ...], allocate: Any = np.empty) -> Array:
    """Allocate an array whose vectors each lie in one cache line."""
    room = allocate((size := math.prod(shape)) + WIDTH)
    skip = -room.ctypes.data // room.itemsize % WIDTH
    return room[skip : skip + size].reshape(shape)


def side_by_side(rows: Array, count: int) -> Array:
    """Turn a row per draw, or one for all, into a column per draw, padded to whole vectors."""
    out = np.empty((rows.shape[1], -(-count // WIDTH) * WIDTH))
    out[:, :count], out[:, count:] = rows.T, rows[-1, :, None]
    return out


class Points(NamedTuple):
    """Predicted laws of ``ln h`` as weighted gamma laws or, at variance 0, points; in day order."""

    day: Array
    draw: Array
    weight: Array  # They sum to 1 for each day and draw.
    log_h: Array
    variance: Array


@dataclass(frozen=True)
class Block:
    """Each path is over (draws, steps), where an axis of length 1 stands for all."""

    y: Array
    measure: Array  # Its logarithm, or `NO_MEASURE`.
    theta: Array
    mu: Array
    scale: Array
    drift: Array

    def __len__(self) -> int:
        return len(self.theta)

    def single(self, draw: int) -> tuple[Array, Array, Array]:
        """Return one draw's residuals, drift and parameters."""
        mu, scale, drift = (x[min(draw, len(x) - 1)] for x in (self.mu, self.scale, self.drift))
        return (self.y - mu) / scale, drift + np.zeros(len(self.y)), plain(self.theta[draw])

    def until(self, stop: int) -> "Block":
        """Keep the steps before `stop`."""
        paths = {name: getattr(self, name)[:, :stop] for name in PATHS}
        return replace(self, y=self.y[:stop], measure=self.measure[:stop], **paths)

    def tail(self, start: int) -> "Block":
        """Keep the steps from `start` on, in arrays of their own."""
        paths = {name: self.since(name, start).T.copy() for name in PATHS}
        return replace(self, y=self.y[start:].copy(), measure=self.measure[start:].copy(), **paths)

    def since(self, name: str, start: int) -> Array:
        """Return a path from a step on, over (steps, draws); either may have length 1."""
        path = getattr(self, name)
        return (path if path.shape[1] == 1 else path[:, start:]).T
