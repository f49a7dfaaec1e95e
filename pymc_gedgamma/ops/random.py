"""The random variable, whose draws follow the same law as its log density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from ..kernels.common import A0, Array, in_domain, kernel, plain
from ..kernels.methods import STATES
from ..parameters import domain
from .likelihood import op_hash

_OUTSIDE = f"GEDGammaSV draws need {domain()}; narrow the priors."


@kernel
def _check(theta: Array, mu: Array, scale: Array, drift: Array, steps: int) -> None:
    if not (in_domain(theta) and scale.min() > 0):
        raise ValueError(_OUTSIDE)
    if 0 < theta[A0] < 0.1:
        raise ValueError("A start with a0 < 0.1 is too diffuse to draw from; leave out a0 and b0.")
    for length in (len(mu), len(scale), len(drift)):
        if length != 1 and length != steps:
            raise ValueError("The last axis of mu, scale and drift must have length 1 or steps.")


class GEDGammaSVRV(RandomVariable):
    """Draw series; the inputs are the parameter vector, then `PATHS`, then the length."""

    __props__ = (*RandomVariable.__props__, "method", "engine", "points")
    name = "GEDGammaSV"
    signature = "(p),(m),(s),(d),()->(t)"
    dtype = "floatX"
    _print_name = ("GEDGammaSV", "\\operatorname{GEDGammaSV}")

    def __init__(self, *args: Any, method: str, engine: str, points: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.method, self.engine, self.points = method, engine, points

    def _supp_shape_from_params(self, dist_params: Sequence[Any], param_shapes: Any = None) -> Any:
        steps = dist_params[-1]
        return (pt.squeeze(steps, axis=tuple(range(steps.ndim))),)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Draw on the C and Python backends."""
        *inputs, steps, size = arguments
        steps = np.asarray(steps).item()
        shape = np.broadcast_shapes(*(x.shape[:-1] for x in inputs)) if size is None else size
        out = np.empty((*shape, steps))
        for index in np.ndindex(*shape):
            own = [plain(np.broadcast_to(x, (*shape, x.shape[-1]))[index]) for x in inputs]
            _check(own[0], own[1], own[2], own[3], steps)
            e, _ = STATES[self.method].simulate(own[3] + np.zeros(steps), own[0], rng)
            out[index] = own[1] + own[2] * e
        return out


@numba_core_rv_funcify.register(GEDGammaSVRV)
def _funcify(op: GEDGammaSVRV, node: Any) -> tuple[Any, int]:
    simulate, dtype = STATES[op.method].simulate, op.dtype

    def draw(rng, theta, mu, scale, drift, steps):  # type: ignore[no-untyped-def]
        theta = theta.copy()
        _check(theta, mu.copy(), scale.copy(), drift.copy(), steps)
        return (mu + scale * simulate(drift + np.zeros(steps), theta, rng)[0]).astype(dtype)

    return numba_njit(draw, fastmath=False), int(op_hash()[:15], 16)
