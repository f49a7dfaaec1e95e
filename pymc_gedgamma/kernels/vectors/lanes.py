"""A vector of eight floats as a Numba value, with arithmetic, ``exp`` and ``log``.

LLVM does not vectorise calls to the C maths library, and handles the grid filter's short loops
badly. It does lower this type to whatever vector instructions the processor has. Operators
and functions take vectors and scalars alike, so that one formula serves a single draw and eight
side by side. Loads and stores do not check bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

from ..common import OPTIONS, allocator, helper

WIDTH = 8
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="gedgamma_lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INDICES([0] * WIDTH))


def _lower(result: Any, argument_types: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return result(*argument_types), generate


def _lower_either(argument_types: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Do as `_lower`, but stay scalar if every argument is."""
    if _LANES in argument_types:
        return _lower(_LANES, argument_types, emit)
    scalars = [types.float64] * len(argument_types)
    return types.float64(*scalars), lambda _, builder, __, arguments: emit(builder, *arguments)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(cgutils.gep(builder, data, arguments[1]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read ``array[index:index + WIDTH]`` from a contiguous vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write ``array[index:index + WIDTH]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _widen(context, builder, arguments[2], value)
        builder.store(vector, _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array[index]`` into the cache. An index out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        flag = ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        for_reading, nearest_cache, is_data = flag(0), flag(3), flag(1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        builder.call(function, [pointer, for_reading, nearest_cache, is_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat a scalar in every lane."""
    return _lower(_LANES, (value,), lambda _, vector: vector)


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Return a scalar as it is, or in every lane if `model` is a vector."""
    return _lower_either((model, value), lambda _, __, same: same)


@intrinsic
def count_from(_: Any, start: Any) -> Any:
    """Return ``start, start + 1, ...``."""
    steps = _FLOATS([float(lane) for lane in range(WIDTH)])
    return _lower(_LANES, (start,), lambda builder, vector: builder.fadd(vector, steps))


@intrinsic
def pick(_: Any, vector: Any, lane: Any) -> Any:
    """Return one lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(vector, types.intp), generate


def _from_llvm(name: str) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        suffix = f"v{WIDTH}f64" if value.type == _FLOATS else "f64"
        prototype = ir.FunctionType(value.type, [value.type])
        function = cgutils.get_or_insert_function(
            builder.module, prototype, f"llvm.{name}.{suffix}"
        )
        return builder.call(function, [value])

    return intrinsic(lambda _, value: _lower_either((value,), emit))


floor, rint, sqrt, absolute = map(_from_llvm, ("floor", "rint", "sqrt", "fabs"))


@intrinsic
def load_record(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Read consecutive vectors into a named tuple of the class of `like`."""
    record = types.containers.NamedUniTuple(_LANES, like.count, like.instance_class)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments)
        fields = [builder.load(cgutils.gep(builder, first, i), align=8) for i in range(like.count)]
        return context.make_tuple(builder, record, fields)

    return record(array, types.intp, like), generate


@intrinsic
def store_record(_: Any, array: Any, index: Any, record: Any) -> Any:
    """Write the fields of a tuple as consecutive vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments)
        for i, field_type in enumerate(record):
            vector = _widen(context, builder, builder.extract_value(arguments[2], i), field_type)
            builder.store(vector, cgutils.gep(builder, first, i), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, record), generate


@intrinsic
def width_of(_: Any, like: Any) -> Any:
    """Return how many floats a value holds: 1, or `WIDTH` for a vector."""
    width = WIDTH if like == _LANES else 1
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, width)


def _element(context: Any, builder: Any, signature: Any, arguments: Any, like: Any) -> Any:
    """Return the address of a float or a vector, by its place among values of its own type."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.bitcast(data, context.get_value_type(like).as_pointer())
    return builder.gep(first, [arguments[1]])


@intrinsic
def read(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Read a float or a vector, as `like` is; `index` counts values of that type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_element(context, builder, signature, arguments, like), align=8)

    return like(array, types.intp, like), generate


@intrinsic
def write(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write what `read` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], _element(context, builder, signature, arguments, value), align=8
        )
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


@intrinsic
def read_record(_: Any, array: Any, index: Any, form: Any, like: Any) -> Any:
    """Do as `read` for consecutive values, and return a named tuple of the class of `form`."""
    record = types.containers.NamedUniTuple(like, form.count, form.instance_class)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _element(context, builder, signature, arguments, like)
        fields = [builder.load(cgutils.gep(builder, first, i), align=8) for i in range(form.count)]
        return context.make_tuple(builder, record, fields)

    return record(array, types.intp, form, like), generate


@intrinsic
def write_record(_: Any, array: Any, index: Any, record: Any) -> Any:
    """Write what `read_record` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _element(context, builder, signature, arguments, record.dtype)
        for i in range(record.count):
            field = builder.extract_value(arguments[2], i)
            builder.store(field, cgutils.gep(builder, first, i), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, record), generate


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Swap lanes and vectors, by three rounds that each exchange blocks of a given length."""
    for block in (1, 2, 4):
        first = [lane + (WIDTH - block) * bool(lane & block) for lane in range(WIDTH)]
        second = [lane + block for lane in first]
        for i in (i for i in range(WIDTH) if not i & block):
            pair = vectors[i], vectors[i + block]
            vectors[i] = builder.shuffle_vector(*pair, _INDICES(first))
            vectors[i + block] = builder.shuffle_vector(*pair, _INDICES(second))
    return vectors


_SQUARE = types.containers.UniTuple(_LANES, WIDTH)


@intrinsic
def transpose(_: Any, square: Any) -> Any:
    """Swap the lanes and the vectors of a tuple of `WIDTH` vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [builder.extract_value(arguments[0], i) for i in range(WIDTH)]
        return context.make_tuple(builder, _SQUARE, _transposed(builder, vectors))

    return _SQUARE(square), generate


@intrinsic
def table_row(_: Any, table: Any, number: Any, origin: Any) -> Any:
    """Return as a tuple one row of a table with `WIDTH` columns; for a vector, each lane's row.

    `number` is a whole float, counted from the row `origin`. That offset costs the caller no wait.
    """
    result = _SQUARE if number == _LANES else types.containers.UniTuple(types.float64, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        rows = builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [arguments[2]])
        if number == _LANES:
            numbers = builder.fptosi(arguments[1], _INDICES)
            places = [builder.extract_element(numbers, ir.IntType(32)(i)) for i in range(WIDTH)]
            loaded = [builder.load(builder.gep(rows, [place]), align=8) for place in places]
            return context.make_tuple(builder, result, _transposed(builder, loaded))
        row = builder.gep(rows, [builder.fptosi(arguments[1], ir.IntType(64))])
        first = builder.bitcast(row, data.type)
        cells = [builder.load(cgutils.gep(builder, first, i)) for i in range(WIDTH)]
        return context.make_tuple(builder, result, cells)

    return result(table, number, types.intp), generate


def _select(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Choose ``then`` in the lanes where ``left < right``."""
    return _lower_either((left, right, then, otherwise), _select)


def _test_lanes(left: Any, right: Any, comparison: str, mask: int) -> Any:
    """Lower a comparison of the bits of ``left < right`` with a mask; a scalar has one bit."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        less = builder.fcmp_ordered("<", a, b)
        if not isinstance(less.type, ir.VectorType):
            return less
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned(comparison, builder.bitcast(less, bits), bits(mask))

    signature, generate = _lower_either((left, right), emit)
    return types.boolean(*signature.args), generate


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    """Tell whether ``left < right`` in any lane."""
    return _test_lanes(left, right, "!=", 0)


@intrinsic
def all_less(_: Any, left: Any, right: Any) -> Any:
    """Tell whether ``left < right`` in every lane."""
    return _test_lanes(left, right, "==", 2**WIDTH - 1)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        for half in (4, 2, 1):
            order = _INDICES([(lane + half) % WIDTH for lane in range(WIDTH)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add up the lanes."""
    return _lower(types.float64, (vector,), _fold(lambda builder, a, b: builder.fadd(a, b)))


@intrinsic
def gathered(_: Any, like: Any, vector: Any) -> Any:
    """Add up the lanes if `like` is a float, and otherwise return them as they are."""
    add_up = _fold(lambda builder, a, b: builder.fadd(a, b))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[1] if like == _LANES else add_up(builder, arguments[1])

    return like(like, vector), generate


@intrinsic
def leading(_: Any, like: Any, vector: Any) -> Any:
    """Return the first lane if `like` is a float, and otherwise the whole vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = arguments[1]
        return whole if like == _LANES else builder.extract_element(whole, ir.IntType(32)(0))

    return like(like, vector), generate


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """Return the largest lane."""
    return _lower(
        types.float64, (vector,), _fold(lambda builder, a, b: _select(builder, a, b, b, a))
    )


@intrinsic
def _low_bits_as_exponent(_: Any, vector: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        bits = builder.shl(builder.bitcast(value, _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(bits, _FLOATS)

    return _lower(_LANES, (vector,), emit)


@intrinsic
def exponent(_: Any, vector: Any) -> Any:
    """Return ``floor(log2(vector))`` of positive lanes."""

    def emit(builder: Any, value: Any) -> Any:
        field = builder.lshr(builder.bitcast(value, _INTEGERS), _INTEGERS([52] * WIDTH))
        # Or-ing into the mantissa of 2**52 converts without an integer-to-float instruction.
        offset = builder.or_(field, _INTEGERS([0x4330000000000000] * WIDTH))
        return builder.fsub(builder.bitcast(offset, _FLOATS), _FLOATS([2.0**52 + 1023] * WIDTH))

    return _lower(_LANES, (vector,), emit)


def _define(operators: tuple[Any, ...], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        vectors = [_widen(context, builder, *pair) for pair in pairs]
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for function in operators:
        type_callable(function)(lambda _: lambda a, b: _LANES if _LANES in (a, b) else None)
        for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *pair)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
type_callable(operator.neg)(lambda _: lambda a: _LANES if a == _LANES else None)
lower_builtin(operator.neg, _Lanes)(lambda _, builder, __, arguments: builder.fneg(*arguments))

_LN2 = math.log(2.0)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding it leaves a biased exponent in the low bits.


@helper
def place(memory: Any, at: int, record: Any) -> None:
    """Write a record of floats into one lane of consecutive vectors."""
    for i in range(len(record)):
        memory[at + WIDTH * i] = record[i]


@helper
def padded(size: int) -> int:
    """Round a length up to whole vectors."""
    return (size + WIDTH - 1) & -WIDTH


@allocator
def line_up(room: Any) -> Any:
    """Cut `WIDTH` floats off an array, so that each of its vectors lies in one cache line."""
    skip = -np.int64(room.ctypes.data) // 8 % WIDTH
    return room[skip : skip + len(room) - WIDTH]


@allocator
def aligned(size: int) -> Any:
    """Allocate floats whose vectors each lie in one cache line."""
    return line_up(np.empty(size + WIDTH))


@intrinsic
def scratch(_: Any, like: Any) -> Any:
    """Return a pointer to 32 zeros on the stack, which the compiler can keep in registers.

    They are floats or vectors, as `like` is.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = arguments[0].type
        room = cgutils.alloca_once(builder, ir.ArrayType(element, 32), zfill=True)
        return builder.bitcast(room, element.as_pointer())

    return types.misc.CPointer(like)(like), generate


@helper
def maximum(a: Any, b: Any) -> Any:
    """Return the larger value in each lane."""
    return if_less(a, b, b, a)


def or_scalar(scalar: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a function of one vector, so that `scalar` takes its place for a float."""

    def decorate(vector: Callable[..., Any]) -> Callable[..., Any]:
        def on_scalar(x):  # type: ignore[no-untyped-def]  # Numba compares the annotations.
            return scalar(x)

        vector.__annotations__ = {}
        overload(vector, jit_options=OPTIONS)(lambda x: vector if x == _LANES else on_scalar)
        return vector

    return decorate


@or_scalar(math.exp)
def exp(x: Any) -> Any:
    """Exponentiate; a vector's result is 0 below -708 and stops growing at 700."""
    clipped = if_less(700.0, x, 700.0, x)
    rounded = clipped * (1.0 / _LN2) + _ROUNDER
    twos = rounded - _ROUNDER
    z = clipped - twos * _LN2_HIGH - twos * _LN2_LOW
    z2 = z * z
    even = 1 / 720 + z2 * (1 / 40320 + z2 * (1 / 3628800 + z2 * (1 / 479001600)))
    odd = 1 / 120 + z2 * (1 / 5040 + z2 * (1 / 362880 + z2 * (1 / 39916800)))
    series = 1.0 + z2 * (0.5 + z2 * (1 / 24 + z2 * even)) + z * (1.0 + z2 * (1 / 6 + z2 * odd))
    return if_less(x, -708.0, 0.0, series * _low_bits_as_exponent(rounded))


@helper
def _log(x: Any, excess: Any, near_one: bool) -> Any:
    """Return ``ln x``; if asked, `excess` gives ``x - 1`` to full precision."""
    twos = exponent(x * math.sqrt(2.0))
    mantissa = x * _low_bits_as_exponent(_ROUNDER - twos)
    above = if_less(absolute(twos), 0.5, excess, mantissa - 1.0) if near_one else mantissa - 1.0
    z = above / (mantissa + 1.0)
    z2 = z * z
    tail = 1 / 11 + z2 * (1 / 13 + z2 * (1 / 15 + z2 * (1 / 17 + z2 * (1 / 19))))
    series = 1.0 + z2 * (1 / 3 + z2 * (1 / 5 + z2 * (1 / 7 + z2 * (1 / 9 + z2 * tail))))
    return twos * _LN2 + 2.0 * z * series


@or_scalar(math.log)
def log(x: Any) -> Any:
    """Take the logarithm of finite lanes that are not negative; in a vector, 0 gives about -709."""
    return _log(if_less(x, 2.3e-308, 2.3e-308, x), x, False)


@or_scalar(math.log1p)
def log1p(x: Any) -> Any:
    """Return ``ln(1 + x)`` of finite lanes above -1."""
    return _log(1.0 + x, x, True)
