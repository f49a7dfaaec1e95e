"""The parameter vector that every kernel takes, and the compiler settings they share."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

NAMES = ("alpha", "phi", "sigma2", "r", "kappa", "rho", "nu", "a0", "b0")
ALPHA, PHI, SIGMA2, R, KAPPA, RHO, NU, A0, B0 = range(len(NAMES))
# An infinite nu selects GED errors, and a0 = 0 the stationary start.
DEFAULTS = {"r": 2.0, "kappa": 0.0, "rho": 0.0, "nu": math.inf, "a0": 0.0, "b0": 0.0}
PATHS = ("mu", "scale", "drift")  # The inputs that may change from step to step.
DOMAIN = "|phi| < 1, sigma2 > 0, r > 0, scale > 0, |kappa| < 1, |rho| < 1, nu > 2, a0, b0 > 0"

# Only fused multiply-add is allowed: the other fast-math flags would break NaN tests.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Without inlining, a call reaches one copy of a kernel after compiling and another after loading
# from the cache. The copies fuse differently, so a seed would not give the same bits in both.
_OPTIONS |= {"forceinline": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function on first use and cache it on disk."""
    return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))


def helper(function: Function) -> Function:
    """Compile a small function that only kernels call, for inlining into them."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def plain(values: ArrayLike) -> Array:
    """Return the one array type that the kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W", "E"])


def pack(values: dict[str, Any]) -> Array:
    """Stack named parameters on a last axis, in the kernels' order."""
    columns = [values[name] if name in values else DEFAULTS[name] for name in NAMES]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


@kernel
def in_domain(theta: Array) -> bool:
    """Tell whether one parameter vector lies in the model's domain."""
    return (
        math.isfinite(theta[ALPHA])
        and abs(theta[PHI]) < 1.0
        and 0.0 < theta[SIGMA2] < math.inf
        and 0.0 < theta[R] < math.inf
        and abs(theta[KAPPA]) < 1.0
        and abs(theta[RHO]) < 1.0
        and theta[NU] > 2.0
        and (theta[A0] == 0.0 or (theta[A0] > 0.0 and theta[B0] > 0.0))
    )


@helper
def row(array: Array, index: int) -> Array:
    """Index a matrix whose single row may stand for all."""
    return array[min(index, len(array) - 1)]


# Rows of what `filtered_moments` returns, all of ``ln h`` but the last. A POWER row holds
# ``E h^(1/r)``, and SQUARE holds ``E h^(2/r)``.
FILTERED_MEAN, FILTERED_VAR, FILTERED_POWER = range(3)
PREDICTED_MEAN, PREDICTED_VAR, PREDICTED_POWER, PREDICTED_SQUARE, LOGP = range(3, 8)
# Rows of what `smoothed_moments` returns.
MEAN, VARIANCE, THIRD, POWER = range(4)
