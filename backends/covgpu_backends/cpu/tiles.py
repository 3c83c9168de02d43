"""Rows of ``TILE`` doubles, handled as straight-line vector instructions.

On loops this short, Numba's overlap checks and remainder handling cost more than the work, and it
will not keep a whole row in registers. Every array given here must be contiguous.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from covgpu_backends.cpu.compiler import kernel
from covgpu_backends.layout import Array

TILE = 32
SPARE = 48
_ROW = ir.VectorType(ir.DoubleType(), TILE)
_INDEX = ir.IntType(64)


@kernel
def aligned_rows(count: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    spare = np.zeros((count + 1) * TILE)
    skip = (64 - np.int64(spare.ctypes.data) % 64) // 8
    return spare[skip : skip + count * TILE].reshape(count, TILE)


def _pointers(target: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments, with each array as a pointer to its numbers, or to its rows if a table."""
    values = list(args)
    for place, kind in enumerate(signature.args):
        if isinstance(kind, types.Array):
            data = target.make_array(kind)(target, builder, args[place]).data
            values[place] = builder.bitcast(data, _ROW.as_pointer()) if kind.ndim == 2 else data
    return values


def _splat(builder: Any, value: Any, lanes: int = TILE) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _INDEX(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), lanes)(None))


@intrinsic  # type: ignore[untyped-decorator]
def copy_row(
    context: Any, source: Any, row: Any, table: Any, place: Any, column: Any, value: Any
) -> Any:
    """``table[place] = source[row]``, but with ``value`` at ``column`` unless that is negative.

    A separate store of the one value would stall the next load of the row.
    """

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> None:
        source, row, table, place, column, value = _pointers(target, builder, signature, args)
        lanes = ir.VectorType(_INDEX, TILE)(list(range(TILE)))
        chosen = builder.icmp_signed("==", lanes, _splat(builder, column))
        values = builder.load(builder.gep(source, [row]), align=8)
        values = builder.select(chosen, _splat(builder, value), values)
        builder.store(values, builder.gep(table, [place]), align=8)

    return types.void(source, types.int64, table, types.int64, types.int64, types.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(context: Any, table: Any, row: Any) -> Any:
    """Start to fetch ``table[row]`` for writing. A row out of range does no harm."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> None:
        table, row = _pointers(target, builder, signature, args)
        start, flag = builder.bitcast(builder.gep(table, [row]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [start.type, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, 8 * TILE, 64):
            builder.call(prefetch, [builder.gep(start, [_INDEX(line)]), flag(1), flag(3), flag(1)])

    return types.void(table, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def fill(context: Any, array: Any, low: Any, high: Any, value: Any) -> Any:
    """``array[low:high] = value`` for int32, which may spoil the next ``SPARE`` entries."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> None:
        array, low, high, value = _pointers(target, builder, signature, args)
        block = _splat(builder, value, SPARE)
        with cgutils.for_range_slice(builder, low, high, _INDEX(SPARE)) as (index, _):
            start = builder.bitcast(builder.gep(array, [index]), block.type.as_pointer())
            builder.store(block, start, align=4)

    return types.void(array, types.int64, types.int64, types.int32), emit


@intrinsic  # type: ignore[untyped-decorator]
def add_rows(
    context: Any,
    sums: Any,
    row: Any,
    scales: Any,
    keys: Any,
    lookup: Any,
    table: Any,
    low: Any,
    high: Any,
) -> Any:
    """``sums[row] += scales[low:high] @ table[lookup[keys[low:high]]]``."""

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> None:
        pointers = _pointers(target, builder, signature, args)
        sums, row, scales, keys, lookup, table, low, high = pointers

        def element(array: Any, index: Any) -> Any:
            return builder.load(builder.gep(array, [builder.zext(index, _INDEX)]), align=4)

        with builder.if_then(builder.icmp_signed("<", low, high)):
            total = cgutils.alloca_once_value(builder, _ROW(None))
            with cgutils.for_range(builder, high, start=low) as loop:
                scale = _splat(builder, element(scales, loop.index))
                levels = element(table, element(lookup, element(keys, loop.index)))
                term = builder.fmul(scale, levels, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            updated = builder.fadd(element(sums, row), builder.load(total))
            builder.store(updated, builder.gep(sums, [row]), align=8)

    index = types.int64
    return types.void(sums, index, scales, keys, lookup, table, index, index), emit
