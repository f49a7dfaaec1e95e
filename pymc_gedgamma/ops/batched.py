"""Evaluating a graph at many points with NumPy, with no rewriting and no compilation.

Building a PyTensor function takes longer than `sample` needs for everything else. So the nodes
are run in order, and a value that depends on the points has them on an extra leading axis. The
elementwise Ops that make up most of a log density take that axis as it is; any other goes through
PyTensor's own batching rule.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.basic import MakeVector, Nonzero
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum

from .._types import Array
from .scans import Tensor

Step = Callable[..., Sequence[Any]]  # From a node's inputs to its outputs.

# Scalar Ops for which PyTensor names no NumPy function, and would loop in Python.
_UNLISTED: dict[str, Callable[..., Any]] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Clip": np.clip,
}

_CALL = 5000  # The cost of one call from Python, in operations on an element of an array,
_SCALAR_CALL = 500  # and that of one for a single element.
# What PyTensor raises for an Op that it cannot batch, or cannot run in Python.
_OP_FAILURES = (NotImplementedError, MethodNotDefined, TypeError, LookupError, AssertionError)


class CannotBatch(ValueError):
    """One of a model's Ops cannot be run for many points at once."""


class WorkMeter:
    """A count of the work that a graph has done, in operations on an element of an array.

    It follows from the Ops and their shapes alone, and so is the same on every machine.
    """

    def __init__(self) -> None:
        self.work = 0

    def add(self, node: Any, result: Any) -> None:
        """Count one run of a node, whose first output is `result`."""
        op = node.op
        shape = getattr(result, "shape", ())
        self.work += _CALL + math.prod(shape)
        if isinstance(op, Elemwise) and _numpy_function(op.scalar_op) is None:
            self.work += _SCALAR_CALL * math.prod(shape)
        elif isinstance(op, Blockwise) and op.gufunc_spec is None:  # It loops in Python.
            self.work += _CALL * math.prod(shape[: op.batch_ndim(node)])


@contextmanager
def _pytensors_own(node: Any) -> Iterator[None]:
    """Tell a failure of PyTensor's code for one Op from a fault of ours."""
    try:
        yield
    except CannotBatch:
        raise
    except (*_OP_FAILURES, ValueError) as error:
        raise CannotBatch(f"{node.op} raised {error!r}") from error


def _numpy_function(scalar: Any) -> Callable[..., Any] | None:
    name = (getattr(scalar, "nfunc_spec", None) or [""])[0]
    library = scipy.special if name.startswith("scipy") else np
    return _UNLISTED.get(type(scalar).__name__) or getattr(library, name.split(".")[-1], None)


def _elementwise(node: Any) -> Step:
    scalar = node.op.scalar_op
    count = len(node.inputs)
    _, arity, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    function = _numpy_function(scalar) or np.frompyfunc(scalar.impl, count, len(node.outputs))
    types = [x.dtype for x in node.outputs]
    # NumPy's reciprocal of an integer is an integer, and its logarithm may be in half precision.
    widen = "float" in types[0] and not any("float" in x.dtype for x in node.inputs)

    def step(*values: Any) -> list[Array]:
        values = tuple(np.asarray(x, types[0]) for x in values) if widen else values
        result = reduce(function, values) if arity == 2 else function(*values)
        return [np.asarray(*x) for x in zip(result if types[1:] else [result], types, strict=True)]

    return step


def _direct(node: Any, lead: int) -> Step | None:
    """Return a step for an Op that needs no batching rule; `lead` counts the points' axis."""
    op = node.op
    out = node.outputs[0]
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, ViewOp):  # As a Deterministic is.
        return lambda x: [x]
    if isinstance(op, DimShuffle):
        order = [*range(lead), *(i + lead for i in (*op.shuffle, *op.drop))]
        index: list[Any] = [slice(None)] * lead
        for axis in op.new_order:
            index.append(np.newaxis if axis == "x" else slice(None))
        index += [0] * len(op.drop)
        return lambda x: [np.transpose(x, order)[(*index, ...)]]
    if isinstance(op, Sum | All):
        core_axes = range(node.inputs[0].ndim) if op.axis is None else op.axis
        axes = tuple(axis + lead for axis in core_axes)
        reduction = np.sum if isinstance(op, Sum) else np.all
        return lambda x: [np.asarray(reduction(x, axes), out.dtype)]
    if isinstance(op, MakeVector) and node.inputs:
        return lambda *values: [np.stack(np.broadcast_arrays(*values), -1).astype(out.dtype)]
    if isinstance(op, CheckParameterValue):  # As in a compiled model, a failure is minus infinity.
        widened = (..., *[None] * out.ndim)
        return lambda x, *tests: [
            np.where(np.asarray(reduce(np.logical_and, tests))[widened], x, -np.inf)
        ]
    return None


