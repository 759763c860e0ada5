"""The rule for each class of Op."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import basic, special
from pytensor.tensor import math as tensor_math
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.type import TensorType

from pymc_hug.model import ops
from pymc_hug.model.interpreter import perform
from pymc_hug.model.lowering import elementwise, indexing, linear_algebra, reductions
from pymc_hug.model.lowering.linear_algebra import transposed
from pymc_hug.model.lowering.tensors import NoRuleError, Tensor, Value, apply, moved, together
from pymc_hug.runtime.expressions import Expressions


class Rules:
    def __init__(self, graph: Expressions) -> None:
        self._graph, self._functions = graph, elementwise.Functions(graph)

    def lower(self, node: Apply, values: list[Value]) -> list[Value]:
        """The outputs of a node, some of whose inputs vary. Raises `NoRuleError`."""
        graph, op, first = self._graph, ops.core(node.op), values[0]
        if isinstance(node.op, Elemwise | ps.ScalarOp):
            if len(node.outputs) > 1:
                raise NoRuleError
            return [elementwise.lower(self._functions, graph, op, node, values)]
        if isinstance(op, ops.READS):
            return [indexing.read(graph, node, values)]
        if isinstance(op, ops.WRITES):
            return [indexing.write(graph, node, values)]
        if isinstance(op, ops.MOVES):
            return self._move(node, values)
        if isinstance(op, (tensor_math.Dot, BatchedDot, *ops.SPARSE_PRODUCTS)):
            return [self._product(node, *values)]
        if isinstance(op, ops.Cholesky):
            factor = linear_algebra.cholesky(graph, first if op.lower else transposed(first))
            return [factor if op.lower else transposed(factor)]
        if isinstance(op, ops.Solve | ops.SolveTriangular | ops.CholeskySolve):
            b = values[1][..., None] if op.b_ndim == 1 else values[1]
            x = self._solve(op, first, b)
            return [x[..., 0] if op.b_ndim == 1 else x]
        batch = node.op.batch_ndim(node) if isinstance(node.op, Blockwise) else 0
        if isinstance(op, CumOp) and op.axis is not None:
            axis = batch + op.axis % (first.ndim - batch)
            return [reductions.cumulative(first, axis, op.mode)]
        if (isinstance(op, CAReduce) or type(op) in ops.SOFTMAXES) and not batch:
            axes = range(first.ndim) if op.axis is None else np.atleast_1d(op.axis).astype(int)
            return [self._along(op, [int(axis) % first.ndim for axis in axes], values)]
        raise NoRuleError

    def _move(self, node: Apply, values: list[Value]) -> list[Value]:
        """Run the Op on the entries' places, to see where each goes."""
        op = ops.core(node.op)
        if isinstance(op, basic.MakeVector) and op is node.op:
            return [together(self._graph, values, lambda *places: np.stack(places))]
        if isinstance(op, basic.Join) and op is node.op:
            axis, *parts = [op.axis, *values] if hasattr(op, "axis") else values
            if isinstance(axis, Tensor):
                raise NoRuleError
            return [together(self._graph, parts, lambda *places: np.concatenate(places, int(axis)))]
        if isinstance(op, ops.UNCHANGED):
            return values[:1]
        joins = isinstance(op, basic.Join | basic.MakeVector)
        if joins or any(isinstance(value, Tensor) for value in values[1:]):
            raise NoRuleError
        if isinstance(op, basic.Alloc) and op is node.op:
            return [values[0].moved(lambda p: np.broadcast_to(p, tuple(map(int, values[1:]))))]
        twin = node.op.make_node(TensorType("int64", node.inputs[0].type.shape)(), *node.inputs[1:])
        results = perform(twin, [values[0].places, *values[1:]])
        return [values[0].moved(lambda _, places=places: places) for places in results]

    def _product(self, node: Apply, a: Value, b: Value) -> Value:
        if any(not isinstance(v.type, TensorType) for v in node.outputs):
            raise NoRuleError
        left, right = a.ndim == 1, b.ndim == 1
        result = linear_algebra.matmul(
            self._graph, a[None] if left else a, b[:, None] if right else b
        )
        return result[(0 if left else slice(None), ..., 0 if right else slice(None))]

    def _solve(self, op: Op, a: Value, b: Value) -> Value:
        graph = self._graph
        if isinstance(op, ops.SolveTriangular):
            return linear_algebra.solve_triangular(graph, a, b, op.lower, op.unit_diagonal)
        if isinstance(op, ops.CholeskySolve):
            lower = a if op.lower else transposed(a)
            half = linear_algebra.solve_triangular(graph, lower, b, True, False)
            return linear_algebra.solve_triangular(graph, transposed(lower), half, False, False)
        if op.assume_a in ("sym", "her", "pos"):  # Only one triangle counts.
            mask = np.tri(a.shape[-1]) if op.lower else np.tri(a.shape[-1]).T
            a = apply(graph, "select", mask, a, transposed(a))
        elif op.assume_a != "gen":
            raise NoRuleError
        return linear_algebra.solve(graph, a, b)

    def _along(self, op: Op, axes: Sequence[int], values: list[Value]) -> Value:
        graph, functions, x = self._graph, self._functions, values[0]

        def kept(value: Value) -> Value:
            return moved(value, lambda places: np.expand_dims(places, tuple(axes)))

        if not isinstance(op, CAReduce):
            if len(values) == 2:  # the gradient of a softmax
                terms = apply(graph, "mul", *values)
                return apply(
                    graph,
                    "sub",
                    terms,
                    apply(graph, "mul", kept(reductions.total(terms, axes)), values[1]),
                )
            x = apply(graph, "sub", x, kept(reductions.fold(x, axes, functions.maximum)))
            whole = kept(reductions.total(terms := apply(graph, "exp", x), axes))
            if isinstance(op, special.Softmax):
                return apply(graph, "mul", terms, apply(graph, "div", 1.0, whole))
            return apply(graph, "sub", x, apply(graph, "log", whole))
        kind = type(op.scalar_op)
        if kind is ps.Add:
            return reductions.total(x, axes)
        if kind is ps.AND and isinstance(op, tensor_math.All):
            return apply(graph, "eq", reductions.count(x, axes, "eq"), 0.0)
        if kind is ps.OR and isinstance(op, tensor_math.Any):
            return apply(graph, "ne", reductions.count(x, axes, "ne"), 0.0)
        if kind is tensor_math.MulWithoutZeros:
            x = apply(graph, "select", x, x, 1.0)
        if kind in (ps.Mul, tensor_math.MulWithoutZeros):
            return reductions.fold(x, axes, lambda a, b: graph.apply("mul", a, b))
        if kind in (ps.Maximum, ps.Minimum):
            return reductions.fold(
                x, axes, functions.maximum if kind is ps.Maximum else functions.minimum
            )
        raise NoRuleError
