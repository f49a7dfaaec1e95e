"""Filtered, smoothed and future states under the log-normal method, for a `Chunk` of draws."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._types import Array
from ..chunk import Chunk, Points
from ..common import plain
from ..exact import process
from ..gamma import states as gamma_states
from ..gamma.sweep import LOGP, REST, VP, G, M, S, V
from .nodes import normal_points
from .step import FIVE_NODES, rule_of
from .sweep import PREDICTED_F, ROWS, sweep

_MANY_NODES = rule_of(15)
_PREDICTION = [M, PREDICTED_F, VP, G, REST]  # The rows of the tape that hold a `Prediction`.


def _totals(
    y: Array, measure: Array, theta: Array, mu: Array, scale: Array, drift: Array, tape: Array
) -> Array:
    return sweep(y, measure, theta, mu, scale, drift, tape, FIVE_NODES)[0]


_FILTER = gamma_states.Filter(_totals, ROWS, correlated=True)

terms = partial(gamma_states.terms, by=_FILTER)
measure_scores = partial(gamma_states.measure_scores, by=_FILTER)
smoothed = partial(gamma_states.smoothed, by=_FILTER)
paths = partial(gamma_states.paths, by=_FILTER)
log_likelihoods = partial(gamma_states.log_likelihoods, by=_FILTER)


def corrected_log_likelihoods(chunk: Chunk) -> Array:
    """Return each draw's log likelihood with more nodes, and with the Edgeworth term."""
    y, measure, theta, mu, scale, drift = chunk.in_lanes()
    no_tape = np.empty((ROWS, 0, len(theta)))
    totals = sweep(y, measure, theta, mu, scale, drift, no_tape, _MANY_NODES)[:, : len(chunk)]
    return totals.sum(axis=0) - chunk.total_log_inflation


def filtered(chunk: Chunk, start: int) -> dict[str, Array]:
    """Return means of ``ln h`` and powers of ``h^(1/r)``, after and before each observation."""
    tape = gamma_states.tape_of(chunk, start, _FILTER)
    k = chunk.error.k
    with np.errstate(over="ignore"):
        return {
            "mean": tape[S],
            "power": np.exp(k * (tape[S] + k * tape[V] / 2)),
            "predicted_mean": tape[M],
            "predicted_power": np.exp(k * (tape[M] + k * tape[VP] / 2)),
            "predicted_square": np.exp(2 * k * (tape[M] + k * tape[VP])),
            "logp": tape[LOGP] - chunk.log_inflations(start),
        }


def predictions(chunk: Chunk, start: int) -> Iterator[Points]:
    """Yield the distribution of each ``ln h`` from `start` on, given the steps before it."""
    tape = gamma_states.tape_of(chunk, start, _FILTER)
    yield normal_points(tape[M], tape[VP])


def predicted_states(chunk: Chunk, steps: range) -> Array:
    """Return the `Prediction` for each of some steps, over (step, draw, field)."""
    tape = gamma_states.tape_of(chunk.until(steps[-1] + 1), steps[0], _FILTER)
    return tape[_PREDICTION, :: steps.step].transpose(1, 2, 0)


def continuations(
    chunk: Chunk, origins: range, horizon: int, count: int, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Yield paths from each origin on: residuals and ``ln h`` over (draws, count, horizon)."""
    theta = plain(chunk.theta)
    for origin, first in zip(origins, predicted_states(chunk, origins), strict=True):
        drift = plain(chunk.ahead("drift", origin, horizon))
        out = process.from_predictions(plain(first), drift, theta, count, rng)
        yield out[:, :, 0], out[:, :, 1]
