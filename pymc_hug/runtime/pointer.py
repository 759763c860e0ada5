"""How a kernel calls a model's function.

A function reaches a kernel as a *handle*, an int64 array that is laid out below. The function has
the C signature ``int32 f(double *x, double *out, int64 *handle)`` and returns a status. Because a
handle is only integers, one cached kernel serves every model.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_hug.core.arrays import Array
from pymc_hug.runtime.jit import bare_kernel, part

Handle = NDArray[np.int64]
Counters = NDArray[np.int64]

ADDRESS = 0
CAPACITY = 1  # the length of `out`
COUNTERS = 2  # the address of the counters below, which handles may share
WRAPPER = 3  # if not zero, a function to call instead, which calls the one at ADDRESS
WRAPPED = 4  # the address of what the wrapper needs to know
WORKSPACE, CONSTANTS = 5, 6  # the addresses of a program's memory
WANTED = 7  # which entries of the result the caller will read. The others may hold anything.
SWEEP = 8  # if not zero, the address of what `kernels.sweep` needs to know
# If not zero, the address of a chain's position. A bijector then keeps what it has factorised
# there, and gives a gradient of zero in the coordinates that its factors depend on.
HELD_AT = 9
# If not zero, the function at ADDRESS is an overlay, which changes the values of the model's own.
# This is the address of what it needs to know, beginning with where that is.
OVERLAY = 10
HEADER = 11  # After it, a function from Numba finds the address and shape of each array.

# What may be WANTED. The last is for a bijector alone, which gives its own outputs.
EVERYTHING, GRADIENT_ONLY, VALUE_ONLY, POINT_ONLY = range(4)

CALLS = 0  # evaluations so far
FAILURES = 1  # of those, how many could not be used
HOLES = 2  # of those, how many had a finite first value: a density without its derivatives
N_COUNTERS = 3

OK = 0
RAISED = 1


def new_counters() -> Counters:
    return np.zeros(N_COUNTERS, np.int64)


def new_handle(address: int, counters: Counters) -> Handle:
    """A handle of the function at `address`. Keep `counters` alive while it is used."""
    handle = np.zeros(HEADER, np.int64)
    handle[ADDRESS] = address
    handle[COUNTERS] = counters.ctypes.data
    return handle


@intrinsic
def _at(typing_context: object, address: types.Type, dtype: types.NumberClass) -> tuple:
    """An integer as a pointer to numbers of this NumPy type."""
    pointer = types.CPointer(dtype.instance_type)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address, dtype), generate


@intrinsic
def _array_at(typing_context: object, address: types.Type, shape: types.UniTuple) -> tuple:
    """The contiguous floats at an address, as an array. `numba.carray` needs reference counts."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        array = context.make_array(kind)(context, builder)
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        strides = [context.get_constant(types.intp, 8)]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(length, strides[0]))
        data = builder.inttoptr(arguments[0], array.data.type)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(address, shape), generate


@intrinsic
def _jump(
    typing_context: object, address: types.Type, x: types.Type, out: types.Type, handle: types.Type
) -> tuple:
    """Call the function at `address`, with arrays or pointers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.IntType(32), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), pointers)

    return types.int32(address, x, out, handle), generate


@intrinsic
def _call_with(typing_context: object, address: types.Type, arguments: types.BaseTuple) -> tuple:
    """Call a function that takes only addresses and returns nothing, as LAPACK's do."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, given: list[ir.Value]
    ) -> None:
        pointer = ir.IntType(8).as_pointer()
        places = range(len(arguments))
        pointers = [builder.inttoptr(builder.extract_value(given[1], i), pointer) for i in places]
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * len(pointers))
        builder.call(builder.inttoptr(given[0], prototype.as_pointer()), pointers)

    return types.void(address, arguments), generate


def _next_of(kind: types.Type) -> Any:
    """The next number of a NumPy bit generator, from the addresses in its `ctypes` interface."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        prototype = ir.FunctionType(context.get_value_type(kind), [arguments[1].type])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), arguments[1:])

    def typed(typing_context: object, function: types.Type, state: types.Type) -> tuple:
        return kind(function, state), generate

    return intrinsic(typed)


uniform_from, word_from = _next_of(types.float64), _next_of(types.uint64)
at: Any = _at
array_at: Any = _array_at
jump: Any = _jump
call_with: Any = _call_with


@part
def counters_of(handle: Handle) -> Counters:
    return at(handle[COUNTERS], np.int64)


@part
def _call(handle: Handle, x: Array, out: Array) -> int:
    """Write the function's value at `x` to `out`, and return the status.

    Every evaluation passes through here, which is what makes the count complete.
    Both arrays must be contiguous.
    """
    counters_of(handle)[CALLS] += 1
    handle[CAPACITY] = out.size
    return jump(handle[WRAPPER] if handle[WRAPPER] else handle[ADDRESS], x, out, handle)


@part
def is_finite(values: Array) -> bool:
    # Not by a sum that carries NaN along, which LLVM 14 simplifies away.
    finite = True
    for i in range(values.size):
        finite &= abs(values[i]) < np.inf
    return finite


@part
def visit(handle: Handle, x: Array, out: Array) -> bool:
    """Like `_call`, but say whether `out` now holds a finite result."""
    if _call(handle, x, out) == OK:
        if is_finite(out):
            return True
        counters_of(handle)[HOLES] += np.isfinite(out[0])
    counters_of(handle)[FAILURES] += 1
    return False


@part
def visit_value(handle: Handle, x: Array, out: Array) -> bool:
    """Like `visit`, for the first entry of the result alone."""
    handle[WANTED] = VALUE_ONLY
    usable = _call(handle, x, out) == OK and abs(out[0]) < np.inf
    handle[WANTED] = EVERYTHING
    counters_of(handle)[FAILURES] += not usable
    return usable


@part
def map_point(handle: Handle, u: Array, out: Array) -> None:
    """Write the log-determinant of the handle's bijector, and then the model's point."""
    handle[WANTED] = POINT_ONLY
    handle[CAPACITY] = out.size
    jump(handle[WRAPPER], u, out, handle)
    handle[WANTED] = EVERYTHING


@bare_kernel
def evaluate(handle: Handle, x: Array, out: Array) -> bool:
    """`visit`, for calling from Python."""
    return visit(handle, x, out)


def values_at(handle: Handle, xs: Array) -> Array:
    """ℓ at each row, with no gradient. It is -inf where the evaluation fails."""
    found = np.empty(len(xs))
    out = np.empty((1, 1 + xs.shape[1]))
    handle[WANTED] = VALUE_ONLY
    try:
        for i, x in enumerate(np.ascontiguousarray(xs)[:, None]):
            found[i] = out[0, 0] if call_rows(handle, x, out) == OK else -np.inf
    finally:
        handle[WANTED] = EVERYTHING
    return np.where(np.isfinite(found), found, -np.inf)


@bare_kernel
def call_rows(handle: Handle, xs: Array, outs: Array) -> int:
    """`_call` for each row. Returns the first status that is not OK."""
    for i in range(len(xs)):
        status = _call(handle, xs[i], outs[i])
        if status != OK:
            return status
    return OK
