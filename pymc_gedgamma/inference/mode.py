"""The mode of a posterior and the curvature there."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..kernels.common import Array
from .target import Target

Objective = Callable[[Array], tuple[float, Array]]


def climb(objective: Objective, start: Array, spread: Array, tolerance: float) -> Array:
    """Return the maximum of a function that gives its own gradient."""
    best: list[Any] = [objective(start)[0], start]
    if not np.isfinite(best[0]):
        raise ValueError(
            "The posterior density is zero at the starting point. Check that the priors and any "
            "fixed values suit the returns' units."
        )

    def loss(x: Array) -> tuple[float, Array]:
        value, gradient = objective(z := start + spread * x)
        if value > best[0]:
            best[:] = value, z
        return (-value, -gradient * spread) if np.isfinite(value) else (1e3 - best[0], 0 * x)

    # A failed line search ends a run early, at a cusp or a cliff; a fresh run gets past it.
    for _ in range(3):
        before, options = best[0], {"gtol": tolerance, "maxiter": 200}
        result = minimize(
            loss, (best[1] - start) / spread, jac=True, method="BFGS", options=options
        )
        if result.success or best[0] - before < tolerance:
            break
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
