"""Sums and other reductions over axes, and additions at given places."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import math as tensor_math
from pytensor.tensor import special
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.extra_ops import CumOp

from pymc_hug.compiler.frontend.rules import batch_ndim, first_varying, rule
from pymc_hug.compiler.frontend.scalars import maximum, minimum
from pymc_hug.compiler.frontend.tensors import (
    MOST_COLUMNS,
    NoRuleError,
    Shape,
    Tensor,
    Value,
    apply,
    entrywise,
    numbered,
    split,
    together,
)
from pymc_hug.compiler.graph import ops
from pymc_hug.compiler.ir.expressions import Expressions, Indices, Node
from pymc_hug.compiler.llvm import routines


def to_last(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    """The tensor with these `axes` joined in one, which comes after the others."""
    kept = [n for axis, n in enumerate(tensor.shape) if axis not in axes]
    return tensor.moved(lambda p: np.moveaxis(p, axes, range(-len(axes), 0)).reshape(*kept, -1))


def fold(tensor: Tensor, axes: Sequence[int], combine: Callable[[Node, Node], Node]) -> Tensor:
    """Reduce the `axes` by any associative `combine`. A long axis is halved again and again."""
    graph = tensor.graph
    tensor = to_last(tensor, axes)
    while (n := tensor.shape[-1]) > MOST_COLUMNS:
        pairs = entrywise(graph, combine, tensor[..., : n // 2], tensor[..., n // 2 : n // 2 * 2])
        tensor = together(
            graph, [pairs, tensor], lambda a, b, n=n: np.concatenate([a, b[..., n // 2 * 2 :]], -1)
        )
    return reduce(lambda a, b: entrywise(graph, combine, a, b), (tensor[..., i] for i in range(n)))


def total(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    graph = tensor.graph
    length = math.prod(tensor.shape[axis] for axis in axes)
    shape = tuple(n for axis, n in enumerate(tensor.shape) if axis not in axes)
    if length <= (MOST_COLUMNS if tensor.size > length else 1):
        return fold(tensor, axes, lambda a, b: graph.apply("add", a, b))
    if tensor.size == length and "columns" not in vars(tensor):
        sizes = [node.n for node in tensor.nodes]
        if sum(sizes) == length and np.bincount(tensor.places.ravel(), minlength=length).all():
            # The order is of no account, so nothing need be moved.
            sums = (graph.sum(node, node.n) for node in tensor.nodes)
            return Tensor(graph, shape, [reduce(lambda a, b: graph.apply("add", a, b), sums)])
    places = np.broadcast_to(np.expand_dims(numbered(shape), tuple(axes)), tensor.shape)
    return added_at(tensor, places, shape)


def added_at(tensor: Tensor, places: Indices, shape: Shape) -> Tensor:
    """Zeros of this shape, with each entry of `tensor` added at its flat place."""
    graph = tensor.graph
    size = math.prod(shape)
    sums = dict[int, Node]()
    parts = list[Tensor]()
    for column, targets in zip(tensor.columns, split(places), strict=True):
        if not targets.strides[0] or (targets == targets[0]).all():
            place = int(targets[0])
            term = graph.sum(column, targets.size)
            sums[place] = graph.apply("add", sums[place], term) if place in sums else term
        else:
            parts.append(Tensor.of(graph, graph.scatter(column, targets, size), shape))
    if sums:
        where = np.zeros(size, np.int64)
        where[list(sums)] = 1 + np.arange(len(sums))
        parts.append(
            Tensor(graph, shape, [graph.constant(0), *sums.values()], where.reshape(shape))
        )
    return reduce(lambda a, b: apply(graph, "add", a, b), parts)


def cumulative(tensor: Tensor, axis: int, op: str) -> Tensor:
    """Running sums, for "add", or running products, for "mul"."""
    graph = tensor.graph
    n = tensor.shape[axis]
    tensor = tensor.moved(lambda places: np.moveaxis(places, axis, -1))
    if n <= MOST_COLUMNS:
        parts = [tensor[..., 0]]
        for i in range(1, n):
            parts.append(apply(graph, op, parts[-1], tensor[..., i]))
        tensor = together(graph, parts, lambda *places: np.stack(places, -1))
    elif op == "add":
        call = routines.cumsum(tensor.size // n, n)
        tensor = Tensor.of(graph, graph.call([tensor.flat()], call), tensor.shape)
    else:
        for shift in (2**k for k in range((n - 1).bit_length())):  # Hillis and Steele's scan
            later = apply(graph, op, tensor[..., shift:], tensor[..., :-shift])
            tensor = together(graph, [tensor[..., :shift], later], lambda *p: np.concatenate(p, -1))
    return tensor.moved(lambda places: np.moveaxis(places, -1, axis))


@rule(CumOp)
def _running_total(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    if op.axis is None:
        raise NoRuleError
    x = first_varying(values)
    batch = batch_ndim(node)
    return cumulative(x, batch + op.axis % (x.ndim - batch), op.mode)


def axes_of(op: Op, node: Apply) -> list[int]:
    """The axes of the first input that an Op reduces."""
    batch = batch_ndim(node)
    ndim = node.inputs[0].ndim - batch
    axes = range(ndim) if op.axis is None else np.atleast_1d(op.axis).astype(int)
    return [batch + int(axis) % ndim for axis in axes]


@rule(CAReduce)
def _reduction(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    x = first_varying(values)
    axes = axes_of(op, node)
    kind = type(op.scalar_op)
    if kind is ps.Add:
        return total(x, axes)
    if kind is ps.AND and isinstance(op, tensor_math.All):
        return apply(graph, "eq", total(apply(graph, "eq", x, 0.0), axes), 0.0)
    if kind is ps.OR and isinstance(op, tensor_math.Any):
        return apply(graph, "ne", total(apply(graph, "ne", x, 0.0), axes), 0.0)
    if kind is tensor_math.MulWithoutZeros:
        x = apply(graph, "select", x, x, 1.0)
    if kind in (ps.Mul, tensor_math.MulWithoutZeros):
        return fold(x, axes, partial(graph.apply, "mul"))
    if kind in (ps.Maximum, ps.Minimum):
        return fold(x, axes, partial(maximum if kind is ps.Maximum else minimum, graph))
    raise NoRuleError


@rule(*ops.SOFTMAXES)
def _softmax(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    """A softmax, its logarithm or its gradient. PyTensor 3 writes all three out itself."""
    axes = axes_of(op, node)

    def kept(reduced: Tensor) -> Tensor:
        return reduced.moved(lambda places: np.expand_dims(places, tuple(axes)))

    if len(values) == 2:  # the gradient
        terms = apply(graph, "mul", *values)
        return apply(graph, "sub", terms, apply(graph, "mul", kept(total(terms, axes)), values[1]))
    x = first_varying(values)
    x = apply(graph, "sub", x, kept(fold(x, axes, partial(maximum, graph))))
    terms = apply(graph, "exp", x)
    whole = kept(total(terms, axes))
    if isinstance(op, special.Softmax):
        return apply(graph, "mul", terms, apply(graph, "div", 1.0, whole))
    return apply(graph, "sub", x, apply(graph, "log", whole))
