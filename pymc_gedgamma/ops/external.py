"""Calling a kernel from PyTensor's Numba code without linking it in.

Numba copies a callee's LLVM code into each caller, and optimises and compiles it there again. A
model has five callers, one inside the other. So they get only the name of the loaded machine code.

That relies on internals of Numba. Where those are missing, a caller gets the kernel itself.
"""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from pytensor.link.numba.dispatch.basic import numba_njit

from .._source import source_hash
from .._types import Array
from ..kernels.vectors.memory import as_input

FLAT, ROWS = (types.Array(types.float64, ndim, "C") for ndim in (1, 2))
FLAG, COUNT = types.boolean, types.intp
GENERATOR = numba.typeof(np.random.default_rng(0))

Kernel = Callable[..., Any]


@numba_njit
def ready(array: Array) -> Array:
    """Give an array the type that the kernels are compiled for; they must not write to it."""
    return as_input(np.ascontiguousarray(array))


def cache_key(*parts: object) -> str:
    """Return a key for PyTensor's disk cache, which does not look at the source of a kernel."""
    return sha256(f"{parts}{source_hash('kernels', 'ops')}{numba.__version__}".encode()).hexdigest()


@cache
def _publish(kernel: Any, arguments: tuple[types.Type, ...]) -> tuple[str, types.Type]:
    """Load a kernel, and return the name that the linker now knows it by, and its result's type."""
    kernel.compile(arguments)
    loaded = kernel.overloads[arguments]
    # Numba's own name changes with each compilation, and PyTensor's cache would keep the old one.
    name = f"gedgamma_{cache_key(kernel.__module__, kernel.__name__, str(arguments))}"
    address = loaded.library.get_pointer_to_function(loaded.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"Numba has no machine code for {kernel.__name__}.")
    binding.add_symbol(name, address)
    return name, loaded.signature.return_type


def _stand_in(kernel: Kernel, arguments: tuple[types.Type, ...]) -> Kernel:
    @intrinsic
    def call(_: Any, *given: types.Type) -> Any:
        name, result = _publish(kernel, arguments)  # After unpickling, it is only typed.

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            convention = context.call_conv
            prototype = convention.get_function_type(result, arguments)
            function = cgutils.get_or_insert_function(builder.module, prototype, name)
            triples = zip(cgutils.unpack_tuple(builder, values[0]), given, arguments, strict=True)
            inputs = [context.cast(builder, *triple) for triple in triples]
            status, value = convention.call_function(builder, function, result, arguments, inputs)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.StarArgTuple.from_types(given)), generate

    return call


class Linker:
    """Hands out the kernels of one Op, and then the key under which PyTensor may cache it."""

    def __init__(self, *identity: object) -> None:
        self.identity = list(identity)

    def __call__(self, kernel: Kernel, *arguments: types.Type) -> Kernel:
        """Return what Numba code should call for a kernel that takes these types."""
        try:
            _publish(kernel, arguments)  # A caller that comes from the cache is never typed.
        except (AttributeError, LookupError):
            # A cached caller that expects the name must not be loaded where nobody has set it.
            self.identity.append(f"{kernel.__name__} is linked in")
            return kernel
        return _stand_in(kernel, arguments)

    @property
    def key(self) -> str:
        """The key of the Op's code, with the kernels that were handed out."""
        return cache_key(*self.identity)
