"""The forward algorithm for a chain of n variables with k values each, and its backward pass.

The *weights* are logarithms, n by k by k: for each step, for the value before and the value now.
The first step comes from value 0. The *conditionals* are n + 1 by k by k: the probability of the
value before, given the value now and all earlier weights. Their last step has no value of its own.

Each value's mass is held as a mantissa and an exponent of its own. So a value that is 10⁻¹⁰⁰⁰ times
as likely as another is not lost, and can still come to hold all the mass.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache, reduce

import numpy as np

from pymc_hug.compiler import costs
from pymc_hug.compiler.ir.expressions import Argument, Call, Result, Step
from pymc_hug.compiler.llvm.emitter import Emitter, Value
from pymc_hug.compiler.llvm.routines import routine
from pymc_hug.compiler.math import elementary
from pymc_hug.core.arrays import Array

_IMPOSSIBLE = -1e300  # an exponent
_NEGLIGIBLE = -500.0  # an exponent, beside that of the largest term of the same sum


def _at_least(x: Value, floor: Value | float) -> Value:
    return (x < floor).select(floor, x)


def _advance(mantissas: Value, exponents: Value, weights: list[Value], out: Value) -> list[Value]:
    """One step: the new mantissas and exponents, and zeros that are NaN if a weight was."""
    k = mantissas.width
    factors = []
    powers = []
    for j, row in enumerate(weights):
        lane = mantissas.emitter.constant(j, "i32")
        bits = _at_least(row * (1 / math.log(2)), _IMPOSSIBLE)
        whole = bits.intrinsic("floor")
        factors.append(mantissas.lane(lane).splat(k) * elementary.exp((bits - whole) * math.log(2)))
        powers.append(exponents.lane(lane).splat(k) + whole)
    top = reduce(_at_least, powers)
    gaps = [power - top for power in powers]
    terms = [
        factor * (gap > _NEGLIGIBLE).select(elementary.power_of_two(gap), 0.0)
        for factor, gap in zip(factors, gaps, strict=True)
    ]
    total = sum(terms[1:], terms[0])
    inverse = 1.0 / total
    for j, term in enumerate(terms):
        out.at(j * k).store(term * inverse)
    exponent, excess = elementary.split(total)
    return [excess + 1.0, _at_least(top + exponent, _IMPOSSIBLE), total * 0.0]


@cache
def forward(n: int, k: int) -> Call:
    """The logarithm of the sum over all paths, and then the conditionals, from the weights."""
    step = _forward_routine(k)(Argument(0), Result(0), n)
    return Call([step], 1 + (n + 1) * k * k, costs.CALL + n * (costs.MARKOV + 2 * k * k))


@cache
def _forward_routine(k: int) -> Callable[..., Step]:
    @routine("ddn")
    def run(emitter: Emitter, weights: Value, out: Value, n: Value) -> None:
        zero = emitter.constant(0.0, width=k)
        start = [zero + 1.0, emitter.counting(k).equals(0).select(zero, _IMPOSSIBLE), zero]
        with emitter.loop(0, n, 1, start) as loop:
            mantissas, exponents, fault = loop.carried
            first = loop.index * (k * k)
            rows = [weights.at(first + j * k).load(k) for j in range(k)]
            *masses, spoilt = _advance(mantissas, exponents, rows, out.at(first + 1))
            loop.carried = [*masses, fault + spoilt]
        mantissas, exponents, fault = loop.carried
        last = _advance(mantissas, exponents, [zero] * k, out.at(n * (k * k) + 1))
        mantissa, exponent = (each.lane(emitter.constant(0, "i32")) for each in last[:2])
        total = exponent * math.log(2) + emitter.call("log", "double", 1, [mantissa])
        out.store((exponent > _IMPOSSIBLE / 2).select(total, -math.inf) + fault.total())

    return run


@cache
def marginals(n: int, k: int) -> Call:
    """The probability of each pair of values at each step, from the conditionals."""
    step = _backward_routine(k)(Argument(0), Result(0), n)
    return Call([step], n * k * k, costs.CALL + n * (costs.MARKOV + k * k) / 2)


@cache
def _backward_routine(k: int) -> Callable[..., Step]:
    @routine("ddn")
    def run(emitter: Emitter, conditionals: Value, out: Value, n: Value) -> None:
        last = [conditionals.at(n * (k * k) + j * k).load() for j in range(k)]
        with emitter.loop(0, n, 1, last) as loop:
            first = (n - 1 - loop.index) * (k * k)
            now = emitter.vector(loop.carried)
            pairs = [conditionals.at(first + j * k).load(k) * now for j in range(k)]
            for j, row in enumerate(pairs):
                out.at(first + j * k).store(row)
            loop.carried = [row.total() for row in pairs]

    return run


def run(call: Call, given: Array) -> Array:
    """The result of one of these calls, from Python."""
    ((address, (*_, n)),) = call.steps
    arrays = [np.ascontiguousarray(given, np.float64), np.empty(call.size), n]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(*(each.ctypes.data for each in arrays))
    return arrays[1]
