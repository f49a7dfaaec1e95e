"""Second derivatives, as central differences of a kernel's exact gradient.

Differentiating the scan twice gives the same to about eight digits, but PyTensor takes minutes to
build and compile that graph for a Hessian.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from .common import ALPHA, HIGHEST, LOWEST, MISMATCH, NU, PHI, checked_steps, kernel

_RELATIVE_STEP = 1e-4


@kernel
def step_sizes(e: Array, theta: Array, to_e: Array, to_drift: Array, to_theta: Array) -> Array:
    """Return a step for each row that is small against the distance to any bound or cusp.

    `e` is over (series, time) and `theta` over (series, parameter). `to_e`, `to_drift` and
    `to_theta` are the direction, in the shapes of the inputs that they move. The result is over
    (series, 1). The direction of a parameter that is switched off is set to 0 in place.
    """
    if to_e.shape != e.shape or to_theta.shape != theta.shape or len(to_drift) != len(e):
        raise ValueError(MISMATCH)
    checked_steps(e, to_drift, theta)
    steps = np.empty((len(e), 1))
    for i in range(len(e)):
        room = np.empty(theta.shape[1])
        for j in range(len(room)):
            below = theta[i, j] - LOWEST[j]
            above = HIGHEST[j] - theta[i, j]
            room[j] = 1.0 if LOWEST[j] == -np.inf else min(below, above)
        # A random walk adds up all the intercepts.
        room[ALPHA] = room[PHI] if room[PHI] > 0.0 else 1.0 / to_drift.shape[1]
        room[NU] = theta[i, NU] - LOWEST[NU]
        speed = 1e-100
        floor = 1e-4 * np.nanmean(np.abs(e[i]))
        for j in range(len(room)):
            if room[j] > 0.0:
                speed = max(speed, abs(to_theta[i, j]) / room[j])
            else:
                to_theta[i, j] = 0.0  # It is switched off, as a0 is by a stationary start.
        for t in range(to_drift.shape[1]):
            speed = max(speed, abs(to_drift[i, t]) / room[ALPHA])
        for t in range(e.shape[1]):
            if abs(e[i, t]) > 0.0:
                speed = max(speed, abs(to_e[i, t]) / max(abs(e[i, t]), floor))
        steps[i, 0] = _RELATIVE_STEP / speed
    return steps


def along_direction(
    log_densities: Any, gradient: Any, sizes: Any = step_sizes
) -> Callable[..., tuple[Array, ...]]:
    """Return a function, which Numba can compile, for the slopes of the gradient and the terms."""

    def slopes(
        e: Array,
        drift: Array,
        theta: Array,
        weight: Array,
        to_e: Array,
        to_drift: Array,
        to_theta: Array,
    ) -> tuple[Array, ...]:
        """Return central differences along one direction.

        The first four arrays are those of the gradient kernel, and the last three a direction in
        `e`, `drift` and `theta`. The results are ``(g(x + h d) - g(x - h d)) / 2h`` for each part g
        of the gradient, and then the same for the log densities.
        """
        e = e.copy()
        drift = drift.copy()
        theta = theta.copy()
        weight = weight.copy()
        to_e = to_e.copy()
        to_drift = to_drift.copy()
        to_theta = to_theta.copy()
        step = sizes(e, theta, to_e, to_drift, to_theta)
        by_e = np.zeros(e.shape)
        by_drift = np.zeros(drift.shape)
        by_theta = np.zeros(theta.shape)
        by_weight = np.zeros(e.shape)
        for h in (step, -step):
            moved = e + h * to_e, drift + h * to_drift, theta + h * to_theta
            terms, tape = log_densities(moved[0], moved[1], moved[2], True)
            first = gradient(moved[0], moved[1], moved[2], tape, weight)
            by_e += first[0] / (2 * h)
            by_drift += first[1] / (2 * h)
            by_theta += first[2] / (2 * h)
            by_weight += terms / (2 * h)
        return by_e, by_drift, by_theta, by_weight

    return slopes
