"""Sorts, the place of a maximum, and searches in a sorted table."""

from functools import partial

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.math import Argmax
from pytensor.tensor.sort import ArgSortOp, SortOp

from pymc_hug.compiler.frontend.calls import batched, piece
from pymc_hug.compiler.frontend.indexing import looked_up
from pymc_hug.compiler.frontend.reductions import axes_of, fold, to_last
from pymc_hug.compiler.frontend.rules import batch_ndim, first_varying, rule
from pymc_hug.compiler.frontend.scalars import maximum, minimum
from pymc_hug.compiler.frontend.tensors import NoRuleError, Tensor, Value, apply, moved, numbered
from pymc_hug.compiler.ir.expressions import Expressions
from pymc_hug.compiler.llvm import routines


@rule(SortOp, ArgSortOp)
def _sort(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    """Equal entries keep their order."""
    x = first_varying(values)
    batch = batch_ndim(node)
    given = op.axis if hasattr(op, "axis") else np.asarray(values[1]).item()  # as in PyTensor 2
    axis = batch + given % (x.ndim - batch)
    n = x.shape[axis]
    rows = x.moved(lambda places: np.moveaxis(places, axis, -1))
    pairs = piece(batched(graph, routines.sort(n), [rows], [1]), 0, (n, 2))
    return pairs[..., int(isinstance(op, ArgSortOp))].moved(lambda p: np.moveaxis(p, -1, axis))


@rule(Argmax)
def _argmax(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Tensor:
    """As in NumPy, the first of the largest entries, or the first NaN."""
    x = to_last(first_varying(values), sorted(axes_of(op, node)))
    do = partial(apply, graph)
    n = x.shape[-1]
    peak = fold(x, [x.ndim - 1], partial(maximum, graph))
    wins = do("or", do("eq", x, peak[..., None]), do("ne", x, x))
    return fold(do("select", wins, np.arange(n), n), [x.ndim - 1], partial(minimum, graph))


def searched(graph: Expressions, table: Value, x: Value, side: str) -> Value:
    """How many entries on the last axis of `table` come before x. Its other axes broadcast."""
    do = partial(apply, graph)
    n = table.shape[-1]
    before_first = numbered(table.shape)[..., 0] - 1
    count: Value = np.zeros(np.broadcast_shapes(before_first.shape, x.shape))
    for power in reversed(range(n.bit_length())):
        tried = do("add", count, 2**power)
        tried = do("select", do("lt", tried, n), tried, n)
        entry = looked_up(graph, table, do("add", tried, before_first))
        stops = do("le" if side == "left" else "lt", x, entry)
        count = do("select", stops, count, tried)
    return count


@rule(SearchsortedOp)
def _searchsorted(op: Op, graph: Expressions, node: Apply, values: list[Value]) -> Value:
    table, x, *sorter = values
    if sorter:
        raise NoRuleError
    new_axes = tuple(range(table.ndim - 1, x.ndim))
    return searched(graph, moved(table, lambda p: np.expand_dims(p, new_axes)), x, op.side)
