"""The rule for `Elemwise` and scalar Ops. It chooses a meaning that suits the node's dtypes."""

from functools import partial, reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_hug.compiler.frontend.rules import rule
from pymc_hug.compiler.frontend.scalars import (
    LITERAL_MEANINGS,
    MEANINGS,
    Meaning,
    folded,
    primitive,
)
from pymc_hug.compiler.frontend.tensors import (
    NoRuleError,
    Tensor,
    Value,
    apply,
    entrywise,
)
from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.slopes import ShapeSlope
from pymc_hug.compiler.ir.expressions import Expressions, Node, has_reciprocal
from pymc_hug.compiler.math import library

_LOGICAL: dict[type, Meaning] = {
    ps.AND: folded("and"),
    ps.OR: folded("or"),
    ps.XOR: folded("xor"),
    ps.Invert: primitive("not"),
}
_BITWISE: dict[type, Meaning] = {
    ps.AND: folded("bitwise_and"),
    ps.OR: folded("bitwise_or"),
    ps.XOR: folded("bitwise_xor"),
    ps.Invert: lambda graph, k: graph.apply("sub", -1.0, k),
}


@rule(ps.ScalarOp)
def _elementwise(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    if len(node.outputs) > 1:
        raise NoRuleError
    function = partial(_meaning(node, graph.is_literal), graph)
    if isinstance(op, ps.Identity | ps.Cast) and node.outputs[0].dtype == "float64":
        return values[0]
    if isinstance(op, ps.Second) and not isinstance(values[1], Tensor):
        shape = np.broadcast_shapes(values[0].shape, np.shape(values[1]))
        return np.broadcast_to(values[1], shape)
    if graph.is_literal:
        return entrywise(graph, function, *values)
    if isinstance(op, ps.TrueDiv) and not isinstance(values[1], Tensor) and np.size(values[1]) > 1:
        divisors = np.asarray(values[1], float)
        if has_reciprocal(divisors):
            return apply(graph, "mul", values[0], 1 / divisors)
    if isinstance(op, ps.Add | ps.Mul):  # Data are combined once.
        data = [each for each in values if not isinstance(each, Tensor)]
        if len(data) > 1:
            combine = np.add if isinstance(op, ps.Add) else np.multiply
            total = reduce(combine, (np.asarray(each, float) for each in data))
            values = [total, *(each for each in values if isinstance(each, Tensor))]
    return entrywise(graph, function, *values)


@rule(ShapeSlope)
def _shape_slope(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    return apply(graph, op.operation, *values)


def _meaning(node: Apply, is_literal: bool) -> Meaning:
    op = ops.core(node.op)
    kind = type(op)
    dtype = node.outputs[0].dtype
    if is_literal and kind in LITERAL_MEANINGS:
        return LITERAL_MEANINGS[kind]
    if kind in (ps.Mod, ps.IntDiv) and "float" not in dtype:  # As in NumPy, k // 0 is 0.
        return lambda graph, a, b: graph.apply("select", b, MEANINGS[kind](graph, a, b), 0.0)
    if kind is ps.Pow and "float" not in dtype:  # A negative power is a fraction.
        return lambda graph, x, power: graph.apply("trunc", MEANINGS[kind](graph, x, power))
    if kind in MEANINGS:
        return MEANINGS[kind]
    if isinstance(op, ps.Composite) and len(node.outputs) == 1:
        inner = (output for each in op.fgraph.apply_nodes for output in each.outputs)
        if all("float" in each.dtype for each in inner):  # Integers would need `dtypes`.
            return partial(_composite, op)
    if kind is ps.Cast and dtype != "float16":  # `dtypes` rounds and wraps an integer.
        narrows = dtype == "float32" and not np.can_cast(node.inputs[0].dtype, dtype)
        return primitive("single") if narrows else MEANINGS[ps.Identity]
    if kind in _LOGICAL and dtype == "bool":
        return _LOGICAL[kind]
    if kind in _BITWISE:
        return _BITWISE[kind]
    source, _, name = getattr(op, "nfunc_spec", ("",))[0].rpartition(".")
    if source == "scipy.special" and library.exists(name, op.nin):
        return primitive(name)
    raise NoRuleError


def _composite(op: ps.Composite, graph: Expressions, *arguments: Node) -> Node:
    values = dict(zip(op.fgraph.inputs, arguments, strict=True))
    for node in op.fgraph.toposort():
        given = [values.get(v) or graph.constant(v.data) for v in node.inputs]
        values[node.outputs[0]] = _meaning(node, graph.is_literal)(graph, *given)
    return values[op.fgraph.outputs[0]]
