"""A bijector x = F(u) as a straight-line program: forwards for x, backwards for the gradient.

Register 0 holds one. The inputs follow, then the constants, then the results, which start at
zero. An instruction is (out, a, b), and a run is (operation, first instruction, last + 1).
The first output is log |det F'|. These conventions, and the numbers of the operations, are part
of the format that `tuned` returns.
"""

import math

import numpy as np

from pymc_hug.core.arrays import Array
from pymc_hug.runtime.jit import pointer_function
from pymc_hug.runtime.pointer import ADDRESS, CAPACITY, OK, WRAPPED, at, jump

# The first two add a product to a register, which nothing may read until they are all done.
ADD_PRODUCT, SUBTRACT_PRODUCT, ADD, SUBTRACT, MULTIPLY, DIVIDE = range(6)
# LOG and SQRT act on |a|, and HYPOT is √(1 + a²).
EXP, LOG, SQRT, SOFTPLUS, SIN, ASINH, SINH, HYPOT = range(6, 14)
# GREATER is one if a > b, and KEEP is a unless b is zero; otherwise both are zero.
# GUARD turns its register to NaN if |a b| > `LARGEST_GUARDED`, and otherwise leaves it.
LOG1P, EXPM1, ERFC, ATAN, GREATER, KEEP, GUARD = range(14, 21)
N_OPERATIONS = 21
LARGEST_GUARDED = 2.0**52

# What a call does. WRAP gives the model's output in the bijector's coordinates, PULL turns the
# [ℓ, ∇ℓ] that is already in `out` into the same, and APPLY gives the program's outputs.
WRAP, PULL, APPLY = range(3)
# `reparam.transform.Machine` writes the descriptor that the handle points to.


@pointer_function
def run_tape(u: Array, out: Array, handle: np.ndarray) -> int:
    given = at(handle[WRAPPED], np.int64)
    mode, d, n_runs, size = given[0], given[1], given[2], given[4]
    runs, code, outputs = at(given[5], np.uint32), at(given[6], np.uint32), at(given[7], np.uint32)
    r, g, x = at(given[8], np.float64), at(given[9], np.float64), at(given[10], np.float64)
    for j in range(d):
        r[1 + j] = u[j]
    for j in range(given[3], size):
        r[j] = 0.0

    for k in range(n_runs):
        op, i, stop = runs[3 * k], 3 * runs[3 * k + 1], 3 * runs[3 * k + 2]
        if op <= SUBTRACT_PRODUCT:
            sign = 1.0 if op == ADD_PRODUCT else -1.0
            while i < stop:
                r[code[i]] += sign * r[code[i + 1]] * r[code[i + 2]]
                i += 3
        while op == GUARD and i < stop:
            if abs(r[code[i + 1]] * r[code[i + 2]]) > LARGEST_GUARDED:
                r[code[i]] = np.nan
            i += 3
        while i < stop:
            a, b = r[code[i + 1]], r[code[i + 2]]
            if op == MULTIPLY:
                y = a * b
            elif op == ADD:
                y = a + b
            elif op == SUBTRACT:
                y = a - b
            elif op == DIVIDE:
                y = a / b
            elif op == EXP:
                y = math.exp(a)
            elif op == LOG:
                y = math.log(abs(a))
            elif op == SQRT:
                y = math.sqrt(abs(a))
            elif op == HYPOT:
                y = math.sqrt(1.0 + a * a)
            elif op == ASINH:
                y = math.copysign(math.log(abs(a) + math.sqrt(1.0 + a * a)), a)
            elif op == SINH:
                y = math.exp(a)
                y = 0.5 * (y - 1.0 / y)
            elif op == SOFTPLUS:
                y = 0.5 * (a + abs(a)) + math.log1p(math.exp(-abs(a)))
            elif op == SIN:
                y = math.sin(a)
            elif op == GREATER:
                y = 1.0 if a > b else 0.0
            elif op == KEEP:
                y = a if b != 0.0 else 0.0
            elif op == LOG1P:
                y = math.log1p(a)
            elif op == EXPM1:
                y = math.expm1(a)
            elif op == ERFC:
                y = math.erfc(a)
            else:
                y = math.atan(a)
            r[code[i]] = y
            i += 3

    if mode == APPLY:
        for j in range(handle[CAPACITY]):
            out[j] = r[outputs[j]]
        return OK
    if mode == WRAP:
        for j in range(d):
            x[j] = r[outputs[1 + j]]
        status = jump(handle[ADDRESS], x, out, handle)
        if status != OK:
            return status
    for j in range(size):
        g[j] = 0.0
    out[0] += r[outputs[0]]
    g[outputs[0]] = 1.0
    for j in range(d):
        g[outputs[1 + j]] += out[1 + j]

    for k in range(n_runs - 1, -1, -1):
        op, i, stop = runs[3 * k], 3 * runs[3 * k + 1], 3 * runs[3 * k + 2]
        if op <= SUBTRACT_PRODUCT or op == MULTIPLY:
            sign = -1.0 if op == SUBTRACT_PRODUCT else 1.0
            while i < stop:
                left, right, slope = code[i + 1], code[i + 2], sign * g[code[i]]
                g[left] += slope * r[right]
                g[right] += slope * r[left]
                i += 3
        while i < stop and op != GREATER and op != GUARD:
            left, right, slope, y = code[i + 1], code[i + 2], g[code[i]], r[code[i]]
            a = r[left]
            i += 3
            if slope == 0.0:  # as in a branch that is not taken, whose value may be infinite
                continue
            if op == ADD:
                g[right] += slope
            elif op == SUBTRACT:
                g[right] -= slope
            elif op == DIVIDE:
                slope /= r[right]
                g[right] -= slope * y
            elif op == EXP:
                slope *= y
            elif a == 0.0 and op <= SQRT:  # It has underflowed, and has no effect.
                slope = 0.0
            elif op == LOG:
                slope /= a
            elif op == SQRT:
                slope *= 0.5 * y / a
            elif op == HYPOT:
                slope *= a / y
            elif op == ASINH:
                slope /= math.sqrt(1.0 + a * a)
            elif op == SINH:
                slope *= math.sqrt(1.0 + y * y)
            elif op == SOFTPLUS:
                slope *= math.exp(a - y)
            elif op == SIN:
                slope *= math.cos(a)
            elif op == KEEP:
                slope = slope if r[right] != 0.0 else 0.0
            elif op == LOG1P:
                slope /= 1.0 + a
            elif op == EXPM1:
                slope *= math.exp(a)
            elif op == ERFC:
                slope *= -2.0 / math.sqrt(math.pi) * math.exp(-a * a)
            else:
                slope /= 1.0 + a * a
            g[left] += slope
    for j in range(d):
        out[1 + j] = g[1 + j]
    return OK
