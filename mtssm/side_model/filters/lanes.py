"""A numba type that holds `LANES` numbers and computes on all of them at once.

A filter is a chain of small dependent steps, so a single run leaves most of a processor idle.
But a sampler wants the same filter at thousands of parameter values. A `Lanes` value carries
one number for each of `LANES` such values. Kernels are written as if for one number, with the
usual operators, and LLVM maps them to the vector registers of whatever processor it finds.

An array that feeds a kernel is C-contiguous, with the lanes on its last axis.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import types
from numba.extending import lower_builtin, models, register_model, type_callable

from mtssm.side_model.filters.counts import LANES

Lanes = Any
"""Annotation for a value of the numba type below, which has no Python counterpart."""

intrinsic: Any = extending.intrinsic  # Callers leave out an intrinsic's first argument.
inlined: Any = partial(numba.njit, error_model="numpy", forceinline=True, no_cpython_wrapper=True)
kernel: Any = partial(numba.njit, error_model="numpy", nogil=True)

_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)


class _Vector(types.Type):
    """The numba type of a vector of numbers ("lanes") or of truth values ("flags")."""


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector.name == "lanes" else _FLAGS)


_lanes, _flags = _Vector("lanes"), _Vector("flags")


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Copy a plain number to every lane; leave a vector as it is."""
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(function: Callable, emit: Callable, result: _Vector) -> None:
    """Teach numba a binary operation between lanes, or between lanes and a number."""

    def typer(a: Any, b: Any) -> _Vector | None:
        usable = all(kind == _lanes or isinstance(kind, types.Number) for kind in (a, b))
        return result if usable and _lanes in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit(builder, *map(partial(_widen, context, builder), args, signature.args))

    type_callable(function)(lambda _: typer)
    for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, name)(a, b, flags=["contract"])


def _compare(sign: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered(sign, a, b)


def _pick(sign: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def larger(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger number in each lane."""
    return max(a, b)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller number in each lane."""
    return min(a, b)


for _name, _op in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), partial(_arithmetic, _op), _lanes)
    _define(getattr(operator, "i" + _name), partial(_arithmetic, _op), _lanes)
_define(operator.lt, partial(_compare, "<"), _flags)
_define(operator.gt, partial(_compare, ">"), _flags)
_define(larger, partial(_pick, ">"), _lanes)
_define(smaller, partial(_pick, "<"), _lanes)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Copy a number to every lane."""
    return _lanes(number), lambda context, builder, _, args: _widen(
        context, builder, args[0], number
    )


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Point at the lanes of `array[index]`."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(
        builder.gep(array.data, [builder.mul(args[1], args[1].type(LANES))]), _FLOATS.as_pointer()
    )


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of lanes. Rows are counted through all axes but the last."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def single(_: Any, array: Any, position: Any) -> Any:
    """Read one number, counted through all axes, with none of the cost of Python's indexing."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return types.float64(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write one row of lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = map(partial(_widen, context, builder), args[1:], signature.args[1:])
        return builder.select(args[0], *choices)

    return _lanes(condition, yes, no), emit


@intrinsic
def anywhere(_: Any, condition: Any) -> Any:
    """Tell whether a condition holds in any lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), emit


@intrinsic
def align_stack(_: Any) -> Any:
    """Align the calling kernel's stack, so that spilled lanes do not straddle cache lines."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.goto_entry_block():
            slot = builder.alloca(ir.IntType(8))
        slot.align = 64  # The empty assembly below keeps LLVM from dropping the slot.
        builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], True)

    return types.void(), emit


@intrinsic
def _shift_bits(_: Any, value: Any, left: Any) -> Any:
    """Shift the bits of each lane 52 places, between the mantissa's end and the exponent."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, places = builder.bitcast(args[0], _BITS), _BITS([52] * LANES)
        lowered = builder.or_(builder.lshr(bits, places), _BITS([0x433 << 52] * LANES))
        return builder.bitcast(builder.select(args[1], builder.shl(bits, places), lowered), _FLOATS)

    return _lanes(value, types.boolean), emit


# Adding this to a small number rounds it, and leaves its biased exponent in the lowest bits.
_ROUNDER = 2.0**52 + 1023.0
_LOG_2 = math.log(2.0)


@extending.register_jitable
def room_for(*shape: int) -> np.ndarray:
    """Make an empty array of (*shape, LANES) whose rows do not straddle cache lines."""
    size = LANES
    for length in shape:
        size *= length
    spare = np.empty(size + 8)
    start = np.intp(spare.ctypes.data) % 64 // 8
    return spare[8 - start : 8 - start + size].reshape((*shape, LANES))


@inlined
def clip(x: Lanes, bound: float) -> Lanes:
    """Hold each lane within plus and minus `bound`."""
    return larger(smaller(x, bound), -bound)


@inlined
def exp(x: Lanes) -> Lanes:
    """Return e^x to 1e-12 for |x| < 700, as a power of two times a short series."""
    twos = x * (1 / _LOG_2) + _ROUNDER
    r = x - (twos - _ROUNDER) * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = 1.0 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800)
    return (low + r4 * (middle + r4 * high)) * _shift_bits(twos, True)


@inlined
def log(x: Lanes) -> Lanes:
    """Return the logarithm of a positive x to 1e-12, from its exponent and an atanh series."""
    twos = _shift_bits(x * math.sqrt(2.0), False)
    power = _shift_bits(twos, True)
    r = (x - power) / (x + power)
    r2 = r * r
    series = 2 / 9 + r2 * (2 / 11 + r2 * (2 / 13))
    series = 2.0 + r2 * (2 / 3 + r2 * (2 / 5 + r2 * (2 / 7 + r2 * series)))
    return (twos - _ROUNDER) * _LOG_2 + r * series
