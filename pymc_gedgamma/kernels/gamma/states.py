"""Filtered, smoothed and future states under the gamma filter, for a `Chunk` of draws."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from .. import tails
from ..chunk import Chunk, Points, aligned, side_by_side
from ..common import A0, SIGMA2_FAST, R
from . import smoother, sweep
from .smoother import MEAN, SLOW_MEAN, SLOW_VARIANCE, VARIANCE
from .sweep import LOGP, SCORE, VP, M, S, V


class Filter(NamedTuple):
    """A filter that fills the tape of `sweep`."""

    sweep: Callable[..., Array]
    rows: int  # It may add rows of its own.
    correlated: bool  # Whether it holds ``ln h`` and the error to be correlated.


_GAMMA = Filter(sweep.sweep, sweep.ROWS, correlated=False)


def run_filter(
    chunk: Chunk, start: int, allocate: Any = np.empty, by: Filter = _GAMMA
) -> tuple[Array, Array]:
    """Return the log likelihoods, and the tape from `start` on with its draws padded."""
    if chunk.first and chunk.theta[:, A0].any():  # Gaps would move any start but a stationary one.
        return _from_first(chunk, start, allocate, by)
    y, measure, theta, mu, scale, drift = chunk.in_lanes()
    tape = aligned((by.rows, len(y) - start, len(theta)), allocate)
    totals = by.sweep(y, measure, theta, mu, scale, drift, tape)
    return totals[: len(chunk)], tape


def _from_first(chunk: Chunk, start: int, allocate: Any, by: Filter) -> tuple[Array, Array]:
    """Do as `run_filter` for a late series; earlier steps get the prediction for its first."""
    totals, later = run_filter(chunk.tail(chunk.first), max(start - chunk.first, 0), allocate, by)
    earlier = np.repeat(later[:, :1], max(chunk.first - start, 0), axis=1)
    earlier[[S, V]] = earlier[[M, VP]]
    earlier[[LOGP, sweep.EPS, sweep.F]] = 0.0
    return totals, np.concatenate([earlier, later], axis=1)


def tape_of(chunk: Chunk, start: int, by: Filter = _GAMMA) -> Array:
    """Return the tape from `start` on, over (row, time, draws)."""
    return run_filter(chunk, start, by=by)[1][..., : len(chunk)]


def _is_fast(chunk: Chunk) -> bool:
    return bool(chunk.theta[:, SIGMA2_FAST].any())


def log_likelihoods(chunk: Chunk, by: Filter = _GAMMA) -> Array:
    """Return each draw's log density of all the data."""
    return run_filter(chunk, len(chunk.y), by=by)[0] - chunk.total_log_inflation


def terms(chunk: Chunk, start: int, by: Filter = _GAMMA) -> Array:
    """Return the returns' log densities from `start` on, over (time, draws)."""
    return tape_of(chunk, start, by)[LOGP] - chunk.log_inflations(start)


def measure_scores(chunk: Chunk, start: int, by: Filter = _GAMMA) -> Array:
    """Return the measure's normal scores from `start` on, over (time, draws)."""
    missing = np.isnan(chunk.y + chunk.measure)[start:, None]
    return np.where(missing, np.nan, tape_of(chunk, start, by)[SCORE])


def filtered(chunk: Chunk, start: int) -> dict[str, Array]:
    """Return means of ``ln h`` and powers of ``h^(1/r)``, after and before each observation."""
    tape = run_filter(chunk, start)[1]
    k = 1 / side_by_side(chunk.theta, len(chunk))[R]
    moments = {
        "mean": tape[S],
        "power": tails.powers(tape[S], tape[V], k),
        "predicted_mean": tape[M],
        "predicted_power": tails.powers(tape[M], tape[VP], k),
        "predicted_square": tails.powers(tape[M], tape[VP], 2 * k),
        "logp": tape[LOGP],
    }
    moments = {name: x[:, : len(chunk)] for name, x in moments.items()}
    moments["logp"] -= chunk.log_inflations(start)
    return moments


def _backward(chunk: Chunk, noise: Array, by: Filter) -> Array:
    tape = run_filter(chunk, 0, by=by)[1][: sweep.ROWS]
    smoother.backward(
        tape, side_by_side(chunk.theta, len(chunk)), noise, _is_fast(chunk), by.correlated
    )
    return tape


def smoothed(chunk: Chunk, by: Filter = _GAMMA) -> dict[str, Array]:
    """Return the moments of each ``ln h`` given all the data, and those of any slow part.

    The draws are padded to whole vectors.
    """
    tape = _backward(chunk, np.empty((0, 0, 0)), by)
    rows = {"mean": MEAN, "variance": VARIANCE}
    if _is_fast(chunk):
        rows |= {"slow_mean": SLOW_MEAN, "slow_variance": SLOW_VARIANCE}
    return {name: tape[row] for name, row in rows.items()}


def paths(chunk: Chunk, rng: np.random.Generator, by: Filter = _GAMMA) -> Array:
    """Draw joint paths of ``ln h``, and then of any slow part, over (part, draws, time)."""
    normals = rng.standard_normal((1 + _is_fast(chunk), len(chunk), len(chunk.y)))
    tape = _backward(chunk, np.stack([side_by_side(x[:, ::-1], len(chunk)) for x in normals]), by)
    return tape[MEAN :: SLOW_MEAN - MEAN][: len(normals), :, : len(chunk)].transpose(0, 2, 1)


def predictions(chunk: Chunk, start: int) -> Iterator[Points]:
    """Yield the distribution of each ``ln h`` from `start` on, given the steps before it."""
    tape = tape_of(chunk, start)
    day, draw = np.indices(tape.shape[1:], np.int32).reshape(2, -1)
    yield Points(day, draw, np.ones(len(day)), tape[M].ravel(), tape[VP].ravel())


def predicted_variances(chunk: Chunk, start: int) -> Array:
    """Return ``vp`` from `start` on, over (time, draws)."""
    return tape_of(chunk, start)[VP]
