"""A routine, called once for each member of a batch."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_hug.compiler.frontend.tensors import Shape, Tensor, Value, as_tensor, moved, numbered
from pymc_hug.compiler.ir.expressions import Call, Expressions, Indices


def batched(
    graph: Expressions, call: Call, values: Sequence[Value], core_ndims: Sequence[int]
) -> Tensor:
    """The call's results, along a last axis. Each of the `values` has its core axes last."""
    pairs = list(zip(values, core_ndims, strict=True))
    batches = [value.shape[: value.ndim - ndim] for value, ndim in pairs]
    batch = np.broadcast_shapes(*batches)
    repeats = math.prod(batch)
    nodes = []
    strides = []
    for value, own in zip(values, batches, strict=True):
        core = value.shape[len(own) :]
        is_shared = math.prod(own) == 1
        whole = value if is_shared else broadcast(value, batch + core)
        nodes.append(as_tensor(graph, whole).flat())
        strides.append(0 if is_shared else math.prod(core))

    def lines(place: int) -> tuple[Indices, Indices] | None:
        members = np.arange(repeats)
        return (members.repeat(n), members.repeat(call.size)) if (n := strides[place]) else None

    if repeats > 1:
        call = call._replace(
            cost=repeats * call.cost, lines=lines, repeats=repeats, strides=strides
        )
    shape = (*batch, call.size)
    return Tensor(graph, shape, [graph.call(nodes, call)], numbered(shape))


def broadcast(value: Value, shape: Shape) -> Value:
    return moved(value, lambda places: np.broadcast_to(places, shape))


def piece(results: Tensor, start: int, shape: Shape) -> Tensor:
    """An array of this shape in each of the `results`, in C order from `start` on."""
    stop = start + math.prod(shape)
    return results.moved(lambda p: p[..., start:stop].reshape(p.shape[:-1] + shape))
