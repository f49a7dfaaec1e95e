"""Paths of the gamma filter under one draw, where each step's normal score is given."""

import math

import numpy as np
from scipy.special import gammaincinv, ndtr

from ..._types import Array
from .. import errors
from ..chunk import Chunk, Points, side_by_side
from ..common import MISMATCH, PHI, PHI_FAST, SIGMA_U, check_lengths, kernel, plain
from ..mixture import Mixtures
from ..vectors import lanes
from ..vectors.lanes import WIDTH, load, store
from . import ahead, draws, step
from .step import BOTH, GAP, State
from .sweep import ROWS

_REACH = 8.0
_PER_UNIT = 12
_NODES = np.linspace(-_REACH, _REACH, int(2 * _REACH * _PER_UNIT) + 1)


@kernel
def _follow(
    last: Array,
    before: int,
    drift: Array,
    theta: Array,
    closed: Array,
    quantiles: Array,
    scores: Array,
    noise: Array,
) -> Array:
    """Return the residuals and s over (2, time, paths).

    `quantiles` are each step's residuals at `_NODES` when m is 0, and `noise` moves any measure.
    """
    horizon, count = scores.shape
    if len(last) != ROWS or count % WIDTH or quantiles.shape != (horizon, len(_NODES)):
        raise ValueError(MISMATCH)
    check_lengths(len(closed), horizon, len(theta))
    check_lengths(len(drift), horizon, len(theta))
    if theta[SIGMA_U] > 0.0 and noise.shape != scores.shape:
        raise ValueError(MISMATCH)
    coefs = step.coefficients_of(theta)
    first, variances = draws.resume(last)
    out = np.zeros((2, horizon, count))
    means = np.full(count, first.s)
    fast = np.full(count, first.f)
    last_errors = np.full(count, first.eps)
    for t in range(horizon):
        kind = draws.kind_ahead(theta, closed, t)
        variances, _ = step.next_variances(coefs, variances, before, kind)
        before = kind
        for j in range(count if kind != GAP else 0):
            place = (scores[t, j] + _REACH) * _PER_UNIT
            cell = min(max(int(place), 0), len(_NODES) - 2)
            low = quantiles[t, cell]
            out[0, t, j] = low + (place - cell) * (quantiles[t, cell + 1] - low)
        for j in range(0, count, WIDTH):
            at = t * count + j
            state = State(load(means, j), load(fast, j), load(last_errors, j))
            m, f = step.predict(coefs, state, drift[t], True, True)
            unit = lanes.exp(coefs.k * m)
            residual = load(out, at) * unit
            e = residual - coefs.in_mean * unit if kind != GAP else residual
            s = m
            if kind != GAP:
                x = step.log_load(coefs, variances, m, errors.log_size(e, coefs.up, coefs.down))
                s = step.see_return(coefs, variances, m, lanes.log1p(lanes.exp(x)))[0]
            if kind == BOTH:
                s += variances.kalman * math.sqrt(variances.width) * load(noise, at)
            store(means, j, s)
            store(fast, j, f + variances.g * (s - m))
            store(last_errors, j, step.error_at(coefs, s, e))
            store(out, at, residual)
            store(out, horizon * count + at, s)
    return out


class GammaPathsFromScores:
    """Paths from each of some steps, for a chunk of one draw."""

    def __init__(self, chunk: Chunk, steps: range, horizon: int) -> None:
        self.chunk = chunk
        self.origins = list(ahead.origins_of(chunk, steps, horizon))
        self.tables: dict[float, Array] = {}

    def _quantiles(self, vp: float) -> Array:
        """Return the residuals at `_NODES` when m is 0; most steps have the same."""
        vp = float(f"{vp:.3g}")
        if vp not in self.tables:
            zeros = np.zeros(len(_NODES), int)
            points = Points(np.arange(len(_NODES)), zeros, zeros + 1.0, 0.0 * zeros, zeros + vp)
            self.tables[vp] = Mixtures.standard(self.chunk, points).quantile(_NODES, 1e-5)
        return self.tables[vp]

    def __call__(
        self, number: int, scores: Array, rng: np.random.Generator, with_states: bool
    ) -> tuple[Array, Array | None]:
        """Turn scores over (horizon, paths) into residuals and, if asked, ``ln h``."""
        origin = self.origins[number]
        horizon, count = scores.shape
        theta = plain(self.chunk.theta[0])
        padded = side_by_side(scores.T, count)
        noise = rng.standard_normal(padded.shape if theta[SIGMA_U] else (0, 0))
        quantiles = np.array([self._quantiles(vp) for vp in origin.vp[:horizon, 0]])
        drift = origin.drift[0, :horizon]
        closed = origin.closed[:horizon]
        e, s = _follow(
            origin.last[0], origin.before, drift, theta, closed, quantiles, padded, noise
        )[..., :count]
        return e, self._states(origin, s, rng) if with_states else None

    def _states(self, origin: ahead.Origin, s: Array, rng: np.random.Generator) -> Array:
        """Draw ``ln h`` from the filter after each step, with the persistence that it implies."""
        phi, phi_fast = self.chunk.theta[0, [PHI, PHI_FAST]]
        vp, g, v = (x[: len(s), 0] for x in (origin.vp, origin.g, origin.v))
        z = rng.standard_normal(s.shape)
        for t in range(1, len(s)):
            link = (phi + (phi_fast - phi) * g[t - 1]) * math.sqrt(v[t - 1] * v[t]) / vp[t]
            z[t] = link * z[t - 1] + math.sqrt(max(1 - link**2, 0)) * z[t]
        return s - np.log(v[:, None] * gammaincinv(1 / v[:, None], ndtr(z)))
