"""Two operations on 64 neighbouring values at once, for use inside kernels.

numba does not turn comparisons into bit masks by itself. LLVM lowers these to the vector
instructions of whatever CPU it runs on. Neither checks its bounds.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 64


def _lanes_at(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """Return a pointer to the lanes of an array from `start` on, and their type."""
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, vector.as_pointer()), vector


def _in_all_lanes(builder: Any, vector: Any, value: Any) -> Any:
    one = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))


def _at_most(_: Any, values: Any, start: Any, level: Any) -> Any:
    """Return a mask whose bit k says that the float32 `values[start + k]` is at most `level`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer, vector = _lanes_at(context, builder, values, given[0], given[1])
        levels = _in_all_lanes(builder, vector, given[2])
        bits = builder.fcmp_ordered("<=", builder.load(pointer, align=4, typ=vector), levels)
        return builder.bitcast(bits, ir.IntType(LANES))

    return types.uint64(values, types.int64, types.float32), generate


def _put_where(_: Any, target: Any, start: Any, mask: Any, value: Any) -> Any:
    """Set the float64 `target[start + k]` to `value` for each bit k of a mask."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer, vector = _lanes_at(context, builder, target, given[0], given[1])
        bits = builder.bitcast(given[2], ir.VectorType(ir.IntType(1), LANES))
        before = builder.load(pointer, align=8, typ=vector)
        after = builder.select(bits, _in_all_lanes(builder, vector, given[3]), before)
        builder.store(after, pointer, align=8)
        return context.get_dummy_value()

    return types.void(target, types.int64, types.uint64, types.float64), generate


at_most: Any = intrinsic(_at_most)
put_where: Any = intrinsic(_put_where)
