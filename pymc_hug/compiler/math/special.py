"""The error function and the gamma function's relatives, on vectors."""

import math
from collections.abc import Callable

import numpy as np

from pymc_hug.compiler.llvm.emitter import Value
from pymc_hug.compiler.math import coefficients
from pymc_hug.compiler.math.elementary import clamp, exact_product, exp, log, polynomial

_ASYMPTOTIC = 10  # From here on, Stirling's series converges to the last digit.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _scaled_tail(a: Value) -> Value:
    """erfcx for a ≥ 0, in the variable of Shepherd and Laframboise (1981)."""
    near = clamp(a, 0.0, 1e100)
    centre = coefficients.ERFCX_CENTRE
    return 0.5 * polynomial((near - centre) / (near + centre), coefficients.ERFCX) / (0.5 + a)


def _gaussian(a: Value, sign: float) -> Value:
    """exp(±a²), with the rounding of the square made good."""
    square, error = exact_product(a := clamp(a, 0.0, 40.0), a)
    return exp(sign * square) * error.times_plus(sign, 1.0)


def erfcx(x: Value) -> Value:
    tail = _scaled_tail(abs(x))
    return (x < 0.0).select(2.0 * _gaussian(abs(x), 1.0) - tail, tail)


def erfc(x: Value) -> Value:
    tail = _scaled_tail(abs(x)) * _gaussian(abs(x), -1.0)
    return (x < 0.0).select(2.0 - tail, tail)


def erf(x: Value) -> Value:
    far = (1.0 - _scaled_tail(abs(x)) * _gaussian(abs(x), -1.0)).intrinsic("copysign", x)
    return (abs(x) < 1.0).select(x * polynomial(x * x, coefficients.ERF), far)


def lgamma(x: Value) -> Value:
    """log Γ(x), for positive finite x. A small x is brought near two by the recurrence."""
    large = x >= _ASYMPTOTIC
    nearest = (x + 2.0**52) - 2.0**52
    t = x - nearest
    product = (nearest < 1.0).select(x.times_plus(x, x), (nearest < 2.0).select(x, 1.0))
    for j in range(2, _ASYMPTOTIC):
        product = (nearest > j).select(product * (t + j), product)
    logarithm = log(large.select(x, product))
    inverse = 1.0 / x
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    rest = inverse.times_plus(polynomial(inverse * inverse, terms), (math.log(2 * math.pi) - 1) / 2)
    signed = (nearest < 2.0).select(-logarithm, logarithm)
    small = t.times_plus(polynomial(t, coefficients.LGAMMA), signed)
    return large.select((x - 0.5).times_plus(logarithm - 1.0, rest), small)


def digamma(x: Value) -> Value:
    """ψ(x), for positive finite x. A small x is brought between one and two, where the root is."""
    large = x >= _ASYMPTOTIC
    floor = x.intrinsic("floor")
    y = (x - floor) + 1.0
    # The recurrence's reciprocals, over a common denominator.
    above, below = (floor < 1.0).select(-1.0, 0.0), (floor < 1.0).select(x, 1.0)
    for j in range(1, _ASYMPTOTIC - 1):
        counted = floor > j
        term = y + (j - 1)
        above = counted.select(above.times_plus(term, below), above)
        below = counted.select(below * term, below)
    ratio = large.select(1.0, above) / large.select(x, below)
    offset = (y - coefficients.DIGAMMA_ROOT[0]) - coefficients.DIGAMMA_ROOT[1]
    small = offset.times_plus(polynomial(y - 1.5, coefficients.DIGAMMA) / y, ratio)
    series = polynomial(ratio * ratio, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    return large.select(log(x) - ratio * ratio.times_plus(series, 0.5), small)


def polygamma(n: int, x: Value) -> Value:
    """The nth derivative of ψ, for positive x: its recurrence, and then its asymptotic series."""

    def power(base: Value, exponent: int) -> Value:
        return base if exponent == 1 else base * power(base, exponent - 1)

    shift = _ASYMPTOTIC + 2 * n
    inverse = 1.0 / (x + shift)
    terms = [b * math.perm(2 * k + n - 1, n - 1) for k, b in enumerate(_BERNOULLI, 1)]
    series = inverse.times_plus(polynomial(inverse * inverse, terms), math.factorial(n) / 2)
    total = power(inverse, n) * inverse.times_plus(series, math.factorial(n - 1))
    for k in reversed(range(shift)):
        total = power(1.0 / (x + k), n + 1).times_plus(math.factorial(n), total)
    return total if n % 2 else -total


def reflected_polygamma(n: int, x: Value, tan: Callable[[Value], Value]) -> Value:
    """The same for a negative x. Each derivative of a cotangent is a polynomial in it."""
    derivative = np.polynomial.Polynomial([0, 1])
    for _ in range(n):
        derivative = derivative.deriv() * [-1, 0, -1]
    cotangent = 1.0 / tan(math.pi * (x - x.intrinsic("rint")))
    poles = math.pi ** (n + 1) * polynomial(cotangent, derivative.coef.tolist())
    return (-1) ** n * polygamma(n, 1.0 - x) - poles
