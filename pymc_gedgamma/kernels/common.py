"""The parameter vector that every kernel takes, and the compiler settings they share."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike

from .._source import source_hash
from .._types import Array
from ..parameters import NAMES, NEUTRAL, PARAMETERS, condition

Function = TypeVar("Function", bound=Callable[..., Any])

# Places in the vector. An infinite nu selects GED errors, a0 = 0 the stationary start, and
# sigma_u = 0 a model with no realised measure.
ALPHA, PHI, SIGMA2 = map(NAMES.index, ("alpha", "phi", "sigma2"))
R, NU, KAPPA, RHO = map(NAMES.index, ("r", "nu", "kappa", "rho"))
A0, B0 = map(NAMES.index, ("a0", "b0"))
PHI_FAST, SIGMA2_FAST, RHO_FAST = map(NAMES.index, ("phi_fast", "sigma2_fast", "rho_fast"))
XI, SIGMA_U, TAU1, TAU2 = map(NAMES.index, ("xi", "sigma_u", "tau1", "tau2"))
IN_MEAN = NAMES.index("in_mean")
SIZE = len(NAMES)
LOWEST = np.array([PARAMETERS[name].low for name in NAMES])
HIGHEST = np.array([PARAMETERS[name].high for name in NAMES])
NEUTRALS = np.array([NEUTRAL.get(name, math.nan) for name in NAMES])

MISMATCH = (
    "drift and the returns differ in length. After set_data, give every input that changes over "
    "time one value per step."
)

# Only fused multiply-add is allowed: the other fast-math flags would break NaN tests.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Without inlining, a call reaches one copy of a kernel after compiling and another after loading
# from the cache. The copies fuse differently, so a seed would not give the same bits in both.
OPTIONS |= {"forceinline": True, "no_cfunc_wrapper": True}

if numba.config.DISABLE_JIT:
    raise ImportError(
        "pymc-gedgamma needs Numba's compiler, since its kernels use vector instructions that "
        "Python cannot run. Unset NUMBA_DISABLE_JIT, or set it to 0."
    )


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**OPTIONS, **options)(function)
    resolve = compiled.get_call_template
    # Numba would compile a function once more for each constant that a caller passes.
    compiled.get_call_template = lambda args, kws: resolve(
        tuple(map(numba.types.unliteral, args)), kws
    )
    return compiled


def _unless_full(save: Callable[..., None]) -> Callable[..., None]:
    """Let a kernel run uncached if its folder cannot take the file."""

    def try_saving(*arguments: Any) -> None:
        with suppress(OSError):
            save(*arguments)

    return try_saving


def kernel(function: Function) -> Function:
    """Compile a function on first use and cache it on disk, if any folder is writable."""
    compiled = _compiled(function)
    try:
        compiled.enable_caching()
        index = compiled._cache._cache_file
        # Numba stamps a cache with the function's own file, but a kernel inlines the others.
        del index._source_stamp  # Setting a field that Numba had renamed would fail in silence.
        index._source_stamp = source_hash("kernels")
        compiled._cache.save_overload = _unless_full(compiled._cache.save_overload)
    except (RuntimeError, AttributeError):  # Numba found no folder, or its internals have changed.
        compiled = _compiled(function)
    return cast(Function, compiled)


def allocator(function: Function) -> Function:
    """Compile a function that only kernels call, for inlining into them."""
    return cast(Function, _compiled(function, no_cpython_wrapper=True))


def helper(function: Function) -> Function:
    """Do as `allocator` for one that makes no arrays, and need not count references to them."""
    return cast(Function, _compiled(function, no_cpython_wrapper=True, _nrt=False))


def plain(values: ArrayLike) -> Array:
    """Return the one array type that the kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W", "E"])


def pack(values: dict[str, Any]) -> Array:
    """Stack named parameters on a last axis, in the kernels' order."""
    given = {
        name: np.asarray(values[name]) for name in NAMES if name in values or name not in NEUTRAL
    }
    shape = np.broadcast_shapes(*{x.shape for x in given.values()})
    theta = np.empty((*shape, SIZE), np.result_type(float, *given.values()))
    theta[...] = NEUTRALS
    for name, value in given.items():
        theta[..., NAMES.index(name)] = value
    return theta


def inside_domain(theta: Any) -> Any:
    """Tell which entries of some parameter vectors are valid; takes tensors too."""
    neutral = (theta >= NEUTRALS) & (theta <= NEUTRALS)
    # A start needs both of its parameters.
    needed = (theta[..., A0, None] > 0.0) & (np.arange(SIZE) == B0)
    # With a start, phi may be 1.
    walks = (theta[..., A0, None] > 0.0) & (np.arange(SIZE) == PHI) & (theta >= 1) & (theta <= 1)
    return ((theta > LOWEST) & (theta < HIGHEST)) | (neutral & ~needed) | walks


def require_domain(theta: Array, cure: str) -> None:
    """Refuse parameter vectors outside the model's domain, by the first value that is wrong."""
    valid = inside_domain(theta)
    if not valid.all():
        place = tuple(np.argwhere(~valid)[0])
        name = NAMES[place[-1]]
        raise ValueError(
            f"{name} is {theta[place]:g}, and the model needs {condition(name)}. {cure}"
        )


@helper
def first_outside(theta: Array) -> int:
    """Return the place of the first entry that is not `inside_domain`, or -1; for kernels."""
    for j in range(SIZE):
        walks = j == PHI and theta[j] == 1.0 and theta[A0] > 0.0
        if not (LOWEST[j] < theta[j] < HIGHEST[j] or theta[j] == NEUTRALS[j] or walks):
            return j
    return B0 if theta[A0] > 0.0 and theta[B0] == 0.0 else -1


@helper
def in_domain(theta: Array) -> bool:
    """Tell whether a parameter vector is valid."""
    return first_outside(theta) < 0


_STAND_IN = pack({"alpha": 0.0, "phi": 0.5, "sigma2": 0.1})


@allocator
def usable_rows(theta: Array, measured: bool, width: int) -> Array:
    """Return parameters for whole groups of `width`, with a stand-in for any outside the domain."""
    usable = np.empty(((len(theta) + width - 1) // width * width, theta.shape[1]))
    for i in range(len(usable)):
        parameters = theta[min(i, len(theta) - 1)]
        valid = in_domain(parameters)
        for j in range(len(parameters)):
            usable[i, j] = parameters[j] if valid else _STAND_IN[j]
        if measured and not valid:
            usable[i, SIGMA_U] = 1.0
    return usable


@helper
def check_lengths(steps: int, drifts: int, parameters: int) -> None:
    """Refuse one series' inputs unless they fit each other. Kernels do not check bounds."""
    if steps != drifts or parameters != SIZE:
        raise ValueError(MISMATCH)


@helper
def checked_steps(e: Array, drift: Array, theta: Array) -> int:
    """Do as `check_lengths` for a row per series, where one row may stand for all.

    With a realised measure, a row of `e` holds the residuals and then the log measures.
    """
    count = len(theta)
    steps = drift.shape[1]
    measured = count > 0 and theta.shape[1] == SIZE and theta[0, SIGMA_U] != 0.0
    check_lengths(e.shape[1], 2 * steps if measured else steps, theta.shape[1])
    if (len(e) != 1 and len(e) != count) or (len(drift) != 1 and len(drift) != count):
        raise ValueError(MISMATCH)
    return steps


@allocator
def row(array: Array, index: int) -> Array:
    """Index a matrix whose single row may stand for all."""
    return array[min(index, len(array) - 1)]
