"""Filtered, smoothed and future states under the gamma filter, for a `Block` of draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import tails
from ..chunk import Block, Points, aligned, side_by_side
from ..common import SIGMA2_FAST, Array, R, plain
from . import draws, smoother, sweep
from .smoother import MEAN, SLOW_MEAN, SLOW_VARIANCE, VARIANCE
from .step import GAP, RETURN
from .sweep import LOGP, SCORE, VP, G, M, S, V

simulate = draws.simulate
_SETTLING = 2000


def _sweep(block: Block, start: int, allocate: Any = np.empty) -> tuple[Array, Array]:
    """Return the log likelihoods, and the tape from `start` on with its draws padded."""
    theta = np.ascontiguousarray(side_by_side(block.theta, len(block)).T)
    mu, scale, drift = (side_by_side(x, len(block)) for x in (block.mu, block.scale, block.drift))
    tape = aligned((sweep.ROWS, len(block.y) - start, len(theta)), allocate)
    totals = sweep.sweep(plain(block.y), plain(block.measure), theta, mu, scale, drift, tape)
    return totals[: len(block)], tape


def _tape(block: Block, start: int) -> Array:
    return _sweep(block, start)[1][..., : len(block)]


def _is_fast(block: Block) -> bool:
    return bool(block.theta[:, SIGMA2_FAST].any())


def log_likelihoods(block: Block) -> Array:
    """Return each draw's log density of all the data."""
    return _sweep(block, len(block.y))[0]


def terms(block: Block, start: int) -> Array:
    """Return the returns' log densities from `start` on, over (time, draws)."""
    return _tape(block, start)[LOGP]


def measure_scores(block: Block, start: int) -> Array:
    """Return the measure's normal scores from `start` on, over (time, draws)."""
    missing = np.isnan(block.y + block.measure)[start:, None]
    return np.where(missing, np.nan, _tape(block, start)[SCORE])


def filtered(block: Block, start: int) -> dict[str, Array]:
    """Return means of ``ln h`` and powers of ``h^(1/r)``, after and before each observation."""
    tape, k = _sweep(block, start)[1], 1 / side_by_side(block.theta, len(block))[R]
    moments = {
        "mean": tape[S],
        "power": tails.powers(tape[S], tape[V], k),
        "predicted_mean": tape[M],
        "predicted_power": tails.powers(tape[M], tape[VP], k),
        "predicted_square": tails.powers(tape[M], tape[VP], 2 * k),
        "logp": tape[LOGP],
    }
    return {name: x[:, : len(block)] for name, x in moments.items()}


def _backward(block: Block, noise: Array) -> Array:
    tape = _sweep(block, 0)[1]
    smoother.backward(tape, side_by_side(block.theta, len(block)), noise, _is_fast(block))
    return tape


def smoothed(block: Block) -> dict[str, Array]:
    """Return the moments of each ``ln h`` given all the data, and those of any slow part.

    The draws are padded to whole vectors.
    """
    tape, rows = _backward(block, np.empty((0, 0, 0))), {"mean": MEAN, "variance": VARIANCE}
    if _is_fast(block):
        rows |= {"slow_mean": SLOW_MEAN, "slow_variance": SLOW_VARIANCE}
    return {name: tape[row] for name, row in rows.items()}


def paths(block: Block, rng: np.random.Generator) -> Array:
    """Draw joint paths of ``ln h``, and then of any slow part, over (part, draws, time)."""
    normals = rng.standard_normal((1 + _is_fast(block), len(block), len(block.y)))
    tape = _backward(block, np.stack([side_by_side(x[:, ::-1], len(block)) for x in normals]))
    return tape[MEAN :: SLOW_MEAN - MEAN][: len(normals), :, : len(block)].transpose(0, 2, 1)


def predictions(block: Block, start: int) -> Iterator[Points]:
    """Yield the law of each ``ln h`` from `start` on, given the steps before it."""
    tape = _tape(block, start)
    day, draw = np.indices(tape.shape[1:], np.int32).reshape(2, -1)
    yield Points(day, draw, np.ones(len(day)), tape[M].ravel(), tape[VP].ravel())


def future_variances(block: Block, steps: int) -> Array:
    """Return ``vp`` after the first `steps` steps, which follows from the gaps before alone."""
    ahead = np.zeros(len(block.y) - steps)
    measure = np.r_[block.measure[:steps], ahead] if len(block.measure) else block.measure
    paths = np.zeros((1, 1)), np.ones((1, 1)), np.zeros((1, 1))
    return predicted_variances(
        Block(np.r_[block.y[:steps], ahead], measure, block.theta, *paths), steps
    )


def futures(
    block: Block,
    origins: range,
    horizon: int,
    count: int,
    rng: np.random.Generator,
    given: Array | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Yield paths from each origin on: residuals and ``ln h`` over (draws, count, horizon)."""
    tape = _sweep(block.until(origins[-1]), origins[0] - 1, np.zeros)[1][..., : len(block)]
    given = np.empty((len(block), 0, 0)) if given is None else plain(given)
    for origin in origins:
        last, theta = plain(tape[:, origin - origins[0]].T), plain(block.theta)
        drift = block.since("drift", origin)[:horizon].T + np.zeros((len(block), horizon))
        before = GAP if np.isnan(block.y[origin - 1]) else RETURN
        out = draws.future(last, before, plain(drift), theta, given, count, rng)
        yield out[:, :, draws.RESIDUAL], out[:, :, draws.LOG_H]


def predicted_variances(block: Block, start: int) -> Array:
    """Return ``vp`` from `start` on, over (time, draws)."""
    return _tape(block, start)[VP]


def settled(block: Block) -> Array:
    """Return vp, g and v after a long run without gaps, over (3, draws)."""
    y, paths = np.zeros(_SETTLING), (np.zeros((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))
    own = Block(y + 1, y if len(block.measure) else block.measure, block.theta, *paths)
    return _sweep(own, len(y) - 1, np.zeros)[1][[VP, G, V], 0, : len(block)]
