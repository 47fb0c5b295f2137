"""Compilation with a disk cache, and the flat buffers in which kernels get their data.

A kernel takes the address of one buffer instead of dozens of arrays. Python, PyTensor and the
sampler's C interface can all pass that, so they share one compiled copy, whatever the model.
"""

import hashlib
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError

#: Numba notices edits to a function's own file but not to those of its callees, so every cache
#: entry is named after the source of the whole engine.
VERSION = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


class _Announcer(event.Listener):
    """Says once that compilation is going on. Loading from the cache is no such event."""

    said = False

    def on_start(self, started: Any) -> None:
        # This hears of everybody's functions, and those made by exec have no module.
        module = getattr(getattr(started.data["dispatcher"], "py_func", None), "__module__", None)
        if not self.said and str(module).startswith("bayes_cmr"):
            self.said = True
            logging.getLogger("bayes_cmr").warning(
                "bayes_cmr is compiling code that this model needs, and will keep it for next time."
            )

    def on_end(self, _: Any) -> None:
        pass


ANNOUNCER = _Announcer()
event.register("numba:compile", ANNOUNCER)


def cached(compiler: Callable[..., Any], function: Any, **options: Any) -> Any:
    """Apply a Numba decorator, with a disk cache if any folder can be written."""
    function.__qualname__ = f"{function.__name__}_{VERSION}"
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:
        return compiler(error_model="numpy", **options)(function)


def kernel(function: Any) -> Any:
    """Compile on first use."""
    return cached(numba.njit, function, nogil=True, no_cfunc_wrapper=True)


def vectorised(function: Any) -> Any:
    """Compile on first use, letting sums be reordered so that they vectorise."""
    return cached(numba.njit, function, nogil=True, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Any) -> Any:
    """Like `vectorised`, and copied into each caller, where constant arguments drop branches."""
    return cached(numba.njit, function, forceinline=True, fastmath={"reassoc", "contract", "nsz"})


@kernel
def require_length(found: int, expected: int) -> None:
    """Kernels do not check subscripts, so an array of the wrong length must never reach one."""
    if found != expected:
        raise SpecError(
            "An array has the wrong length for this model, which takes one value for each of its "
            "coefficients, or each of its histories. (Expected, found):",
            expected,
            found,
        )


def stacked(values: Any, length: int, what: str = "coefficients") -> Array:
    """A copy for a kernel, of shape (vectors, `length`), of one vector or a stack of them."""
    stack = np.array(values, dtype=np.float64, order="C", ndmin=2)
    if stack.shape[1:] != (length,):
        raise SpecError(
            f"This model takes {what} of length {length}, not of shape {np.shape(values)}."
        )
    return stack


def pack(fields: Mapping[int, Array]) -> Array:
    """Lay arrays end to end, behind a table of their byte offsets and lengths."""
    head = np.zeros((max(fields) + 1, 2), dtype=np.int64)
    size = head.nbytes
    for key, array in fields.items():
        head[key] = size, array.size
        size += -(-array.nbytes // 8) * 8
    buffer = np.zeros(size // 8, dtype=np.int64)
    buffer[: head.size] = head.ravel()
    for key, array in fields.items():
        buffer.view(np.uint8)[head[key, 0] :][: array.nbytes] = array.ravel().view(np.uint8)
    return buffer


def as_ints(values: Any) -> Array:
    """A field for `ints` or, if none is negative, `indices`."""
    return np.ascontiguousarray(values, dtype=np.int32)


def as_reals(values: Any) -> Array:
    """A field for `reals`."""
    return np.ascontiguousarray(values, dtype=np.float64)


@intrinsic
def _pointer(_typing: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.intp), generate


@intrinsic
def address_of(_typing: Any, pointer: Any) -> Any:
    """The address that a C pointer holds."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ptrtoint(args[0], cgutils.intp_t)

    return types.intp(types.voidptr), generate


#: That of a likelihood as a C function: its buffer, beta, the gradient, and their length.
C_LIKELIHOOD = "float64(intp, CPointer(float64), CPointer(float64), intp)"


@intrinsic
def call_likelihood(_typing: Any, function: Any, at: Any, beta: Any, gradient: Any, n: Any) -> Any:
    """Call a `C_LIKELIHOOD`, with addresses for the function and for its arrays."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        array = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.DoubleType(), [cgutils.intp_t, array, array, cgutils.intp_t])
        arrays = [builder.inttoptr(address, array) for address in args[2:4]]
        return builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), [args[1], *arrays, args[4]]
        )

    return types.float64(*[types.intp] * 5), generate


@intrinsic
def _locate(_typing: Any, at: Any, key: Any) -> Any:
    """The address and length of a field."""
    pair = numba.types.UniTuple(types.intp, 2)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        head = builder.inttoptr(args[0], cgutils.intp_t.as_pointer())
        entry = builder.gep(head, [builder.add(args[1], args[1])])
        start = builder.add(args[0], builder.load(entry))
        length = builder.load(builder.gep(entry, [cgutils.intp_t(1)]))
        return context.make_tuple(builder, pair, [start, length])

    return pair(types.intp, types.intp), generate


def _reader(dtype: Any) -> Any:
    # A fixed signature, or Numba would compile a copy for every constant key.
    @intrinsic
    def read(_typing: Any, at: Any, key: Any) -> Any:
        signature = types.Array(numba.from_dtype(dtype), 1, "C")(types.intp, types.intp)

        def view(at: int, key: int) -> Any:
            start, length = _locate(at, key)
            return numba.carray(_pointer(start), length, dtype)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return context.compile_internal(builder, view, signature, args)

        return signature, generate

    return read


#: Views of one field of the buffer at an address. Unsigned `indices` spare the hot loops
#: Numba's test for a negative subscript.
ints = _reader(np.int32)
indices = _reader(np.uint32)
longs = _reader(np.int64)
octets = _reader(np.int8)
reals = _reader(np.float64)
