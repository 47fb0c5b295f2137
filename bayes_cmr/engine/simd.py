"""A Numba type of `WIDTH` floats, whose arithmetic is the processor's vector arithmetic.

Kernels use it like a number. Unlike a loop that the compiler may or may not vectorise, it is fast
for certain, and quick to compile. The functions here work only inside kernels.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from bayes_cmr.engine.elementary import EXP_SERIES, LOG_2, LOG_SERIES, ROOT_HALF, in_order

WIDTH = 16
#: The mask that has a bit for every lane.
ALL = 2**WIDTH - 1
_REALS, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
#: A whole number added to this stands in its lowest bits.
_WHOLE = 1.5 * 2.0**52
_EXPM1_SERIES = EXP_SERIES[:-1]


class Lanes(types.Type):
    """The type of the vectors."""


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _REALS)


_LANES, _REAL, _INT = Lanes("lanes"), types.float64, types.int64


def _define(function: Any, signature: Any, generate: Callable[..., Any]) -> None:
    """Let kernels call `function`, as the code that `generate(builder, *arguments)` writes."""
    template = type("Typing", (ConcreteTemplate,), {"key": function, "cases": [signature]})
    infer_global(function, types.Function(template))
    lower_builtin(function, *signature.args)(lambda _, builder, __, args: generate(builder, *args))


def _primitive(signature: Any) -> Callable[[Any], Any]:
    def register(generate: Any) -> Any:
        _define(generate, signature, generate)
        return generate

    return register


def _repeated(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = ir.Constant(ir.VectorType(cgutils.int32_t, WIDTH), None)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, cgutils.int32_t(0)), empty, first
    )


def _bits(value: int) -> Any:
    return ir.Constant(_BITS, [value] * WIDTH)


def _row(builder: Any, at: Any, row: Any) -> Any:
    return builder.gep(builder.inttoptr(at, _REALS.as_pointer()), [row])


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def generate(builder: Any, *operands: Any) -> Any:
        vectors = (_repeated(builder, x) for x in operands)
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    return generate


for _operator, _instruction in [
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
]:
    for _pair in [(_LANES, _LANES), (_LANES, _REAL), (_REAL, _LANES)]:
        _define(_operator, _LANES(*_pair), _arithmetic(_instruction))


@_primitive(_LANES(_REAL))
def full(builder: Any, value: Any) -> Any:
    """The same number in each lane."""
    return _repeated(builder, value)


@_primitive(_LANES(_INT, _INT))
def load(builder: Any, at: Any, row: Any) -> Any:
    """A row of the (rows, WIDTH) array at an address."""
    return builder.load(_row(builder, at, row), align=8)


@_primitive(types.none(_INT, _INT, _LANES))
def store(builder: Any, at: Any, row: Any, value: Any) -> Any:
    builder.store(value, _row(builder, at, row), align=8)
    return cgutils.voidptr_t(None)


def _element(builder: Any, at: Any, k: Any, kind: Any) -> Any:
    return builder.gep(builder.inttoptr(at, kind.as_pointer()), [k])


@_primitive(_INT(_INT, _INT))
def whole(builder: Any, at: Any, k: Any) -> Any:
    """An element of the int32 array at an address. An address has no references to count."""
    return builder.sext(builder.load(_element(builder, at, k, cgutils.int32_t)), ir.IntType(64))


@_primitive(_REAL(_INT, _INT))
def number(builder: Any, at: Any, k: Any) -> Any:
    """An element of the float array at an address."""
    return builder.load(_element(builder, at, k, ir.DoubleType()))


@_primitive(types.none(_INT, _INT, _REAL))
def put(builder: Any, at: Any, k: Any, value: Any) -> Any:
    builder.store(value, _element(builder, at, k, ir.DoubleType()))
    return cgutils.voidptr_t(None)


@_primitive(_INT(_INT, _INT))
def field(builder: Any, at: Any, key: Any) -> Any:
    """The address of a field of the buffer at an address."""
    return builder.add(
        at, builder.load(_element(builder, at, builder.add(key, key), ir.IntType(64)))
    )


@_primitive(_LANES(_INT, _LANES, _LANES))
def where(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes whose bit is set in the mask, and `b` in the others."""
    own = ir.Constant(_BITS, [1 << lane for lane in range(WIDTH)])
    chosen = builder.icmp_unsigned("==", builder.and_(_repeated(builder, mask), own), own)
    return builder.select(chosen, a, b)


@_primitive(_LANES(_LANES, _LANES))
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_primitive(types.boolean(_LANES, _REAL))
def all_above(builder: Any, values: Any, limit: Any) -> Any:
    """False also if any is NaN."""
    above = builder.fcmp_ordered(">", values, _repeated(builder, limit))
    return builder.icmp_unsigned(
        "==", builder.bitcast(above, ir.IntType(WIDTH)), ir.IntType(WIDTH)(ALL)
    )


@_primitive(_LANES(_LANES))
def _power_of_two(builder: Any, shifted: Any) -> Any:
    """2 ** k, from `_WHOLE + k`."""
    exponent = builder.add(builder.bitcast(shifted, _BITS), _bits(1023))
    return builder.bitcast(builder.shl(exponent, _bits(52)), _REALS)


@_primitive(_LANES(_LANES))
def _exponent(builder: Any, x: Any) -> Any:
    """`_WHOLE + 1023 + k`, where x / 2 ** k is between the roots of 1/2 and 2."""
    biased = builder.add(builder.bitcast(x, _BITS), _bits((1023 << 52) - ROOT_HALF))
    shift = _bits(int(np.float64(_WHOLE).view(np.int64)))
    return builder.bitcast(builder.add(builder.lshr(biased, _bits(52)), shift), _REALS)


@in_order
def _polynomial(x: Any, series: Any) -> Any:
    """With an odd number of terms, highest first. Odd and even ones are summed side by side."""
    square, even, odd = x * x, full(series[0]), full(series[1])
    for j in range(2, len(series) - 1, 2):
        even, odd = even * square + series[j], odd * square + series[j + 1]
    return (odd * x + series[-1]) + even * square


@in_order
def exp_and_expm1(x: Any) -> tuple[Any, Any]:
    """For x between -700 and 700."""
    shifted = x * (1 / math.log(2)) + _WHOLE
    k, scale = shifted - _WHOLE, _power_of_two(shifted)
    rest = x - k * LOG_2[0] - k * LOG_2[1]
    excess = _polynomial(rest, _EXPM1_SERIES) * (rest * scale)
    return excess + scale, excess + (scale - 1.0)


@in_order
def log(x: Any) -> Any:
    """For x between 1e-300 and 1e300."""
    k = _exponent(x) - (_WHOLE + 1023)
    mantissa = x * _power_of_two(_WHOLE - k)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return k * math.log(2) + _polynomial(ratio * ratio, LOG_SERIES) * ratio
