"""The operations that the kernel needs and numba lacks. Their arrays are the spans of `spans.py`."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from evcs_gym.simulator.kernel.spans import element_address

BLOCK = 32
"""How many numbers `count_below` compares."""


@intrinsic
def clear(_: Any, span: Any, index: Any) -> Any:
    """Set every field of the record `span[index]` to zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        size = context.get_constant(types.intp, span.dtype.size)
        cgutils.memset(builder, element_address(builder, *arguments), size, 0)

    return types.void(span, types.intp), generate


@intrinsic
def prefetch(_: Any, span: Any, index: Any, offset: Any) -> Any:
    """Start loading the cache line that lies `offset` bytes into `span[index]`. Any address is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        element = element_address(builder, *arguments[:2])
        address = cgutils.pointer_add(builder, element, arguments[2], cgutils.voidptr_t)
        options = [cgutils.int32_t(value) for value in (0, 3, 1)]  # to read, into the nearest cache, as data
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind), [address, *options])

    return types.void(span, types.intp, types.intp), generate


@intrinsic
def atomic_add(_: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to `counters[index]` in one step that no other thread can interrupt, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", element_address(builder, *arguments[:2]), arguments[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), generate


@intrinsic
def atomic_load(_: Any, counters: Any, index: Any) -> Any:
    """Return `counters[index]`, which another thread may be changing."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(element_address(builder, *arguments), "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def count_below(_: Any, numbers: Any, first: Any, limit: Any) -> Any:
    """Count how many of the `BLOCK` whole numbers from `numbers[first]` on are below `limit`, all at once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = cgutils.ir.VectorType(cgutils.ir.IntType(64), BLOCK)
        block = builder.load(builder.bitcast(element_address(builder, *arguments[:2]), vector.as_pointer()), align=8)
        zeros = cgutils.ir.VectorType(cgutils.int32_t, BLOCK)(None)
        limits = builder.insert_element(vector(None), arguments[2], cgutils.int32_t(0))
        below = builder.icmp_signed("<", block, builder.shuffle_vector(limits, limits, zeros))
        return builder.zext(builder.ctpop(builder.bitcast(below, cgutils.ir.IntType(BLOCK))), vector.element)

    return types.int64(numbers, types.intp, types.int64), generate


@intrinsic
def likely(_: Any, condition: Any) -> Any:
    """Return the condition, and tell the compiler that it is nearly always true."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = cgutils.bool_t
        expect = builder.module.declare_intrinsic("llvm.expect", [bit], cgutils.ir.FunctionType(bit, [bit, bit]))
        return builder.call(expect, [arguments[0], cgutils.true_bit])

    return types.boolean(types.boolean), generate


@intrinsic
def local_copy(_: Any, record: Any) -> Any:
    """Return a copy of a record that lasts until the function returns. Its fields can then stay in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        copy = cgutils.alloca_once(builder, arguments[0].type.pointee)
        copy.align = 8
        cgutils.raw_memcpy(builder, copy, arguments[0], context.get_constant(types.intp, 1), record.size)
        return copy

    return record(record), generate
