"""Exponentials and logarithms on vectors: a range reduction and a polynomial, with no branch."""

import math
from collections.abc import Sequence

from pymc_hug.compiler.llvm.emitter import Operand, Value

# The first part of log 2 has so few bits that its product with an exponent is exact.
_LOG_2 = (0.6931471805598903, 5.497923018708371e-14)
_ROUNDER = 1.5 * 2.0**52  # Adding this rounds to an integer, which the low bits then hold.
_BIAS = 1023
_MANTISSA = 52
_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½
_TWO_THIRDS = (2 / 3, 3.700743415417188e-17)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The constant comes first. Even and odd powers are summed apart, to shorten the wait."""
    square = x * x
    halves = []
    for part in (coefficients[2::2], coefficients[1::2]):
        total = x.like(part[-1])
        for coefficient in part[-2::-1]:
            total = total.times_plus(square, coefficient)
        halves.append(total)
    return halves[0].times_plus(x, halves[1]).times_plus(x, coefficients[0])


def clamp(x: Value, low: float, high: float) -> Value:
    """x, brought between two limits. NaN stays NaN."""
    x = (x < low).select(low, x)
    return (x > high).select(high, x)


def _reduced(x: Value) -> tuple[Value, Value]:
    """The integer k and exp(r) - 1, where x = k log 2 + r."""
    shifted = x.times_plus(1 / math.log(2), _ROUNDER)
    k = shifted - _ROUNDER
    r = k.times_plus(-_LOG_2[1], k.times_plus(-_LOG_2[0], x))
    series = polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return shifted.bits() - x.like(_ROUNDER).bits(), (r * r).times_plus(series, r)


def exp(x: Value) -> Value:
    k, excess = _reduced(clamp(x, -746.0, 710.0))
    # Two factors, since 2ᵏ itself may not be a normal number.
    biased = k + 2 * _BIAS
    half = biased >> 1
    first, second = ((each << _MANTISSA).bits() for each in (half, biased - half))
    return excess.times_plus(first, first) * second


def expm1(x: Value) -> Value:
    k, excess = _reduced(clamp(x, -40.0, 710.0))
    half = ((k + (_BIAS - 1)) << _MANTISSA).bits()
    return (abs(x) < 2.0**-54).select(x, 2.0 * excess.times_plus(half, half - 0.5))


def power_of_two(k: Value) -> Value:
    """2ᵏ, for a whole k at which that is a normal number."""
    return ((k + (_ROUNDER + _BIAS)).bits() << _MANTISSA).bits()


def split(x: Value) -> tuple[Value, Value]:
    """The e and f for which a positive x is 2ᵉ (1 + f), with 1 + f between √½ and √2."""
    tiny = x < 2.0**-1022
    bits = tiny.select(x * 2.0**54, x).bits() + ((_BIAS << _MANTISSA) - _ROOT_HALF)
    exponent = ((bits >> _MANTISSA) + x.like(_ROUNDER).bits()).bits()
    exponent = exponent - tiny.select(_ROUNDER + _BIAS + 54, _ROUNDER + _BIAS)
    return exponent, ((bits & (2**_MANTISSA - 1)) + _ROOT_HALF).bits() - 1.0


def _odd_series(square: Value, first: int) -> Value:
    """The terms of 2 artanh(s), from that in s to the power `first`, over that power."""
    return polynomial(square, [2 / n for n in range(first, first + 20, 2)])


def log(x: Value, correction: Operand = 0.0) -> Value:
    e, f = split(x)
    s = f / (2.0 + f)
    # Since 2s = f - s f, the largest term is exact.
    small = s * (f - s * s * _odd_series(s * s, 3)) - e.times_plus(_LOG_2[1], correction)
    result = e.times_plus(_LOG_2[0], f - small)
    outside = x.equals(0.0).select(-math.inf, (x < 0.0).select(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).select(result, outside)


def log1p(x: Value) -> Value:
    whole = 1.0 + x
    return x.equals(0.0).select(x, log(whole, (x - (whole - 1.0)) / whole))


def exact_product(a: Value, b: Operand) -> tuple[Value, Value]:
    high = a * b
    return high, a.intrinsic("fma", b, -high)


def _exact_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    high = larger + smaller
    return high, smaller - (high - larger)


def power(x: Value, y: Value) -> Value:
    """x to the power y, for finite y and positive finite x.

    The exponent can magnify any error in log x 700 times.
    """
    e, f = split(x)
    below, below_low = _exact_sum(f.like(2.0), f)
    s = f / below
    s_low = ((-s).intrinsic("fma", below, f) - s * below_low) / below
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    third, low = exact_product(cube, _TWO_THIRDS[0])
    low += cube * _TWO_THIRDS[1] + (cube_low + square_low * s) * _TWO_THIRDS[0]
    low += 2.0 * s_low * (1.0 + square + square * square) + e * _LOG_2[1]
    high, first = _exact_sum(2.0 * s, third)
    high, second = _exact_sum(e * _LOG_2[0], high)
    high, low = _exact_sum(high, (low + first + second) + cube * square * _odd_series(square, 5))
    product, error = exact_product(high, y)
    return exp(product) * (abs(product) < 800.0).select(1.0 + (error + low * y), 1.0)
