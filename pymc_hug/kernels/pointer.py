"""How a kernel calls a model's function.

A function reaches a kernel as a *handle*, an int64 array. Its header is laid out below;
after the header come the address and shape of each array that the function reads. The
function has the C signature ``int32 f(double *x, double *out, int64 *handle)`` and returns
a status. Because a handle is only integers, one cached kernel serves every model.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_hug.kernels.jit import Array, bare_kernel, part

Handle = NDArray[np.int64]

ADDRESS = 0
CAPACITY = 1  # the length of `out`
SIZE = 2  # the length of the last result
CALLS = 3  # evaluations so far
FAILURES = 4  # of those, how many could not be used
HOLES = 5  # of those, how many had a finite first value: a density without its derivatives
WRAPPER = 6  # if not zero, a function to call instead, which calls the one at ADDRESS
WRAPPED = 7  # the address of what the wrapper needs to know
HEADER = 8

OK, RAISED, WRONG_SIZE = 0, 1, 2


@intrinsic
def _at(typing_context: Any, address: Any, dtype: Any) -> Any:
    """An integer as a pointer to numbers of this NumPy type."""
    pointer = types.CPointer(dtype.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address, dtype), generate


@intrinsic
def _jump(typing_context: Any, address: Any, x: Any, out: Any, handle: Any) -> Any:
    """Call the function at `address`, with arrays or pointers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.IntType(32), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), pointers)

    return types.int32(address, x, out, handle), generate


at: Any = _at
jump: Any = _jump


@part
def _call(handle: Handle, x: Array, out: Array) -> int:
    """Write the function's value at `x` to `out`, and return the status.

    Every evaluation passes through here, which is what makes the count complete.
    Both arrays must be contiguous.
    """
    handle[CALLS] += 1
    handle[CAPACITY] = out.size
    return jump(handle[WRAPPER] if handle[WRAPPER] else handle[ADDRESS], x, out, handle)


@part
def visit(handle: Handle, x: Array, out: Array) -> bool:
    """Like `_call`, but say whether `out` now holds a finite result."""
    if _call(handle, x, out) == OK:
        # Not by a sum that carries NaN along, which LLVM 14 simplifies away.
        finite = True
        for i in range(out.size):
            finite &= abs(out[i]) < np.inf
        if finite:
            return True
        handle[HOLES] += np.isfinite(out[0])
    handle[FAILURES] += 1
    return False


@bare_kernel
def evaluate(handle: Handle, x: Array, out: Array) -> bool:
    """`visit`, for calling from Python."""
    return visit(handle, x, out)


@bare_kernel
def call_rows(handle: Handle, xs: Array, outs: Array) -> int:
    """`_call` for each row. Returns the first status that is not OK."""
    for i in range(len(xs)):
        status = _call(handle, xs[i], outs[i])
        if status != OK:
            return status
    return OK
