"""A tape's operations, other than products, and their derivatives: on numbers, and on vectors."""

import math

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.runtime import tape
from pymc_hug.runtime.jit import part
from pymc_hug.runtime.pointer import jump


@part
def value(op: int, a: float, b: float) -> float:
    if op == tape.DIVIDE:
        return a / b
    if op == tape.ADD or op == tape.SUBTRACT:
        return a + b if op == tape.ADD else a - b
    if op == tape.EXP or op == tape.SINH:
        y = math.exp(a)
        return y if op == tape.EXP else 0.5 * (y - 1.0 / y)
    if op == tape.LOG:
        return math.log(abs(a))
    if op == tape.SQRT:
        return math.sqrt(abs(a))
    if op == tape.HYPOT or op == tape.ASINH:
        y = math.sqrt(1.0 + a * a)
        return y if op == tape.HYPOT else math.copysign(math.log(abs(a) + y), a)
    if op == tape.GUARD:
        return np.nan if abs(a * b) > tape.LARGEST_GUARDED else 0.0
    if op == tape.SOFTPLUS:
        return 0.5 * (a + abs(a)) + math.log1p(math.exp(-abs(a)))
    if op == tape.SIN:
        return math.sin(a)
    if op == tape.GREATER:
        return 1.0 if a > b else 0.0
    if op == tape.KEEP:
        return a if b != 0.0 else 0.0
    if op == tape.LOG1P:
        return math.log1p(a)
    if op == tape.EXPM1:
        return math.expm1(a)
    return math.erfc(a) if op == tape.ERFC else math.atan(a)


@part
def derivative(op: int, a: float, b: float, y: float) -> float:
    """In a. That in b is the same times 1 for ADD, -1 for SUBTRACT and -y for DIVIDE."""
    if op == tape.DIVIDE:
        return 1.0 / b
    if op <= tape.SUBTRACT:
        return 1.0
    if op == tape.EXP:
        return y
    if op <= tape.SQRT:  # An a that has underflowed has no effect.
        return (1.0 if op == tape.LOG else 0.5 * y) / a if a != 0.0 else 0.0
    if op == tape.HYPOT:
        return a / y
    if op == tape.ASINH:
        return 1.0 / math.sqrt(1.0 + a * a)
    if op == tape.SINH:
        return math.sqrt(1.0 + y * y)
    if op == tape.SOFTPLUS or op == tape.EXPM1:
        return math.exp(a - y if op == tape.SOFTPLUS else a)
    if op == tape.SIN:
        return math.cos(a)
    if op == tape.KEEP:
        return 1.0 if b != 0.0 else 0.0
    if op == tape.LOG1P:
        return 1.0 / (1.0 + a)
    return -2.0 / math.sqrt(math.pi) * math.exp(-a * a) if op == tape.ERFC else 1.0 / (1.0 + a * a)


@part
def has_vectors(op: int) -> bool:
    """Whether the two functions below know it."""
    return op <= tape.SQRT or tape.ASINH <= op <= tape.HYPOT or op == tape.GUARD


@part
def values(op: int, n: int, a: Array, b: Array, y: Array, exp: int, log: int) -> None:
    """`exp` and `log` are the addresses of functions from `library.on_arrays`."""
    if op == tape.ADD or op == tape.SUBTRACT:
        sign = 1.0 if op == tape.ADD else -1.0
        for j in range(n):
            y[j] = a[j] + sign * b[j]
    elif op == tape.DIVIDE:
        for j in range(n):
            y[j] = a[j] / b[j]
    elif op == tape.SQRT:
        for j in range(n):
            y[j] = math.sqrt(abs(a[j]))
    elif op == tape.GUARD:
        for j in range(n):
            y[j] = np.nan if abs(a[j] * b[j]) > tape.LARGEST_GUARDED else 0.0
    elif op == tape.HYPOT or op == tape.ASINH:
        for j in range(n):
            y[j] = math.sqrt(1.0 + a[j] * a[j]) + (abs(a[j]) if op == tape.ASINH else 0.0)
        if op == tape.ASINH:
            jump(log, y, y, n)
            for j in range(n):
                y[j] = math.copysign(y[j], a[j])
    else:
        jump(log if op == tape.LOG else exp, a, y, n)
        for j in range(n if op == tape.SINH else 0):
            y[j] = 0.5 * (y[j] - 1.0 / y[j])


@part
def pull(op: int, n: int, a: Array, b: Array, y: Array, slope: Array, out: Array) -> None:
    """The `slope` in y, as one in a. Where it is zero the derivative may be infinite."""
    if op == tape.ASINH or op == tape.SINH:
        x = a if op == tape.ASINH else y
        for j in range(n):
            root = math.sqrt(1.0 + x[j] * x[j])
            out[j] = slope[j] * (root if op == tape.SINH else 1.0 / root) if slope[j] else 0.0
    elif op == tape.EXP:
        for j in range(n):
            out[j] = slope[j] * y[j] if slope[j] else 0.0
    elif op == tape.HYPOT or op == tape.SQRT:
        above, below, factor = (a, y, 1.0) if op == tape.HYPOT else (y, a, 0.5)
        for j in range(n):
            quotient = factor * slope[j] * above[j] / below[j]
            out[j] = quotient if (slope[j] != 0.0) & (a[j] != 0.0) else 0.0
    else:
        below = b if op == tape.DIVIDE else a
        for j in range(n):
            out[j] = slope[j] / below[j] if (slope[j] != 0.0) & (below[j] != 0.0) else 0.0
