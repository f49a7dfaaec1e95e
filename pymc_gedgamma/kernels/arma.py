"""The lags in the mean equation, by the Kalman filter of an ARMA model.

With x the return less its location and u its shock,

    x[t] = sum_i ar[i] x[t - 1 - i] + sum_j ma[j] u[t - 1 - j] + u[t]

The state a is Harvey's (1989), whose first entry is the prediction of x. With T the companion
matrix of `ar` and ``R = (1, ma)``, a filter with unit shock variance takes these steps:

    F = P[0, 0]        K = P[:, 0] / F, or 0 at a gap
    a' = T (a + K (x - a[0]))        P' = T (P - K P[0, :]) T' + R R'

It starts from the stationary distribution. F is the prediction's variance in units of one shock's.
It exceeds 1 at the start and after a gap, and then settles at 1, where ``K = R``. Its square root
is called the inflation. The volatility model sees ``(x - a[0]) / sqrt(F)`` as the step's shock, so
under constant volatility and normal errors the likelihood is the exact one of the ARMA model.

Coefficients travel as `lags`: all of `ar` and then all of `ma`, padded with zeros to one order.
Every kernel here takes complex numbers too, for complex-step derivatives.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .common import MISMATCH, allocator, kernel

NO_LAGS = np.zeros(2)
_SETTLED = 1e-14  # The variance that an observation leaves in the state.
_DOUBLINGS = 60
_STEP = 1e-30


@allocator
def _system(lags: Array) -> tuple[Array, Array]:
    """Return the first column of T, and R."""
    order = len(lags) // 2
    ar = np.zeros(order + 1, lags.dtype)
    loading = np.ones(order + 1, lags.dtype)
    for i in range(order):
        ar[i] = lags[i]
        loading[i + 1] = lags[order + i]
    return ar, loading


@allocator
def _times_transpose(left: Array, right: Array) -> Array:
    size = len(left)
    out = np.zeros((size, size), left.dtype)
    for i in range(size):
        for j in range(size):
            for k in range(size):
                out[i, j] += left[i, k] * right[j, k]
    return out


@allocator
def _stationary_covariance(ar: Array, loading: Array) -> Array:
    """Sum ``T^n R R' T'^n``, doubling the number of terms at each round."""
    size = len(ar)
    total = np.zeros((size, size), ar.dtype)
    power = np.zeros((size, size), ar.dtype)
    transposed = np.zeros((size, size), ar.dtype)
    for i in range(size):
        power[i, 0] = ar[i]
        if i + 1 < size:
            power[i, i + 1] = 1.0
        for j in range(size):
            total[i, j] = loading[i] * loading[j]
    for _ in range(_DOUBLINGS):
        added = _times_transpose(_times_transpose(power, total), power)
        largest = 0.0
        for i in range(size):
            for j in range(size):
                total[i, j] += added[i, j]
                transposed[j, i] = power[i, j]
                largest = max(largest, abs(power[i, j]))
        if largest < 1e-12:
            break
        power = _times_transpose(power, transposed)
    return total


@allocator
def _fill_gains(lags: Array, observed: Array, gains: Array, inflation: Array) -> Array:
    """Fill K over (time, state) and ``sqrt(F)`` over time, and return the first column of T."""
    ar, loading = _system(lags)
    size = len(ar)
    covariance = _stationary_covariance(ar, loading)
    filtered = np.zeros((size + 1, size + 1), ar.dtype)  # The last row and column stay 0.
    settled = False
    for t in range(len(observed)):
        if settled and observed[t]:
            inflation[t] = 1.0
            for i in range(size):
                gains[t, i] = loading[i]
            continue
        inflation[t] = np.sqrt(covariance[0, 0])
        left = 0.0
        for i in range(size):
            gains[t, i] = covariance[i, 0] / covariance[0, 0] if observed[t] else 0.0
            for j in range(size):
                filtered[i, j] = covariance[i, j] - gains[t, i] * covariance[0, j]
            left += abs(filtered[i, i])
        settled = left < _SETTLED
        for i in range(size):
            for j in range(size):
                carried = ar[i] * (ar[j] * filtered[0, 0] + filtered[0, j + 1])
                carried += ar[j] * filtered[i + 1, 0] + filtered[i + 1, j + 1]
                covariance[i, j] = loading[i] * loading[j] + carried
    return ar


@allocator
def _advance(state: Array, ar: Array, gains: Array, t: int, innovation: Any) -> None:
    """Update the state by step t's innovation, and predict the next."""
    last = len(state) - 1
    value = state[0] + gains[t, 0] * innovation
    for i in range(last):
        state[i] = ar[i] * value + (state[i + 1] + gains[t, i + 1] * innovation)
    state[last] = 0.0


