"""Elementwise functions of scales, each written exactly with the operations that a bijector has."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps

from pymc_hug.reparam.forms import Form, Scales, added
from pymc_hug.runtime import tape

_DIRECT: dict[type, int] = {
    **{ps.Exp: tape.EXP, ps.Log: tape.LOG, ps.Sqrt: tape.SQRT, ps.Softplus: tape.SOFTPLUS},
    **{ps.Sin: tape.SIN, ps.Sinh: tape.SINH, ps.ArcSinh: tape.ASINH},
    **{ps.Erfc: tape.ERFC, ps.ArcTan: tape.ATAN},
}


def function_of_scales(scales: Scales, kind: type, forms: list[Form]) -> Form | None:
    """None for a class of Op that has no rule. A truth value is zero or one."""
    apply, times, a, b = scales.apply, scales.times, forms[0], forms[-1]

    def line(factor: float, form: Form, offset: float = 0.0) -> Form:
        return added(times(Form.of(factor), form), Form.of(offset))

    def log1p(form: Form) -> Form:
        return apply(tape.LOG1P, form)

    def sigmoid(form: Form) -> Form:
        return apply(tape.EXP, line(-1, apply(tape.SOFTPLUS, line(-1, form))))

    def above(left: Form, right: Form) -> Form:
        return apply(tape.GREATER, left, right)

    def not_(truth: Form) -> Form:
        return line(-1, truth, 1)

    def choose(truth: Form, yes: Form, no: Form) -> Form:
        return added(apply(tape.KEEP, yes, truth), apply(tape.KEEP, no, not_(truth)))

    def differs(left: Form, right: Form) -> Form:
        return added(above(left, right), above(right, left))

    rules: dict[type, Callable[[], Form]] = {
        ps.Abs: lambda: choose(above(a, Form.of(0.0)), a, line(-1, a)),
        ps.Sign: lambda: added(above(a, Form.of(0.0)), line(-1, above(Form.of(0.0), a))),
        ps.Log1mexp: lambda: apply(tape.LOG, apply(tape.EXPM1, a)),
        ps.Tan: lambda: times(scales.reciprocal(rules[ps.Cos]()), apply(tape.SIN, a)),
        ps.ArcTanh: lambda: line(0.5, added(log1p(a), line(-1, log1p(line(-1, a))))),
        ps.Log1p: lambda: log1p(a),
        ps.Expm1: lambda: apply(tape.EXPM1, a),
        ps.Log2: lambda: line(1 / np.log(2), apply(tape.LOG, a)),
        ps.Log10: lambda: line(1 / np.log(10), apply(tape.LOG, a)),
        ps.Exp2: lambda: apply(tape.EXP, line(np.log(2), a)),
        ps.Cos: lambda: apply(tape.SIN, line(1, a, np.pi / 2)),
        ps.Cosh: lambda: apply(tape.HYPOT, apply(tape.SINH, a)),
        ps.Sigmoid: lambda: sigmoid(a),
        ps.Tanh: lambda: line(2, sigmoid(line(2, a)), -1),
        ps.Erf: lambda: line(-1, apply(tape.ERFC, a), 1),
        ps.Pow: lambda: apply(tape.EXP, times(b, apply(tape.LOG, a))),
        ps.Maximum: lambda: choose(above(a, b), a, b),
        ps.Minimum: lambda: choose(above(a, b), b, a),
        ps.Clip: lambda: choose(above(forms[1], a), forms[1], choose(above(a, b), b, a)),
        ps.Switch: lambda: choose(differs(a, Form.of(0.0)), forms[1], b),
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
