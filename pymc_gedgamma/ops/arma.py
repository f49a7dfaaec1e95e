"""The ARMA filter of `kernels.arma` as Ops, for the PyMC model that `build_model` returns."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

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
from ..kernels.common import plain
from .external import FLAT, Linker, ready
from .scans import Tensor

_STEP = 1e-6  # Of the differences that give second derivatives.


def _or_zeros(cotangents: Sequence[Tensor], like: Sequence[Tensor]) -> list[Tensor]:
    filled = []
    for cotangent, tensor in zip(cotangents, like, strict=True):
        unused = isinstance(cotangent.type, DisconnectedType)
        filled.append(pt.zeros_like(tensor) if unused else cotangent)
    return filled


class _ArmaOp(Op):
    __props__ = ()
    kernel: Any

    @classmethod
    def run(cls, *inputs: Array) -> tuple[Array, Array]:
        """Call the kernel from Python."""
        return cls.kernel(*map(plain, inputs))

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Any) -> None:
        """Run the kernel from the C and Python backends."""
        outputs[0][0], outputs[1][0] = self.run(*inputs)


@_compat.with_pullback
class ArmaFilter(_ArmaOp):
    """Map a series less its location, and the `lags`, to its predictions and their inflation."""

    gufunc_signature = "(t),(l)->(t),(t)"
    kernel = arma.predict_one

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
    kernel = arma.gradient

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
    link = Linker(type(op).__name__)
    kernel = link(type(op).kernel, *[FLAT] * (2 if isinstance(op, ArmaFilter) else 4))

    def run_filter(x: Array, lags: Array) -> Any:
        return kernel(ready(x), ready(lags))

    def run_adjoint(x: Array, lags: Array, by_predicted: Array, by_inflation: Array) -> Any:
        return kernel(ready(x), ready(lags), ready(by_predicted), ready(by_inflation))

    function = run_filter if isinstance(op, ArmaFilter) else run_adjoint
    return numba_njit(function, fastmath=False), link.key


@node_rewriter([ArmaFilter, ArmaAdjoint])
def _prepare_jax(fgraph: Any, node: Apply) -> None:
    import_module("..arma_jax", __name__)  # JAX is optional, and slow to import.


optdb.register("gedgamma_arma_jax", in2out(_prepare_jax), "jax", position=-0.02)
