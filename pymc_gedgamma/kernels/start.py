"""The stationary start under a drift.

A start at ``alpha / (1 - phi)`` would ignore the drift, and so act as a tight prior that pulls the
coefficient of an uncentred covariate to zero. The start also takes in a weighted mean of the first
drifts. Then a constant may move between alpha and the drift without changing the density, and a
late break does not move the start.

The filters know nothing of this. That mean is added to their alpha, and taken off their drift.
"""

from typing import Any

import numpy as np

from .common import A0, ALPHA, PHI, SIZE

START_STEPS = 250  # The drifts that count. Step t has the weight ``|phi|^(t - 1)``.
_IS_ALPHA = 1.0 * (np.arange(SIZE) == ALPHA)


def start_drift(theta: Any, first: Any, lags: Any) -> Any:
    """Return the weighted mean of the `first` drifts, or 0 where the start is given.

    `theta` is over (..., parameter), `first` is over (..., time), and `lags` counts its steps from
    0. They are arrays or tensors, and Numba can compile this for one series.
    """
    # At phi = 0 the tiny term keeps the first weight's slope from being NaN.
    weights = (np.abs(theta[..., PHI : PHI + 1]) + 1e-100) ** lags
    return (theta[..., A0] <= 0) * (first * weights).sum(axis=-1) / weights.sum(axis=-1)


def centred_on_start(
    theta: Any, drift: Any, steps: int = START_STEPS, arange: Any = np.arange
) -> tuple[Any, Any]:
    """Return the parameters and the drift for a filter, as arrays or tensors.

    Only the first `steps` have a say, so that later ones cannot move the start.
    """
    first = drift[..., : min(steps, START_STEPS)]
    mean = start_drift(theta, first, arange(first.shape[-1]))[..., None]
    return theta + mean * _IS_ALPHA, drift - mean
