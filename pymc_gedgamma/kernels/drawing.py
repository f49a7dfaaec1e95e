"""What comes before and after a method's own `simulate`, when PyMC draws a series."""

import math

import numpy as np

from .._types import Array
from ..parameters import NAMES, condition
from . import arma
from .common import A0, ALPHA, MISMATCH, SIZE, allocator, first_outside, in_domain, kernel
from .gamma.draws import LOG_MEASURE, MIN_START_SHAPE, RESIDUAL
from .start import START_STEPS, start_drift

_OUTSIDE = tuple(f"GEDGammaSV draws need {condition(x)}; narrow the priors." for x in NAMES)
_start_drift = allocator(start_drift)


@kernel
def prepared(
    theta: Array, mu: Array, scale: Array, drift: Array, steps: int, follows_drift: bool
) -> tuple[Array, Array]:
    """Refuse inputs from which no series can be drawn, and return the drift and the parameters.

    `theta` is one parameter vector. `mu`, `scale` and `drift` each have length 1 or `steps`. The
    drift that is returned has `steps` values. `follows_drift` says whether the start does.
    """
    if len(theta) != SIZE:
        raise ValueError(MISMATCH)
    if not in_domain(theta):
        raise ValueError(_OUTSIDE[first_outside(theta)])
    if not scale.min() > 0:
        raise ValueError("GEDGammaSV draws need scale > 0; narrow the priors.")
    if 0 < theta[A0] < MIN_START_SHAPE:
        raise ValueError("A start with a0 < 0.1 is too diffuse to draw from; leave out a0 and b0.")
    for length in (len(mu), len(scale), len(drift)):
        if length != 1 and length != steps:
            raise ValueError("The last axis of mu, scale and drift must have length 1 or steps.")
    first = drift[:START_STEPS]
    mean = _start_drift(theta, first, np.arange(len(first))) if follows_drift else 0.0
    parameters = theta.copy()
    parameters[ALPHA] += mean
    return drift + np.full(steps, -mean), parameters


@kernel
def observations(path: Array, mu: Array, scale: Array, lags: Array) -> Array:
    """Turn the result of a method's `simulate` into returns and any measure, over (2, time).

    `mu` and `scale` have length 1 or that of the path, and `lags` is one draw's.
    """
    steps = path.shape[1]
    shocks = (scale * path[RESIDUAL]).reshape(1, 1, steps)
    observed = np.ones(steps, np.bool_)
    returns = arma.extend(np.empty((1, 0)), observed, lags.reshape(1, -1), shocks)[0, 0]
    out = np.empty((2, steps))
    for t in range(steps):
        out[0, t] = mu[min(t, len(mu) - 1)] + returns[t]
        out[1, t] = scale[min(t, len(scale) - 1)] * math.exp(path[LOG_MEASURE, t])
    return out
