"""exp and log in plain arithmetic, to within a few ulps, so that loops over them vectorise."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from bayes_cmr.engine.jit import cached

#: log(2) in two parts, of which the first times a small whole number is exact.
LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
LOG_SERIES = tuple(2 / k for k in range(21, 0, -2))
ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


@intrinsic
def _reinterpret(_typing: Any, value: Any) -> Any:
    """The bits of a float as an integer, or the reverse."""
    other = numba.int64 if value == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(other))

    return other(value), generate


def in_order(function: Any) -> Any:
    """Copy into each caller, with its sums kept in order."""
    return cached(numba.njit, function, fastmath={"contract"}, forceinline=True)


@in_order
def exp(x: float) -> float:
    """For x between -700 and 700."""
    k = np.floor(x / math.log(2) + 0.5)
    rest, total = x - k * LOG_2[0] - k * LOG_2[1], 0.0
    for j in range(len(EXP_SERIES)):
        total = total * rest + EXP_SERIES[j]
    return total * _reinterpret((np.int64(np.int32(k)) + 1023) << 52)


@in_order
def log(x: float) -> float:
    """For finite x above 1e-300."""
    k = (_reinterpret(x) - ROOT_HALF) >> 52
    mantissa = _reinterpret(_reinterpret(x) - (k << 52))
    ratio, total = (mantissa - 1) / (mantissa + 1), 0.0
    for j in range(len(LOG_SERIES)):
        total = total * (ratio * ratio) + LOG_SERIES[j]
    return np.float64(np.int32(k)) * math.log(2) + total * ratio
