"""What each of PyTensor's scalar Ops means, as one table of functions of expressions.

They need no derivatives, since PyTensor has differentiated the graph by now.
"""

import math
from collections.abc import Callable
from functools import reduce

import pytensor.scalar as ps

from pymc_hug.compiler.frontend.tensors import NoRuleError
from pymc_hug.compiler.ir.expressions import POLYGAMMAS, Expressions, Node

# From the graph to write to, and a node for each input, to the result.
Meaning = Callable[..., Node]

# The Ops that are one operation of an expression, with its name.
_SAME_NAME: dict[type, str] = {
    **{ps.Sub: "sub", ps.TrueDiv: "div", ps.Neg: "neg", ps.Abs: "abs", ps.Switch: "select"},
    **{ps.LT: "lt", ps.LE: "le", ps.EQ: "eq", ps.NEQ: "ne", ps.Sqrt: "sqrt"},
    **{ps.Floor: "floor", ps.Ceil: "ceil", ps.Trunc: "trunc", ps.RoundHalfToEven: "rint"},
    **{ps.RoundHalfAwayFromZero: "round", ps.Exp: "exp", ps.Expm1: "expm1", ps.Log: "log"},
    **{ps.Log1p: "log1p", ps.Sin: "sin", ps.Cos: "cos", ps.Tan: "tan", ps.Sinh: "sinh"},
    **{ps.Cosh: "cosh", ps.ArcSin: "asin", ps.ArcCos: "acos", ps.ArcTan: "atan"},
    **{ps.ArcTan2: "atan2", ps.ArcSinh: "asinh", ps.ArcCosh: "acosh", ps.ArcTanh: "atanh"},
    **{ps.Psi: "psi", ps.TriGamma: "psi1"},
}


def primitive(name: str) -> Meaning:
    """The meaning of an Op that is the operation with this name."""
    return lambda graph, *arguments: graph.apply(name, *arguments)


def folded(name: str) -> Meaning:
    """The meaning of an Op that repeats a binary operation over any number of inputs."""

    def meaning(graph: Expressions, *nodes: Node) -> Node:
        if not graph.is_literal:  # Single numbers go first, and so stay out of the loop.
            nodes = tuple(sorted(nodes, key=lambda node: node.n))
        return reduce(lambda a, b: graph.apply(name, a, b), nodes)

    return meaning


MEANINGS: dict[type, Meaning] = {
    **{kind: primitive(name) for kind, name in _SAME_NAME.items()},
    ps.Add: folded("add"),
    ps.Mul: folded("mul"),
    ps.GT: lambda graph, a, b: graph.apply("lt", b, a),
    ps.GE: lambda graph, a, b: graph.apply("le", b, a),
    ps.IsNan: lambda graph, x: graph.apply("ne", x, x),
    ps.IsInf: lambda graph, x: graph.apply("eq", graph.apply("abs", x), math.inf),
    ps.Identity: lambda graph, x: x,
    ps.Second: lambda graph, _, x: x,
    ps.Sqr: lambda graph, x: graph.apply("mul", x, x),
    ps.Reciprocal: lambda graph, x: graph.apply("div", 1.0, x),
    ps.Exp2: lambda graph, x: graph.apply("pow", 2.0, x),
    ps.Log2: lambda graph, x: graph.apply("div", graph.apply("log", x), math.log(2)),
    ps.Log10: lambda graph, x: graph.apply("div", graph.apply("log", x), math.log(10)),
}
# Where the last bit counts, the C library's functions take the place of our quicker ones. They are
# exact at the powers of their base.
LITERAL_MEANINGS: dict[type, Meaning] = {
    ps.Exp2: primitive("exp2"),
    ps.Log2: primitive("log2"),
    ps.Log10: primitive("log10"),
    ps.Tanh: primitive("tanh"),
}


