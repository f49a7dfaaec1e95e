"""Paths of the latent process under one draw, where each step's normal score is given.

Each path carries the normal filter. A step's residual is ``exp(k m)`` times a quantile that depends
on the score and on vp alone, and that is read from a table. The exact method uses these paths too,
from its own first prediction, since a grid for each path would be too slow.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._types import Array
from ..chunk import Chunk, side_by_side
from ..common import MISMATCH, SIGMA_U, SIZE, kernel, plain
from ..gamma.step import BOTH, GAP, RETURN
from ..mixture import Mixtures
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, store
from . import step
from .nodes import normal_points
from .step import FIVE_NODES, MODEL_SIZE, PREDICTION_LIKE, Prediction, Seen

_REACH = 8.0
_PER_UNIT = 12
_SCORES = np.linspace(-_REACH, _REACH, int(2 * _REACH * _PER_UNIT) + 1)
_SPACING = 0.1  # Of the table's rows, in the standard deviation of ln h.
_LAST_ROW = 60
_VP = Prediction._fields.index("vp")


@kernel
def _residuals(states: Array, k: float, table: Array, first_row: int, scores: Array) -> Array:
    """Return each path's residual at its score.

    `states` is over (field of `Prediction`, path). `table` has the quantiles at m = 0, over (row
    from `first_row` on, `_SCORES`), and is interpolated linearly in the score and in vp.
    """
    if states.shape != (len(PREDICTION_LIKE), len(scores)) or len(table) < 2:
        raise ValueError(MISMATCH)
    out = np.empty(len(scores))
    for j in range(len(scores)):
        place = (scores[j] + _REACH) * _PER_UNIT
        cell = min(max(int(place), 0), table.shape[1] - 2)
        square = states[_VP, j] / _SPACING**2
        row = min(max(int(math.sqrt(square)) - first_row, 0), len(table) - 2)
        share = (square - (row + first_row) ** 2) / (2 * (row + first_row) + 1)
        low = table[row, cell] + share * (table[row + 1, cell] - table[row, cell])
        high = table[row, cell + 1] + share * (table[row + 1, cell + 1] - table[row, cell + 1])
        out[j] = (low + (place - cell) * (high - low)) * math.exp(k * states[0, j])
    return out


@kernel
def _advance(states: Array, theta: Array, kind: int, e: Array, noise: Array, drift: float) -> Array:
    """Move each path's prediction on a step, in place, and return its filtered mean and variance.

    `e` has the paths' residuals, and standard normal `noise` draws any measure. `drift` is that of
    the next step.
    """
    count = len(e)
    if states.shape != (len(PREDICTION_LIKE), count) or count % WIDTH or len(theta) != SIZE:
        raise ValueError(MISMATCH)
    if kind == BOTH and len(noise) != count:
        raise ValueError(MISMATCH)
    memory = np.empty(MODEL_SIZE + len(PREDICTION_LIKE))
    step.begin(theta, memory, 0, 1)
    model = step.read_model(memory, 0, 0.0)
    flags = step.flags_of(theta.reshape(1, -1), kind == BOTH, False)
    weights = np.empty(FIVE_NODES.size * WIDTH)
    out = np.empty((2, count))
    for j in range(0, count, WIDTH):
        now = Prediction(
            load(states, j),
            load(states, count + j),
            load(states, 2 * count + j),
            load(states, 3 * count + j),
            load(states, 4 * count + j),
        )
        seen = Seen(float(min(kind, RETURN)), load(e, j), lanes.splat(0.0))
        while True:
            _, update, _ = step.observe(model, now, seen, FIVE_NODES, weights, flags)
            if seen.kind == kind:
                break
            mean, variance = step.measure_moments(model.coefs, now, update)
            seen = Seen(float(BOTH), seen.e, mean + lanes.sqrt(variance) * load(noise, j))
        store(out, j, now.m + update.shift)
        store(out, count + j, update.v)
        later = step.with_drift(step.predict(model.coefs, now, update, seen.kind, flags), drift)
        for field in range(len(later)):
            store(states, field * count + j, later[field])
    return out


class LatentPathsFromScores:
    """Paths from each of some steps, for a chunk of one draw.

    `predicted_states` gives the `Prediction` for those steps, over (step, draw, field).
    """

    def __init__(
        self,
        predicted_states: Callable[[Chunk, range], Array],
        chunk: Chunk,
        steps: range,
        horizon: int,
    ) -> None:
        self.chunk = chunk
        self.steps = steps
        self.firsts = predicted_states(chunk, steps)[:, 0]
        self.rows: dict[int, Array] = {}

    def _row(self, number: int) -> Array:
        """Return the residuals at `_SCORES` when m is 0, for one standard deviation of ``ln h``."""
        if number not in self.rows:
            means = np.zeros((len(_SCORES), 1))
            points = normal_points(means, means + (number * _SPACING) ** 2)
            self.rows[number] = Mixtures.standard(self.chunk, points).quantile(_SCORES, 1e-5)
        return self.rows[number]

    def _residuals(self, states: Array, scores: Array) -> Array:
        ends = np.sqrt([states[_VP].min(), states[_VP].max()]) / _SPACING
        first, last = np.fmin(ends, _LAST_ROW).astype(int).tolist()
        table = np.array([self._row(number) for number in range(first, last + 2)])
        return _residuals(states, self.chunk.error.k[0], table, first, scores)

    def __call__(
        self, number: int, scores: Array, rng: np.random.Generator, with_states: bool
    ) -> tuple[Array, Array | None]:
        """Turn scores over (horizon, paths) into residuals and, if asked, ``ln h``."""
        horizon, count = scores.shape
        theta = plain(self.chunk.theta[0])
        origin = self.steps[number]
        next_drift = np.r_[self.chunk.ahead("drift", origin, horizon)[0, 1:], 0.0]
        closed = self.chunk.closed_from(origin, horizon)
        padded = side_by_side(scores.T, count)
        states = np.repeat(self.firsts[number][:, None], padded.shape[1], axis=1)
        e, log_h = np.zeros((2, *padded.shape))
        for t in range(horizon):
            kind = GAP if closed[t] else BOTH if theta[SIGMA_U] else RETURN
            if kind != GAP:
                e[t] = self._residuals(states, padded[t])
            if t + 1 == horizon and not with_states:
                break
            noise = rng.standard_normal(len(e[t]) if kind == BOTH else 0)
            mean, variance = _advance(states, theta, kind, e[t], noise, next_drift[t])
            if with_states:
                log_h[t] = mean + np.sqrt(variance) * rng.standard_normal(len(mean))
        return e[:, :count], log_h[:, :count] if with_states else None
