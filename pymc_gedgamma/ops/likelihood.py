"""The named Ops: a likelihood defined by its scan and run by its kernel, and its derivatives.

The scan is built only when something needs it, which is JAX or engine="scan". Building
and rewriting it for every model would cost seconds that the kernel has no use for.
"""

from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node, graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from .. import _compat
from ..kernels.common import plain
from ..kernels.curvature import along_direction, step_sizes
from ..kernels.methods import EXACT, GAMMA, METHODS, Gradient, LogDensities
from .external import FLAG, FLAT, ROWS, Linker, ready
from .normal_scan import normal_scan
from .scans import Form, Tensor, exact_scan, gamma_scan


def scan(form: Form, e: Tensor, drift: Tensor, theta: Tensor) -> Tensor:
    """Return the one-step log densities of any method."""
    if form.method == EXACT.name:
        return exact_scan(e, drift, theta, form.points)
    return (gamma_scan if form.method == GAMMA.name else normal_scan)(form, e, drift, theta)


def _doubles(values: Tensor) -> Tensor:
    return pt.as_tensor_variable(values).astype("float64")


def _pull_back(function: Any, inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Tensor]:
    # Stand-ins keep the gradient from running on into whatever made the inputs.
    stand_ins = {tensor.type(): tensor for tensor in (*inputs, *weights)}
    arguments = list(stand_ins)[: len(inputs)]
    cotangents = list(stand_ins)[len(inputs) :]
    known = dict(zip(function(*arguments), cotangents, strict=True))
    gradients = pytensor.grad(None, arguments, known_grads=known)
    return list(graph_replace(gradients, stand_ins, strict=False))


class _FilterOp(Op):
    __props__ = ("form", "panel")

    def __init__(self, form: Form, panel: bool = False) -> None:
        self.form = form
        self.method = form.method
        self.panel = panel  # A filter and its adjoint must agree on it, since the tapes differ.

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = {"panel": False} | state  # Models that 0.4.0 pickled lack it.

    @property
    def kernels(self) -> tuple[LogDensities, Gradient]:
        """The kernels of the filter and of its adjoint."""
        method = METHODS[self.method]
        return method.for_panels if self.panel else (method.log_densities, method.gradient)

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.method}}}"


@_compat.with_pullback
class SVFilter(_FilterOp):
    """Map residuals, drift and parameters, a row per series, to log densities and a tape."""

    def make_node(self, *inputs: Tensor) -> Apply:
        """Create the node."""
        e, drift, theta = map(_doubles, inputs)
        return Apply(self, [e, drift, theta], [e.type(), pt.dvector()])

    def define(self, e: Tensor, drift: Tensor, theta: Tensor) -> list[Tensor]:
        """Return the outputs as a scan, which needs no tape."""
        return [scan(self.form, e, drift, theta), pt.zeros(0, dtype="float64")]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        """Run the kernel from the C and Python backends."""
        e, drift, theta = map(plain, inputs)
        log_densities, _ = self.kernels
        outputs[0][0], outputs[1][0] = log_densities(e, drift, theta, True)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the densities' shape without running the filter."""
        return [arguments[-1][0], None]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        """Return the gradient as a second named Op."""
        return list(SVAdjoint(self.form, self.panel)(*inputs, outputs[1], cotangents[0]))


@_compat.with_pullback
class SVAdjoint(_FilterOp):
    """Map the filter's inputs, its tape and a weight per density to the inputs' gradients."""

    def make_node(self, *inputs: Tensor) -> Apply:
        """Create the node."""
        tensors = [_doubles(value) for value in inputs]
        return Apply(self, tensors, [tensor.type() for tensor in tensors[:3]])

    def define(self, *inputs: Tensor) -> list[Tensor]:
        """Return the outputs as the gradient of the scan."""
        return _pull_back(lambda *x: [scan(self.form, *x)], inputs[:3], inputs[4:])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        """Run the kernel from the C and Python backends."""
        _, gradient_of = self.kernels
        gradients = gradient_of(*map(plain, inputs))
        for output, gradient in zip(outputs, gradients, strict=True):
            output[0] = gradient

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the gradients' shapes without running the adjoint."""
        return list(arguments[-1][:3])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Declare the tape a by-product: all that it holds follows from the other inputs."""
        return [[index != 3] * 3 for index in range(5)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        """Return second derivatives as a third named Op."""
        directions = [
            pt.zeros_like(out) if isinstance(g.type, DisconnectedType) else g
            for out, g in zip(inputs, cotangents, strict=False)
        ]
        *first, last = SVCurvature(self.form, self.panel)(*inputs[:3], inputs[4], *directions)
        return [*first, DisconnectedType()(), last]


class SVCurvature(_FilterOp):
    """Map the filter's inputs, the weights and a direction to the adjoint's own gradient."""

    gufunc_signature = "(b,n),(b,t),(b,p),(b,n),(b,n),(b,t),(b,p)->(b,n),(b,t),(b,p),(b,n)"

    def make_node(self, *inputs: Tensor) -> Apply:
        """Create the node."""
        tensors = [_doubles(value) for value in inputs]
        return Apply(self, tensors, [tensor.type() for tensor in tensors[:4]])

    def define(self, *inputs: Tensor) -> list[Tensor]:
        """Return the outputs as the second derivative of the scan."""

        def adjoint(*x: Tensor) -> list[Tensor]:
            return SVAdjoint(self.form).define(*x[:3], None, x[3])

        return _pull_back(adjoint, inputs[:4], inputs[4:])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        """Run the kernel from the C and Python backends."""
        slopes = along_direction(*self.kernels)(*inputs)
        for output, slope in zip(outputs, slopes, strict=True):
            output[0] = slope

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the outputs' shapes without running the kernel."""
        return list(arguments[-1][:4])


