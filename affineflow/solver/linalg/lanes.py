"""A row of LANES floats as one value in vector registers, for compiled loops.

The compiler does not keep the sums of a sparse substitution in registers on its own, and is then several
times slower. It splits these wide vectors into whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 32

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


def _model(manager: Any, kind: Any) -> Any:
    return models.PrimitiveModel(manager, kind, _VECTOR)


register_model(_Lanes)(_model)
_LANES = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    block = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(builder.bitcast(block.data, _VECTOR.as_pointer()), [arguments[1]])


def _shuffled(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _load(_: Any, block: Any, row: Any) -> Any:
    """Return a row of a contiguous array with LANES columns."""
    return _LANES(block, types.intp), lambda *call: call[1].load(_address(*call), align=8)


def _store(_: Any, block: Any, row: Any, value: Any) -> Any:
    def generate(*call: Any) -> Any:
        call[1].store(call[3][2], _address(*call), align=8)
        return call[0].get_dummy_value()

    return types.void(block, types.intp, _LANES), generate


def _add_scaled(_: Any, total: Any, factor: Any, value: Any) -> Any:
    """Return total + factor * value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = builder.insert_element(ir.Constant(_VECTOR, None), arguments[1], _INDEX(0))
        product = builder.fmul(_shuffled(builder, factors, [0] * LANES), arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _LANES(_LANES, types.float64, _LANES), generate


def _zeros(_: Any) -> Any:
    return _LANES(), lambda *call: ir.Constant(_VECTOR, None)


def _weighted_size(_: Any, value: Any, weights: Any) -> Any:
    """Return the sum of |value| * weights."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        magnitude = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f64")
        total, width = builder.fmul(builder.call(magnitude, [arguments[0]]), arguments[1], flags=["contract"]), LANES
        while width := width // 2:
            halves = (_shuffled(builder, total, range(first, first + width)) for first in (0, width))
            total = builder.fadd(*halves, flags=["contract"])
        return builder.extract_element(total, _INDEX(0))

    return types.float64(_LANES, _LANES), generate


load, store, add_scaled, zeros, weighted_size = map(intrinsic, (_load, _store, _add_scaled, _zeros, _weighted_size))
