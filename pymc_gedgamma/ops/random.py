"""The random variable, whose draws follow the same distribution as its log density.

All that PyMC dispatches on is registered here, since unpickling a model imports this module alone.
"""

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
from ..kernels import drawing
from ..kernels.common import plain
from ..kernels.methods import METHODS
from .external import COUNT, FLAG, FLAT, GENERATOR, ROWS, Kernel, Linker, ready
from .log_density import filter_inputs, step_logp
from .mixtures import mix_whole_series
from .observed import refuse_minibatch
from .scans import Form, Tensor, columns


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
        draw = _drawing(self, lambda kernel, *_: kernel, plain)
        shape = np.broadcast_shapes(*(x.shape[:-1] for x in inputs)) if size is None else size
        out = np.empty((*shape, *[2] * self.form.measured, steps))
        for index in np.ndindex(*shape):
            one_series = [np.broadcast_to(x, (*shape, x.shape[-1]))[index] for x in inputs]
            out[index] = draw(rng, *one_series, steps)
        return out


class RealizedGEDGammaSVRV(GEDGammaSVRV):
    """Draw returns with their realised measure."""

    name = "RealizedGEDGammaSV"
    signature = "(p),(m),(s),(d),(l),()->(c,t)"
    _print_name = ("RealizedGEDGammaSV", "\\operatorname{RealizedGEDGammaSV}")


def _drawing(op: GEDGammaSVRV, link: Callable[..., Kernel], typed: Kernel) -> Callable[..., Array]:
    """Return a function that draws one series.

    Numba can compile it. `link` hands out the kernels, and `typed` gives arrays their type.
    """
    prepared = link(drawing.prepared, FLAT, FLAT, FLAT, FLAT, COUNT, FLAG)
    simulate = link(METHODS[op.method].simulate, FLAT, FLAT, GENERATOR)
    observations = link(drawing.observations, ROWS, FLAT, FLAT, FLAT)
    rows = slice(None) if op.form.measured else 0
    follows_drift = op.form.follows_drift
    dtype = op.dtype

    def draw(rng, theta, mu, scale, drift, lags, steps):  # type: ignore[no-untyped-def]
        location, units = typed(mu), typed(scale)
        path_drift, parameters = prepared(
            typed(theta), location, units, typed(drift), steps, follows_drift
        )
        path = simulate(path_drift, parameters, rng)
        return observations(path, location, units, typed(lags))[rows].astype(dtype)

    return draw


@numba_core_rv_funcify.register(GEDGammaSVRV)
def _funcify(op: GEDGammaSVRV, node: Any) -> tuple[Any, int]:
    link = Linker(op.name)
    return numba_njit(_drawing(op, link, ready), fastmath=False), int(link.key[:15], 16)


@_support_point.register(GEDGammaSVRV)
def _start(op: GEDGammaSVRV, rv: Tensor, rng: Any, size: Any, *inputs: Tensor) -> Tensor:
    theta, mu, scale, drift, *_ = inputs
    theta, _ = filter_inputs(op.form, theta, drift)
    alpha, phi, r, xi, a0, b0 = columns(theta, "alpha", "phi", "r", "xi", "a0", "b0")
    level = pt.where(phi < 1, alpha / (1 - phi), pt.log(b0 / a0))
    # A typical size, alternating in sign. A run of zeros would drive the volatility to nothing.
    signs = 1 - 2 * (pt.arange(rv.shape[-1]) % 2)
    typical = scale * pt.exp(pt.clip(level / r, -20, 20))[..., None]
    point = mu + typical * signs
    if op.form.measured:
        point = pt.stack(pt.broadcast_arrays(point, typical * pt.exp(xi)[..., None]), axis=-2)
    return pt.broadcast_to(point, rv.shape).astype(rv.dtype)


@_logprob.register(GEDGammaSVRV)
def _logp(op: GEDGammaSVRV, values: Any, rng: Any, size: Any, *inputs: Tensor, **_: Any) -> Tensor:
    refuse_minibatch([*values, *inputs])
    return step_logp(op.form, op.engine, values[0], inputs)


mix_whole_series(GEDGammaSVRV)
