"""Sums and other reductions over axes, and additions at given places."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from pymc_hug.model.lowering.tensors import (
    MOST_COLUMNS,
    Shape,
    Tensor,
    Value,
    apply,
    entrywise,
    numbered,
    split,
    together,
)
from pymc_hug.runtime import expressions as ex
from pymc_hug.runtime import routines
from pymc_hug.runtime.expressions import Indices, Node


def _to_last(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    """With `axes` joined in one, after the others."""
    kept = [n for axis, n in enumerate(tensor.shape) if axis not in axes]
    return tensor.moved(lambda p: np.moveaxis(p, axes, range(-len(axes), 0)).reshape(*kept, -1))


def fold(tensor: Tensor, axes: Sequence[int], combine: Callable[[Node, Node], Node]) -> Tensor:
    """For any associative `combine`. A long axis is halved again and again."""
    graph, tensor = tensor.graph, _to_last(tensor, axes)
    while (n := tensor.shape[-1]) > MOST_COLUMNS:
        pairs = entrywise(graph, combine, tensor[..., : n // 2], tensor[..., n // 2 : n // 2 * 2])
        tensor = together(
            graph, [pairs, tensor], lambda a, b, n=n: np.concatenate([a, b[..., n // 2 * 2 :]], -1)
        )
    return reduce(lambda a, b: entrywise(graph, combine, a, b), (tensor[..., i] for i in range(n)))


def total(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    graph, length = tensor.graph, math.prod(tensor.shape[axis] for axis in axes)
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
    graph, size = tensor.graph, math.prod(shape)
    sums, parts = dict[int, Node](), list[Value]()
    for column, targets in zip(tensor.columns, split(places), strict=True):
        if not targets.strides[0] or (targets == targets[0]).all():
            place, term = int(targets[0]), graph.sum(column, targets.size)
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


def count(tensor: Tensor, axes: Sequence[int], op: str) -> Value:
    """Of the entries that are equal to zero, for "eq", or that are not, for "ne"."""
    graph = tensor.graph
    return total(apply(graph, op, tensor, 0.0), axes)


def cumulative(tensor: Tensor, axis: int, op: str) -> Tensor:
    """Running sums, for "add", or running products, for "mul"."""
    graph, n = tensor.graph, tensor.shape[axis]
    tensor = tensor.moved(lambda places: np.moveaxis(places, axis, -1))
    if n <= MOST_COLUMNS:
        parts = [tensor[..., 0]]
        for i in range(1, n):
            parts.append(apply(graph, op, parts[-1], tensor[..., i]))
        tensor = together(graph, parts, lambda *places: np.stack(places, -1))
    elif op == "add":
        call = routines.cumsum(tensor.size // n, n)
        tensor = Tensor.of(
            graph, graph.make(ex.CALL, [tensor.flat()], tensor.size, call), tensor.shape
        )
    else:
        for shift in (2**k for k in range((n - 1).bit_length())):  # Hillis and Steele's scan
            later = apply(graph, op, tensor[..., shift:], tensor[..., :-shift])
            tensor = together(graph, [tensor[..., :shift], later], lambda *p: np.concatenate(p, -1))
    return tensor.moved(lambda places: np.moveaxis(places, -1, axis))
