"""Moments of future returns under the gamma filter's own distribution, in closed form.

Reading them off `level` would inherit the filter's bias, which its own updates make up for:
``d = s - m`` has a positive mean. So the predicted mean m is followed instead. A step's d and its
error eps are independent of the state, and n steps later they have moved m by

    w(n) = ((1 - g) phi^n + g phi_fast^n) d + (rho sigma phi^(n-1) + the same, fast) eps

``E exp(2 k m)`` is therefore a product over the earlier steps. Both d and eps follow from
``x = e^L - 1``, which is BetaPrime(k, 1 / vp), so each factor is a small quadrature.

A residual is ``exp(k m) z``, with z free of the state. Skew and `in_mean` give z a mean, and
then two steps i < t covary: through the shocks before i, which move both, and through z at i, which
moves m at t. Both parts are products of such quadratures too.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._types import Array
from .. import tails
from ..chunk import Chunk
from ..common import IN_MEAN, PHI, PHI_FAST, RHO, RHO_FAST, SIGMA2, SIGMA2_FAST, R
from . import ahead, states
from .sweep import VP, G, V

# Every early lag, then a trapezoid rule for the slow decay. Pairs serve a negative phi.
_LAGS = 2 * np.unique(np.geomspace(1, 1e6, 100).astype(int)) - 1
_LAG_WEIGHTS = np.gradient(_LAGS) / 2
_SETTLING = 1000
_ALIKE = 0.01  # Steps whose variances differ by less share one quadrature.
# A trapezoid rule in t, where ``ln(x / vp) = t - exp(-t)`` draws in the long left tail.
_GRID = np.linspace(-3.4, 8.6, 16)[:, None]
_LOG_LOADS = _GRID - np.exp(-_GRID)


class _Shocks(NamedTuple):
    """Quadrature nodes for one step, over (nodes, draws)."""

    d: Array
    eps: Array
    z: Array
    weights: Array

    @classmethod
    def of(cls, chunk: Chunk, vp: Array, v: Array) -> "_Shocks":
        k, kappa, log_psi, *_ = chunk.error
        growth = np.log1p(vp * np.exp(_LOG_LOADS))
        weights = np.exp(k * _LOG_LOADS - (1 / vp + k) * growth) * (1 + np.exp(-_GRID))
        sides = np.array([kappa + 1, kappa - 1])[:, None]
        weights = weights / weights.sum(axis=0) * np.abs(sides) / 2
        z = sides * np.exp(k * (_LOG_LOADS - log_psi))
        # A realised measure adds a normal term to d, with the variance that it removes from v.
        normals, chances = (
            x[:, None, None, None] for x in hermegauss(3 if len(chunk.measure) else 1)
        )
        extra = normals * np.sqrt(np.maximum(vp / (1 + k * vp) - v, 0))
        d = growth - np.log1p(k * vp) + extra
        nodes = np.broadcast_arrays(d, z * np.exp(-k * d), z, weights * chances / chances.sum())
        return cls(*(x.reshape(-1, len(k)) for x in nodes))

    def mean(self, values: Array) -> Array:
        return np.sum(self.weights * values, axis=-2)

    def by_component(self, chunk: Chunk, g: Array) -> Array:
        """Return how far each node moves the two components' next means."""
        theta = chunk.theta
        shares = _persistences(chunk) * np.array([1 - g, g])
        leverages = (theta[:, [RHO, RHO_FAST]] * np.sqrt(theta[:, [SIGMA2, SIGMA2_FAST]])).T
        return shares[:, None] * self.d + leverages[:, None] * self.eps


def _persistences(chunk: Chunk) -> Array:
    return chunk.theta[:, [PHI, PHI_FAST]].T


def _decays(chunk: Chunk, lags: Array) -> Array:
    """Return what is left of a move in each component, over (component, lag, draws)."""
    return _persistences(chunk)[:, None] ** lags[:, None]


def _later(moves: Array, decays: Array) -> Array:
    """Return w over (lag, nodes, draws)."""
    return decays[0, :, None] * moves[0] + decays[1, :, None] * moves[1]


