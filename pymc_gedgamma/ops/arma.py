"""The ARMA filter of `kernels.arma` as Ops, for the PyMC model that `build_model` returns."""

from collections.abc import Sequence
from hashlib import sha256
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from .. import _compat
from .._types import Array
from ..kernels import arma
from .likelihood import op_hash
from .scans import Tensor

_STEP = 1e-6  # Of the differences that give second derivatives.


def run_filter(x: Array, lags: Array) -> tuple[Array, Array]:
    """Return one series' predictions and their inflation; `x` has NaN at gaps."""
    rows = (x.copy().reshape(1, -1), lags.copy().reshape(1, -1))
    predicted, inflation = arma.predict(rows[0], ~np.isnan(x), rows[1])
    return predicted[0], inflation[0]


def run_adjoint(
    x: Array, lags: Array, by_predicted: Array, by_inflation: Array
) -> tuple[Array, Array]:
    """Return the gradient in `x` and `lags`. Copies have the type that the kernel is cached for."""
    return arma.gradient(x.copy(), lags.copy(), by_predicted.copy(), by_inflation.copy())


def _or_zeros(cotangents: Sequence[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
    filled = []
    for cotangent, tensor in zip(cotangents, like, strict=True):
        unused = isinstance(cotangent.type, DisconnectedType)
        filled.append(pt.zeros_like(tensor) if unused else cotangent)
    return filled


class _ArmaOp(Op):
    __props__ = ()
    run: Any

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        """Run the kernel from the C and Python backends."""
        outputs[0][0], outputs[1][0] = type(self).run(*inputs)


@_compat.with_pullback
class ArmaFilter(_ArmaOp):
    """Map a series less its location, and the `lags`, to its predictions and their inflation."""

    gufunc_signature = "(t),(l)->(t),(t)"
    run = run_filter

    def make_node(self, x: Tensor, lags: Tensor) -> Apply:
        """Create the node."""
        return Apply(self, [x, lags], [x.type(), x.type()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        """Return the gradient as a second Op."""
        return list(ArmaAdjoint()(*inputs, *_or_zeros(cotangents, outputs)))


@_compat.with_pullback
class ArmaAdjoint(_ArmaOp):
    """Map the filter's inputs and the gradient in its outputs to the gradient in those inputs."""

    gufunc_signature = "(t),(l),(t),(t)->(t),(l)"
    run = run_adjoint

    def make_node(self, x: Tensor, lags: Tensor, *cotangents: Tensor) -> Apply:
        """Create the node."""
        return Apply(self, [x, lags, *cotangents], [x.type(), lags.type()])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        """Return second derivatives, as central differences along the cotangents."""
        x, lags, *weights = inputs
        to_x, to_lags = _or_zeros(cotangents, outputs)
        step = _STEP / pt.maximum(abs(to_lags).max(), 1.0)
        sides = []
        for signed in (step, -step):
            moved = (x + signed * to_x, lags + signed * to_lags)
            sides.append([*self(*moved, *weights), *ArmaFilter()(*moved)])
        return [(up - down) / (2 * step) for up, down in zip(*sides, strict=True)]


@register_funcify_and_cache_key(_ArmaOp)
def _funcify(op: _ArmaOp, **_: Any) -> tuple[Any, str]:
    key = sha256(f"{type(op).__name__}{op_hash()}".encode()).hexdigest()
    return numba_njit(type(op).run, fastmath=False), key


@node_rewriter([ArmaFilter, ArmaAdjoint])
def _prepare_jax(fgraph: Any, node: Apply) -> None:
    import_module("..arma_jax", __name__)  # JAX is optional, and slow to import.


optdb.register("gedgamma_arma_jax", in2out(_prepare_jax), "jax", position=-0.02)