@kernel
def predict(x: Array, observed: Array, lags: Array) -> tuple[Array, Array]:
    """Return the one-step predictions and their inflation, each over (draw, time).

    `x` is over (draw or 1, time), `observed` marks the steps that are no gaps, and `lags` is over
    (draw, coefficient).
    """
    draws = len(lags)
    steps = len(observed)
    if x.shape[1] != steps or (len(x) != 1 and len(x) != draws):
        raise ValueError(MISMATCH)
    predicted = np.empty((draws, steps), lags.dtype)
    inflation = np.empty((draws, steps), lags.dtype)
    gains = np.empty((steps, lags.shape[1] // 2 + 1), lags.dtype)
    for draw in range(draws):
        ar = _fill_gains(lags[draw], observed, gains, inflation[draw])
        state = np.zeros(len(ar), lags.dtype)
        row = min(draw, len(x) - 1)
        for t in range(steps):
            predicted[draw, t] = state[0]
            innovation = x[row, t] - state[0] if observed[t] else 0.0
            _advance(state, ar, gains, t, innovation)
    return predicted, inflation


@kernel
def extend(x: Array, observed: Array, lags: Array, shocks: Array) -> Array:
    """Return the values that follow `x`, given their shocks, over (draw, path, horizon).

    `x` is over (draw or 1, past steps), `observed` covers the past steps and then the horizon, and
    `lags` is over (draw, coefficient). The result has the shape of `shocks`.
    """
    draws, paths, horizon = shocks.shape
    origin = x.shape[1]
    if len(observed) != origin + horizon or len(lags) != draws or len(x) not in (1, draws):
        raise ValueError(MISMATCH)
    out = np.empty(shocks.shape)
    inflation = np.empty(len(observed))
    gains = np.empty((len(observed), lags.shape[1] // 2 + 1))
    for draw in range(draws):
        ar = _fill_gains(lags[draw], observed, gains, inflation)
        start = np.zeros(len(ar))
        row = min(draw, len(x) - 1)
        for t in range(origin):
            _advance(start, ar, gains, t, x[row, t] - start[0] if observed[t] else 0.0)
        state = np.empty(len(ar))
        for path in range(paths):
            for i in range(len(ar)):
                state[i] = start[i]
            for step in range(horizon):
                innovation = inflation[origin + step] * shocks[draw, path, step]
                out[draw, path, step] = state[0] + innovation
                _advance(state, ar, gains, origin + step, innovation)
    return out


@kernel
def gradient(
    x: Array, lags: Array, by_predicted: Array, by_inflation: Array
) -> tuple[Array, Array]:
    """Turn the gradient in the results of `predict` into that in `x` and `lags`, for one draw.

    `lags` is a vector, and the other three are over time, with NaN in `x` at a gap. The
    predictions are linear in `x`, so their recursion is run backwards, transposed. Each
    coefficient takes a complex step.
    """
    steps = len(x)
    if len(by_predicted) != steps or len(by_inflation) != steps:
        raise ValueError(MISMATCH)
    observed = np.empty(steps, np.bool_)
    complex_x = np.empty((1, steps), np.complex128)
    for t in range(steps):
        observed[t] = not np.isnan(x[t])
        complex_x[0, t] = x[t]
    moved = np.empty((len(lags), len(lags)), np.complex128)
    for i in range(len(lags)):
        for j in range(len(lags)):
            moved[i, j] = complex(lags[j], _STEP if i == j else 0.0)
    predicted, inflation = predict(complex_x, observed, moved)
    by_lags = np.zeros(len(lags))
    for i in range(len(lags)):
        for t in range(steps):
            change = by_predicted[t] * predicted[i, t].imag + by_inflation[t] * inflation[i, t].imag
            by_lags[i] += change / _STEP

    size = len(lags) // 2 + 1
    gains = np.empty((steps, size))
    ar = _fill_gains(lags, observed, gains, np.empty(steps))
    by_state = np.zeros(size)
    by_x = np.zeros(steps)
    for t in range(steps - 1, -1, -1):
        through_ar = 0.0
        for i in range(size):
            through_ar += ar[i] * by_state[i]
        for i in range(size - 1, 0, -1):
            by_state[i] = by_state[i - 1]
        by_state[0] = through_ar
        for i in range(size):
            by_x[t] += gains[t, i] * by_state[i]
        by_state[0] += by_predicted[t] - by_x[t]
    return by_x, by_lags


def from_partials(partials: Any, lags: int) -> Any:
    """Return the stable autoregression with some partial autocorrelations, on the last axis.

    This is the Durbin-Levinson recursion (Barndorff-Nielsen and Schou, 1973); it takes tensors too.
    """
    weights = 0 * partials
    for lag in range(lags):
        mirrored = weights[..., [*reversed(range(lag)), *range(lag, lags)]]
        weights = weights + partials[..., lag, None] * (np.eye(lags)[lag] - mirrored)
    return weights


def pack_lags(ar: Any, ma: Any, orders: tuple[int, int]) -> Any:
    """Join coefficients, which are on the last axis, into `lags`; it takes tensors too."""
    order = max(orders)
    places = np.eye(2 * order)
    lags = 0.0
    for coefficients, first, count in ((ar, 0, orders[0]), (ma, order, orders[1])):
        for lag in range(count):
            lags = lags + coefficients[..., lag, None] * places[first + lag]
    return lags


class Prediction(NamedTuple):
    """The results of `predict`."""

    predicted: Array
    inflation: Array

    @classmethod
    def of(cls, x: Array, observed: Array, lags: Array) -> "Prediction":
        """Run `predict` on arrays of any layout, real or complex."""
        kind = np.result_type(x, lags)
        x, lags = (np.require(array, kind, ["C", "W"]) for array in (x, lags))
        return cls(*predict(x, observed, lags))


@kernel
def predict_one(x: Array, lags: Array) -> tuple[Array, Array]:
    """Return one series' predictions and their inflation; `x` has NaN at gaps."""
    predicted, inflation = predict(x.reshape(1, -1), ~np.isnan(x), lags.reshape(1, -1))
    return predicted[0], inflation[0]