def _performed(node: Any) -> Step:
    """Return the node's own Python implementation."""
    storage: dict[Any, list[Any]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    with _pytensors_own(node):
        thunk = node.op.make_thunk(node, storage, {x: [True] for x in storage}, [], impl="py")

    def step(*values: Any) -> list[Any]:
        # Outputs are emptied, since an Op may write into its last result.
        for variable, value in (
            *zip(node.inputs, values, strict=True),
            *((x, None) for x in node.outputs),
        ):
            storage[variable][0] = value
        with _pytensors_own(node):
            thunk()
        return [storage[x][0] for x in node.outputs]

    return step


def _has_varying_shape(node: Any, batched: set[Tensor]) -> bool:
    """Tell whether a node selects by a mask that differs between the points."""
    masked = any(x in batched and x.dtype == "bool" for x in node.inputs[1:])
    return isinstance(node.op, Nonzero) or (masked and "Subtensor" in type(node.op).__name__)


def _by_rule(node: Any, batched: set[Tensor], meter: WorkMeter) -> tuple[Step, list[Tensor]]:
    """Return a step by PyTensor's batching rule, and the outputs that gain the points' axis."""
    if _has_varying_shape(node, batched):
        raise CannotBatch(f"{node.op} gives each point another shape")
    # Constants stay in view, since a rule may need to read them.
    core = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    pairs = zip(node.inputs, core, strict=True)
    wide = {
        y: pt.tensor(dtype=y.dtype, shape=(None, *y.type.shape)) for x, y in pairs if x in batched
    }
    with _pytensors_own(node):
        outputs = vectorize_graph(node.clone_with_new_inputs(core).outputs, wide)
    grown = [x for x, y in zip(node.outputs, outputs, strict=True) if y.ndim > x.ndim]
    return _program([wide.get(x, x) for x in core], outputs, set(), meter), grown


def _program(
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    batched: set[Tensor],
    meter: WorkMeter,
    own_ops: bool = False,
) -> Step:
    """Return a function that runs the graph; `batched` gains every variable that has the axis.

    With `own_ops`, every Op runs by PyTensor's own implementation.
    """
    known: dict[Tensor, Any] = {}
    steps = []

    def note(variables: Sequence[Tensor]) -> None:
        for x in variables:
            if isinstance(x, Constant | SharedVariable):
                known[x] = x.data if isinstance(x, Constant) else x.get_value(borrow=True)

    note(outputs)
    for node in toposort(outputs, blockers=inputs):
        note(node.inputs)
        lead = int(not batched.isdisjoint(node.inputs))
        by_pytensor = own_ops and not isinstance(node.op, CheckParameterValue)
        step = None if by_pytensor else _direct(node, lead)
        grown = node.outputs if lead else []
        if step is None:
            step, grown = _by_rule(node, batched, meter) if lead else (_performed(node), [])
        batched.update(grown)
        if all(x in known for x in node.inputs):
            known.update(zip(node.outputs, step(*(known[x] for x in node.inputs)), strict=True))
        else:
            steps.append((step, node))

    def run(*arrays: Any) -> list[Any]:
        values = known | dict(zip(inputs, arrays, strict=True))
        for step, node in steps:
            values.update(zip(node.outputs, step(*[values[x] for x in node.inputs]), strict=True))
            meter.add(node, values[node.outputs[0]])
        return [values[x] for x in outputs]

    return run


def pointwise_function(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], meter: WorkMeter | None = None
) -> Callable[..., list[Array]]:
    """Do as `batched_function` one point at a time, as PyTensor itself would."""
    inputs, outputs = plain_tensors(inputs, outputs)
    with np.errstate(all="ignore"):
        run = _program(inputs, outputs, set(), meter or WorkMeter(), own_ops=True)

    @np.errstate(all="ignore")
    def evaluate(*arrays: Array) -> list[Array]:
        typed = [np.asarray(x, y.dtype) for x, y in zip(arrays, inputs, strict=True)]
        results = [run(*map(np.asarray, point)) for point in zip(*typed, strict=True)]
        return [np.array(values) for values in zip(*results, strict=True)]

    return evaluate


def plain_tensors(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Rewrite a graph with the labelled tensors of `pymc.dims` into one without them."""
    if not any(hasattr(x.type, "dims") for x in ancestors(outputs, blockers=inputs)):
        return list(inputs), list(outputs)
    from pytensor.xtensor import as_xtensor

    plain = [x.values.type() if hasattr(x.type, "dims") else x for x in inputs]
    labelled = {
        x: as_xtensor(y, x.type.dims) for x, y in zip(inputs, plain, strict=True) if x is not y
    }
    results = [x.values if hasattr(x.type, "dims") else x for x in outputs]
    results = graph_replace(results, labelled, strict=False) if labelled else results
    return plain, rewrite_graph(results, include=("lower_xtensor",))


def batched_function(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], meter: WorkMeter | None = None
) -> Callable[..., list[Array]]:
    """Return a function of inputs with a leading axis; a constant output gets length 1."""
    inputs, outputs = plain_tensors(inputs, outputs)
    batched = set(inputs)
    try:
        with np.errstate(all="ignore"):
            run = _program(inputs, outputs, batched, meter or WorkMeter())
    except CannotBatch:
        return pointwise_function(inputs, outputs, meter)

    @np.errstate(all="ignore")
    def evaluate(*arrays: Array) -> list[Array]:
        results = run(*(np.asarray(x, y.dtype) for x, y in zip(arrays, inputs, strict=True)))
        return [
            x if y in batched else np.asarray(x)[None]
            for x, y in zip(results, outputs, strict=True)
        ]

    return evaluate
