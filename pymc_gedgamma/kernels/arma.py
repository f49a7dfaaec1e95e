"""The lags in the mean equation.

With x the return less its location and u the one-step innovation,

    x[t] = sum_i ar[i] x[t - 1 - i] + sum_j ma[j] u[t - 1 - j] + u[t]

Both are 0 before the series starts. At a gap u is 0, and x is its own prediction if the gap is
bridged and 0 if it is not.
"""

from typing import Any, NamedTuple

import numpy as np

from .common import MISMATCH, Array, kernel


@kernel
def _run(
    x: Array, u: Array, known: Array, ar: Array, ma: Array, start: int, bridged: bool
) -> Array:
    """Fill u where x is known, and x elsewhere, from `start` on; return the predictions."""
    if x.shape != u.shape or len(known) != x.shape[1] or not len(x) == len(ar) == len(ma):
        raise ValueError(MISMATCH)
    predicted = np.zeros_like(x)
    for t in range(start, x.shape[1]):
        for draw in range(len(x)):
            value = predicted[draw, t]
            for lag in range(min(ar.shape[1], t)):
                value += ar[draw, lag] * x[draw, t - 1 - lag]
            for lag in range(min(ma.shape[1], t)):
                value += ma[draw, lag] * u[draw, t - 1 - lag]
            predicted[draw, t] = value
            if known[t]:
                u[draw, t] = x[draw, t] - value
            else:
                x[draw, t] = value + u[draw, t] if bridged else 0.0
    return predicted


def from_partials(partials: Any, lags: int) -> Any:
    """Return the stable autoregression with some partial autocorrelations, on the last axis.

    This is the Durbin-Levinson recursion (Barndorff-Nielsen and Schou, 1973); it takes tensors too.
    """
    weights = 0 * partials
    for lag in range(lags):
        mirrored = weights[..., [*reversed(range(lag)), *range(lag, lags)]]
        weights = weights + partials[..., lag, None] * (np.eye(lags)[lag] - mirrored)
    return weights


class Lags(NamedTuple):
    """The recursion's values over (draws, time)."""

    predicted: Array
    deviations: Array
    innovations: Array


class Arma(NamedTuple):
    """Coefficients over (draws, lags), real or complex."""

    ar: Array
    ma: Array
    bridges_gaps: bool

    def filter(self, deviations: Array, observed: Array) -> Lags:
        """Run along the returns less their location, which are over (draws or 1, time)."""
        kind = np.result_type(deviations, self.ar, self.ma)
        x = np.zeros((len(self.ar), len(observed)), kind) + np.where(observed, deviations, 0)
        u = np.zeros_like(x)
        ar, ma = (np.array(part, kind, order="C") for part in (self.ar, self.ma))
        return Lags(_run(x, u, observed, ar, ma, 0, self.bridges_gaps), x, u)

    def extend(self, past: Lags, origin: int, innovations: Array) -> Array:
        """Return x from a step on, given later innovations over (draws, paths, horizon)."""
        draws, paths, horizon = innovations.shape
        kept = min(max(self.ar.shape[1], self.ma.shape[1]), origin)
        x, u = np.zeros((2, draws, paths, kept + horizon))
        x[..., :kept] = past.deviations[:, None, origin - kept : origin]
        u[..., :kept] = past.innovations[:, None, origin - kept : origin]
        u[..., kept:] = innovations
        ar, ma = (np.repeat(part, paths, axis=0) for part in (self.ar, self.ma))
        rows = (draws * paths, kept + horizon)
        _run(x.reshape(rows), u.reshape(rows), np.zeros(rows[1], bool), ar, ma, kept, True)
        return x[..., kept:]
