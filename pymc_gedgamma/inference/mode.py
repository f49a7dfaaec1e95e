"""The mode of a posterior and the curvature there."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..kernels.common import Array
from .target import Target

Objective = Callable[[Array], tuple[float, Array]]
_PROBE, _CUSP = 1e-4, 300.0  # A step, and a curvature over it that no smooth peak has.


def climb(objective: Objective, start: Array, spread: Array, tolerance: float) -> Array:
    """Return the maximum of a function that gives its own gradient."""
    best: list[Any] = [objective(start)[0], start]
    if not np.isfinite(best[0]):
        raise ValueError(
            "The posterior density is zero at the starting point. Check that the priors and any "
            "fixed values suit the returns' units."
        )

    def loss(x: Array, origin: Array, unit: Array) -> tuple[float, Array]:
        value, gradient = objective(z := origin + unit * x)
        if value > best[0]:
            best[:] = value, z
        return (-value, -gradient * unit) if np.isfinite(value) else (1e3 - best[0], 0 * x)

    unit, options = spread, {"gtol": tolerance, "maxiter": 200}
    for attempt in range(4):
        before = best[0]
        result = minimize(loss, 0 * start, (best[1], unit), "BFGS", jac=True, options=options)
        if (result.success and unit is spread) or (attempt and best[0] - before < tolerance):
            break
        # The line search stalls on a cusp. Hold the coordinates that have one and move the rest.
        drops = [
            2 * best[0] - objective(best[1] + step)[0] - objective(best[1] - step)[0]
            for step in np.diag(spread * _PROBE)
        ]
        unit = spread * (np.array(drops) < _CUSP * _PROBE**2) if unit is spread else spread
    return np.asarray(best[1])


def laplace(target: Target) -> tuple[Array, Array]:
    """Return the mode and the covariance of a normal approximation."""
    mode = climb(target.logp_and_gradient, target.start, target.spread, 0.02)
    # Wide steps see the posterior's shape, and not the cusps that r < 1 puts at each return.
    slopes = [
        target.logp_and_gradient(mode - step)[1] - target.logp_and_gradient(mode + step)[1]
        for step in np.diag(target.spread / 2)
    ]
    hessian = np.array(slopes) * target.spread
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = axes * target.spread[:, None] / np.sqrt(np.maximum(np.abs(curvatures), 2e-3))
    return mode, axes @ axes.T
