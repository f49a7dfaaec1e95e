"""The ARMA Ops under JAX, which calls back into their kernels."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from .arma import ArmaAdjoint, ArmaFilter


def _call(kernel: Callable[..., Any], like: tuple[jax.Array, ...], *inputs: jax.Array) -> Any:
    def on_host(*arrays: jax.Array) -> Any:
        return kernel(*map(np.asarray, arrays))

    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like)
    return jax.pure_callback(on_host, shapes, *inputs, vmap_method="sequential")


@jax.custom_vjp
def _filter(x: jax.Array, lags: jax.Array) -> Any:
    return _call(ArmaFilter.run, (x, x), x, lags)


def _adjoint(x: jax.Array, lags: jax.Array, *cotangents: jax.Array) -> Any:
    return _call(ArmaAdjoint.run, (x, lags), x, lags, *cotangents)


_filter.defvjp(
    lambda *inputs: (_filter(*inputs), inputs),
    lambda inputs, cotangents: _adjoint(*inputs, *cotangents),
)
jax_funcify.register(ArmaFilter)(lambda op, **_: _filter)
jax_funcify.register(ArmaAdjoint)(lambda op, **_: _adjoint)