def _meaning_of(kind: type) -> Callable[[Meaning], Meaning]:
    """Enter a function in `MEANINGS`."""
    return lambda function: MEANINGS.setdefault(kind, function)


@_meaning_of(ps.Maximum)
def maximum(graph: Expressions, a: Node, b: Node) -> Node:
    do = graph.apply
    return do("select", do("lt", a, b), b, do("select", do("le", b, a), a, math.nan))


@_meaning_of(ps.Minimum)
def minimum(graph: Expressions, a: Node, b: Node) -> Node:
    do = graph.apply
    return do("select", do("lt", b, a), b, do("select", do("le", a, b), a, math.nan))


@_meaning_of(ps.Clip)
def _clip(graph: Expressions, x: Node, low: Node, high: Node) -> Node:
    do = graph.apply
    return do("select", do("lt", x, low), low, do("select", do("lt", high, x), high, x))


@_meaning_of(ps.Sign)
def sign(graph: Expressions, x: Node) -> Node:
    do = graph.apply
    return do("select", do("lt", 0.0, do("abs", x)), do("copysign", 1.0, x), x)


@_meaning_of(ps.Mod)
def _modulo(graph: Expressions, a: Node, b: Node) -> Node:
    """The remainder, which has the sign of b, as in Python."""
    do = graph.apply
    rest = do("fmod", a, b)
    opposed = do("and", do("ne", rest, 0.0), do("xor", do("lt", rest, 0.0), do("lt", b, 0.0)))
    return do("select", opposed, do("add", rest, b), rest)


@_meaning_of(ps.IntDiv)
def _floor_divide(graph: Expressions, a: Node, b: Node) -> Node:
    do = graph.apply
    return do("rint", do("div", do("sub", a, _modulo(graph, a, b)), b))


@_meaning_of(ps.Pow)
def _power(graph: Expressions, x: Node, exponent: Node) -> Node:
    do = graph.apply
    p = exponent.number
    if p in (-0.5, -1, -2):
        return do("div", 1.0, _power(graph, x, do("neg", exponent)))
    if p == 0.5:
        return do("sqrt", x)
    if p in (1, 2, 3, 4):
        square = do("mul", x, x)
        return {1: x, 2: square, 3: do("mul", square, x), 4: do("mul", square, square)}[int(p)]
    return do("pow", x, exponent)


def _decay(graph: Expressions, x: Node) -> Node:
    """exp(-|x|), which the softplus and the sigmoid of x and of -x then share."""
    do = graph.apply
    return do("exp", do("neg", do("abs", x)))


@_meaning_of(ps.Sigmoid)
def _sigmoid(graph: Expressions, x: Node) -> Node:
    do = graph.apply
    decay = _decay(graph, x)
    larger = do("div", 1.0, do("add", decay, 1.0))
    return do("select", do("lt", x, 0.0), do("mul", decay, larger), larger)


@_meaning_of(ps.Softplus)
def _softplus(graph: Expressions, x: Node) -> Node:
    do = graph.apply
    return do("add", do("select", do("lt", 0.0, x), x, 0.0), do("log1p", _decay(graph, x)))


@_meaning_of(ps.Log1mexp)
def _log1mexp(graph: Expressions, x: Node) -> Node:
    do = graph.apply
    far = do("log1p", do("neg", do("exp", x)))
    near = do("log", do("neg", do("expm1", x)))
    return do("select", do("lt", x, -math.log(2)), far, near)


@_meaning_of(ps.PolyGamma)
def _polygamma(graph: Expressions, order: Node, x: Node) -> Node:
    if order.number not in (0, *POLYGAMMAS):
        raise NoRuleError
    return graph.apply(f"psi{int(order.number or 0) or ''}", x)


@_meaning_of(ps.Tanh)
def _tanh(graph: Expressions, x: Node) -> Node:
    do = graph.apply
    excess = do("expm1", do("mul", do("abs", x), -2.0))
    return do("copysign", do("div", excess, do("add", excess, 2.0)), x)