def _as_rows(*tensors: Tensor) -> list[Tensor]:
    """Give residuals, drift, parameters and weights one common leading axis."""
    if all(tensor.ndim == 1 for tensor in tensors):
        return list(tensors)
    firsts = [tensor[..., 0, None] for tensor in tensors]
    return [pt.broadcast_arrays(tensor, *firsts)[0] for tensor in tensors]


def _flatten(tensor: Tensor) -> Tensor:
    return tensor[None] if tensor.ndim == 1 else tensor.reshape((-1, tensor.shape[-1]))


def _unflatten(rows: Tensor, like: Tensor) -> Tensor:
    return rows[0] if like.ndim == 1 else rows.reshape(tuple(like.shape))


@_vectorize_node.register(SVFilter)
@_vectorize_node.register(SVAdjoint)
def _vectorize(op: _FilterOp, node: Apply, *inputs: Tensor) -> list[Tensor]:
    # The generic rule would need tapes of one length.
    full = _as_rows(*inputs[:3], *inputs[4:])
    rows = [_flatten(tensor) for tensor in full]
    logp, tape = SVFilter(op.form, op.panel)(*rows[:3])
    if isinstance(op, SVFilter):
        return [_unflatten(logp, full[0]), tape]
    return [_unflatten(*pair) for pair in zip(op(*rows[:3], tape, rows[3]), full, strict=False)]


@register_funcify_and_cache_key(_FilterOp)
def _funcify(op: _FilterOp, **_: Any) -> tuple[Any, str]:
    link = Linker(str(op), op.panel)
    forward, backward = op.kernels
    log_densities = link(forward, ROWS, ROWS, ROWS, FLAG)
    if isinstance(op, SVFilter):  # A model that needs no gradient does not compile one.

        def run_filter(e: Any, drift: Any, theta: Any) -> Any:
            return log_densities(ready(e), ready(drift), ready(theta), True)

        return numba_njit(run_filter, fastmath=False), link.key
    gradient = link(backward, ROWS, ROWS, ROWS, FLAT, ROWS)

    def run_adjoint(e: Any, drift: Any, theta: Any, tape: Any, weight: Any) -> Any:
        return gradient(ready(e), ready(drift), ready(theta), ready(tape), ready(weight))

    if isinstance(op, SVAdjoint):
        return numba_njit(run_adjoint, fastmath=False), link.key
    slopes = along_direction(log_densities, gradient, link(step_sizes, *[ROWS] * 5))
    return numba_njit(slopes, fastmath=False), link.key


@node_rewriter([SVFilter, SVAdjoint, SVCurvature])
def _inline_scan(fgraph: Any, node: Apply) -> list[Tensor]:
    return node.op.define(*node.inputs)


optdb.register("gedgamma_inline_scan", in2out(_inline_scan), "jax", position=-0.02)


def log_densities(e: Tensor, drift: Tensor, theta: Tensor, form: Form, engine: str) -> Tensor:
    """Return the one-step log densities of residuals with time on the last axis."""
    full = _as_rows(*map(_doubles, (e, drift, theta)))
    if engine == "scan":
        return scan(form, *full)
    panel = full[0].ndim > 1  # A single series need not wait for those kernels to compile.
    return _unflatten(SVFilter(form, panel)(*map(_flatten, full))[0], full[0])