def long_run_square(chunk: Chunk, level: Array) -> Array:
    """Return ``E h^(2/r)`` at a step that has a return, with gaps as frequent as in the data."""
    pattern = np.resize(np.arange(chunk.steps)[-_SETTLING:], 2 * _SETTLING)
    y = 0 * chunk.y[pattern] + 1
    measure = 0 * chunk.measure[pattern] if len(chunk.measure) else chunk.measure
    blank = Chunk(y, measure, chunk.theta, np.zeros((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))
    seen = ~np.isnan(y[_SETTLING:])
    tape = states.run_filter(blank, _SETTLING, np.zeros)[1]
    vp, g, v = (tape[row, seen, : len(chunk)].mean(axis=0) for row in (VP, G, V))
    shocks = _Shocks.of(chunk, vp, v)
    moves = shocks.by_component(chunk, g)
    power = 2 * chunk.error.k
    felt = np.abs(_persistences(chunk)).max() ** (_LAGS - 1) > 1e-6
    for lags in (_LAGS[felt] - 1, _LAGS[felt]):
        excess = shocks.mean(np.expm1(power * _later(moves, _decays(chunk, lags))))
        level = level + _LAG_WEIGHTS[felt] @ np.log1p(seen.mean() * excess) / power
    return tails.powers(level[None], vp[None], power)[0]


class _Effects(NamedTuple):
    """What a step's shocks do to later steps. Lags come first, and the draws last."""

    log_mean: Array  # ln E exp(k w),
    log_square: Array  # ln E exp(2 k w),
    tilt: Array  # and the covariance of z with exp(k w), over the latter's mean.
    # For two lags, how much ln E exp(k w + k w') exceeds its parts, summed along each diagonal.
    overlap: Array

    @classmethod
    def of(cls, chunk: Chunk, vp: Array, g: Array, v: Array, lags: int) -> "_Effects":
        """Work out how one step's shocks move later volatility.

        `vp`, `g` and `v` are the step's variances, one for each draw. The effects run over `lags`
        later steps, and are averages over the quadrature nodes of `_Shocks`.
        """
        shocks = _Shocks.of(chunk, vp, v)
        moves = chunk.error.k * shocks.by_component(chunk, g)
        factors = np.exp(_later(moves, _decays(chunk, np.arange(lags))))
        mean = shocks.mean(factors)
        tilt = shocks.mean(factors * (shocks.z - shocks.mean(shocks.z))) / mean
        rows = (factors * np.sqrt(shocks.weights) / mean[:, None]).transpose(2, 0, 1).copy()
        overlap = np.log(rows @ rows.swapaxes(1, 2)).transpose(1, 2, 0).copy()
        log_square = 2 * np.log(mean) + overlap.diagonal().T
        for lag in range(1, lags):
            overlap[lag, 1:] += overlap[lag - 1, :-1]
        return cls(np.log(mean), log_square, tilt, overlap)


def _runs(origin: ahead.Origin) -> Iterator[range]:
    """Yield the runs of steps that have shocks, with much the same variances, and a later step."""
    variances = np.stack([origin.vp, origin.g, origin.v], axis=1)
    last = len(variances) - 1
    first = 0
    for stop in range(1, last + 1):
        alike = np.allclose(variances[stop], variances[first], rtol=_ALIKE, atol=0)
        if stop == last or origin.closed[[first, stop]].any() or not alike:
            if not origin.closed[first]:
                yield range(first, stop)
            first = stop


def _factor_moments(chunk: Chunk, origin: ahead.Origin) -> tuple[Array, Array]:
    """Return the residuals' means and covariance, were the path of m without shocks at zero."""
    horizon, draws = origin.vp.shape
    error = chunk.error
    log_mean, log_square = np.zeros((2, horizon, draws))
    shared, tilts = np.zeros((2, horizon, horizon, draws))
    for run in _runs(origin):
        vp, g, v = (x[run].mean(axis=0) for x in (origin.vp, origin.g, origin.v))
        effects = _Effects.of(chunk, vp, g, v, horizon - run.start - 1)
        for step in run:
            left = horizon - step - 1
            log_mean[step + 1 :] += effects.log_mean[:left]
            log_square[step + 1 :] += effects.log_square[:left]
            tilts[step, step + 1 :] = effects.tilt[:left]
        shared[run.start + 1 :, run.start + 1 :] += effects.overlap
        shared[run.stop + 1 :, run.stop + 1 :] -= effects.overlap[: left - 1, : left - 1]
    first, second = (tails.powers(0 * origin.vp, origin.vp, n * error.k) for n in (1, 2))
    # Where a moment does not exist, `finite_moments` says so.
    first, second = (np.where(np.isinf(x), 0.0, x) for x in (first, second))
    in_mean = chunk.theta[:, IN_MEAN]
    z_mean = error.mean * first + in_mean
    z_square = (error.sd**2 + error.mean**2) * second + in_mean * (2 * z_mean - in_mean)
    sizes = np.exp(log_mean)
    means = sizes * z_mean
    upper = sizes[:, None] * means * (z_mean[:, None] * np.expm1(shared) + tilts * np.exp(shared))
    upper[np.tril_indices(horizon)] = 0.0
    covariance = upper + upper.swapaxes(0, 1)
    covariance[range(horizon), range(horizon)] = np.exp(log_square) * z_square - means**2
    return means.T, np.ascontiguousarray(covariance.transpose(2, 0, 1))


def residual_moments(chunk: Chunk, steps: range, horizon: int) -> Iterator[tuple[Array, Array]]:
    """Yield from each step on the means over (draws, horizon), and their covariance matrices."""
    known: dict[Hashable, tuple[Array, Array]] = {}
    for origin in ahead.origins_of(chunk, steps, horizon):
        if origin.pattern not in known:
            known[origin.pattern] = _factor_moments(chunk, origin)
        means, covariance = known[origin.pattern]
        units = np.exp(chunk.error.k * origin.mean).T
        yield units * means, units[:, None] * covariance * units[..., None]


def _existing(chunk: Chunk, variances: Array) -> Array:
    # The predictive tail index is r / vp.
    return np.sum([order * variances < chunk.theta[:, R] for order in (1, 2)], axis=0)


def finite_moments(chunk: Chunk) -> Array:
    """Count how many of a future return's first two moments exist, over (draws, horizon)."""
    (origin,) = ahead.origins_of(chunk, range(chunk.steps, chunk.steps + 1), chunk.horizon)
    return _existing(chunk, np.maximum.accumulate(origin.vp)).T


def finite_moments_from(chunk: Chunk, start: int) -> Array:
    """Do the same for sums of several steps that begin at each step, over (time, draws)."""
    # Observations only narrow the filter, so the first step is the most diffuse.
    return _existing(chunk, states.predicted_variances(chunk, start))
