"""The random variable, whose draws follow the same distribution as its log density.

All that PyMC dispatches on is registered here, since unpickling a model imports this module alone.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from .._types import Array
from ..kernels import arma
from ..kernels.common import A0, MISMATCH, SIZE, first_outside, in_domain, kernel, plain
from ..kernels.gamma.draws import LOG_MEASURE, MIN_START_SHAPE, RESIDUAL
from ..kernels.methods import METHODS
from ..parameters import NAMES, condition
from .likelihood import op_hash
from .log_density import step_logp
from .observed import refuse_minibatch
from .scans import Form, Tensor, columns

_OUTSIDE = tuple(f"GEDGammaSV draws need {condition(x)}; narrow the priors." for x in NAMES)


@kernel
def _check(theta: Array, mu: Array, scale: Array, drift: Array, steps: int) -> None:
    """Refuse inputs from which no series can be drawn.

    `theta` is one parameter vector. `mu`, `scale` and `drift` each have length 1 or `steps`.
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


@kernel
def _with_lags(shocks: Array, lags: Array) -> Array:
    """Return the ARMA series that has these shocks, from the stationary start.

    `shocks` and the result are over time, and `lags` is one draw's.
    """
    observed = np.ones(len(shocks), np.bool_)
    one_draw = (lags.reshape(1, -1), shocks.reshape(1, 1, -1))
    return arma.extend(np.empty((1, 0)), observed, one_draw[0], one_draw[1])[0, 0]


class GEDGammaSVRV(RandomVariable):
    """Draw series; the inputs are the parameter vector, `PATHS`, the ARMA lags and the length."""

    __props__ = (*RandomVariable.__props__, "form", "engine")
    name = "GEDGammaSV"
    signature = "(p),(m),(s),(d),(l),()->(t)"
    dtype = "floatX"
    _print_name = ("GEDGammaSV", "\\operatorname{GEDGammaSV}")

    def __init__(self, *args: Any, form: Form, engine: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.form = form
        self.engine = engine
        self.method = form.method

    def _supp_shape_from_params(self, dist_params: Sequence[Any], param_shapes: Any = None) -> Any:
        steps = pt.squeeze(dist_params[-1], axis=tuple(range(dist_params[-1].ndim)))
        return (pt.constant(2, dtype="int64"), steps) if self.form.measured else (steps,)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Draw on the C and Python backends."""
        *inputs, steps, size = arguments
        steps = np.asarray(steps).item()
        draw = _drawing(self)
        shape = np.broadcast_shapes(*(x.shape[:-1] for x in inputs)) if size is None else size
        out = np.empty((*shape, *[2] * self.form.measured, steps))
        for index in np.ndindex(*shape):
            one_series = [plain(np.broadcast_to(x, (*shape, x.shape[-1]))[index]) for x in inputs]
            out[index] = draw(rng, *one_series, steps)
        return out


class RealizedGEDGammaSVRV(GEDGammaSVRV):
    """Draw returns with their realised measure."""

    name = "RealizedGEDGammaSV"
    signature = "(p),(m),(s),(d),(l),()->(c,t)"
    _print_name = ("RealizedGEDGammaSV", "\\operatorname{RealizedGEDGammaSV}")


def _drawing(op: GEDGammaSVRV) -> Callable[..., Array]:
    """Return a function, which Numba can compile, that draws one series."""
    simulate = METHODS[op.method].simulate
    dtype = op.dtype

    def returns(rng, theta, mu, scale, drift, lags, steps):  # type: ignore[no-untyped-def]
        _check(theta.copy(), mu.copy(), scale.copy(), drift.copy(), steps)
        path = simulate(drift + np.zeros(steps), theta.copy(), rng)
        return (mu + _with_lags(scale * path[RESIDUAL], lags.copy())).astype(dtype)

    def both(rng, theta, mu, scale, drift, lags, steps):  # type: ignore[no-untyped-def]
        _check(theta.copy(), mu.copy(), scale.copy(), drift.copy(), steps)
        path = simulate(drift + np.zeros(steps), theta.copy(), rng)
        series = mu + _with_lags(scale * path[RESIDUAL], lags.copy())
        return np.stack((series, scale * np.exp(path[LOG_MEASURE]))).astype(dtype)

    return both if op.form.measured else returns


@numba_core_rv_funcify.register(GEDGammaSVRV)
def _funcify(op: GEDGammaSVRV, node: Any) -> tuple[Any, int]:
    return numba_njit(_drawing(op), fastmath=False), int(op_hash()[:15], 16)


@_support_point.register(GEDGammaSVRV)
def _start(op: GEDGammaSVRV, rv: Tensor, rng: Any, size: Any, *inputs: Tensor) -> Tensor:
    theta, mu, scale, *_ = inputs
    alpha, phi, r, xi, a0, b0 = columns(theta, "alpha", "phi", "r", "xi", "a0", "b0")
    level = pt.where(phi < 1, alpha / (1 - phi), pt.log(b0 / a0))
    # A typical size, alternating in sign. A run of zeros would drive the volatility to nothing.
    signs = 1 - 2 * (pt.arange(rv.shape[-1]) % 2)
    typical = scale * pt.exp(pt.clip(level / r, -20, 20))[..., None]
    point = mu + typical * signs
    if op.form.measured:
        point = pt.stack(pt.broadcast_arrays(point, typical * pt.exp(xi)[..., None]), axis=-2)
    return pt.broadcast_to(point, rv.shape).astype(rv.dtype)


def _refuse_mixture() -> None:
    # A mixture gives its components no sign that it is the caller, and would mix step by step.
    frame = inspect.currentframe()
    while frame := frame.f_back if frame else None:
        if frame.f_globals.get("__name__") == "pymc.distributions.mixture":
            raise NotImplementedError(
                "pm.Mixture needs one logp per series, and GEDGammaSV gives one per step. Mix "
                "pm.logp(component, y).sum(-1) with pm.math.logsumexp in a pm.Potential instead."
            )


@_logprob.register(GEDGammaSVRV)
def _logp(op: GEDGammaSVRV, values: Any, rng: Any, size: Any, *inputs: Tensor, **_: Any) -> Tensor:
    _refuse_mixture()
    refuse_minibatch([*values, *inputs])
    return step_logp(op.form, op.engine, values[0], inputs)
