"""The rules for Ops that only move entries. NumPy finds where each goes, and nothing is copied."""

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.type import TensorType

from pymc_hug.compiler.frontend.rules import first_varying, rule
from pymc_hug.compiler.frontend.tensors import (
    NoRuleError,
    Tensor,
    Value,
    data,
    together,
)
from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.graph.interpreter import perform
from pymc_hug.compiler.ir.expressions import Expressions, Indices


@rule(*ops.UNCHANGED)
def _unchanged(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    return values[0]


@rule(basic.MakeVector)
def _make_vector(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    if op is not node.op:
        raise NoRuleError
    return together(graph, values, lambda *places: np.stack(places))


@rule(basic.Join)
def _join(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    axis, *parts = [op.axis, *values] if hasattr(op, "axis") else values  # as in PyTensor 2
    if op is not node.op or isinstance(axis, Tensor):
        raise NoRuleError
    return together(graph, parts, lambda *places: np.concatenate(places, int(axis)))


@rule(*ops.REARRANGEMENTS)
def _rearranged(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> list[Value]:
    """Run the Op itself on the entries' places."""
    source = first_varying(values)
    twin = node.op.make_node(TensorType("int64", node.inputs[0].type.shape)(), *node.inputs[1:])
    results = perform(twin, [source.places, *data(values[1:])])
    return [Tensor(graph, np.shape(each), source.nodes, np.asarray(each)) for each in results]


@rule(ops.BlockDiagonal, extra_ops.FillDiagonal)
def _assembled(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    """Run the Op itself on the places of all its inputs. Place 0 holds a zero."""

    def move(_: Indices, *places: Indices) -> Indices:
        twins = (TensorType("int64", each.type.shape)() for each in node.inputs)
        return perform(node.op.make_node(*twins), places)[0].astype(np.int64)

    return together(graph, [0.0, *values], move)


@rule(basic.Alloc)
def _alloc(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value | list[Value]:
    if op is not node.op:
        return _rearranged(op, graph, node, values)
    source = first_varying(values)
    shape = tuple(map(int, data(values[1:])))
    return source.moved(lambda places: np.broadcast_to(places, shape))
