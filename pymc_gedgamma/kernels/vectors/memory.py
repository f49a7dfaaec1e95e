"""Arrays for long series, where touching fresh memory would cost more than filtering.

The allocator returns large arrays to the system, so each call faults their pages in again. NumPy
asks Linux for huge pages to make that cheap. Numba does not, so the kernels ask for themselves.
"""

import sys
from typing import Any

import numpy as np
from numba.core import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

from ..._types import Array
from ..common import allocator, helper

_LARGE, _PAGE, _MADV_HUGEPAGE = 1 << 22, 1 << 16, 14  # Any page size divides `_PAGE`.

if sys.platform == "linux":
    _advise: Any = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))
else:
    _advise = helper(lambda address, length, advice: 0)


@allocator
def empty(shape: tuple[int, ...]) -> Array:
    """Do as ``np.empty``."""
    array = np.empty(shape)
    if array.nbytes >= _LARGE:
        skip = -np.intp(array.ctypes.data) % _PAGE
        # It is only advice: a refusal changes nothing but the speed.
        _advise(np.intp(array.ctypes.data) + skip, array.nbytes - skip, _MADV_HUGEPAGE)
    return array


@allocator
def zeros(shape: tuple[int, ...]) -> Array:
    """Do as ``np.zeros``."""
    array = empty(shape)
    array.fill(0.0)
    return array


@intrinsic
def as_input(_: Any, array: Any) -> Any:
    """Give a contiguous array the type that the kernels are cached for, without copying it.

    That type is writable, so pass the result only to a kernel that leaves its inputs alone.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, arguments[0])

    return (array.copy(readonly=False)(array), generate) if array.layout == "C" else None
