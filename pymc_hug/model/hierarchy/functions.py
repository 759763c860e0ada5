"""Elementwise functions of scales, each written exactly with the operations that a bijector has."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps

from pymc_hug.reparam import tape
from pymc_hug.reparam.polynomials import Polynomial, Scales, added

_NODES = 64  # which give a Bessel function six digits for arguments up to 500
_DIRECT: dict[type, int] = {
    **{ps.Exp: tape.EXP, ps.Log: tape.LOG, ps.Sqrt: tape.SQRT, ps.Softplus: tape.SOFTPLUS},
    **{ps.Sin: tape.SIN, ps.Sinh: tape.SINH, ps.ArcSinh: tape.ASINH},
    **{ps.Erfc: tape.ERFC, ps.ArcTan: tape.ATAN},
}


def function_of_scales(
    scales: Scales, kind: type, polynomials: list[Polynomial]
) -> Polynomial | None:
    """An Op of this class applied to scales, or None if it has no rule. Truth is zero or one."""
    apply = scales.apply
    times = scales.times
    a = polynomials[0]
    b = polynomials[-1]

    def line(factor: float, polynomial: Polynomial, offset: float = 0.0) -> Polynomial:
        return added(times(Polynomial.of(factor), polynomial), Polynomial.of(offset))

    def log1p(polynomial: Polynomial) -> Polynomial:
        return apply(tape.LOG1P, polynomial)

    def cosine(polynomial: Polynomial) -> Polynomial:
        return apply(tape.SIN, line(1, polynomial, np.pi / 2))

    def sigmoid(polynomial: Polynomial) -> Polynomial:
        return apply(tape.EXP, line(-1, apply(tape.SOFTPLUS, line(-1, polynomial))))

    def above(left: Polynomial, right: Polynomial) -> Polynomial:
        return apply(tape.GREATER, left, right)

    def not_(truth: Polynomial) -> Polynomial:
        return line(-1, truth, 1)

    def choose(truth: Polynomial, yes: Polynomial, no: Polynomial) -> Polynomial:
        return added(apply(tape.KEEP, yes, truth), apply(tape.KEEP, no, not_(truth)))

    def differs(left: Polynomial, right: Polynomial) -> Polynomial:
        return added(above(left, right), above(right, left))

    rules: dict[type, Callable[[], Polynomial | None]] = {
        ps.Abs: lambda: choose(above(a, Polynomial.of(0.0)), a, line(-1, a)),
        ps.Sign: lambda: added(
            above(a, Polynomial.of(0.0)), line(-1, above(Polynomial.of(0.0), a))
        ),
        ps.Log1mexp: lambda: apply(tape.LOG, apply(tape.EXPM1, a)),
        ps.Tan: lambda: times(scales.reciprocal(cosine(a)), apply(tape.SIN, a)),
        ps.ArcTanh: lambda: line(0.5, added(log1p(a), line(-1, log1p(line(-1, a))))),
        ps.Log1p: lambda: log1p(a),
        ps.Expm1: lambda: apply(tape.EXPM1, a),
        ps.Log2: lambda: line(1 / np.log(2), apply(tape.LOG, a)),
        ps.Log10: lambda: line(1 / np.log(10), apply(tape.LOG, a)),
        ps.Exp2: lambda: apply(tape.EXP, line(np.log(2), a)),
        ps.Cos: lambda: cosine(a),
        ps.Cosh: lambda: apply(tape.HYPOT, apply(tape.SINH, a)),
        ps.Sigmoid: lambda: sigmoid(a),
        ps.Tanh: lambda: line(2, sigmoid(line(2, a)), -1),
        ps.Erf: lambda: line(-1, apply(tape.ERFC, a), 1),
        ps.Pow: lambda: apply(tape.EXP, times(b, apply(tape.LOG, a))),
        ps.math.Ive: lambda: _scaled_bessel(scales, a, b),
        ps.Maximum: lambda: choose(above(a, b), a, b),
        ps.Minimum: lambda: choose(above(a, b), b, a),
        ps.Clip: lambda: choose(
            above(polynomials[1], a), polynomials[1], choose(above(a, b), b, a)
        ),
        ps.Switch: lambda: choose(differs(a, Polynomial.of(0.0)), polynomials[1], b),
        ps.GT: lambda: above(a, b),
        ps.LT: lambda: above(b, a),
        ps.GE: lambda: not_(above(b, a)),
        ps.LE: lambda: not_(above(a, b)),
        ps.NEQ: lambda: differs(a, b),
        ps.EQ: lambda: not_(differs(a, b)),
        ps.AND: lambda: times(a, b),
        ps.OR: lambda: not_(times(not_(a), not_(b))),
        ps.Invert: lambda: not_(a),
    }
    if kind in _DIRECT:
        return apply(_DIRECT[kind], a)
    return rules[kind]() if kind in rules else None


def _scaled_bessel(scales: Scales, order: Polynomial, x: Polynomial) -> Polynomial | None:
    """exp(-x) I(x) for whole orders, as in a periodic covariance, by the trapezoid rule."""
    orders, coefficients = scales.factors(order)
    if coefficients.any() or (orders % 1).any():
        return None
    n = _NODES + int(np.abs(orders).max(initial=0))
    angles = (np.arange(n) + 0.5) * np.pi / n
    exponents = scales.times(Polynomial.of(np.cos(angles) - 1), x._replace(shape=(*x.shape, 1)))
    waves = Polynomial.of(np.cos(orders[..., None] * angles) / n)
    return scales.times(waves, scales.apply(tape.EXP, exponents)).sum([-1])
